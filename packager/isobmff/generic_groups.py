"""The codec-independent sample groups of 14496-12 clause 10, but for those in `groups`."""

from collections.abc import Sequence

from packager.isobmff.box import Record
from packager.isobmff.entries import Pasp
from packager.isobmff.fields import array, count, fourcc, nested, reserved, uint, when
from packager.isobmff.groups import GroupEntry
from packager.isobmff.picture import Clap


class RateShare(Record):
    """A track's share of one bit rate."""

    available_bitrate: int = when(lambda row: row.parent.operation_point_count != 1, uint(32))
    target_rate_share: int = uint(16)


class Rash(GroupEntry, kind="rash"):
    """Rate share (10.2)."""

    operation_point_count: int = count(16, "operation_points")
    operation_points: Sequence[RateShare] = array(
        RateShare, lambda entry: entry.operation_point_count
    )
    maximum_bitrate: int = uint(32)
    minimum_bitrate: int = uint(32)
    discard_priority: int = uint(8)


class OutputRate(Record):
    """A piece of a startup sequence with one output rate."""

    num_output_samples: int = uint(16)
    num_total_samples: int = uint(16)


class Alst(GroupEntry, kind="alst"):
    """An alternative startup sequence (10.3)."""

    roll_count: int = count(16, "sample_offset")
    first_output_sample: int = uint(16)
    sample_offset: Sequence[int] = array(uint(32), lambda entry: entry.roll_count)
    # These run to the end of the entry, which version 0 of sgpd does not mark.
    pieces: Sequence[OutputRate] = when(
        lambda entry: entry.parent is None or entry.parent.version, array(OutputRate)
    )


class Drap(GroupEntry, kind="drap"):
    """A dependent random access point."""

    drap_type: int = uint(3)
    reserved_1: int = reserved(29)


class Stmi(GroupEntry, kind="stmi"):
    """The metadata items that apply to a sample."""

    meta_box_handler_type: str = fourcc()
    item_id: Sequence[int] = array(uint(32), prefix=32)


class Pasr(GroupEntry, kind="pasr"):
    """The pixel aspect ratio of a sample."""

    ratio: Pasp = nested(Pasp)


class Casg(GroupEntry, kind="casg"):
    """The clean aperture of a sample."""

    aperture: Clap = nested(Clap)
