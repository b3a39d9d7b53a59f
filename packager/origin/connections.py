"""A server's connections, bounded in number and in time, so that viewers cannot starve a channel.

Connections beyond the limit wait in the kernel's queue, where they cost the process nothing. Near
the limit, viewers take turns: connections are closed after a response, and idle ones sooner. The
limit follows from that on open files, so all servers of a process share it.
"""

import asyncio
import resource
import socket
import ssl
import sys
import time
from asyncio.sslproto import SSLProtocol
from collections.abc import Callable, Sequence
from typing import Any, Final, cast

from aiohttp import web
from aiohttp.http import HttpProcessingError

from packager.origin import messages
from packager.origin.logs import SparingLog

#: Seconds for a TLS handshake and the head of a request, and between requests. Load balancers keep
#: an idle connection for 60 s, and take it for an error if the server closes it first.
HALF_SENT = 10.0
IDLE = 75.0
#: Seconds that either may last near the limit, and that a response may lie unread there.
_CROWDED_IDLE: Final = 2.0
_CROWDED_STALLED: Final = 5.0
#: Bytes that may lie unread in all, beyond which those who leave them get no longer than that.
_UNSENT_BYTES: Final = 64 << 20
_SWEEP: Final = 0.5  # seconds between looks at them
_LAST_REQUESTS: Final = 0.5  # seconds that they get at shutdown; a paused player never finishes
_ACCEPTS: Final = 8  # in one turn of the event loop
_LINGER: Final = 2.0  # seconds for which a refused body is dropped, so that the answer gets through


