"""How FFmpeg gets at the bytes of an input: by its name, or through a reader of ours."""

import os
import tempfile
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from typing import IO, Any, Final

import av

from packager.errors import InputError
from packager.sources.opening import Request
from packager.sources.sniff import MOVIE, is_transport_stream, needs_its_url, needs_no_parser
from packager.sources.transport import SCTE_35, SectionTap
from packager.urls import scheme_of

Read = Callable[[int], bytes]

# What a playlist or a session description from the network may refer to: never a local file.
_NETWORK: Final = {
    "protocol_whitelist": "http,https,httpproxy,tcp,tls,udp,rtp,srtp,rtsp,rtsps,rtmp,rtmps,srt,"
    "crypto,data",
    "tls_verify": "1",
    "overrun_nonfatal": "1",
}
#: Schemes that stand for one stream of bytes.
_STREAMS: Final = frozenset({"http", "https", "tcp", "tls", "udp", "srt", "rtmp", "rtmps"})
_SNIFFED: Final = 2048
_BLOCK: Final = 1 << 18


class Reader:
    """Bytes that can be read only once, as PyAV reads them."""

    def __init__(self, read: Read) -> None:
        self.tap: SectionTap | None = None
        self._read = read
        self._unread: deque[bytes] = deque()

    def peek(self, size: int) -> bytes:
        """Return the first bytes, which `read` will return too."""
        while (had := sum(map(len, self._unread))) < size and (block := self._read(size - had)):
            self._unread.append(block)
        return b"".join(self._unread)

    def read(self, size: int) -> bytes:
        """Return what has come, without waiting for all of `size`."""
        block = self._unread.popleft() if self._unread else self._read(size)
        if len(block) > size:
            self._unread.appendleft(block[size:])
            block = block[:size]
        if self.tap is not None:
            self.tap.feed(block)
        return block


class Route:
    """The way to one input. Making it may block, and so may reading."""

    def __init__(self, request: Request, stopping: Callable[[], bool]) -> None:
        self.target: str | Reader | IO[bytes] = request.location
        self.options = {"protocol_whitelist": "crypto,data"}
        self.timeout: float | None = None
        self.head = b""
        self.tap: SectionTap | None = None
        self.file: IO[bytes] | None = None  # for looking into an MP4 file beside FFmpeg
        self._request = request
        self._stopping = stopping
        self._opened = ExitStack()

    @property
    def plain(self) -> bool:
        """Whether our parsers take its packets as they are."""
        return needs_no_parser(self.head)

    def find(self, pipe: Read | None) -> None:
        """Look at the input's first bytes, and settle how it is read."""
        location = self._request.location
        scheme = scheme_of(location)
        if pipe is not None:
            self._stream(Reader(pipe))
        elif scheme in ("", "file"):
            self._file(location[len("file://") :] if scheme else location)
        else:
            if scheme in _STREAMS:
                reader = Reader(self._connect(location))
                self.head = reader.peek(_SNIFFED)
                if not (scheme.startswith("http") and needs_its_url(self.head)):
                    self._stream(reader)
                    return
                self.close()
            self.options, self.timeout = dict(_NETWORK), self._request.timeout

    def close(self) -> None:
        """Close what was opened."""
        self._opened.close()

    def _file(self, path: str) -> None:
        file = self.file = self._opened.enter_context(open(path, "rb", buffering=0))  # noqa: SIM115
        self.head = os.pread(file.fileno(), _BLOCK, 0)
        tables = SectionTap()
        if is_transport_stream(self.head):
            tables.feed(self.head)
        if SCTE_35 in tables.stream_types.values():
            self._stream(Reader(file.read))
        else:
            self.target, self.options = f"file:{os.path.abspath(path)}", {}

    def _stream(self, reader: Reader) -> None:
        self.target, self.head = reader, reader.peek(_SNIFFED)
        if is_transport_stream(self.head):
            self.tap = reader.tap = SectionTap()
        elif MOVIE.match(self.head) and not self._request.live:
            # Unless it is in fragments, its index may come last and its samples in any order.
            head = reader.peek(_BLOCK)
            if b"mvex" not in head and b"moof" not in head:
                file = self._opened.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                while block := reader.read(_BLOCK):
                    file.write(block)
                file.seek(0)
                self.target = self.file = file

    def _connect(self, url: str) -> Read:
        """FFmpeg's `data` format is the bytes of any of its protocols, as they come."""
        options = _NETWORK | {"raw_packet_size": str(1 << 16)}
        connection: Any = self._opened.enter_context(
            av.open(url, format="data", container_options=options, timeout=self._request.timeout)
        )
        packets = connection.demux()

        def read(size: int) -> bytes:
            try:
                return b"" if self._stopping() else bytes(next(packets, b""))
            except av.FFmpegError as error:
                raise InputError(f"cannot read on: {cause(error)}") from None

        return read


def cause(error: av.FFmpegError | OSError) -> str:
    """FFmpeg's own message would repeat the URL, with its password."""
    return "no data came in time" if isinstance(error, av.ExitError) else str(error.strerror)
