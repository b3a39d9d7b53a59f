"""How FFmpeg reads the bytes of an input: by its name, or through a reader of ours."""

import errno
import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial
from typing import IO, TYPE_CHECKING, Any, Final, cast

import av

from packager.errors import InputError, UnsupportedError
from packager.mp4.files import UNKNOWN_SIZE, MediaFile, ReadAt
from packager.sources import matroska
from packager.sources.base import Request
from packager.sources.flv import MendedFlv, has_enhanced_tags
from packager.sources.joins import Recordings, is_joined
from packager.sources.mp4 import changes_audio_entry, encrypted_tracks, first_offsets, has_iamf
from packager.sources.size_check import SizeCheck
from packager.sources.sniff import (
    MERGED,
    MOVIE,
    is_manifest,
    is_transport_stream,
    needs_its_url,
    needs_no_parser,
)
from packager.sources.stream_reader import Read, StreamReader
from packager.sources.transport import encrypted_pids
from packager.urls import STORES, scheme_of

if TYPE_CHECKING:
    from packager.mp4.movie import Movie
    from packager.sources.objects import ObjectFile

# What a playlist or a session description from the network may refer to: never a local file.
_NETWORK: Final = {
    "protocol_whitelist": "http,https,httpproxy,tcp,tls,udp,rtp,srtp,rtsp,rtsps,rtmp,rtmps,srt,"
    "crypto,data",
    "tls_verify": "1",
    "overrun_nonfatal": "1",
}
#: Schemes that stand for one stream of bytes.
_STREAMS: Final = frozenset({"http", "https", "tcp", "tls", "udp", "rtmp", "rtmps"})
#: These have no mark for the end, which shows only as silence or as a closed connection.
_ENDLESS: Final = frozenset({"udp", "rtmp", "rtmps"})
_SNIFFED: Final = 2048
_BLOCK: Final = 1 << 18
#: How far into a fragmented MP4 file we look for the first picture.
_FRAGMENTS: Final = 8
_LOOK_AHEAD: Final = 16 << 20


class _CheckedObject:
    """An object as PyAV reads it. Its headers are checked on the way, and not fetched twice."""

    def __init__(self, file: "ObjectFile", sizes: SizeCheck) -> None:
        self.seek, self.tell = file.seek, file.tell
        self._file, self._sizes = file, sizes

    def read(self, size: int) -> bytes:
        start = self.tell()
        data = self._file.read(size)
        self._sizes.read(self._file.read_at, range(start - _BLOCK, start + len(data)))
        return data


