"""Movie fragments and segment indexes (14496-12 8.8, 8.16)."""

from collections.abc import Sequence

from packager.isobmff.box import Container, FullBox, Record
from packager.isobmff.fields import (
    array,
    column,
    count,
    flagged,
    reserved,
    sint,
    uint,
    wide,
)


class Mvex(Container, kind="mvex"):
    """Movie extends."""


class Mehd(FullBox, kind="mehd"):
    """Movie extends header."""

    fragment_duration: int = wide()


class Trex(FullBox, kind="trex"):
    """Track extends."""

    track_id: int = uint(32)
    default_sample_description_index: int = uint(32, 1)
    default_sample_duration: int = uint(32)
    default_sample_size: int = uint(32)
    default_sample_flags: int = uint(32)


class Moof(Container, kind="moof"):
    """Movie fragment."""


class Mfhd(FullBox, kind="mfhd"):
    """Movie fragment header."""

    sequence_number: int = uint(32)


class Traf(Container, kind="traf"):
    """Track fragment."""


class Tfhd(FullBox, kind="tfhd"):
    """Track fragment header."""

    DURATION_IS_EMPTY = 0x10000
    DEFAULT_BASE_IS_MOOF = 0x20000

    track_id: int = uint(32)
    base_data_offset: int | None = flagged(0x01, uint(64))
    sample_description_index: int | None = flagged(0x02, uint(32))
    default_sample_duration: int | None = flagged(0x08, uint(32))
    default_sample_size: int | None = flagged(0x10, uint(32))
    default_sample_flags: int | None = flagged(0x20, uint(32))


class Tfdt(FullBox, kind="tfdt"):
    """Track fragment decode time."""

    base_media_decode_time: int = wide()


class Trun(FullBox, kind="trun"):
    """Track fragment run."""

    sample_count: int = uint(32)
    data_offset: int | None = flagged(0x001, sint(32))
    first_sample_flags: int | None = flagged(0x004, uint(32))
    sample_duration: Sequence[int] | None = flagged(0x100, column("sample_count"))
    sample_size: Sequence[int] | None = flagged(0x200, column("sample_count"))
    sample_flags: Sequence[int] | None = flagged(0x400, column("sample_count"))
    sample_composition_time_offset: Sequence[int] | None = flagged(
        0x800, column("sample_count", signed=lambda box: box.version)
    )

    def least_version(self) -> int:
        return int(min(self.sample_composition_time_offset or (0,)) < 0)


class Mfra(Container, kind="mfra"):
    """Movie fragment random access."""


class RandomAccessPoint(Record):
    """Where one sync sample is."""

    time: int = wide()
    moof_offset: int = wide()
    traf_number: int = uint(lambda row: 8 * row.box.length_size_of_traf_num + 8, 1)
    trun_number: int = uint(lambda row: 8 * row.box.length_size_of_trun_num + 8, 1)
    sample_number: int = uint(lambda row: 8 * row.box.length_size_of_sample_num + 8, 1)


class Tfra(FullBox, kind="tfra"):
    """Track fragment random access."""

    track_id: int = uint(32)
    reserved_1: int = reserved(26)
    length_size_of_traf_num: int = uint(2)
    length_size_of_trun_num: int = uint(2)
    length_size_of_sample_num: int = uint(2)
    entries: Sequence[RandomAccessPoint] = array(RandomAccessPoint, prefix=32)

    def least_version(self) -> int:
        return any((entry.time | entry.moof_offset) >> 32 for entry in self.entries)


class Mfro(FullBox, kind="mfro"):
    """Movie fragment random access offset."""

    mfra_size: int = uint(32)


class Reference(Record):
    """One subsegment, or one further index."""

    reference_type: int = uint(1)
    referenced_size: int = uint(31)
    subsegment_duration: int = uint(32)
    starts_with_sap: int = uint(1)
    sap_type: int = uint(3)
    sap_delta_time: int = uint(28)


class Sidx(FullBox, kind="sidx"):
    """Segment index."""

    reference_id: int = uint(32)
    timescale: int = uint(32)
    earliest_presentation_time: int = wide()
    first_offset: int = wide()
    reserved_1: int = reserved(16)
    reference_count: int = count(16, "references")
    references: Sequence[Reference] = array(Reference, lambda box: box.reference_count)
