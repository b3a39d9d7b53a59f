"""An HTTP origin for live channels, as an aiohttp or an ASGI application."""

import asyncio
import inspect
import json
import re
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from math import inf
from ssl import SSLContext
from typing import cast

from packager.engine.report import Stats
from packager.errors import UsageError
from packager.manifests.events import iso_time
from packager.origin.application import aiohttp_application
from packager.origin.asgi import AsgiApplication
from packager.origin.channel import ChannelView, Removed, Waiting
from packager.origin.cors import with_cors
from packager.origin.headers import headers_for
from packager.origin.listen import listening
from packager.origin.logs import SparingLog
from packager.origin.messages import Request, Responder, Response, redirect_to_folder, refusal
from packager.origin.metrics import metrics_response
from packager.origin.preview.page import RUN
from packager.origin.tokens import LONGEST_TOKEN, token_of
from packager.origin.turns import take_turn
from packager.pipeline.controls import Controls, run_of
from packager.pipeline.live_run import LiveRun

OWN_PATHS = ("healthz", "metrics", "time")


@dataclass(frozen=True)
class OriginRequest:
    """A request, as the `admit` hook of an Origin sees it."""

    method: str
    #: The name in the path, whether or not it is served. None for healthz, metrics and time.
    channel: str | None
    #: Within the channel, such as "video1/7.m4s". The preview page has an empty one.
    path: str
    query: Mapping[str, str] = field(repr=False)
    #: Their names may be given in any case.
    headers: Mapping[str, str] = field(repr=False)
    #: The address of the peer, which may be a proxy.
    client: str | None


class Origin:
    """Serves live sessions, each under its name. Run or mount `app` in aiohttp, or else `asgi`.

    At most `max_waiting` requests may wait for media that is not yet made; more get 503.
    `admit` says whether a request may be answered, and may be a coroutine function.
    The query parameters named in `carry` pass from a manifest's URL to the URIs in it.
    `cors` has the sites whose pages may read the responses.
    """

    def __init__(
        self,
        *,
        max_waiting: int = 4096,
        admit: Callable[[OriginRequest], bool | Awaitable[bool]] | None = None,
        carry: str | Iterable[str] = "token",
        cors: str | Iterable[str] = "*",
    ) -> None:
        if admit is not None and not callable(admit):
            raise UsageError("admit must be a function that takes a request and returns a bool")
        self._carry = _strings(carry, "carry") | {RUN}
        if any(not name or name.startswith("_HLS_") for name in self._carry):
            raise UsageError("carry takes names of query parameters, and none that begins _HLS_")
        self._channels: dict[str, ChannelView] = {}
        self._waiting = Waiting(max_waiting)
        self._admit = admit
        self._log = SparingLog()
        self._watched_at = -inf  # when a viewer last asked for a channel's file
        respond = with_cors(self._respond, _strings(cors, "cors"))
        self.app = aiohttp_application(respond)
        self.asgi = AsgiApplication(respond)

    def add(self, name: str, session: Controls) -> None:
        """Serve a Channel or a live Session under `name/`, until `remove`."""
        check_name(name)
        if not isinstance(run := run_of(session), LiveRun):
            raise UsageError("an origin serves live sessions; use the live or low-latency profile")
        self._add(name, run)

    def remove(self, name: str) -> None:
        """Stop serving a channel. It is no error if there is none of that name."""
        if name in self._channels:
            self._channels.pop(name).close()

    def _add(self, name: str, run: LiveRun) -> None:
        if name in self._channels and not self._channels[name].ended:
            raise UsageError(f"the channel {name!r} is already running")
        self.remove(name)
        self._channels[name] = ChannelView(run, self._waiting)

    async def _respond(self, request: Request) -> Response:
        await take_turn()
        name: str | None
        name, _, path = request.path.partition("/")
        if request.path in OWN_PATHS:
            name, path = None, request.path
        elif "" in self._channels:
            name, path = "", request.path
        if self._admit is None:
            return await self._route(request, name, path)
        try:
            verdict = self._admit(
                OriginRequest(
                    request.method, name, path, request.query, request.headers, request.client
                )
            )
            verdict = await verdict if inspect.isawaitable(verdict) else verdict
            if verdict and verdict is not True:  # such as a status, or a reason to refuse
                raise TypeError(f"admit must return a bool, not {type(verdict).__name__}")
        except Exception as error:
            self._log.error("the origin's admit hook failed", error)
            return refusal(500, "the request could not be checked")
        if not verdict:
            return refusal(403, "forbidden")
        return privately(await self._route(request, name, path))

    async def _route(self, request: Request, name: str | None, path: str) -> Response:
        if name is None:
            if path == "healthz":
                return self._health(self._channels, alone="" in self._channels)
            if path == "metrics":
                return metrics_response(self._stats(), self._waiting.count, self._waiting.refused)
            return time_response(self._time())
        if not self._carry.isdisjoint(request.query):
            request = request._replace(token=token_of(request.query_string, self._carry))
            if len(request.token) > LONGEST_TOKEN:
                return refusal(414, f"a token may have {LONGEST_TOKEN} characters at most")
        while channel := self._channels.get(name):
            if name and request.path == name:
                return redirect_to_folder(request)
            if path == "healthz":
                return self._health({name: channel}, alone=True)
            self._watched_at = time.monotonic()
            with suppress(Removed):
                return await channel.respond(request, path)
        return refusal(404, "no such channel")

    def _stats(self) -> dict[str, Stats]:
        """Two series of metrics must not have the same labels."""
        runs = {path: view.run for path, view in self._channels.items()}
        names = Counter(name for path, run in runs.items() for name in {path, run.name})
        return {
            run.name if run.name and names[run.name] == 1 else path or "default": run.stats()
            for path, run in runs.items()
        }

    def _time(self) -> float:
        """A channel keeps its own time over a step of the wall clock."""
        alone = self._channels.get("")
        return alone.run.engine.layout.time.date() if alone else time.time()

    @staticmethod
    def _health(channels: dict[str, ChannelView], alone: bool) -> Response:
        """An origin of many channels is not unwell because one of them is."""
        states = {name: channel.health for name, channel in channels.items()}
        state = next(iter(states.values())) if alone else "ok"
        body = {"status": state} if alone else {"status": state, "channels": states}
        return json_response(body, 200 if state in ("ok", "starting") else 503)


