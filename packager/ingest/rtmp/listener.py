"""RTMP and RTMPS on asyncio's sockets."""

import asyncio
import os
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Final, cast

from packager.errors import InputError, OutputError
from packager.ingest.gate import Gate
from packager.ingest.rtmp.session import RtmpSession, State
from packager.origin.listen import Address

#: Bytes of FLV that may wait for the reader before the encoder is held back.
_AHEAD: Final = 1 << 18
#: Bytes of replies that a client may leave unread, beyond what the system holds.
_UNREAD: Final = 64 << 10
#: Seconds that a client gets to read its last reply. To close at once could reset the connection.
_LINGER: Final = 1.0
#: The same for one that has ended its stream, and would take our hanging up for an error.
_LEAVING: Final = 5.0


@asynccontextmanager
async def listening(
    address: Address, gate: Gate, tls: ssl.SSLContext | None = None
) -> AsyncIterator[Address]:
    """Offer RTMP's publishers to a gate while the block runs. Gives the address that was bound."""
    connections: set[_Connection] = set()
    loop = asyncio.get_running_loop()
    try:
        server = await loop.create_server(lambda: _Connection(gate, tls, connections), *address)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0  # asyncio's own text repeats the address
        cause = os.strerror(number) if number > 0 else "that is not a known host name"
        raise OutputError(f"cannot listen for RTMP on {address}: {cause}") from error
    try:
        yield Address(*server.sockets[0].getsockname()[:2])
    finally:
        server.close()
        for _ in range(3):  # the turns of the loop in which a socket is set up, and closed
            await asyncio.sleep(0)
            for connection in connections:
                connection.drop()
        await asyncio.sleep(0)


class _Tls:
    """TLS in memory. asyncio's own would hide a connection from the gate during the handshake."""

    def __init__(self, context: ssl.SSLContext) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._object = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self.has_ended = False  # OpenSSL reads nothing after that, so more input would pile up

    def decrypt(self, data: bytes) -> bytes:
        self._incoming.write(data)
        records = []
        try:
            while record := self._object.read(1 << 14):
                records.append(record)
            self.has_ended = True
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError:
            if self._object.version():
                raise InputError("its TLS records are damaged") from None
            raise InputError("it does not speak TLS, or has refused the certificate") from None
        return b"".join(records)

    def encrypt(self, data: bytes) -> bytes:
        if data:
            with suppress(ssl.SSLError):  # the client has closed, or failed
                self._object.write(data)
        return self._outgoing.read()


class _Connection(asyncio.Protocol):
    """A client's socket, and once it has shown a key, the line of its publisher."""

    _transport: asyncio.Transport
    _client: Address

    def __init__(self, gate: Gate, tls: ssl.SSLContext | None, peers: set["_Connection"]) -> None:
        self._gate, self._peers = gate, peers
        self._tls = _Tls(tls) if tls else None
        self._session = RtmpSession()
        self._offered = self._is_closing = False
        self._failure: InputError | None = None
        self._arrived = asyncio.Event()
        self._block, self._given = b"", 0
        self._timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(_UNREAD)
        self._client = Address(*(transport.get_extra_info("peername") or ("", 0))[:2])
        self._peers.add(self)
        self._gate.admit(self.drop, self._client.host)

    def data_received(self, data: bytes) -> None:
        session = self._session
        if self._is_closing:
            return
        try:
            session.receive(self._tls.decrypt(data) if self._tls else data)
        except InputError as error:
            self._fail(error)
        self._flush()
        if self._tls and self._tls.has_ended:
            self.drop()
        elif session.state is State.ASKING or session.flv.size >= _AHEAD:
            self._transport.pause_reading()
        if session.state is State.ASKING and not self._offered:
            self._offered = True
            self._gate.forget(self.drop)
            protocol = "rtmps" if self._tls else "rtmp"
            self._gate.offer(session.name, session.key, protocol, str(self._client), self)

    def pause_writing(self) -> None:
        self._fail(InputError("it does not read our replies"))
        self.drop()

    def connection_lost(self, exc: Exception | None) -> None:
        self._peers.discard(self)
        self._gate.forget(self.drop)
        if self._timer:
            self._timer.cancel()
        if exc and self._session.state is State.PUBLISHING:  # what was on its way is lost
            cause = getattr(exc, "strerror", None) or type(exc).__name__
            self._failure = InputError(f"the RTMP connection broke: {cause}")
        self._is_closing = True
        self._session.end()
        self._arrived.set()

    async def read(self, size: int) -> bytes:
        """Return FLV. What came before a failure is returned first."""
        session = self._session
        if session.state is State.ASKING:
            try:
                session.accept()
            except InputError as error:
                self._fail(error)
            self._flush()
        while self._given == len(self._block):
            self._block, self._given = session.flv.take(), 0
            self._transport.resume_reading()
            if self._block:
                break
            if self._failure:
                raise self._failure
            if session.state is State.ENDED:
                return b""
            self._arrived.clear()
            await self._arrived.wait()
        data = self._block[self._given : self._given + size]
        self._given += len(data)
        return data

    def close(self, refusal: str | None) -> None:
        """Send any refusal, and throw away what the client sends until it has hung up."""
        if self._is_closing:
            return
        self._is_closing, is_leaving = True, self._session.state is State.ENDED
        if refusal is None:
            self._session.end()
        else:
            self._session.refuse(refusal)
        self._flush()
        self._arrived.set()
        if not is_leaving:
            with suppress(OSError):
                self._transport.write_eof()
        self._transport.resume_reading()
        self._gate.forget(self.drop)
        self._gate.admit(self.drop, self._client.host)
        wait = _LEAVING if is_leaving else _LINGER
        self._timer = asyncio.get_running_loop().call_later(wait, self.drop)

    def drop(self) -> None:
        """Close the socket at once."""
        self._transport.abort()

    def _fail(self, error: InputError) -> None:
        if not self._offered:
            self._gate.log.warning(f"an RTMP connection was closed: {error}")
        elif self._session.state is not State.ENDED:
            self._failure = InputError(f"the RTMP connection was closed: {error}")
        self.close(str(error))

    def _flush(self) -> None:
        session = self._session
        replies = bytes(session.replies)
        session.replies.clear()
        if data := self._tls.encrypt(replies) if self._tls else replies:
            self._transport.write(data)
        if session.flv.size or session.state is State.ENDED:
            self._arrived.set()
