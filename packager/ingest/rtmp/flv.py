"""Media messages as an FLV stream, in the forms that FFmpeg's demuxer reads rightly.

A message is the body of a tag, in Enhanced RTMP (v2) too. Only its header is looked at.
"""

from typing import Final

from packager.errors import InputError
from packager.ingest.rtmp import amf
from packager.ingest.rtmp.chunks import AUDIO, COMMAND_BYTES, DATA, VIDEO
from packager.sources.flv import MOST_TRACKS, is_enhanced, tag_header, track_messages

#: Milliseconds of media after which the demuxer may have stopped looking for tracks.
_PROBED: Final = 1000
_HEADER: Final = b"FLV\1\5\0\0\0\x09\0\0\0\0"
_SET_DATA_FRAME: Final = amf.encode("@setDataFrame")
_ON_METADATA: Final = amf.encode("onMetaData")
_TEXTS: Final = (amf.encode("onTextData"), amf.encode("onCaption"))
#: Of the old forms, those whose second byte is a packet type: AAC; H.264, and the unofficial HEVC.
_TYPED: Final = {(AUDIO, 10), (VIDEO, 7), (VIDEO, 12)}
_SEQUENCE_START, _FRAMES = 0, 1


class FlvWriter:
    """Tags gather as views of their messages, until `flush` makes the one copy."""

    def __init__(self) -> None:
        self.size = 0  # of what `take` would return
        self._blocks: list[bytes] = []
        self._pieces: list[bytes | memoryview] = []
        self._start = _HEADER  # goes before the next tag
        self._metadata = b""
        self._sequence_starts: dict[tuple[int, int], bytes] = {}  # by kind and track ID
        self._first: int | None = None  # the times of frames
        self._last = 0

    def add_media(self, kind: int, time: int, body: memoryview) -> None:
        """Take an audio or a video message. An empty one only marks a silence."""
        if not body:
            return
        if is_enhanced(kind, body[0]):
            for track, packet_type, head, rest in track_messages(kind, body):
                self._add(kind, track, packet_type, time, head, rest)
        else:
            codec = body[0] >> 4 if kind == AUDIO else body[0] & 15
            is_typed = (kind, codec) in _TYPED and len(body) > 1
            self._add(kind, 0, body[1] if is_typed else _FRAMES, time, b"", body)

    def add_data(self, time: int, data: bytes) -> None:
        """Take a data message. The demuxer would make a track of any that is not known to it."""
        data = data.removeprefix(_SET_DATA_FRAME)
        if data.startswith(_ON_METADATA) and not self._sequence_starts:
            self._metadata = data
        elif data.startswith(_TEXTS):
            self._add(DATA, 0, _FRAMES, time, data, b"")

    def add_cut(self, kind: int, time: int, size: int) -> None:
        """End with only the header of a tag, so that the reader knows of the loss."""
        self._pieces.append(self._start + tag_header(kind, time, size))

    def flush(self) -> None:
        """Let go of the messages. A view keeps all that came with it in memory."""
        if self._pieces:
            self._blocks.append(b"".join(self._pieces))
            self.size += len(self._blocks[-1])
            self._pieces.clear()

    def take(self) -> bytes:
        """Return what has been flushed since the last call."""
        blocks, self._blocks, self.size = self._blocks, [], 0
        return b"".join(blocks)

    def _add(
        self,
        kind: int,
        track: int,
        packet_type: int,
        time: int,
        head: bytes,
        rest: bytes | memoryview,
    ) -> None:
        if (kind, track) not in self._sequence_starts:
            self._add_track(kind, track)
        if packet_type != _SEQUENCE_START:
            self._first, self._last = time if self._first is None else self._first, time
        elif len(head) + len(rest) > COMMAND_BYTES:
            raise InputError(f"a codec's configuration has over {COMMAND_BYTES >> 10} KiB")
        else:
            self._sequence_starts[kind, track] = head + rest
        self._tag(kind, time, head, rest)

    def _add_track(self, kind: int, track: int) -> None:
        """The stream begins with its first track, and again with one that comes late."""
        if len(self._sequence_starts) >= MOST_TRACKS:
            raise InputError(f"it has over {MOST_TRACKS} tracks")
        if self._first is not None and abs(self._last - self._first) > _PROBED:
            self._start, self._first = _HEADER, None
        if self._start:
            if self._metadata:
                self._tag(DATA, 0, self._metadata, b"")
            for (other, _), body in self._sequence_starts.items():
                if body:
                    self._tag(other, self._last, body, b"")
        self._sequence_starts[kind, track] = b""

    def _tag(self, kind: int, time: int, head: bytes, rest: bytes | memoryview) -> None:
        size = len(head) + len(rest)
        header = self._start + tag_header(kind, time, size) + head
        self._pieces += (header, rest, (size + 11).to_bytes(4))
        self._start = b""
