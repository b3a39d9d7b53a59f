"""Tables that say more about samples (14496-12 8.5.3, 8.6.3, 8.7.3, 8.7.6 to 8.7.9, 8.9.5)."""

from collections.abc import Sequence

from packager.isobmff.box import FullBox, Record
from packager.isobmff.fields import (
    array,
    column,
    count,
    flagged,
    fourcc,
    padding,
    reserved,
    uint,
    when,
    wide,
)


class Stz2(FullBox, kind="stz2"):
    """Compact sample sizes."""

    reserved_1: int = reserved(24)
    field_size: int = uint(8, 16)
    entry_size: Sequence[int] = array(uint(lambda box: box.field_size), prefix=32)
    pad: int = padding()


class Stdp(FullBox, kind="stdp"):
    """Degradation priorities."""

    priority: Sequence[int] = array(uint(16))


class Stsh(FullBox, kind="stsh"):
    """Shadow sync samples."""

    entry_count: int = count(32, "shadowed_sample_number")
    shadowed_sample_number: Sequence[int] = column("entry_count")
    sync_sample_number: Sequence[int] = column("entry_count")


class Padb(FullBox, kind="padb"):
    """Padding bits. Each byte holds the counts of two samples, in bits 6 to 4 and 2 to 0."""

    sample_count: int = uint(32)
    pads: Sequence[int] = array(uint(8), lambda box: (box.sample_count + 1) // 2)


class SubSample(Record):
    """A range of a sample's bytes."""

    subsample_size: int = uint(lambda row: 32 if row.box.version == 1 else 16)
    subsample_priority: int = uint(8)
    discardable: int = uint(8)
    codec_specific_parameters: int = uint(32)


class SubSampleEntry(Record):
    """The sub-samples of one sample."""

    sample_delta: int = uint(32)
    subsamples: Sequence[SubSample] = array(SubSample, prefix=16)


class Subs(FullBox, kind="subs"):
    """Sub-sample information. The codec gives the flags their meaning."""

    entries: Sequence[SubSampleEntry] = array(SubSampleEntry, prefix=32)

    def least_version(self) -> int:
        return any(s.subsample_size >> 16 for entry in self.entries for s in entry.subsamples)


class AuxiliaryBox(FullBox):
    """What saiz and saio start with. With no type, that of the protection scheme is meant."""

    aux_info_type: str | None = flagged(1, fourcc())
    aux_info_type_parameter: int = when(lambda box: box.flags & 1, uint(32))


class Saiz(AuxiliaryBox, kind="saiz"):
    """Sample auxiliary information sizes."""

    default_sample_info_size: int = uint(8)
    sample_count: int = count(32, "sample_info_size")
    sample_info_size: Sequence[int] = when(
        lambda box: not box.default_sample_info_size, array(uint(8), lambda box: box.sample_count)
    )


class Saio(AuxiliaryBox, kind="saio"):
    """Sample auxiliary information offsets."""

    offset: Sequence[int] = array(wide(), prefix=32)

    def least_version(self) -> int:
        return any(offset >> 32 for offset in self.offset)


class Pattern(Record):
    """A list of groups that repeats over some samples."""

    pattern_length: int = uint(lambda row: 4 << (row.box.flags >> 4 & 3))
    sample_count: int = uint(lambda row: 4 << (row.box.flags >> 2 & 3))


class Csgp(FullBox, kind="csgp"):
    """Compact sample to group. The flags give the widths of the fields."""

    HAS_PARAMETER = 0x40
    MSB_IS_FRAGMENT_LOCAL = 0x80

    grouping_type: str = fourcc()
    grouping_type_parameter: int = when(lambda box: box.flags & box.HAS_PARAMETER, uint(32))
    patterns: Sequence[Pattern] = array(Pattern, prefix=32)
    sample_group_description_index: Sequence[int] = array(
        uint(lambda box: box.index_bits), lambda box: sum(p.pattern_length for p in box.patterns)
    )
    pad: int = padding()

    @property
    def index_bits(self) -> int:
        """The width of an index."""
        return 4 << (self.flags & 3)