def check_name(name: str, reserved: Sequence[str] = OWN_PATHS) -> None:
    """Refuse a name that cannot be a channel's path."""
    if not re.fullmatch(r"\w[\w.-]{0,127}", name) or name in reserved:
        raise UsageError(
            f"a channel cannot be named {name!r}; use letters, digits, dots and hyphens, "
            f"and not {', '.join(reserved[:-1])} or {reserved[-1]}"
        )


def responder_of(origin: Origin) -> Responder:
    """Return what answers an origin's GET and HEAD requests, for a server in front of it."""
    return origin._respond


def waiting_of(origin: Origin) -> Waiting:
    """Return the count of an origin's requests that wait."""
    return origin._waiting


def privately(response: Response) -> Response:
    """Keep a response out of shared caches, which would answer with no check of who asks."""
    headers = response.headers
    headers["Cache-Control"] = headers["Cache-Control"].replace("public", "private")
    return response


def json_response(body: object, status: int = 200) -> Response:
    """Return a state of this moment."""
    return Response(status, headers_for("state.json", "no-store"), json.dumps(body).encode())


def time_response(seconds: float) -> Response:
    """Answer a player that sets its clock."""
    return Response(200, headers_for("time.txt", "no-store"), iso_time(seconds).encode())


def _strings(value: object, name: str) -> set[str]:
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(item, str) for item in items):
        raise UsageError(f"{name} takes a string or a list of strings, not {value!r}")
    return set(map(str, items))


@asynccontextmanager
async def serve_channel(
    channel: Controls,
    address: str,
    hurry: asyncio.Event | None = None,
    tls: SSLContext | None = None,
) -> AsyncIterator[str]:
    """Serve one channel at the root of an address while the block runs.

    Unless told to `hurry`, it then lets viewers fetch the closed manifests and the last segments.
    """
    origin, run = Origin(), cast(LiveRun, run_of(channel))
    origin._add("", run)
    async with listening(origin.app, address, tls) as url:
        yield url
        target = run.engine.layout.presentation.target
        if hurry and target and not run.settings.leave_open:
            with suppress(TimeoutError):
                async with asyncio.timeout(2 * target + 2):
                    # A viewer that is still there asks again within a target duration.
                    while time.monotonic() - origin._watched_at < target + 1 and not hurry.is_set():  # noqa: ASYNC110
                        await asyncio.sleep(0.1)
