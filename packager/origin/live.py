"""An HTTP origin for live channels, as an aiohttp application."""

import re
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from packager.errors import UsageError
from packager.manifests.events import iso_time
from packager.origin.channel import ChannelView, Waiting
from packager.origin.headers import CORS, preflight, refusal
from packager.origin.listen import listening
from packager.origin.metrics import metrics_response
from packager.origin.page import page_response
from packager.pipeline.live_run import LiveRun
from packager.pipeline.session import Session, run_of

_UNCACHED = {**CORS, "Cache-Control": "no-store"}


class Origin:
    """Serves live sessions, each under its name. Run `app`, or mount it with `add_subapp`.

    At most `max_waiting` requests may wait for media that is not yet made; more get 503.
    """

    def __init__(self, *, max_waiting: int = 4096) -> None:
        self._channels: dict[str, ChannelView] = {}
        self._waiting = Waiting(max_waiting)
        self.app = web.Application()
        self.app.add_routes(
            [web.get("/{path:.*}", self._get), web.options("/{path:.*}", preflight)]
        )

    def add(self, name: str, session: Session) -> None:
        """Serve a session at `name/manifest.mpd` and `name/master.m3u8`, until `remove`."""
        if not re.fullmatch(r"\w[\w.-]{0,127}", name) or name in ("healthz", "metrics", "time"):
            raise UsageError(
                f"a channel cannot be named {name!r}; use letters, digits, dots and hyphens, "
                "and not healthz, metrics or time"
            )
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

    async def _get(self, request: web.Request) -> web.StreamResponse:
        path = request.match_info["path"]
        if path == "healthz":
            return self._health(self._channels, alone="" in self._channels)
        if path == "metrics":
            return metrics_response(self._channels, self._waiting)
        if path == "time":
            return web.Response(text=iso_time(self._time()), headers=_UNCACHED)
        name, slash, rest = ("", "/", path) if "" in self._channels else path.partition("/")
        channel = self._channels.get(name)
        if channel is None:
            return refusal(404, "no such channel")
        if not slash:
            raise web.HTTPFound(f"./{request.rel_url.raw_name}/")
        if rest == "healthz":
            return self._health({name: channel}, alone=True)
        return await channel.respond(request, rest) if rest else page_response()

    def _time(self) -> float:
        """A channel keeps its own time over a step of the wall clock."""
        alone = self._channels.get("")
        return alone.run.engine.layout.time.date() if alone else time.time()

    @staticmethod
    def _health(channels: dict[str, ChannelView], alone: bool) -> web.Response:
        """An origin of many channels is not unwell because one of them is."""
        states = {name: channel.health for name, channel in channels.items()}
        state = next(iter(states.values())) if alone else "ok"
        body = {"status": state} if alone else {"status": state, "channels": states}
        status = 200 if state in ("ok", "starting") else 503
        return web.json_response(body, status=status, headers=_UNCACHED)


@asynccontextmanager
async def serve_channel(run: LiveRun, address: str) -> AsyncIterator[str]:
    """Serve one channel at the root of an address while the block runs."""
    origin = Origin()
    origin._add("", run)
    async with listening(origin.app, address) as url:
        yield url
