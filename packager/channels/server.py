"""The main process: the ports, who gets in, and which host has which channel."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import Final

from aiohttp import web

from packager.channels.file import Access, ChannelsFile, ingest_options, read_channels
from packager.channels.host import Host
from packager.channels.reports import Snapshot
from packager.channels.slot import ChannelState
from packager.channels.workers import WorkerProcess
from packager.diagnostics import in_channel, logger
from packager.errors import PackagerError
from packager.ingest.publisher import Publisher
from packager.ingest.server import Ingest, add_push_routes
from packager.origin.application import aiohttp_application
from packager.origin.cors import with_cors
from packager.origin.listen import listening
from packager.origin.live import json_response, privately, time_response
from packager.origin.logs import SparingLog
from packager.origin.messages import Request, Response, refusal
from packager.origin.tls import Certificate
from packager.worker import Worker, all_of

_REPORTS: Final = {
    "": Snapshot.front_page,
    "status": Snapshot.status,
    "metrics": Snapshot.metrics,
    "healthz": Snapshot.health,
}
_NO_ACCESS: Final = Access()
#: The same for all, so that a stranger learns nothing.
_WRONG_KEY: Final = "no such channel, or a wrong stream key"


class Server:
    """Runs the channels of a file."""

    def __init__(self, file: ChannelsFile, worker_command: Sequence[str]) -> None:
        self._file, self._fixed, self._worker_command = file, file.fixed, worker_command
        self._ingest = Ingest(**ingest_options(file.fixed), passphrase=self._passphrase)
        pem_files = file.fixed["certificate"], file.fixed["private_key"]
        self._certificate = Certificate(*pem_files) if file.fixed["https"] else None
        self._workers: list[WorkerProcess] = []
        self._hosts: list[Host | WorkerProcess] = []
        self._places: dict[str, int] = {}
        self._addresses: dict[str, str] = {}
        self._publishers: dict[asyncio.Task[None], Publisher] = {}
        self._play = with_cors(self._to_viewer, file.cors)
        self._ready = asyncio.Event()
        self._log = SparingLog()
        self._refused = self._reloads = 0
        self._reload_error: str | None = None

    async def run(self, stop: asyncio.Event, reload: asyncio.Event) -> bool:
        """Serve until `stop`. Say whether each channel has stored all that it had."""
        async with AsyncExitStack() as stack:
            # No output is touched until all ports are ours.
            await stack.enter_async_context(self._ingest)
            self._addresses |= self._ingest.addresses
            applications = {"admin": aiohttp_application(self._to_admin), "listen": self._site()}
            tls = self._certificate.context if self._certificate else None
            for key, application in applications.items():
                if self._fixed[key]:
                    served = listening(application, self._fixed[key], tls)
                    self._addresses[key] = await stack.enter_async_context(served)
            numbers = range(self._fixed["workers"])
            self._workers += (WorkerProcess(number, self._worker_command) for number in numbers)
            self._hosts += self._workers or [Host()]
            try:
                self._apply(self._file)
                self._ready.set()
                await all_of([stop.wait()], beside=[self._take_pushes(), self._reloading(reload)])
            finally:
                stored = await asyncio.gather(*(host.close() for host in self._hosts))
                for task in self._publishers:
                    task.cancel()
                await asyncio.gather(*self._publishers, return_exceptions=True)
        return all(stored)

    def _site(self) -> web.Application:
        application = aiohttp_application(self._respond)
        add_push_routes(self._ingest, application)
        return application

    def _access(self, name: str) -> Access:
        return self._file.access.get(name, _NO_ACCESS)

    def _passphrase(self, name: str) -> str | None:
        return self._access(name).passphrase

    def _apply(self, file: ChannelsFile) -> None:
        """A channel stays with its host, and so does an output that passes to another name."""
        held = {self._file.channels[name].output: place for name, place in self._places.items()}
        places = {name: place for name, place in self._places.items() if name in file.channels}
        loads = Counter(places.values())
        for name, spec in file.channels.items():
            if name not in places:
                emptiest = min(range(len(self._hosts)), key=loads.__getitem__)
                places[name] = held.get(spec.output, emptiest) if spec.output else emptiest
                loads[places[name]] += 1
            if not (spec.inputs or file.access[name].stream_key):
                with in_channel(name):
                    logger.warning("it has no inputs and no stream_key, so it takes no push")
        self._file, self._places = file, places
        self._play = with_cors(self._to_viewer, file.cors)
        for place, host in enumerate(self._hosts):
            host.apply({name: s for name, s in file.channels.items() if places[name] == place})
        for publisher in self._publishers.values():
            if not publisher.has_key(self._access(publisher.name).stream_key):
                publisher.refuse("its stream key no longer holds")

    async def _reloading(self, asked: asyncio.Event) -> None:
        while await asked.wait():
            asked.clear()
            try:
                async with Worker("reload") as worker:
                    file = await worker.run(read_channels, self._file.path)
                self._ingest.reload_certificate()
                if self._certificate:
                    self._certificate.reload()
            except Exception as error:
                is_known = isinstance(error, PackagerError)
                self._reload_error = str(error) if is_known else "an internal error"
                message = "the reload is refused, and nothing has changed: %s"
                logger.error(message, self._reload_error, exc_info=not is_known)
            else:
                self._reload_error, old = None, self._file.channels
                if keys := [key for key, value in self._fixed.items() if file.fixed[key] != value]:
                    logger.warning("only a restart can change %s", ", ".join(keys))
                self._apply(file)
                new = file.channels
                changes = {
                    "added": [name for name in new if name not in old],
                    "changed": [name for name in new if new[name] != old.get(name, new[name])],
                    "removed": [name for name in old if name not in new],
                }
                said = [f"{verb} {', '.join(names)}" for verb, names in changes.items() if names]
                logger.info("reloaded; %s", "; ".join(said) or "no channel is started again")
            self._reloads += 1

    async def _take_pushes(self) -> None:
        async for publisher in self._ingest:
            name, access = publisher.name, self._access(publisher.name)
            if publisher.has_key(access.stream_key):
                task = asyncio.create_task(self._feed(publisher), name="cmafpack-publisher")
                self._publishers[task] = publisher
                task.add_done_callback(self._publishers.pop)
                continue
            publisher.refuse(_WRONG_KEY)
            self._refused += 1
            if access is _NO_ACCESS:  # its name is not logged, as it may be a misplaced key
                self._log.warning("a push to an unknown channel was refused")
            else:
                cause = "its key is wrong" if access.stream_key else "there is no stream_key"
                self._log.warning(f"a push to {name} was refused: {cause}")

    async def _feed(self, publisher: Publisher) -> None:
        name = publisher.name
        with in_channel(name):
            who = f"the {publisher.protocol.upper()} publisher at {publisher.client}"
            logger.info("%s has connected", who)
            try:
                if name in self._places:
                    await self._hosts[self._places[name]].feed(name, publisher)
                    logger.info("%s has left", who)
            except PackagerError as error:
                cause = str(error).removeprefix(f"{name}: ").removeprefix("the publisher: ")
                publisher.refuse(cause)
                logger.warning("%s is disconnected: %s", who, cause)
            finally:
                publisher.close()

    async def _respond(self, request: Request) -> Response:
        """No other site's pages may read the reports."""
        await self._ready.wait()
        if request.path in _REPORTS and not self._fixed["admin"]:
            return await self._to_admin(request)
        return await self._play(request)

    async def _to_admin(self, request: Request) -> Response:
        await self._ready.wait()
        if request.path not in _REPORTS:
            return refusal(404, "not found")
        surveys = await asyncio.gather(*(host.survey() for host in self._hosts))
        snapshot = Snapshot(
            self._file,
            surveys,
            self._workers,
            self._places,
            self._addresses,
            list(self._publishers.values()),
            self._refused,
            self._reloads,
            self._reload_error,
        )
        return _REPORTS[request.path](snapshot)

    async def _to_viewer(self, request: Request) -> Response:
        name, _, path = request.path.partition("/")
        if request.path == "time":
            return time_response(time.time())
        if request.path == "healthz":
            return json_response({"status": "ok"})
        if name not in self._places:
            return refusal(404, "no such channel")
        host, signer = self._hosts[self._places[name]], self._access(name).signer
        if path == "healthz":
            health = (await host.survey()).channels.get(name, ChannelState("starting")).health
            return json_response({"status": health}, 200 if health in ("ok", "starting") else 503)
        if signer is None:
            return await host.respond(request)
        if not signer.check(name, request.query.get("token")):
            return refusal(403, "this channel needs a token that has not expired")
        return privately(await host.respond(request))
