"""The operating points of layered VVC (14496-15 11.4.10, 11.5.2)."""

from collections.abc import Sequence

from packager.isobmff.box import Record
from packager.isobmff.fields import array, count, nested, padding, reserved, uint, when
from packager.isobmff.groups import GroupEntry
from packager.isobmff.items import EntityGroup
from packager.isobmff.layers import BitRate, FrameRate, LayerReferences
from packager.isobmff.vvc import VvcPtl


class SublayerPtl(Record):
    """A profile, tier and level, up to a temporal level."""

    reserved_1: int = reserved(5)
    ptl_max_temporal_id: int = uint(3)
    ptl: VvcPtl = nested(VvcPtl)

    @property
    def num_sublayers(self) -> int:
        """The number of sub-layers that `ptl` describes."""
        return self.ptl_max_temporal_id + 1


def _counts_sublayers(layer: "SetLayer") -> bool:
    present = layer.parent.parent.num_ref_sublayer_for_ols_present_flag
    return bool(present and not layer.is_output_layer)


class SetLayer(Record):
    """One layer of an output layer set."""

    layer_id: int = uint(6)
    is_output_layer: int = uint(1)
    reserved_1: int = reserved(1)
    num_ref_sublayers_in_layer_in_ols: int = when(_counts_sublayers, uint(8))


class LayerSet(Record):
    """An output layer set. Only in opeg can its layers be left out."""

    ptl_idx: int = uint(8)
    ols_idx: int = uint(9)
    layer_count: int = count(6, "layers")
    reserved_1: int = reserved(1)
    layer_info_present_flag: int = when(lambda row: isinstance(row.parent, Opeg), uint(1, 1))
    layers: Sequence[SetLayer] = when(
        lambda row: row.layer_info_present_flag, array(SetLayer, lambda row: row.layer_count)
    )


class VvcOperatingPoint(Record):
    """An output layer set, up to a temporal level."""

    ols_loop_entry_idx: int = uint(9)
    max_temporal_id: int = uint(3)
    frame_rate_info_flag: int = uint(1)
    bit_rate_info_flag: int = uint(1)
    op_availability_idc: int = uint(2)  # reserved unless operating points are incomplete
    reserved_1: int = reserved(3)
    chroma_format_idc: int = uint(2)
    bit_depth_minus8: int = uint(3)
    max_picture_width: int = uint(16)
    max_picture_height: int = uint(16)
    frame_rate: FrameRate | None = when(lambda row: row.frame_rate_info_flag, nested(FrameRate))
    bit_rate: BitRate | None = when(lambda row: row.bit_rate_info_flag, nested(BitRate))


class Vopi(GroupEntry, kind="vopi"):
    """Operating points information."""

    num_profile_tier_level_minus1: int = uint(8)
    profile_tier_levels: Sequence[SublayerPtl] = array(
        SublayerPtl, lambda entry: entry.num_profile_tier_level_minus1 + 1
    )
    all_independent_layers_flag: int = uint(1)
    each_layer_is_an_ols_flag: int = when(lambda e: e.all_independent_layers_flag, uint(1))
    ols_mode_idc: int = when(lambda e: not e.all_independent_layers_flag, uint(2))
    reserved_1: int = reserved(lambda e: 2 + e.all_independent_layers_flag)
    incomplete_operating_points_flag: int = uint(1)
    num_ref_sublayer_for_ols_present_flag: int = uint(1)
    layer_sets: Sequence[LayerSet] = array(LayerSet, prefix=9)
    reserved_2: int = reserved(4)
    operating_points: Sequence[VvcOperatingPoint] = array(VvcOperatingPoint, prefix=12)
    layers: Sequence[LayerReferences] = when(
        lambda e: not e.all_independent_layers_flag, array(LayerReferences, prefix=8)
    )


class TrackOperatingPoint(VvcOperatingPoint):
    """An operating point, and the tracks that hold it."""

    entity_idx: Sequence[int] = array(uint(8), prefix=8)


class Opeg(EntityGroup, kind="opeg", inside="grpl"):
    """Operating points over several tracks. As printed, a layer set is not whole bytes."""

    num_sublayers = 0
    num_ref_sublayer_for_ols_present_flag = 0

    num_profile_tier_level_minus1: int = uint(8)
    profile_tier_levels: Sequence[VvcPtl] = array(
        VvcPtl, lambda box: box.num_profile_tier_level_minus1 + 1
    )
    reserved_1: int = reserved(6)
    incomplete_operating_points_flag: int = uint(1)
    layer_sets: Sequence[LayerSet] = array(LayerSet, prefix=9)
    reserved_2: int = reserved(4)
    operating_points: Sequence[TrackOperatingPoint] = array(TrackOperatingPoint, prefix=12)
    pad: int = padding()
