"""What kind of input some first bytes belong to."""

import re
from typing import Final, NamedTuple

from packager import codecs
from packager.codecs.base import Match

MOVIE: Final = re.compile(rb"....(?:ftyp|moov|mdat|wide|free|skip|styp|moof)", re.DOTALL)
#: The ftyp box of the tracks of a CMAF ingest, merged. The minor version tells it from others.
MERGED: Final = b"\0\0\0\x14ftypiso6cmpkiso6"
_MATROSKA_OR_FLV: Final = (b"\x1a\x45\xdf\xa3", b"FLV\x01")
#: Other containers that may hold a raw stream, which must not be taken for one with junk before it.
_OTHER: Final = re.compile(
    rb"\x00\x00\x01\xba|RIFF|RF64|OggS|FORM|caff|nut/|\x06\x0e\x2b\x34|\x30\x26\xb2\x75|\.RMF|DHAV"
    rb"|DTSHDHDR|\xb7\xd8\x00\x20|(?:\xef\xbb\xbf)?(?:ffconcat|v=0\s)"
)
_MANIFEST: Final = re.compile(
    rb"(?:\xef\xbb\xbf)?(?:#EXTM3U|(?>\s|<!--.*?-->|<[?!][^<>]*>)*<(?:[\w.-]+:)?MPD[\s>/])",
    re.DOTALL,
)
_TS_PACKETS: Final = 5


class Guess(NamedTuple):
    """How to read an input: as a raw stream of a codec, as subtitles, or through PyAV."""

    kind: str = ""  # of the raw stream, or "" for PyAV
    codec: str = ""
    certain: bool = True  # more bytes would not change it


def is_transport_stream(head: bytes) -> bool:
    """Say whether an input begins as MPEG-TS does."""
    if head[4:8] == b"ftyp":  # an MP4 file may hold one, as a recording or an attached file
        return False
    if head.startswith((b"\0\0\0\1", b"\0\0\1")) and head[4:5] != b"G":
        return False
    return any(  # the steps of MPEG-TS, M2TS and MPEG-TS with parity
        head[start.start() :: size][:_TS_PACKETS] == b"G" * _TS_PACKETS
        for size in (188, 192, 204)
        for start in re.finditer(b"G", head[: 4 * size])
    )


def is_manifest(head: bytes) -> bool:
    """Say whether an input begins as an MPD or an HLS playlist does."""
    if head.startswith((b"\xff\xfe<\0", b"\xfe\xff\0<")):
        head = head.decode("utf-16", "replace").encode()
    return bool(_MANIFEST.match(head))


def needs_no_parser(head: bytes) -> bool:
    """Say whether it is a container whose packets our parsers take with no help from FFmpeg's."""
    return bool(MOVIE.match(head)) or head.startswith(_MATROSKA_OR_FLV) or is_transport_stream(head)


def needs_its_url(head: bytes) -> bool:
    """Say whether a demuxer may want to seek in it, or to follow relative links from it."""
    seeks = MOVIE.match(head) or (_OTHER.match(head) and not head.startswith(b"OggS"))
    return bool(seeks) or is_manifest(head)


def guess(head: bytes) -> Guess:
    """Tell by content alone."""
    if needs_no_parser(head) or _OTHER.match(head) or is_manifest(head):
        return Guess()
    codec, match = codecs.recognise(head)
    if codec is not None and match is Match.CERTAIN:
        return Guess(codec.kind, codec.name)
    from packager.codecs.text import is_subtitles

    if is_subtitles(head):
        return Guess("text", "text")
    if codec is not None:
        return Guess(codec.kind, codec.name, certain=False)
    return Guess(certain=False)
