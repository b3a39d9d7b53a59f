"""What PyAV does not tell of a Matroska file, read from its own elements (RFC 8794, RFC 9559)."""

from collections.abc import Iterator
from typing import Final, NamedTuple

from packager.limits import MIB
from packager.mp4.files import ReadAt

EBML: Final = b"\x1a\x45\xdf\xa3"
SEGMENT: Final = 0x18538067
CLUSTER: Final = 0x1F43B675
HEADER_BYTES: Final = 12
UNKNOWN_SIZE: Final = -1

_TRACKS: Final = 0x1654AE6B
_TRACK_ENTRY: Final = 0xAE
_TRACK_TYPE: Final = 0x83
_CODEC_ID: Final = 0x86
_CODEC_PRIVATE: Final = 0x63A2
_CONTENT_ENCODINGS: Final = 0x6D80
_CONTENT_ENCODING_TYPE: Final = 0x5033
#: The track types that FFmpeg makes a stream of: video, audio, subtitles and metadata.
_STREAM_TYPES: Final = (1, 2, 0x11, 0x21)
_MOST_ELEMENTS: Final = 64


class TrackEntry(NamedTuple):
    """A track as the file declares it."""

    codec_id: bytes
    codec_private: bytes
    encrypted: bool


def element_header(data: bytes) -> tuple[int, int, int]:
    """Return an element's id, its header's length and its size.

    The length is 0 if this is no header, and is past the end of `data` if more is needed.
    """
    middle = 9 - data[0].bit_length()
    if middle > 4:
        return 0, 0, 0
    if middle >= len(data):
        return 0, middle + 1, 0
    width = 9 - data[middle].bit_length()
    if width > 8:
        return 0, 0, 0
    mask = (1 << 7 * width) - 1
    size = int.from_bytes(data[middle : middle + width]) & mask
    return int.from_bytes(data[:middle]), middle + width, UNKNOWN_SIZE if size == mask else size


def track_entries(read: ReadAt) -> list[TrackEntry]:
    """Return the tracks, in the order of FFmpeg's streams, if they come before the media."""
    position = 0
    for _ in range(_MOST_ELEMENTS):
        head = read(position, HEADER_BYTES)
        name, length, size = element_header(head) if head else (0, 0, 0)
        position += length
        if name == _TRACKS and size >= 0:
            return list(_entries(read(position, min(size, 16 * MIB))))
        if name != SEGMENT:
            if name in (0, CLUSTER) or size < 0:
                break
            position += size
    return []


def _entries(tracks: bytes) -> Iterator[TrackEntry]:
    for name, body in _children(tracks):
        fields = dict(_children(body)) if name == _TRACK_ENTRY else {}
        if int.from_bytes(fields.get(_TRACK_TYPE, b"")) in _STREAM_TYPES and _CODEC_ID in fields:
            encrypted = any(
                int.from_bytes(dict(_children(encoding)).get(_CONTENT_ENCODING_TYPE, b"")) == 1
                for _, encoding in _children(fields.get(_CONTENT_ENCODINGS, b""))
            )
            codec_id = fields[_CODEC_ID].rstrip(b"\0")
            yield TrackEntry(codec_id, fields.get(_CODEC_PRIVATE, b""), encrypted)


def _children(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        name, length, size = element_header(data[at : at + HEADER_BYTES])
        if not name or size < 0:
            return
        at += length + size
        yield name, data[at - size : at]
