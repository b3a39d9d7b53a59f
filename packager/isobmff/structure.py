"""The rest of a file's and a track's structure (14496-12 4, 8.1, 8.3, 8.7.2, 8.10, 8.14, 8.19)."""

from collections.abc import Sequence

from packager.isobmff.box import Box, Container, FullBox, Opaque, Record
from packager.isobmff.fields import (
    array,
    blob,
    fourcc,
    language,
    optional,
    reserved,
    sint,
    string,
    uint,
)
from packager.isobmff.movie import Ftyp


class Mdat(Opaque, kind="mdat"):
    """Media data."""


class Imda(Box, kind="imda"):
    """Identified media data."""

    imda_identifier: int = uint(32)
    data: bytes = blob()


class Free(Opaque, kind=("free", "skip", "wide")):
    """Free space."""


class Uuid(Box, kind="uuid"):
    """A private extension."""

    usertype: bytes = blob(16)
    data: bytes = blob()


class Compressed(Opaque, kind=("!mov", "!mof", "!six", "!ssx")):
    """The body of a moov, moof, sidx or ssix, deflated."""


class Pdin(FullBox, kind="pdin"):
    """Progressive download information."""

    class Point(Record):
        """The delay that one download rate needs."""

        rate: int = uint(32)
        initial_delay: int = uint(32)

    entries: Sequence[Point] = array(Point)


class Otyp(Container, kind="otyp"):
    """Original file type."""


class Etyp(Container, kind="etyp"):
    """Extended type."""


class Tyco(Box, kind="tyco"):
    """Type combination."""

    compatible_brands: Sequence[str] = array(fourcc())


class Ttyp(Ftyp, kind=("ttyp", "brnd")):
    """The brands of one track, or of one item."""


class Tref(Container, kind="tref"):
    """Track references."""


class TrackReference(Box, kind="*", inside="tref"):
    """References of one type, which is the type of the box."""

    track_ids: Sequence[int] = array(uint(32))


class Trgr(Container, kind="trgr"):
    """Track groups."""


class TrackGroup(FullBox, kind="*", inside="trgr"):
    """Membership of a track group, whose type is the type of the box."""

    track_group_id: int = uint(32)


class StereoGroup(TrackGroup, kind="ster", inside="trgr"):
    """One view of a stereo pair."""

    left_view_flag: int = uint(1)
    reserved_1: int = reserved(31)


class Urn(FullBox, kind="urn "):
    """A data reference by name."""

    name: str = string()
    location: str | None = optional(string())


class Imdt(FullBox, kind="imdt"):
    """A data reference to an imda box."""

    imda_ref_identifier: int = uint(32)


class Snim(FullBox, kind="snim"):
    """A data reference to the imda box that has the fragment's sequence number."""


class Cprt(FullBox, kind="cprt", inside="udta"):
    """Copyright."""

    pad: int = reserved(1)
    language: str = language()
    notice: str = string()


class Strk(Container, kind="strk"):
    """Sub-track."""


class Stri(FullBox, kind="stri", inside="strk"):
    """Sub-track information."""

    switch_group: int = sint(16)
    alternate_group: int = sint(16)
    sub_track_id: int = uint(32)
    attribute_list: Sequence[str] = array(fourcc())


class Strd(Container, kind="strd"):
    """Sub-track definition."""


class Stsg(FullBox, kind="stsg"):
    """A sub-track made of sample groups."""

    grouping_type: str = fourcc()
    group_description_index: Sequence[int] = array(uint(32), prefix=16)


class Iods(FullBox, kind="iods"):
    """The initial object descriptor (14496-14 5.1)."""

    descriptor: bytes = blob()
