"""File type, movie, track and media boxes (14496-12 4.3, 8.2 to 8.4, 8.6.5, 8.7.1, 8.10, 12)."""

from collections.abc import Sequence
from typing import Final

from packager.isobmff.box import Box, Container, FullBox, Record
from packager.isobmff.fields import (
    array,
    children,
    count,
    fourcc,
    language,
    reserved,
    sint,
    string,
    uint,
    when,
    wide,
)

IDENTITY: Final = (0x10000, 0, 0, 0, 0x10000, 0, 0, 0, 0x40000000)


class Ftyp(Box, kind=("ftyp", "styp")):
    """File type, and segment type."""

    major_brand: str = fourcc()
    minor_version: int = uint(32)
    compatible_brands: Sequence[str] = array(fourcc())


class Moov(Container, kind="moov"):
    """Movie."""


class Mvhd(FullBox, kind="mvhd"):
    """Movie header."""

    creation_time: int = wide()
    modification_time: int = wide()
    timescale: int = uint(32)
    duration: int = wide()
    rate: int = sint(32, 0x10000)
    volume: int = sint(16, 0x100)
    reserved_1: int = reserved(80)
    matrix: Sequence[int] = array(sint(32), 9, default=IDENTITY)
    pre_defined: int = reserved(192)
    next_track_id: int = uint(32)


class Trak(Container, kind="trak"):
    """Track."""


class Tkhd(FullBox, kind="tkhd"):
    """Track header. Width and height are 16.16 fixed point."""

    ENABLED_IN_MOVIE = 3

    creation_time: int = wide()
    modification_time: int = wide()
    track_id: int = uint(32)
    reserved_1: int = reserved(32)
    duration: int = wide()
    reserved_2: int = reserved(64)
    layer: int = sint(16)
    alternate_group: int = sint(16)
    volume: int = sint(16)
    reserved_3: int = reserved(16)
    matrix: Sequence[int] = array(sint(32), 9, default=IDENTITY)
    width: int = uint(32)
    height: int = uint(32)


class Edts(Container, kind="edts"):
    """Edits."""


class Edit(Record):
    """One edit. A media time of -1 makes it empty."""

    segment_duration: int = wide()
    media_time: int = wide(signed=True)
    media_rate_integer: int = sint(16, 1)
    media_rate_fraction: int = sint(16)


class Elst(FullBox, kind="elst"):
    """Edit list."""

    entries: Sequence[Edit] = array(Edit, prefix=32)

    def least_version(self) -> int:
        return any(e.segment_duration >> 32 or e.media_time >= 1 << 31 for e in self.entries)


class Mdia(Container, kind="mdia"):
    """Media."""


class Mdhd(FullBox, kind="mdhd"):
    """Media header."""

    creation_time: int = wide()
    modification_time: int = wide()
    timescale: int = uint(32)
    duration: int = wide()
    pad: int = reserved(1)
    language: str = language()
    pre_defined: int = reserved(16)


class Hdlr(FullBox, kind="hdlr"):
    """Handler reference."""

    pre_defined: int = reserved(32)
    handler_type: str = fourcc()
    reserved_1: int = reserved(96)
    name: str = string()


class Elng(FullBox, kind="elng"):
    """Extended language tag."""

    extended_language: str = string()


class Minf(Container, kind="minf"):
    """Media information."""


class Vmhd(FullBox, kind="vmhd"):
    """Video media header."""

    flags: int = 1
    graphicsmode: int = uint(16)
    opcolor: Sequence[int] = array(uint(16), 3, default=(0, 0, 0))


class Smhd(FullBox, kind="smhd"):
    """Sound media header."""

    balance: int = sint(16)
    reserved_1: int = reserved(16)


class Nmhd(FullBox, kind=("nmhd", "sthd")):
    """Null media header, and subtitle media header."""


class Dinf(Container, kind="dinf"):
    """Data information."""


class Dref(FullBox, kind="dref"):
    """Data references."""

    entry_count: int = count(32, "children")
    children: Sequence[Box] = children()


class Url(FullBox, kind="url "):
    """A data reference by URL. Flag 1 means this file."""

    flags: int = 1
    location: str = when(lambda box: not box.flags & 1, string())


class Udta(Container, kind="udta"):
    """User data."""


class TrackKind(FullBox, kind="kind"):
    """The role of a track."""

    scheme_uri: str = string()
    value: str = string()


class Tsel(FullBox, kind="tsel"):
    """Track selection."""

    switch_group: int = sint(32)
    attribute_list: Sequence[str] = array(fourcc())
