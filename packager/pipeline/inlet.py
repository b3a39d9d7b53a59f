"""An input that publishers are brought to, one after another."""

import asyncio
import socket
from contextlib import suppress
from copy import copy
from typing import Final, NamedTuple
from urllib.parse import parse_qs, urlsplit

from packager.errors import InputError, PackagerError, UsageError
from packager.sources.base import Connections, Sender, Stream, is_stream
from packager.sources.caller import CallerStream
from packager.urls import scheme_of
from packager.worker import Worker, to_the_end

#: Seconds that a publisher waits for the one before it to leave, and between looks at that.
TURN = 5.0
_LOOK: Final = 0.05
#: Seconds of silence after which a publisher must make way. Its network may have died unnoticed.
_SILENT: Final = 2.0
#: Connections that a listener holds at once. More wait in the system's queue.
_MOST_CLIENTS: Final = 8
_ENDED: Final = "the channel has ended"


class _Publisher(NamedTuple):
    stream: CallerStream
    outcome: "asyncio.Future[PackagerError | None]"


class Inlet(Connections):
    """An input of one `Channel`, which goes on between publishers and waits for the next."""

    def __init__(self) -> None:
        self._publisher: _Publisher | None = None
        self._changed = asyncio.Event()
        self._timeout: float | None = None  # None until it is a channel's
        self._channel = ""
        self._closed = False

    async def feed(self, stream: Stream) -> None:
        """Give the channel a publisher's bytes, and return when it has taken them all.

        Bad bytes raise here, and the channel goes on. So does a publisher whose place is taken.
        """
        if not is_stream(stream):
            raise UsageError(f"feed takes a stream of bytes, not {type(stream).__name__}")
        try:
            await self._feed(stream)
        except PackagerError as error:
            if isinstance(stream, Sender):
                stream.refuse(str(error))
            raise self._named(error) from error.__cause__
        finally:
            if isinstance(stream, Sender):
                stream.close()

    async def _feed(self, stream: Stream) -> None:
        await self._wait_for_turn()
        outcome = asyncio.get_running_loop().create_future()
        publisher = self._publisher = _Publisher(CallerStream(stream, self._timeout), outcome)
        self._changed.set()
        try:
            await asyncio.wait([outcome])
        finally:
            await publisher.stream.let_go(InputError("the publisher has gone"))
        if error := outcome.result():
            raise error

    async def _wait_for_turn(self) -> None:
        if self._timeout is None:
            raise UsageError("the inlet is not an input of any channel")
        for _ in range(round(TURN / _LOOK)):
            if self._closed:
                raise InputError(_ENDED)
            if self._publisher is None:
                return
            if self._publisher.stream.silence > _SILENT:
                self._publisher.stream.stop(InputError("it is silent, and another publisher waits"))
            await asyncio.sleep(_LOOK)
        raise InputError("another publisher is sending")

    def _named(self, error: PackagerError) -> PackagerError:
        error = copy(error)
        error.args = (f"{self._channel}: {error}",) if self._channel else error.args
        return error

    def _attach(self, timeout: float, channel: str) -> None:
        if self._timeout is not None:
            raise UsageError("an inlet can be the input of only one channel")
        self._timeout, self._channel = timeout, channel

    async def _accept(self) -> CallerStream:
        while self._publisher is None:
            self._changed.clear()
            await self._changed.wait()
        return self._publisher.stream

    def _dismiss(self, error: PackagerError | None) -> bool:
        """Let `feed` return or raise. Say whether there was a publisher."""
        publisher, self._publisher = self._publisher, None
        if publisher is not None:
            publisher.outcome.set_result(error)
        return publisher is not None

    def _close(self) -> None:
        self._closed = True
        self._dismiss(InputError(_ENDED))


def listening_address(url: str, options: dict[str, str]) -> tuple[str, int] | None:
    """Return where a URL like tcp://HOST:PORT?listen=1 is to listen, if it is one."""
    if scheme_of(url) != "tcp":
        return None
    with suppress(ValueError):
        parts = urlsplit(url)
        listens = parse_qs(parts.query, True).get("listen", [options.get("listen", "0")])[-1]
        if listens != "0" and parts.port:
            return parts.hostname or "", parts.port
    return None


class Listener:
    """Brings TCP connections to an inlet. FFmpeg would listen only while it waits for one."""

    def __init__(self, address: tuple[str, int], inlet: Inlet) -> None:
        self._address = address
        self._inlet = inlet
        self._socket: socket.socket | None = None
        self._clients: dict[asyncio.Task[None], socket.socket] = {}

    async def open(self, worker: Worker) -> None:
        """Take the port, unless it has been taken already, and accept connections."""
        await worker.run(self._bind)
        self._start()

    def _bind(self) -> None:
        try:
            if self._socket is None:
                family = socket.AF_INET6 if ":" in self._address[0] else socket.AF_INET
                self._socket = socket.create_server(self._address, family=family)
                self._socket.setblocking(False)
        except (OSError, TypeError) as error:
            cause = str(getattr(error, "strerror", error)).partition(" (")[0]
            raise InputError(f"cannot listen: {cause}") from None

    def _start(self) -> None:
        if self._socket is not None:
            asyncio.get_running_loop().add_reader(self._socket, self._accept, self._socket)

    async def close(self) -> None:
        """Close the port and all connections."""
        listening, self._socket = self._socket, None
        if listening is not None:
            asyncio.get_running_loop().remove_reader(listening)
            listening.close()
        for task in self._clients:
            task.cancel()
        if self._clients:
            await to_the_end(asyncio.wait(list(self._clients)))

    def _accept(self, listening: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        try:
            client, _ = listening.accept()
        except OSError:  # as when the process is out of descriptors
            loop.remove_reader(listening)
            loop.call_later(0.5, self._start)
            return
        client.setblocking(False)
        task = asyncio.create_task(self._serve(client), name="cmafpack-client")
        self._clients[task] = client
        task.add_done_callback(self._served)
        if len(self._clients) >= _MOST_CLIENTS:
            loop.remove_reader(listening)

    async def _serve(self, client: socket.socket) -> None:
        with suppress(PackagerError):  # the channel has logged it, or has another publisher
            await self._inlet.feed(_Connection(client))

    def _served(self, task: "asyncio.Task[None]") -> None:
        self._clients.pop(task).close()
        self._start()


class _Connection(NamedTuple):
    client: socket.socket

    async def read(self, size: int) -> bytes:
        return await asyncio.get_running_loop().sock_recv(self.client, size)
