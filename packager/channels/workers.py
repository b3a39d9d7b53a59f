"""A host in a process of its own.

The main process keeps the ports, checks keys and tokens, and speaks the protocols. A worker is
given publishers' bytes and viewers' requests, and does all the pulling, demuxing and packaging.
"""

import asyncio
import os
import signal
import socket
import sys
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from typing import Any, Final

from multidict import CIMultiDict, MultiDict

from packager.channels.file import ChannelSpec
from packager.channels.host import Survey
from packager.channels.slot import NOT_RUNNING, BackOff, ChannelState
from packager.channels.wire import LOST, Wire
from packager.diagnostics import logger
from packager.errors import InputError
from packager.origin.messages import Request, Response, refusal
from packager.origin.turns import take_turn
from packager.worker import all_of

#: Seconds that a survey waits for a worker, and after which one that does not answer is killed.
_SURVEY: Final = 3.0
_HUNG: Final = 60.0


class WorkerProcess:
    """The main process's side. It starts the worker again whenever that ends."""

    def __init__(self, number: int, command: Sequence[str]) -> None:
        """`command` has Python's arguments that lead to `hosted.work`, but for the descriptor."""
        self.restarts = 0
        self._name, self._command = f"worker {number}", command
        self._specs: dict[str, ChannelSpec] = {}
        self._process: asyncio.subprocess.Process | None = None
        self._wire: Wire | None = None
        self._health = "starting"  # of its channels, while it does not say
        self._tried = asyncio.Event()  # its first start has succeeded or failed
        self._closing = False
        self._task = asyncio.create_task(self._keep(), name="cmafpack-worker")

    @property
    def pid(self) -> int | None:
        """That of the process, while there is one."""
        return self._process.pid if self._process else None

    def apply(self, specs: dict[str, ChannelSpec]) -> None:
        """As of a Host."""
        self._specs = specs
        if self._wire:
            self._wire.tell("apply", specs)

    async def feed(self, name: str, stream: Any) -> None:
        """As of a Host. The stream is first read when the channel takes it."""
        wire = await self._connected()
        with wire.lend(stream.read) as read:
            await wire.call("feed", name, read)

    async def respond(self, request: Request) -> Response:
        """As of a Host."""
        await take_turn()  # viewers share this loop with the publishers
        query, headers = MultiDict(request.query), CIMultiDict(request.headers)
        pieces = self._pieces(request._replace(query=query, headers=headers))
        try:
            response, is_whole = await anext(pieces)
        except ConnectionAbortedError:
            return refusal(503, NOT_RUNNING)
        if is_whole:
            await pieces.aclose()
        return Response(response.status, response.headers, response.body if is_whole else pieces)

    async def survey(self) -> Survey:
        """As of a Host."""
        with suppress(InputError, TimeoutError):
            async with asyncio.timeout(_SURVEY):
                wire = await self._connected()
                survey: Survey = await wire.call("survey")
                return survey
        errors = {"failed": LOST, "stalled": "its worker process does not answer"}
        state = ChannelState(self._health, errors.get(self._health))
        return Survey(dict.fromkeys(self._specs, state))

    async def close(self) -> bool:
        """As of a Host."""
        self._closing, process = True, self._process
        if process is None:
            self._task.cancel()
        else:
            _signal(process, signal.SIGTERM)
        await asyncio.wait([self._task])
        return process is None or process.returncode in (0, -signal.SIGTERM)

    async def _connected(self) -> Wire:
        await self._tried.wait()
        if self._wire is None:
            raise InputError(NOT_RUNNING)
        return self._wire

    async def _pieces(self, request: Request) -> AsyncGenerator[Any, None]:
        """Yield a response and whether it is whole, and then the blocks of one that is not."""
        try:
            wire = await self._connected()
            response, body = await wire.call("respond", request)
            try:
                yield response, not body
                while (block := await wire.call("block", body)) is not None:
                    yield block
            finally:
                if body:
                    wire.tell("drop", body)
        except InputError:
            raise ConnectionAbortedError from None

    async def _keep(self) -> None:
        back_off = BackOff()
        while True:
            try:
                status = await self._run()
                cause = f"was ended by signal {-status}" if status < 0 else f"ended with {status}"
            except OSError as error:
                cause = f"cannot be started: {error.strerror}"
            finally:
                self._tried.set()
            if self._closing:
                return
            self._health, pause = "failed", back_off.next()
            logger.error("%s %s; starting it again in %g s", self._name, cause, pause)
            await asyncio.sleep(pause)
            self.restarts += 1

    async def _run(self) -> int:
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                process = self._process = await asyncio.create_subprocess_exec(
                    *(sys.executable, "-P", *self._command, str(theirs.fileno())),
                    stdin=asyncio.subprocess.PIPE,  # which closes when we end, however that is
                    pass_fds=[theirs.fileno()],
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                    start_new_session=True,  # so that a terminal's signals reach only us
                )
            try:
                wire = self._wire = Wire(*await asyncio.open_connection(sock=ours), {})
                self._health = "starting"
                self.apply(self._specs)
                self._tried.set()
                await all_of([wire.run()], beside=[self._watch(wire, process)])
            finally:
                self._wire = None
                assert process.stdin is not None
                process.stdin.close()
                status = await process.wait()
                self._process = None
        return status

    async def _watch(self, wire: Wire, process: asyncio.subprocess.Process) -> None:
        try:
            while True:
                async with asyncio.timeout(_HUNG):
                    await wire.call("ping")
                self._health = "stalled"
                await asyncio.sleep(_HUNG / 10)
        except TimeoutError:
            logger.error("%s has not answered for %g s", self._name, _HUNG)
            _signal(process, signal.SIGKILL)
        except InputError:
            pass


def _signal(process: asyncio.subprocess.Process, number: int) -> None:
    with suppress(ProcessLookupError):
        process.send_signal(number)
