"""Making SRT connections, as a caller and as a listener."""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import ExitStack, asynccontextmanager, suppress
from typing import Any, Final

from packager.errors import InputError, UsageError
from packager.sources.srt.connection import Connection
from packager.sources.srt.library import (
    CONNECTED,
    CONNECTING,
    EPOLL_IN,
    EPOLL_OUT,
    ListenCallback,
    Option,
    Reject,
    address_from,
    pack_address,
)
from packager.sources.srt.poller import Poller, polling
from packager.worker import Worker, to_the_end

Options = Mapping[Option, int | bytes]
#: Is given a caller's stream id, on a thread of libsrt. Returns the passphrase, or b"" for none.
Screen = Callable[[bytes], bytes]

#: Connections that may wait to be accepted.
_BACKLOG: Final = 128
#: Seconds after its stream id by which a caller's handshake has ended.
_SETTLED: Final = 0.5
_OTHER_TYPE: Final = "the two ends differ in transtype"
_REJECTIONS: Final[dict[int, str]] = {
    Reject.BADSECRET: "the passphrase is wrong",
    Reject.UNSECURE: "only one of the two ends has a passphrase",
    Reject.MESSAGEAPI: _OTHER_TYPE,
    Reject.CONGESTION: _OTHER_TYPE,
    Reject.TIMEOUT: "no SRT listener answered",
}


class RejectionError(Exception):
    """Turns a caller away during the handshake. The cause holds nothing that it has sent."""

    def __init__(self, code: Reject, cause: str) -> None:
        super().__init__(cause)
        self.code = code


def as_passphrase(text: object) -> bytes:
    """Check a passphrase. An empty one is none."""
    data = text.encode(errors="surrogateescape") if isinstance(text, str) else None
    if data is None or (data and not 10 <= len(data) <= 79):
        raise UsageError("an SRT passphrase must be a string of 10 to 79 bytes")
    return data


async def call(poller: Poller, host: str, port: int, options: Options) -> Connection:
    """Connect to the first of a host's addresses that has a listener."""
    c, cause = poller.library.c, ""
    for family, address in await _resolve(host, port, "connect"):
        with ExitStack() as failed:
            handle = _new_socket(poller, options, failed)
            news, packed = poller.watch(handle, EPOLL_OUT), pack_address(family, address)
            if c.srt_connect(handle, packed, len(packed)) < 0:
                cause = poller.library.last_error()
                continue
            await news.wait()
            while (state := c.srt_getsockstate(handle)) == CONNECTING:
                if c.srt_getrejectreason(handle):
                    break
                news.clear()
                await news.wait()
            # It may have connected, sent all that it has, and closed.
            if state == CONNECTED or poller.library.number(handle, Option.RCVDATA) > 0:
                failed.pop_all()
                return Connection(poller, handle, address[:2])
            cause = _rejection(poller, code := c.srt_getrejectreason(handle))
            if code != Reject.TIMEOUT:
                break
    raise InputError(f"cannot connect: {cause}")


def _rejection(poller: Poller, code: int) -> str:
    if code >= 1000:
        return f"the listener refused the stream id, with code {code}"
    if not code:
        return "the listener hung up"
    return _REJECTIONS.get(code) or poller.library.c.srt_rejectreason_str(code).decode()


