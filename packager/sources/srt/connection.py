"""The bytes of one SRT connection, and what is missing from them."""

import asyncio
import ctypes
from collections.abc import Callable
from time import monotonic
from typing import Final

from packager.sources.srt.library import EASYNCRCV, EPOLL_IN, MessageControl, Option
from packager.sources.srt.poller import Poller

DROPPED: Final = "packets that SRT dropped"
ADVICE: Final = "they did not come in time; a higher latency may help"
#: The most that one call gives. In live mode that is one packet.
_PIECE: Final = 1 << 14
_SEQUENCE: Final = 1 << 31
#: Seconds beyond the latency for which a closed connection's last packets are waited for.
_GRACE: Final = 2.0


class Connection:
    """Packets wait in libsrt's buffer until they are read. If it fills up, it drops some."""

    def __init__(self, poller: Poller, handle: int, peer: tuple[str, int]) -> None:
        self.peer = peer
        self._poller, self._library, self._handle = poller, poller.library, handle
        self._news = poller.watch(handle, EPOLL_IN)
        self.stream_id = self._library.get(handle, Option.STREAMID)
        self.latency = self._library.number(handle, Option.RCVLATENCY) / 1000
        self._next = self._library.number(handle, Option.ISN)  # a listener adopts the caller's
        self._buffer, self._control = ctypes.create_string_buffer(_PIECE), MessageControl(pktseq=-1)
        self._unread = b""
        self._received = 0
        self._is_broken = self._is_closed = False

    async def read(self, size: int, on_drop: Callable[[int, int], None]) -> bytes:
        """Return up to so many bytes, or none at the end. Tell the offset and count of drops."""
        if not self._unread:
            self._unread = await self._wait_for(size, on_drop)
        data, self._unread = self._unread[:size], self._unread[size:]
        return data

    def close(self) -> None:
        """Hang up, and end a `read`."""
        self._is_closed = True
        self._poller.close_socket(self._handle)

    async def _wait_for(self, size: int, on_drop: Callable[[int, int], None]) -> bytes:
        deadline = None
        while not self._is_closed:
            self._news.clear()
            if data := self._receive(size, on_drop):
                return data
            if not self._is_broken:
                await self._news.wait()
                continue
            # libsrt reports the end at once, though it holds packets whose latency has yet to pass.
            held = self._library.number(self._handle, Option.RCVDATA)
            if held <= 0:
                break
            deadline = deadline or monotonic() + self.latency + _GRACE
            if monotonic() > deadline:
                on_drop(self._received, held)
                break
            await asyncio.sleep(0.02)
        return b""

    def _receive(self, size: int, on_drop: Callable[[int, int], None]) -> bytes:
        quick, buffer, control = self._library.quick, self._buffer, self._control
        receive, reference, view = quick.srt_recvmsg2, ctypes.byref(control), memoryview(buffer)
        data = bytearray()
        while len(data) < size:
            count = receive(self._handle, buffer, _PIECE, reference)
            if count <= 0:
                self._is_broken = count == 0 or quick.srt_getlasterror(None) != EASYNCRCV
                break
            if (number := control.pktseq) >= 0:  # file mode has no numbers, and drops nothing
                if missing := (number - self._next) % _SEQUENCE:
                    on_drop(self._received + len(data), missing)
                self._next = number + 1
            data += view[:count]
        self._received += len(data)
        return bytes(data)