class InputIO:
    """What FFmpeg is given to open, and what our own readers find in the same bytes. It blocks."""

    def __init__(self, request: Request, stopping: Callable[[], bool]) -> None:
        self.target: str | StreamReader | IO[bytes] = request.location
        self.options = {"protocol_whitelist": "crypto,data"}
        self.timeout: float | None = None
        self.head = b""
        self.is_merged = False  # it is the stream of a CMAF ingest publisher
        self.descriptor: int | None = None  # of a local file
        self.size = 0  # a stream has none until it has ended
        self.recordings: Recordings | None = None  # of a stream
        self.first_offsets: dict[int, int] = {}  # of a fragmented MP4 file's tracks
        self.matroska_tracks: list[matroska.TrackEntry] = []  # of a Matroska file
        #: Tracks are named here by their id in the container, or by their kind.
        self.encrypted: set[int | str] = set()
        self.chosen: set[int | str] = set()
        self._sizes = SizeCheck(b"")
        self._file_read: ReadAt | None = None  # unless the input is a stream
        self._request = request
        self._stopping = stopping
        self._opened = ExitStack()

    @property
    def skips_parsers(self) -> bool:
        """Whether our parsers take its packets with no help from FFmpeg's."""
        return needs_no_parser(self.head)

    @property
    def is_presentation(self) -> bool:
        """Whether it is a manifest, or an MP4 file that needs our own reader of samples."""
        movie = self.movie
        if self.is_merged or (
            movie and (self._request.carry_unknown or has_iamf(movie) or changes_audio_entry(movie))
        ):
            return True
        if not self._request.keys or not self.movie:
            return is_manifest(self.head)
        return bool(self.encrypted) or not self.movie.moov

    @property
    def is_seekable(self) -> bool:
        """Whether our own readers have all of it at hand."""
        return self._file_read is not None

    @property
    def has_end(self) -> bool:
        """Whether it is meant to be whole. A live stream may stop anywhere."""
        endless = scheme_of(self._request.location) in _ENDLESS
        return bool(self.size) or not (self._request.live or endless)

    @property
    def chosen_is_encrypted(self) -> bool:
        """Whether a chosen track has turned out to be encrypted."""
        return not self.encrypted.isdisjoint(self.chosen)

    def open(self, pipe: Read | None) -> None:
        """Look at the input's first bytes, and decide how it is read."""
        self._choose_target(pipe)
        if self.movie:
            self.encrypted |= encrypted_tracks(self.movie)
        elif self.head.startswith(b"FLV"):
            first = SizeCheck(self.head)
            first.feed(self.head)
            self.encrypted |= first.encrypted
        elif self.head.startswith(b"ffconcat") and scheme_of(self._request.location) == "https":
            raise UnsupportedError("FFmpeg would not check the certificates of an ffconcat's files")

    def measure(self) -> tuple[SizeCheck, int]:
        """At the end, return what the container's sizes state, and its true size if known."""
        sizes = self._sizes
        if isinstance(self.target, StreamReader):
            sizes.end()
            self.size = sizes.received
        elif self._file_read is not None:
            sizes.read(self._file_read)
        self.encrypted |= sizes.encrypted
        return sizes, self.size

    def _choose_target(self, pipe: Read | None) -> None:
        location = self._request.location
        scheme = scheme_of(location)
        if pipe is not None:
            self._use_stream(self._first_recording(pipe))
            self.is_merged = self.head.startswith(MERGED)
        elif scheme in ("", "file"):
            self._local(location[len("file://") :] if scheme else location)
        elif scheme in STORES:
            from packager.sources.objects import ObjectFile

            file = ObjectFile(location, self._request.timeout, self._request.ca_file)
            self.size = file.size
            head = file.read_at(0, _BLOCK)
            if is_transport_stream(head) or _may_be_joined(head, file.read_at, file.size):
                self._use_stream(self._first_recording(file.read))  # it is read once, in order
            else:
                self._probe_file(file.read_at, file.read)
                self.target = cast(IO[bytes], _CheckedObject(file, self._sizes))
        else:
            if scheme in _STREAMS:
                reader = self._first_recording(self._connect(location))
                self.head = reader.peek(_SNIFFED)
                by_url = scheme.startswith("http") and needs_its_url(self.head)
                if not by_url or self._is_fragmented(reader) or self._is_joined_at(location):
                    self._use_stream(reader)
                    return
                self._sizes = SizeCheck(self.head)
                self._sizes.feed(self.head)
                self.recordings = None
                self.close()
            self.options, self.timeout = self._network_options(), self._request.timeout

    @cached_property
    def movie(self) -> "Movie | None":
        """The tracks of an MP4 file, as our own reader finds them."""
        if not MOVIE.match(self.head):
            return None
        from packager.mp4.movie import Movie

        return Movie(self._media_file())

    def _media_file(self) -> MediaFile:
        return MediaFile(self._file_read, self.size) if self._file_read else MediaFile.of(self.head)

    def close(self) -> None:
        """Close what was opened."""
        self._opened.close()

    def _local(self, path: str) -> None:
        file = self._opened.enter_context(open(path, "rb", buffering=0))  # noqa: SIM115
        self.size = os.fstat(file.fileno()).st_size
        read_at = _positioned(file)
        is_enhanced = read_at(0, 3) == b"FLV" and has_enhanced_tags(read_at(0, _BLOCK))
        if is_enhanced or is_joined(read_at, self.size):
            self._use_stream(self._first_recording(file.read))
        elif self._probe_file(read_at, file.read):
            self.descriptor = file.fileno()
            self.target, self.options = f"file:{os.path.abspath(path)}", {}

    def _probe_file(self, read_at: ReadAt, read: Read) -> bool:
        """Read a file's headers. Say whether FFmpeg may read it directly."""
        self._file_read, self.head = read_at, read_at(0, _BLOCK)
        self._sizes = SizeCheck(self.head)
        if is_transport_stream(self.head):
            self.encrypted |= encrypted_pids(read_at, self.size)
            self.target = StreamReader(read)
            return False
        if self.head.startswith(matroska.EBML):
            self.matroska_tracks = matroska.track_entries(read_at)
        elif MOVIE.match(self.head):
            self.first_offsets = first_offsets(self._media_file(), _FRAGMENTS) or {}
        return True

    def _first_recording(self, read: Read) -> StreamReader:
        self.recordings = read if isinstance(read, Recordings) else Recordings(read)
        return StreamReader(self.recordings)

    def _use_stream(self, reader: StreamReader) -> None:
        self.target, self.head = reader, reader.peek(_SNIFFED)
        self._sizes, reader.allows = SizeCheck(self.head), self._allows
        if self.head.startswith(matroska.EBML):
            self.matroska_tracks = matroska.track_entries(partial(self._look_ahead, reader))
        elif self.head.startswith(b"FLV\1"):
            self.target = StreamReader(MendedFlv(reader.read, self.head))
        elif MOVIE.match(self.head) and not self._is_fragmented(reader):
            if self._request.live and b"moov" in self.head.partition(b"mdat")[0]:
                return
            # Its index may come last, and its samples in any order.
            file = self._opened.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            while block := reader.read(_BLOCK):
                file.write(block)
            self.size = file.tell()
            file.seek(0)
            self.target, self._file_read = file, _positioned(file)

    def _allows(self, block: bytes) -> bool:
        """A stream ends for FFmpeg where a chosen track turns out to be encrypted."""
        self._sizes.feed(block)
        self.encrypted |= self._sizes.encrypted
        return not self.chosen_is_encrypted

    def _look_ahead(self, reader: StreamReader, offset: int, size: int) -> bytes:
        if len(self.head) < offset + size <= _LOOK_AHEAD:
            self.head = reader.peek(offset + size)
        return self.head[offset : offset + size]

    def _is_fragmented(self, reader: StreamReader) -> bool:
        if not MOVIE.match(self.head):
            return False
        file = MediaFile(partial(self._look_ahead, reader), UNKNOWN_SIZE)
        offsets = first_offsets(file, 1 if self._request.live else _FRAGMENTS)
        self.first_offsets = offsets or {}
        return offsets is not None

    def _is_joined_at(self, url: str) -> bool:
        """Ask for the top-level boxes of an MP4 file. Without ranges, only reading it all tells."""

        def read_at(offset: int, size: int) -> bytes:
            if offset + size <= len(self.head):
                return self.head[offset : offset + size]
            span = {"offset": str(offset), "end_offset": str(min(offset + size, self.size))}
            with self._open_raw(url, self._network_options() | span) as opened:
                packets = opened.demux()
                wanted = min(size, self.size - offset)
                return StreamReader(lambda _: bytes(next(packets, b""))).peek(wanted)[:size]

        try:
            return bool(MOVIE.match(self.head)) and (not self.size or is_joined(read_at, self.size))
        except av.FFmpegError:
            return True

    def _open_raw(self, url: str, options: dict[str, str]) -> Any:
        """FFmpeg's `data` format is the bytes of any of its protocols, as they come."""
        options = options | {"raw_packet_size": str(1 << 16)}
        return av.open(url, format="data", container_options=options, timeout=self._request.timeout)

    def _connect(self, url: str) -> Read:
        connection = self._opened.enter_context(self._open_raw(url, self._network_options()))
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

    def _network_options(self) -> dict[str, str]:
        from packager.sources import tls

        if scheme_of(self._request.location) not in (*tls.PORTS, "http", "rtsp"):  # may redirect
            return {**_NETWORK, **self._request.options}
        trusted = self._opened.enter_context(tls.ffmpeg_options(self._request.ca_file))
        return {**_NETWORK, **trusted, **self._request.options}

    def why_not_open(self, error: av.FFmpegError | OSError) -> str:
        """FFmpeg reports a refused certificate as any other I/O error, so ask the server again."""
        request, scheme = self._request, scheme_of(self._request.location)
        if error.errno != errno.EIO or not scheme or self._stopping():
            return cause(error)
        from packager.sources import http_client, tls

        ask = http_client.find_distrust if scheme in ("http", "https") else tls.find_distrust
        return ask(request.location, request.ca_file, request.timeout) or cause(error)


def _may_be_joined(head: bytes, read_at: ReadAt, size: int) -> bool:
    """Where stepping over all the headers would fetch an object twice, its format must do."""
    if MOVIE.match(head) and first_offsets(MediaFile(read_at, size), 1) is None:
        return is_joined(read_at, size)
    return needs_no_parser(head)


def _positioned(file: IO[bytes]) -> ReadAt:
    return lambda offset, size: os.pread(file.fileno(), size, offset)


def cause(error: av.FFmpegError | OSError) -> str:
    """FFmpeg's own message would repeat the URL, with its password."""
    return "no data came in time" if isinstance(error, av.ExitError) else str(error.strerror)
