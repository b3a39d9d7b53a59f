"""RTMP's chunk streams (RTMP 1.0, 5.3 and 5.4), from bytes to messages."""

from collections.abc import Iterator
from typing import Final, NamedTuple

from packager.errors import InputError
from packager.limits import MIB, in_mib

SET_CHUNK_SIZE: Final = 1
ABORT: Final = 2
ACKNOWLEDGEMENT: Final = 3
USER_CONTROL: Final = 4
WINDOW_SIZE: Final = 5
PEER_BANDWIDTH: Final = 6
AUDIO: Final = 8
VIDEO: Final = 9
DATA_AMF3: Final = 15
COMMAND_AMF3: Final = 17
DATA: Final = 18
COMMAND: Final = 20
AGGREGATE: Final = 22
MEDIA: Final = (AUDIO, VIDEO, AGGREGATE)

MOST_STREAMS: Final = 64
#: Bytes of a message that is not media. The format itself keeps media under 16 MiB.
COMMAND_BYTES: Final = 64 << 10
#: Bytes that all the messages which have begun and not ended may state.
UNFINISHED_BYTES: Final = 32 * MIB
#: Chunks that are looked ahead, so that interleaved ones do not cost quadratic time.
_MOST_RUN: Final = 256
_HEADER_SIZES: Final = (11, 7, 3, 0)
_EXTENDED: Final = b"\xff\xff\xff"


class Message(NamedTuple):
    """A message. One that the connection's end has cut has less in `body` than its `size`."""

    kind: int
    stream: int
    time: int  # in milliseconds, modulo 2 ** 32
    size: int
    body: memoryview | bytearray


def chunk(kind: int, body: bytes, stream: int = 0) -> bytes:
    """Write a message that fits in one chunk."""
    number = 3 if kind == COMMAND else 2
    head = bytes([number, 0, 0, 0]) + len(body).to_bytes(3) + bytes([kind])
    return head + stream.to_bytes(4, "little") + body


def check_size(kind: int, size: int) -> None:
    """Refuse a message that is too large for its kind."""
    if size > COMMAND_BYTES and kind not in MEDIA:
        raise InputError(f"a message that is not media has over {COMMAND_BYTES >> 10} KiB")


class _Stream:
    """What the later headers of a chunk stream leave out, and its unfinished message."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.kind = self.stream = self.time = self.delta = self.size = 0
        self.is_extended = False
        self.body: bytearray | None = None

    def message(self, body: memoryview | bytearray) -> Message:
        return Message(self.kind, self.stream, self.time, self.size, body)


class ChunkReader:
    """`feed` it, and take `messages`. One that has come in one piece is a view, and not a copy."""

    def __init__(self) -> None:
        self._data, self._at = b"", 0
        self._streams: dict[int, _Stream] = {}
        self._chunk_size = 128
        self._current = _Stream(0)
        self._left = 0  # bytes of the current chunk's payload
        self._unfinished = 0

    def feed(self, data: bytes) -> None:
        """Add bytes to those that wait."""
        self._data, self._at = self._data[self._at :] + data, 0

    def messages(self) -> Iterator[Message]:
        """Yield the messages that are whole. The caller may stop, and ask again later."""
        view = memoryview(self._data)
        while self._at < len(view) and (self._left or self._read_header()):
            stream = self._current
            piece = view[self._at : self._at + self._left]
            self._at += len(piece)
            self._left -= len(piece)
            assert stream.body is not None
            if len(piece) == stream.size:
                message = stream.message(piece)
            else:
                stream.body += piece
                if not self._left and stream.size - len(stream.body) > self._chunk_size:
                    stream.body += self._run(stream, stream.size - len(stream.body))
                if len(stream.body) < stream.size:
                    continue
                message = stream.message(stream.body)
            self._finish(stream)
            if message.kind == SET_CHUNK_SIZE:
                self._chunk_size = int.from_bytes(message.body[:4]) & 0x7FFFFFFF
                if not self._chunk_size:
                    raise InputError("it set a chunk size of 0")
            elif message.kind != ABORT:
                yield message
            elif aborted := self._streams.get(int.from_bytes(message.body[:4])):
                self._finish(aborted)

    def unfinished(self) -> list[Message]:
        """Return what has come of the messages that have not ended."""
        return [s.message(s.body) for s in self._streams.values() if s.body is not None]

    def _run(self, stream: _Stream, lacking: int) -> bytearray:
        """Take at once the full chunks that go on with a message, as there may be thousands."""
        at, step = self._at, self._chunk_size + 1
        if stream.is_extended or stream.number > 63:
            return bytearray()
        most = min(lacking // self._chunk_size, (len(self._data) - at) // step, _MOST_RUN)
        headers = self._data[at : at + most * step : step]
        self._at += (most - len(headers.lstrip(bytes([0xC0 | stream.number])))) * step
        run = bytearray(memoryview(self._data)[at : self._at])
        del run[::step]
        return run

    def _finish(self, stream: _Stream) -> None:
        if stream.body is not None:
            stream.body = None
            self._unfinished -= stream.size

    def _read_header(self) -> bool:
        """Begin a chunk, if all its header is there."""
        data, at = self._data, self._at + 1
        form, number = divmod(data[at - 1], 64)
        if number < 2:
            number, at = 64 + int.from_bytes(data[at : at + number + 1], "little"), at + number + 1
        end = at + _HEADER_SIZES[form]
        if end > len(data):
            return False
        stream = self._streams.get(number) or self._new_stream(number, form)
        if stream.body is None:
            is_extended = stream.is_extended if form == 3 else data.startswith(_EXTENDED, at)
            end += 4 * is_extended
            if end > len(data):
                return False
            self._begin(stream, form, data[at:end], is_extended)
        elif form != 3:
            raise InputError("a message begins inside another")
        elif stream.is_extended:  # old versions of librtmp do not repeat the field
            field = data[end : end + 4]
            if any(time.to_bytes(4).startswith(field) for time in (stream.delta, stream.time)):
                end += 4
                if end > len(data):
                    return False
        self._current, self._at = stream, end
        self._left = min(self._chunk_size, stream.size - len(stream.body or b""))
        return True

    def _new_stream(self, number: int, form: int) -> _Stream:
        if form > 1:  # librtmp begins its control stream with type 1, which lacks only zeros
            raise InputError("a chunk stream begins without a header")
        if len(self._streams) >= MOST_STREAMS:
            raise InputError(f"it uses over {MOST_STREAMS} chunk streams")
        return self._streams.setdefault(number, _Stream(number))

    def _begin(self, stream: _Stream, form: int, header: bytes, is_extended: bool) -> None:
        if header:
            stream.delta = int.from_bytes(header[-4:] if is_extended else header[:3])
        if form < 2:
            stream.size, stream.kind = int.from_bytes(header[3:6]), header[6]
        if form == 0:
            stream.time, stream.stream = 0, int.from_bytes(header[7:11], "little")
        stream.time = (stream.time + stream.delta) & 0xFFFFFFFF
        stream.is_extended, stream.body = is_extended, bytearray()
        self._unfinished += stream.size
        check_size(stream.kind, stream.size)
        if self._unfinished > UNFINISHED_BYTES:
            raise InputError(f"its unfinished messages have over {in_mib(UNFINISHED_BYTES)}")