def connection_limit() -> int:
    """Leave a quarter of the open files, and at least 128, to inputs, outputs and threads."""
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return sys.maxsize if files < 0 else max(8, files - max(128, files // 4))


class _Connection(web.RequestHandler):
    """Knows for how long its client has kept it waiting.

    FFmpeg hangs up after an upload without waiting for the answer, and aiohttp would then drop
    what has not been read. So it hears of that loss only when all uploads have been handled.
    """

    def __init__(
        self, server: web.Server, log: SparingLog, lost: Callable[["_Connection"], None]
    ) -> None:
        loop = asyncio.get_running_loop()
        super().__init__(
            server,
            loop=loop,
            keepalive_timeout=3600,
            access_log=None,  # type: ignore[arg-type]
            lingering_time=_LINGER,
        )
        self.stirred: asyncio.Event | None = None  # an uploader's: bytes have come, or it has gone
        self.is_gone = False
        self._looks = 0  # at it in this state, since it has gone
        self._log, self._lost = log, lost
        self._wire: asyncio.WriteTransport | None = (
            None  # `transport` is forgotten when it begins to close
        )
        self._state = "reading"  # or answering, or idle
        self._since = time.monotonic()
        self._unsent = 0

    def watch(self, transport: asyncio.BaseTransport) -> None:
        """Take note of the socket's own transport, which is the first that is made."""
        self._wire = self._wire or cast(asyncio.WriteTransport, transport)

    def expect_uploads(self) -> asyncio.Event:
        """Take it for an uploader's, and return `stirred`."""
        self.stirred = self.stirred or asyncio.Event()
        return self.stirred

    def release(self) -> None:
        """Give up its place, unless uploads are left."""
        if self.stirred is None:
            self._lost(self)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.watch(transport)
        super().connection_made(transport)

    def connection_lost(self, exc: BaseException | None) -> None:
        self.is_gone = True
        if self.stirred is not None:
            self.stirred.set()
        else:
            self.release()
            super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self.stirred is not None:
            self.stirred.set()
        elif self._state != "answering" and data.startswith((b"POST ", b"PUT ")):
            self.expect_uploads()
        if self._state == "idle" and data and not self._unsent:
            self.enter("reading")
        super().data_received(data)

    def log_exception(self, *args: Any, **kw: Any) -> None:
        error = kw.get("exc_info")
        if not isinstance(error, HttpProcessingError):  # that client has been told with a 400
            self._log.error("a request failed", error)

    @property
    def is_sending(self) -> bool:
        """Whether a response is being made, or is not yet all sent."""
        return self._state == "answering" or bool(self.unsent)

    @property
    def unsent(self) -> int:
        """Bytes that wait for the client to read."""
        return self._wire.get_write_buffer_size() if self._wire else 0

    def enter(self, state: str) -> None:
        """Begin to time another state."""
        self._state, self._since, self._looks = state, time.monotonic(), 0

    def is_overdue(self, now: float, crowded: bool) -> bool:
        """Take a look at it. Only time in which it is the client's turn counts."""
        if self.is_gone:  # one look may fall between two requests
            self._looks += 1
            return self._state != "answering" and self._looks > 1
        unsent = self.unsent
        if unsent != self._unsent or (self._state == "answering" and not unsent):
            self._unsent, self._since = unsent, now
        allowed = messages.STALLED if unsent else IDLE if self._state == "idle" else HALF_SENT
        if crowded:
            allowed = min(allowed, _CROWDED_STALLED if unsent else _CROWDED_IDLE)
        return now - self._since > allowed

    def abort(self) -> None:
        """Close it, whatever is still to be sent."""
        uploads, self.stirred = self.stirred, None
        if self.is_gone and uploads is not None:
            self.connection_lost(None)
        elif self._wire:
            self._wire.abort()


class Upload:
    """The body of a request to one of our servers. All that arrived can be read."""

    def __init__(self, request: web.BaseRequest) -> None:
        assert isinstance(request.protocol, _Connection)
        self._request, self._connection = request, request.protocol
        self._stirred = self._connection.expect_uploads()
        self._waits = request.headers.get("Expect", "").lower() == "100-continue"
        self._stopped = False

    async def read(self, size: int) -> bytes:
        """Return the next bytes, or none at the end. Raise ConnectionError if it breaks off."""
        content, transport = self._request.content, self._request.transport
        if self._waits and transport and not transport.is_closing():
            self._waits = False
            transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        while not self._stopped:
            self._stirred.clear()
            try:
                if (data := content.read_nowait(size)) or content.at_eof():
                    return data
            except (web.RequestPayloadError, HttpProcessingError):
                raise ConnectionError("the body of the request is not valid HTTP") from None
            if self._connection.is_gone:
                break
            await self._stirred.wait()
        raise ConnectionError("the request broke off")

    def stop(self) -> None:
        """Have this and any later `read` raise."""
        self._stopped = True
        self._stirred.set()


class _Unsent(web.Response):
    """The answer to a client that has gone. Failing to send it would drop its later requests."""

    keep_alive = True

    async def prepare(self, request: web.BaseRequest) -> None:
        pass

    async def write_eof(self, data: bytes = b"") -> None:
        pass


class _Tls(SSLProtocol):
    """With asyncio's `ssl` argument, neither a handshake nor the bytes unsent could be watched."""

    max_size = 32 << 10  # of a buffer that each connection has; asyncio's is 256 KiB

    def __init__(self, connection: _Connection, context: ssl.SSLContext) -> None:
        super().__init__(asyncio.get_running_loop(), connection, context, None, True)  # type: ignore[arg-type]
        self._connection = connection

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._connection.watch(transport)
        super().connection_made(transport)

    def connection_lost(self, exc: BaseException | None) -> None:
        self._connection.release()
        super().connection_lost(exc)


_servers: Final[set["Connections"]] = set()


def _count() -> int:
    """Other threads may have servers too, so the set is copied."""
    return sum(len(server._open) for server in tuple(_servers))


class Connections:
    """Accepts connections on listening sockets, and hands their requests to an application."""

    def __init__(
        self, application: web.Server, sockets: Sequence[socket.socket], tls: ssl.SSLContext | None
    ) -> None:
        self._handle = application.request_handler
        self._server = web.Server(
            self._answer, request_factory=application.request_factory, handler_cancellation=True
        )
        self._sockets, self._tls = sockets, tls
        self._limit = connection_limit()
        self._crowd = self._limit * 7 // 8
        self._open: set[_Connection] = set()
        self._opening: set[asyncio.Task[None]] = set()
        self._log = SparingLog()
        self._loop = asyncio.get_running_loop()
        self._accepting = False
        _servers.add(self)
        self._sweep()

    async def close(self) -> None:
        """Stop accepting, give the last requests a moment, and end all connections."""
        self._timer.cancel()
        _servers.discard(self)
        self._accept_more(False)
        for listener in self._sockets:
            listener.close()
        self._sockets = ()
        await asyncio.gather(*self._opening)
        self._server.pre_shutdown()
        deadline = time.monotonic() + _LAST_REQUESTS
        while any(each.is_sending for each in self._open) and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        for connection in list(self._open):
            connection.abort()
        await asyncio.sleep(0)  # in which they are lost, and their handlers are cancelled
        await self._server.shutdown(_LAST_REQUESTS)

    def _accept_more(self, wanted: bool) -> None:
        if wanted != self._accepting:
            self._accepting = wanted
            for listener in self._sockets:
                if wanted:
                    self._loop.add_reader(listener, self._accept, listener)
                else:
                    self._loop.remove_reader(listener)

    def _accept(self, listener: socket.socket) -> None:
        """asyncio's own server accepts all that come, until the process has no descriptor left."""
        for _ in range(min(_ACCEPTS, self._limit - _count())):
            try:
                client, _ = listener.accept()
            except (BlockingIOError, ConnectionAbortedError):
                break
            except OSError as error:
                self._log.warning(f"cannot accept a viewer: {error.strerror}")
                self._accept_more(False)  # until the next sweep
                break
            connection = _Connection(self._server, self._log, self._forget)
            self._open.add(connection)
            task = self._loop.create_task(self._connect(connection, client))
            self._opening.add(task)
            task.add_done_callback(self._opening.discard)
        if _count() > self._crowd:
            self._log.warning(
                f"viewers take turns, as the limit on open files allows only {self._limit} "
                "connections; raise it with `ulimit -n`, or LimitNOFILE in systemd"
            )
        if _count() >= self._limit:
            self._accept_more(False)

    async def _connect(self, connection: _Connection, client: socket.socket) -> None:
        try:
            protocol = _Tls(connection, self._tls) if self._tls else connection
            await self._loop.connect_accepted_socket(lambda: protocol, client)
        except OSError:
            client.close()
            self._forget(connection)

    def _forget(self, connection: _Connection) -> None:
        self._open.discard(connection)
        for server in tuple(_servers):
            if server._loop is self._loop:  # the others see it at their next sweep
                server._accept_more(_count() < server._limit)

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = request.protocol
        assert isinstance(connection, _Connection)
        connection.enter("answering")
        try:
            response = await self._handle(request)
        finally:
            connection.enter("idle")
        if connection.stirred and request.transport and request.transport.is_closing():
            return _Unsent()
        if _count() > self._crowd and not response.prepared:
            response.force_close()
        return response

    def _sweep(self) -> None:
        self._timer: asyncio.TimerHandle = self._loop.call_later(_SWEEP, self._sweep)
        now, count = time.monotonic(), _count()
        self._accept_more(count < self._limit)
        clogged = sum(connection.unsent for connection in self._open) > _UNSENT_BYTES
        for connection in list(self._open):
            if connection.is_overdue(
                now, count >= self._crowd or (clogged and connection.unsent > 0)
            ):
                connection.abort()
                count -= 1
