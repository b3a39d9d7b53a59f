"""Tiers of SVC and MVC: their sample groups, and the boxes inside those (14496-15 Annex B)."""

from collections.abc import Sequence
from typing import Any

from packager.isobmff.box import Box, FullBox, Record
from packager.isobmff.fields import array, children, nested, reserved, sint, uint, when
from packager.isobmff.groups import GroupEntry
from packager.isobmff.svc import SubsetProfile


def _primary(entry: Any) -> bool:
    return bool(entry.group_id == entry.primary_group_id)


class Scif(GroupEntry, kind="scif"):
    """A tier of SVC."""

    group_id: int = uint(8)
    primary_group_id: int = uint(8)
    is_tier_idr: int = uint(1)
    no_inter_layer_pred_flag: int = uint(1)
    use_ref_base_pic_flag: int = uint(1)
    store_base_rep_flag: int = uint(1)
    is_tl_switching_point: int = uint(1)
    reserved_1: int = reserved(3)
    tl_switching_distance: int = uint(8)
    children: Sequence[Box] = when(_primary, children())


class Mvif(GroupEntry, kind="mvif"):
    """A tier of MVC."""

    group_id: int = uint(8)
    primary_group_id: int = uint(8)
    reserved_1: int = reserved(4)
    is_tl_switching_point: int = uint(1)
    reserved_2: int = reserved(3)
    tl_switching_distance: int = uint(8)
    children: Sequence[Box] = when(_primary, children())


class Scnm(GroupEntry, kind="scnm"):
    """The tier of each NAL unit of a sample."""

    reserved_1: int = reserved(8)
    group_id: Sequence[int] = array(uint(8), prefix=8)


class Retiming(Record):
    """The change of a decoding time when one tier is extracted."""

    tier_id: int = uint(16)
    delta: int = sint(16)


class Dtrt(GroupEntry, kind="dtrt"):
    """Decode retiming."""

    tiers: Sequence[Retiming] = array(Retiming, prefix=8)


class ViewPriorityEntry(GroupEntry, kind="vipr"):
    """View priorities, in a vipr box."""

    children: Sequence[Box] = children()


class ViewPriority(Record):
    """How much one view matters."""

    reserved_1: int = reserved(6)
    view_id: int = uint(10)
    content_priority_id: int = uint(32)


class Vipr(Box, kind="vipr"):
    """View priorities."""

    views: Sequence[ViewPriority] = array(ViewPriority)


class Tiri(Box, kind="tiri"):
    """Tier information."""

    tier_id: int = uint(16)
    profile_indication: int = uint(8)
    profile_compatibility: int = uint(8)
    level_indication: int = uint(8)
    reserved_1: int = reserved(8)
    visual_width: int = uint(16)
    visual_height: int = uint(16)
    discardable: int = uint(2)
    constant_frame_rate: int = uint(2)
    reserved_2: int = reserved(4)
    frame_rate: int = uint(16)


class Tibr(Box, kind="tibr"):
    """Tier bit rates."""

    base_bit_rate: int = uint(32)
    max_bit_rate: int = uint(32)
    avg_bit_rate: int = uint(32)
    tier_base_bit_rate: int = uint(32)
    tier_max_bit_rate: int = uint(32)
    tier_avg_bit_rate: int = uint(32)


class Ldep(Box, kind="ldep"):
    """The tiers that a tier depends on."""

    dependency_tier_id: Sequence[int] = array(uint(16), prefix=16)


class LayerBound(Record):
    """One end of a range of SVC layers."""

    dependency_id: int = uint(3)
    temporal_id: int = uint(3)
    reserved_1: int = reserved(6)
    quality_id: int = uint(4)


class Svdr(Box, kind="svdr"):
    """SVC dependency range."""

    minimum: LayerBound = nested(LayerBound)
    maximum: LayerBound = nested(LayerBound)


class Svip(Box, kind="svip"):
    """The parameter sets that a tier starts with."""

    sps_index: Sequence[int] = array(uint(8), prefix=8)
    pps_index: Sequence[int] = array(uint(8), prefix=8)


class Svpr(Box, kind="svpr"):
    """Priority range."""

    reserved_1: int = reserved(2)
    min_priority_id: int = uint(6)
    reserved_2: int = reserved(2)
    max_priority_id: int = uint(6)


class Tran(Box, kind="tran"):
    """What a tier becomes when it is transcoded to plain H.264."""

    reserved_1: int = reserved(4)
    conversion_idc: int = uint(2)
    cavlc_info_present_flag: int = uint(1)
    cabac_info_present_flag: int = uint(1)
    cavlc: SubsetProfile | None = when(
        lambda box: box.cavlc_info_present_flag, nested(SubsetProfile)
    )
    cabac: SubsetProfile | None = when(
        lambda box: box.cabac_info_present_flag, nested(SubsetProfile)
    )


class Rectangle(Record):
    """A region, in luma samples."""

    horizontal_offset: int = uint(16)
    vertical_offset: int = uint(16)
    region_width: int = uint(16)
    region_height: int = uint(16)


class Rrgn(Box, kind="rrgn"):
    """The region that a tier covers."""

    base_region_tier_id: int = uint(16)
    dynamic_rect: int = uint(1)
    reserved_1: int = reserved(7)
    region: Rectangle | None = when(lambda box: not box.dynamic_rect, nested(Rectangle))


class MacroblockRegion(Record):
    """A region, in macroblocks."""

    top_left_mb: int = uint(32)
    roi_mb_width: int = uint(8)
    roi_mb_height: int = uint(8)


class Iroi(Box, kind="iroi"):
    """Interactive regions of interest."""

    iroi_type: int = uint(2)
    reserved_1: int = reserved(6)
    grid_roi_mb_width: int = when(lambda box: box.iroi_type == 0, uint(8))
    grid_roi_mb_height: int = when(lambda box: box.iroi_type == 0, uint(8))
    regions: Sequence[MacroblockRegion] = when(
        lambda box: box.iroi_type == 1, array(MacroblockRegion, prefix=24)
    )


class BufferingPoint(Record):
    """One operating point of the hypothetical reference decoder."""

    byte_rate: int = uint(32)
    cpb_size: int = uint(32)
    dpb_size: int = uint(32)
    init_cpb_delay: int = uint(32)
    init_dpb_delay: int = uint(32)


class Buff(Box, kind="buff"):
    """Buffering."""

    operating_points: Sequence[BufferingPoint] = array(BufferingPoint, prefix=16)


class Stti(FullBox, kind="stti"):
    """A sub-track made of tiers."""

    tier_id: Sequence[int] = array(uint(16), prefix=16)
