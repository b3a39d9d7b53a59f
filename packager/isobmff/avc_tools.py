"""Sub-sequences, layers and switching pictures of H.264 (14496-15 5.4.7, 5.4.8)."""

from collections.abc import Sequence

from packager.isobmff.box import FullBox, Record
from packager.isobmff.fields import array, nested, reserved, sint, uint, when
from packager.isobmff.groups import GroupEntry


class Statistics(Record):
    """Average rates, in 1000 bit/s and in frames per 256 seconds."""

    reserved_1: int = reserved(7)
    accurate_statistics_flag: int = uint(1)
    avg_bit_rate: int = uint(16)
    avg_frame_rate: int = uint(16)


class SubSequenceReference(Record):
    """A sub-sequence that another depends on."""

    sub_seq_direction_flag: int = uint(8)
    layer_number: int = uint(8)
    sub_sequence_identifier: int = uint(16)


class Avss(GroupEntry, kind="avss"):
    """A sub-sequence."""

    sub_sequence_identifier: int = uint(16)
    layer_number: int = uint(8)
    duration_flag: int = uint(1)
    avg_rate_flag: int = uint(1)
    reserved_1: int = reserved(6)
    duration: int = when(lambda entry: entry.duration_flag, uint(32))
    statistics: Statistics | None = when(lambda entry: entry.avg_rate_flag, nested(Statistics))
    dependencies: Sequence[SubSequenceReference] = array(SubSequenceReference, prefix=8)


class Avll(GroupEntry, kind="avll"):
    """A layer of sub-sequences."""

    layer_number: int = uint(8)
    statistics: Statistics = nested(Statistics)


class SampleDependencies(Record):
    """The samples of the source track that one switching sample needs."""

    relative_sample_number: Sequence[int] = array(sint(16), prefix=16)


class Sdep(FullBox, kind="sdep"):
    """Sample dependencies."""

    samples: Sequence[SampleDependencies] = array(SampleDependencies)
