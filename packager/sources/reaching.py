"""How FFmpeg gets at the bytes of an input: by its name, or through a reader of ours."""

import os
import tempfile
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from typing import IO, Any, Final, cast

import av

from packager.errors import InputError
from packager.isobmff.box import Box
from packager.sources.mp4 import ReadAt, first_offsets, read_moov
from packager.sources.opening import Request
from packager.sources.sniff import MOVIE, is_transport_stream, needs_its_url, needs_no_parser
from packager.sources.transport import SCTE_35, SectionTap
from packager.urls import STORES, scheme_of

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
#: These have no mark for the end, which shows only as silence or as a closed connection.
_ENDLESS: Final = frozenset({"udp", "srt", "rtmp", "rtmps"})
_SNIFFED: Final = 2048
_BLOCK: Final = 1 << 18
#: How far into a fragmented MP4 file we look for the first picture.
_FRAGMENTS: Final = 8
_LOOK_AHEAD: Final = 16 << 20


class Reader:
    """Bytes that can be read only once, as PyAV reads them."""

    def __init__(self, read: Read) -> None:
        self.tap: SectionTap | None = None
        self._read = read
        self._unread: deque[bytes] = deque()

    def peek(self, size: int) -> bytes:
        """Return the first bytes, which `read` will return too."""
        lacking = size - sum(map(len, self._unread))
        while lacking > 0 and (block := self._read(lacking)):
            self._unread.append(block)
            lacking -= len(block)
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
        self.descriptor: int | None = None  # of a local file
        self.size = 0  # of a remote file; a stream has none
        self.tap: SectionTap | None = None
        self.first_offsets: dict[int, int] = {}  # of a fragmented MP4 file's tracks
        self._read_at: ReadAt | None = None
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
            self._local(location[len("file://") :] if scheme else location)
        elif scheme in STORES:
            from packager.sources.objects import ObjectFile

            file = ObjectFile(location, self._request.timeout, self._request.ca_file)
            self.target = cast(IO[bytes], file)
            self._seekable(file.read_at, file.read)
        else:
            if scheme in _STREAMS:
                reader = Reader(self._connect(location))
                self.head = reader.peek(_SNIFFED)
                if not (scheme.startswith("http") and needs_its_url(self.head)):
                    self._stream(reader)
                    return
                self._is_fragmented(reader)
                self.close()
            self.options, self.timeout = dict(_NETWORK), self._request.timeout

    @cached_property
    def moov(self) -> Box | None:
        """The movie box of an MP4 file."""
        return read_moov(self.read_at) if MOVIE.match(self.head) else None

    def read_at(self, offset: int, size: int) -> bytes:
        """Read beside FFmpeg. Of a stream, only what was looked at before can be had."""
        if self._read_at is None:
            return self.head[offset : offset + size]
        return self._read_at(offset, size)

    def close(self) -> None:
        """Close what was opened."""
        self._opened.close()

    def _local(self, path: str) -> None:
        file = self._opened.enter_context(open(path, "rb", buffering=0))  # noqa: SIM115
        if self._seekable(_positioned(file), file.read):
            self.descriptor = file.fileno()
            self.target, self.options = f"file:{os.path.abspath(path)}", {}

    def _seekable(self, read_at: ReadAt, read: Read) -> bool:
        """Look into a file. Say whether FFmpeg may read it directly."""
        self._read_at, self.head = read_at, read_at(0, _BLOCK)
        tables = SectionTap()
        if is_transport_stream(self.head):
            tables.feed(self.head)
        elif MOVIE.match(self.head):
            self.first_offsets = first_offsets(self.read_at, _FRAGMENTS) or {}
        if SCTE_35 in tables.stream_types.values():
            self._stream(Reader(read))
            return False
        return True

    def _stream(self, reader: Reader) -> None:
        self.target, self.head = reader, reader.peek(_SNIFFED)
        if is_transport_stream(self.head):
            self.tap = reader.tap = SectionTap()
        elif MOVIE.match(self.head) and not self._is_fragmented(reader) and not self._request.live:
            # Its index may come last, and its samples in any order.
            file = self._opened.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            while block := reader.read(_BLOCK):
                file.write(block)
            file.seek(0)
            self.target, self._read_at = file, _positioned(file)

    def _is_fragmented(self, reader: Reader) -> bool:
        def read(offset: int, size: int) -> bytes:
            if len(self.head) < offset + size <= _LOOK_AHEAD:
                self.head = reader.peek(offset + size)
            return self.read_at(offset, size)

        if not MOVIE.match(self.head):
            return False
        offsets = first_offsets(read, 1 if self._request.live else _FRAGMENTS)
        self.first_offsets = offsets or {}
        return offsets is not None

    def _connect(self, url: str) -> Read:
        """FFmpeg's `data` format is the bytes of any of its protocols, as they come."""
        options = _NETWORK | {"raw_packet_size": str(1 << 16)}
        connection: Any = self._opened.enter_context(
            av.open(url, format="data", container_options=options, timeout=self._request.timeout)
        )
        self.size = max(connection.size or 0, 0) if url.lower().startswith("http") else 0
        packets = connection.demux()

        def read(size: int) -> bytes:
            try:
                return b"" if self._stopping() else bytes(next(packets, b""))
            except av.FFmpegError as error:
                if self.head and not self._request.live and scheme_of(url) in _ENDLESS:
                    return b""
                raise InputError(f"cannot read on: {cause(error)}") from None

        return read


def _positioned(file: IO[bytes]) -> ReadAt:
    return lambda offset, size: os.pread(file.fileno(), size, offset)


def cause(error: av.FFmpegError | OSError) -> str:
    """FFmpeg's own message would repeat the URL, with its password."""
    return "no data came in time" if isinstance(error, av.ExitError) else str(error.strerror)
