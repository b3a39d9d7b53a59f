"""Enhanced FLV (v2) in the forms that FFmpeg's demuxer reads rightly. Only headers are read."""

from collections.abc import Iterator
from struct import pack
from typing import Final

from packager.errors import InputError
from packager.sources.stream_reader import Read

MOST_TRACKS: Final = 32
_AUDIO, _VIDEO = 8, 9
_VIDEO_METADATA, _MOD_EX = 4, 7
_MULTITRACK: Final = {_AUDIO: 5, _VIDEO: 6}
_ONE_TRACK, _MANY_CODECS = 0, 2
#: Bytes of the extensions before a message's own header.
_MOST_MOD_EX: Final = 1 << 17
#: Bytes of a tag's header, and of the size that follows its body.
_HEADER, _TRAILER = 11, 4


def tag_header(kind: int, time: int, size: int) -> bytes:
    """Write what comes before the body of a tag."""
    return pack(">II3x", kind << 24 | size, (time & 0xFFFFFF) << 8 | time >> 24)


def is_enhanced(kind: int, first: int) -> bool:
    """Tell by the type of a tag and the first byte of its body."""
    return first >> 4 == 9 if kind == _AUDIO else kind == _VIDEO and first >= 0x80


def track_messages(kind: int, body: memoryview) -> list[tuple[int, int, bytes, memoryview]]:
    """Return each track's ID, packet type, and the two parts of a message for that track alone.

    The demuxer loses its place in a message with several, and takes OBS's colours for a frame.
    Those, which the bitstream has too, are left out, and so are offsets in nanoseconds.
    """
    return [each for each in _tracks(kind, body) if kind == _AUDIO or each[1] != _VIDEO_METADATA]


def _tracks(kind: int, body: memoryview) -> Iterator[tuple[int, int, bytes, memoryview]]:
    try:
        flags, packet_type, at = body[0] & 0xF0, body[0] & 15, 1
        while packet_type == _MOD_EX:
            size = body[at] if body[at] < 255 else 2 + int.from_bytes(body[at + 1 : at + 3])
            packet_type, at = body[:_MOST_MOD_EX][at + size + 2] & 15, at + size + 3
        if packet_type != _MULTITRACK[kind]:
            yield 0, packet_type, bytes([flags | packet_type]), body[at:]
            return
        form, inner = divmod(body[at], 16)
        codec, at = body[at + 1 : at + 5], at + (1 if form == _MANY_CODECS else 5)
        for _ in range(MOST_TRACKS):
            if form == _MANY_CODECS:
                codec, at = body[at : at + 4], at + 4
            track, at, end = body[at], at + 1, len(body)
            if form != _ONE_TRACK:
                at, end = at + 3, at + 3 + int.from_bytes(body[at : at + 3])
            if end > len(body):
                break
            yield track, inner, bytes([flags | packet_type, inner, *codec, track]), body[at:end]
            if (at := end) == len(body):
                return
    except IndexError:
        pass
    raise InputError("the header of an Enhanced RTMP message is damaged")


def has_enhanced_tags(head: bytes) -> bool:
    """Say whether an input begins as FLV that `MendedFlv` may have to change."""
    at = _first_tag(head) if head.startswith(b"FLV\1") else len(head)
    while at + _HEADER < len(head):
        if is_enhanced(head[at], head[at + _HEADER]):
            return True
        at += _HEADER + int.from_bytes(head[at + 1 : at + 4]) + _TRAILER
    return False


def _first_tag(head: bytes) -> int:
    return int.from_bytes(head[5:9]) + _TRAILER


class MendedFlv:
    """A read function over FLV. What it need not or cannot change passes through as it comes."""

    def __init__(self, read: Read, head: bytes) -> None:
        self._read = read
        self._held = bytearray()
        self._next = _first_tag(head)  # the next tag, counted from the start of `_held`

    def __call__(self, size: int) -> bytes:
        while block := self._read(size):
            self._held += block
            if ready := self._mend():
                return ready
        rest, self._held = bytes(self._held), bytearray()
        return rest

    def _mend(self) -> bytes:
        held, at = self._held, self._next
        while at + _HEADER < len(held):
            kind, first = held[at], held[at + _HEADER]
            end = at + _HEADER + int.from_bytes(held[at + 1 : at + 4]) + _TRAILER
            if is_enhanced(kind, first) and first & 15 >= _VIDEO_METADATA:
                if end > len(held):
                    break
                tags = _mended(bytes(held[at:end]))
                held[at:end], end = tags, at + len(tags)
            at = end
        ready = bytes(held[:at])
        del held[:at]
        self._next = at - len(ready)
        return ready


def _mended(tag: bytes) -> bytes:
    """Return the tags that stand for one. One that is damaged is left to the demuxer."""
    if int.from_bytes(tag[-_TRAILER:]) != len(tag) - _TRAILER:
        return tag
    try:
        messages = track_messages(tag[0], memoryview(tag)[_HEADER:-_TRAILER])
    except InputError:
        return tag
    pieces: list[bytes | memoryview] = []
    for _, _, head, rest in messages:
        size = len(head) + len(rest)
        pieces += (tag[:1], size.to_bytes(3), tag[4:_HEADER], head, rest)
        pieces.append((size + _HEADER).to_bytes(_TRAILER))
    return b"".join(pieces)
