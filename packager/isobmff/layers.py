"""Layered HEVC, and the layer groups that VVC shares (14496-15 4.15, clause 9)."""

from collections.abc import Sequence

from packager.isobmff.box import Box, Record
from packager.isobmff.fields import array, nested, reserved, sint, uint, when
from packager.isobmff.groups import GroupEntry
from packager.isobmff.hevc import NalArray


class LhvC(Box, kind="lhvC"):
    """The L-HEVC decoder configuration record (9.4.3)."""

    configuration_version: int = uint(8, 1)
    reserved_1: int = reserved(4, 0xF)
    min_spatial_segmentation_idc: int = uint(12)
    reserved_2: int = reserved(6, 0x3F)
    parallelism_type: int = uint(2)
    reserved_3: int = reserved(2, 3)
    num_temporal_layers: int = uint(3)
    temporal_id_nested: int = uint(1)
    length_size_minus_one: int = uint(2, 3)
    arrays: Sequence[NalArray] = array(NalArray, prefix=8)


class TrackLayer(Record):
    """One layer that a track carries."""

    reserved_1: int = reserved(2)
    irap_gdr_pics_in_layer_only_flag: int = uint(1)
    completeness_flag: int = uint(1)
    layer_id: int = uint(6)
    min_temporal_id: int = uint(3)
    max_temporal_id: int = uint(3)
    reserved_2: int = reserved(1)
    sub_layer_presence_flags: int = uint(7)


class Linf(GroupEntry, kind="linf"):
    """Layer information (4.15)."""

    reserved_1: int = reserved(2)
    layers: Sequence[TrackLayer] = array(TrackLayer, prefix=6)


class Lbli(GroupEntry, kind="lbli"):
    """The picture of an external base layer (9.6.1)."""

    reserved_1: int = reserved(1, 1)
    bl_irap_pic_flag: int = uint(1)
    bl_irap_nal_unit_type: int = uint(6)
    sample_offset: int = sint(8)


class ProfileTierLevel(Record):
    """The general part of an HEVC profile_tier_level."""

    general_profile_space: int = uint(2)
    general_tier_flag: int = uint(1)
    general_profile_idc: int = uint(5)
    general_profile_compatibility_flags: int = uint(32)
    general_constraint_indicator_flags: int = uint(48)
    general_level_idc: int = uint(8)


class FrameRate(Record):
    """The frame rate of an operating point, in frames per 256 seconds."""

    avg_frame_rate: int = uint(16)
    reserved_1: int = reserved(6)
    constant_frame_rate: int = uint(2)


class BitRate(Record):
    """The bit rates of an operating point."""

    max_bit_rate: int = uint(32)
    avg_bit_rate: int = uint(32)


class PointLayer(Record):
    """One layer of an operating point."""

    ptl_idx: int = uint(8)
    layer_id: int = uint(6)
    is_output_layer: int = uint(1)
    is_alternate_output_layer: int = uint(1)


class OperatingPoint(Record):
    """An output layer set, up to a temporal level."""

    output_layer_set_idx: int = uint(16)
    max_temporal_id: int = uint(8)
    layers: Sequence[PointLayer] = array(PointLayer, prefix=8)
    min_pic_width: int = uint(16)
    min_pic_height: int = uint(16)
    max_pic_width: int = uint(16)
    max_pic_height: int = uint(16)
    max_chroma_format: int = uint(2)
    max_bit_depth_minus8: int = uint(3)
    reserved_1: int = reserved(1)
    frame_rate_info_flag: int = uint(1)
    bit_rate_info_flag: int = uint(1)
    frame_rate: FrameRate | None = when(lambda row: row.frame_rate_info_flag, nested(FrameRate))
    bit_rate: BitRate | None = when(lambda row: row.bit_rate_info_flag, nested(BitRate))


class LayerReferences(Record):
    """The layers that one layer is predicted from."""

    layer_id: int = uint(8)
    direct_ref_layer_id: Sequence[int] = array(uint(8), prefix=8)


class LayerDimensions(LayerReferences):
    """A layer's references, and its place in each dimension of the scalability mask."""

    dimension_identifier: Sequence[int] = array(
        uint(8), lambda row: row.parent.scalability_mask.bit_count()
    )


class Oinf(GroupEntry, kind="oinf"):
    """Operating points information (9.6.2)."""

    scalability_mask: int = uint(16)
    reserved_1: int = reserved(2)
    profile_tier_levels: Sequence[ProfileTierLevel] = array(ProfileTierLevel, prefix=6)
    operating_points: Sequence[OperatingPoint] = array(OperatingPoint, prefix=16)
    layers: Sequence[LayerDimensions] = array(LayerDimensions, prefix=8)


class Opth(GroupEntry, kind="opth"):
    """A hint of the decoding time in one operating point (9.6.4)."""

    delta_time: int = sint(32)
