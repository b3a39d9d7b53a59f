"""HEVC boxes (14496-15 clause 8)."""

from collections.abc import Sequence

from packager.isobmff.box import Box, Record
from packager.isobmff.fields import array, blob, reserved, uint


class NalArray(Record):
    """The NAL units of one type in a configuration record."""

    array_completeness: int = uint(1)
    reserved_1: int = reserved(1)
    nal_unit_type: int = uint(6)
    nal_units: Sequence[bytes] = array(blob(prefix=16), prefix=16)


class HvcC(Box, kind="hvcC"):
    """The HEVC decoder configuration record (8.3.2.1)."""

    configuration_version: int = uint(8, 1)
    general_profile_space: int = uint(2)
    general_tier_flag: int = uint(1)
    general_profile_idc: int = uint(5)
    general_profile_compatibility_flags: int = uint(32)
    general_constraint_indicator_flags: int = uint(48)
    general_level_idc: int = uint(8)
    reserved_1: int = reserved(4, 0xF)
    min_spatial_segmentation_idc: int = uint(12)
    reserved_2: int = reserved(6, 0x3F)
    parallelism_type: int = uint(2)
    reserved_3: int = reserved(6, 0x3F)
    chroma_format_idc: int = uint(2)
    reserved_4: int = reserved(5, 0x1F)
    bit_depth_luma_minus8: int = uint(3)
    reserved_5: int = reserved(5, 0x1F)
    bit_depth_chroma_minus8: int = uint(3)
    avg_frame_rate: int = uint(16)
    constant_frame_rate: int = uint(2)
    num_temporal_layers: int = uint(3)
    temporal_id_nested: int = uint(1)
    length_size_minus_one: int = uint(2, 3)
    arrays: Sequence[NalArray] = array(NalArray, prefix=8)
