"""The metadata tags that are found before, between and after raw audio frames."""

import re
from typing import Final

from packager.bitstream import Buffer

#: Bytes that `tag_size` needs to see.
TAG_HEADER: Final = 24
TAG_INITIALS: Final = b"ITA"
ID3V2: Final = rb"ID3[\2-\4]\0.[\0-\x7f]{4}"

_TAG: Final = re.compile(b"(%b)|(APETAGEX.{16})|TAG" % ID3V2, re.DOTALL)
_ZEROS: Final = re.compile(b"\0*")


def tag_size(data: Buffer, start: int) -> int:
    """Return the whole size of the ID3v2, APEv2 or ID3v1 tag at a position, or 0."""
    match = _TAG.match(data, start)
    if match is None:
        return 0
    if header := match[1]:  # ID3v2.4 3.1: seven bits to a byte, and perhaps a footer
        size = header[6] << 21 | header[7] << 14 | header[8] << 7 | header[9]
        return size + (20 if header[5] & 0x10 else 10)
    if header := match[2]:  # the size leaves out a header, and a footer comes after the items
        return 32 + (int.from_bytes(header[12:16], "little") if header[23] & 0x20 else 0)
    return 128


def padding_end(data: Buffer, start: int) -> int:
    """Return the end of the zeros that some taggers leave after a tag."""
    match = _ZEROS.match(data, start)
    return max(start, match.end() if match else 0)


def after_tags(head: bytes) -> int:
    """Return where the ID3v2 tags at the start of a stream end, which may be past `head`."""
    start = 0
    while head.startswith(b"ID3", start) and (size := tag_size(head, start)):
        start = padding_end(head, start + size)
    return start
