"""The configuration of VVC (14496-15 11.2.4)."""

from collections.abc import Sequence
from typing import Final

from packager.isobmff.box import FullBox, Record
from packager.isobmff.fields import array, blob, nested, reserved, uint, when

#: DCI and OPI, of which an array holds exactly one.
_SINGLE_NAL_TYPES: Final = (12, 13)


def _sublayers(ptl: Record) -> int:
    """Return the number of sub-layers below the highest."""
    return max(int(ptl.parent.num_sublayers) - 1, 0)


class VvcPtl(Record):
    """Profile, tier and level (11.2.4.1). The record around it has `num_sublayers`."""

    reserved_1: int = reserved(2)
    num_bytes_constraint_info: int = uint(6, 1)
    general_profile_idc: int = uint(7)
    general_tier_flag: int = uint(1)
    general_level_idc: int = uint(8)
    ptl_frame_only_constraint_flag: int = uint(1)
    ptl_multilayer_enabled_flag: int = uint(1)
    general_constraint_info: int = uint(lambda ptl: 8 * ptl.num_bytes_constraint_info - 2)
    ptl_sublayer_level_present_flag: Sequence[int] = array(uint(1), _sublayers)  # highest first
    ptl_reserved_zero_bits: int = reserved(lambda ptl: -_sublayers(ptl) % 8)
    sublayer_level_idc: Sequence[int] = array(
        uint(8), lambda ptl: sum(ptl.ptl_sublayer_level_present_flag)
    )
    general_sub_profile_idc: Sequence[int] = array(uint(32), prefix=8)


class VvcStream(Record):
    """The part of the record that describes a whole operating point."""

    ols_idx: int = uint(9)
    num_sublayers: int = uint(3)
    constant_frame_rate: int = uint(2)
    chroma_format_idc: int = uint(2)
    bit_depth_minus8: int = uint(3)
    reserved_1: int = reserved(5, 0x1F)
    native_ptl: VvcPtl = nested(VvcPtl)
    max_picture_width: int = uint(16)
    max_picture_height: int = uint(16)
    avg_frame_rate: int = uint(16)


class VvcNalArray(Record):
    """NAL units of one type."""

    array_completeness: int = uint(1)
    reserved_1: int = reserved(2)
    nal_unit_type: int = uint(5)
    nal_units: Sequence[bytes] = array(
        blob(prefix=16), 1, prefix=lambda row: 0 if row.nal_unit_type in _SINGLE_NAL_TYPES else 16
    )


class VvcC(FullBox, kind="vvcC"):
    """The VVC decoder configuration record (11.2.4.2)."""

    reserved_1: int = reserved(5, 0x1F)
    length_size_minus_one: int = uint(2, 3)
    ptl_present_flag: int = uint(1, 1)
    stream: VvcStream | None = when(lambda box: box.ptl_present_flag, nested(VvcStream))
    arrays: Sequence[VvcNalArray] = array(VvcNalArray, prefix=8)


class VvnC(FullBox, kind="vvnC"):
    """The NAL unit length of a subpicture or non-VCL track (11.2.4.4)."""

    reserved_1: int = reserved(6)
    length_size_minus_one: int = uint(2, 3)