class Listener:
    """Takes callers on one port."""

    def __init__(
        self, poller: Poller, handle: int, screen: Screen, warn: Callable[[str], None]
    ) -> None:
        self._poller, self._library, self._handle = poller, poller.library, handle
        self._screen, self._warn = screen, warn
        self._loop = asyncio.get_running_loop()
        self._news = poller.watch(handle, EPOLL_IN)
        self._unsettled: dict[int, str] = {}  # each caller, with what to say if it fails
        self._callback = ListenCallback(self._on_handshake)  # libsrt holds no reference
        self._library.c.srt_listen_callback(handle, self._callback, None)

    @property
    def address(self) -> tuple[str, int]:
        """The host and port that it is bound to."""
        return address_from(self._library.c.srt_getsockname, self._handle)[1]

    async def accept(self) -> Connection:
        """Wait for a caller whose stream id and passphrase have passed."""
        while True:
            self._news.clear()
            handle, peer = address_from(self._library.c.srt_accept, self._handle)
            if handle >= 0:
                self._unsettled.pop(handle, None)
                return Connection(self._poller, handle, peer)
            await self._news.wait()

    def close(self) -> None:
        """Take no more callers. Those that were accepted go on."""
        self._poller.close_socket(self._handle)
        self._unsettled.clear()

    def _on_handshake(self, _: int, handle: int, _version: int, _peer: int, name: bytes) -> int:
        """To ctypes an exception is an undefined result, which could let the caller in."""
        try:
            passphrase = self._screen(name)
            if not self._library.set(handle, Option.PASSPHRASE, passphrase):
                raise RejectionError(Reject.ISE, "this libsrt is built without encryption")
        except BaseException as error:
            if not isinstance(error, RejectionError):
                cause = f"looking up its passphrase raised {type(error).__name__}"
                error = RejectionError(Reject.ISE, cause)
            self._library.c.srt_setrejectreason(handle, error.code)
            self._expect(handle, str(error))
            return -1
        fault = "its passphrase is wrong or missing" if passphrase else "it has a passphrase"
        self._expect(handle, f"{fault}{' and we have none' * (not passphrase)}, or {_OTHER_TYPE}")
        return 0

    def _expect(self, handle: int, cause: str) -> None:
        """libsrt tells only the caller why a handshake failed. Here its socket just vanishes."""
        if len(self._unsettled) < _BACKLOG:
            self._unsettled[handle] = cause
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(
                    self._loop.call_later, _SETTLED, self._settle, handle
                )

    def _settle(self, handle: int) -> None:
        cause = self._unsettled.pop(handle, None)
        if cause and self._library.c.srt_getsockstate(handle) > CONNECTED:
            self._warn(f"an SRT caller was refused: {cause}")


@asynccontextmanager
async def listening(
    host: str, port: int, options: Options, screen: Screen, warn: Callable[[str], None]
) -> AsyncIterator[Listener]:
    """Listen while the block runs."""
    family, address = min(await _resolve(host, port, "listen"), key=lambda each: each[0])
    if family == socket.AF_INET6:
        options = {**options, Option.IPV6ONLY: 0}
    async with polling() as poller:
        with ExitStack() as stack:
            handle, packed = _new_socket(poller, options, stack), pack_address(family, address)
            listener, c = Listener(poller, handle, screen, warn), poller.library.c
            stack.callback(listener.close)
            if c.srt_bind(handle, packed, len(packed)) or c.srt_listen(handle, _BACKLOG):
                raise InputError(f"cannot listen: {poller.library.last_error()}")
            yield listener


@asynccontextmanager
async def accepting(listener: Listener, take: Callable[[Connection], None]) -> AsyncIterator[None]:
    """Hand over each caller while the block runs."""

    async def accept() -> None:
        while True:
            take(await listener.accept())
            await asyncio.sleep(0)

    task = asyncio.create_task(accept(), name="cmafpack-srt-accept")
    try:
        yield
    finally:
        task.cancel()
        await to_the_end(asyncio.wait([task]))


def _new_socket(poller: Poller, options: Options, closing: ExitStack) -> int:
    handle: int = poller.library.c.srt_create_socket()
    if handle < 0:
        raise InputError(f"cannot make an SRT socket: {poller.library.last_error()}")
    poller.watch(handle, 0)
    closing.callback(poller.close_socket, handle)
    for option, value in {**options, Option.RCVSYN: 0, Option.SNDSYN: 0}.items():
        if not poller.library.set(handle, option, value):
            raise UsageError(f"libsrt refuses the value for its option SRTO_{option.name}")
    return handle


async def _resolve(host: str, port: int, verb: str) -> list[tuple[int, tuple[Any, ...]]]:
    try:
        async with Worker("resolve") as worker:
            found = await worker.run(socket.getaddrinfo, host, port, 0, socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "that is not a host name")
        raise InputError(f"cannot {verb}: {cause}") from None
    return [(family, address) for family, _, _, _, address in found]
