"""Multiview H.264, with or without depth (14496-15 clause 7, Annex B)."""

from collections.abc import Sequence

from packager.isobmff.box import Box, FullBox, Record
from packager.isobmff.fields import (
    array,
    children,
    count,
    fourcc,
    nested,
    optional,
    reserved,
    sint,
    uint,
    when,
)
from packager.isobmff.svc import LayeredAvcRecord


class MvcC(LayeredAvcRecord, kind="mvcC"):
    """The MVC decoder configuration record (7.5.2.1)."""


class MvdC(LayeredAvcRecord, kind=("mvdC", "a3dC")):
    """The decoder configuration record of MVC with depth, or of 3D-AVC (7.5.2.2)."""

    children: Sequence[Box] = children()


class GridPosition(Record):
    """Where a depth view lies on its texture view."""

    reserved_1: int = reserved(6)
    grid_pos_view_id: int = uint(10)
    grid_pos_x: int = sint(16)
    grid_pos_y: int = sint(16)


class DepthScaling(Record):
    """How depth samples map to texture samples."""

    depth_hor_mult_minus1: int = uint(16)
    depth_ver_mult_minus1: int = uint(16)
    depth_hor_rsh: int = uint(4)
    depth_ver_rsh: int = uint(4)
    positions: Sequence[GridPosition] = array(GridPosition, prefix=16)


class DepthResolution(Box, kind="3dpr"):
    """The size of the depth views."""

    depth_width: int = uint(16)
    depth_height: int = uint(16)
    scaling: DepthScaling | None = optional(nested(DepthScaling))


class ReferenceView(Record):
    """A view that another is predicted from."""

    reserved_1: int = reserved(4)
    dependent_component_idc: int = uint(2)
    ref_view_id: int = uint(10)


class View(Record):
    """One view."""

    reserved_1: int = reserved(6)
    view_id: int = uint(10)
    reserved_2: int = reserved(6)
    view_order_index: int = uint(10)
    texture_in_stream: int = uint(1)
    texture_in_track: int = uint(1)
    depth_in_stream: int = uint(1)
    depth_in_track: int = uint(1)
    base_view_type: int = uint(2)
    references: Sequence[ReferenceView] = array(ReferenceView, prefix=10)


class Vwid(FullBox, kind="vwid"):
    """View identifiers (7.6.3.1)."""

    reserved_1: int = reserved(2)
    min_temporal_id: int = uint(3)
    max_temporal_id: int = uint(3)
    views: Sequence[View] = array(View, prefix=16)


class Real(Record):
    """A camera parameter, in the floating point form of H.264's acquisition SEI message."""

    exponent: int = uint(8)
    mantissa: int = sint(64)


class Icam(FullBox, kind="icam"):
    """Intrinsic camera parameters."""

    reserved_1: int = reserved(6)
    ref_view_id: int = uint(10)
    prec_focal_length: int = uint(32)
    prec_principal_point: int = uint(32)
    prec_skew_factor: int = uint(32)
    focal_length: Sequence[Real] = array(Real, 2)  # x, y
    principal_point: Sequence[Real] = array(Real, 2)
    skew_factor: Real = nested(Real)


class CameraRow(Record):
    """One row of a rotation matrix and of a translation vector."""

    rotation: Sequence[Real] = array(Real, 3)
    translation: Real = nested(Real)


class Ecam(FullBox, kind="ecam"):
    """Extrinsic camera parameters."""

    reserved_1: int = reserved(6)
    ref_view_id: int = uint(10)
    prec_rotation_param: int = uint(8)
    prec_translation_param: int = uint(8)
    rows: Sequence[CameraRow] = array(CameraRow, 3)


class Mvci(FullBox, kind="mvci"):
    """Multiview information (7.7.2)."""

    children: Sequence[Box] = children()


class OutputViews(Record):
    """Views of a multiview group: those of a track, of a tier, one view, or a range."""

    entry_type: int = uint(8)
    track_id: int = when(lambda row: row.entry_type < 2, uint(32))
    tier_id: int = when(lambda row: row.entry_type == 1, uint(16))
    reserved_1: int = when(lambda row: row.entry_type in (2, 3), reserved(6))
    view_id: int = when(lambda row: row.entry_type in (2, 3), uint(10))
    view_count: int = when(lambda row: row.entry_type == 3, uint(16))


class Mvcg(FullBox, kind="mvcg"):
    """A multiview group (7.7.3)."""

    multiview_group_id: int = uint(32)
    num_entries: int = count(16, "entries")
    reserved_1: int = reserved(8)
    entries: Sequence[OutputViews] = array(OutputViews, lambda box: box.num_entries)
    children: Sequence[Box] = children()


class Swtc(FullBox, kind="swtc"):
    """Multiview groups that are alternatives (7.7.4)."""

    multiview_group_id: Sequence[int] = array(uint(32), prefix=32)
    children: Sequence[Box] = children()


class CommonAttribute(Record):
    """Something that views share."""

    common_attribute: str = fourcc()
    common_value: int = uint(32)


class Mvra(FullBox, kind="mvra"):
    """How the views of a group, or some groups, are related (7.7.5)."""

    reserved_1: int = reserved(16)
    common_attributes: Sequence[CommonAttribute] = array(CommonAttribute, prefix=16)
    reserved_2: int = reserved(16)
    differentiating_attributes: Sequence[str] = array(fourcc(), prefix=16)


class Vwdi(Box, kind="vwdi"):
    """Multiview scene information (7.7.6)."""

    max_disparity: int = uint(8)


class SubTrackView(Record):
    """One view, up to a temporal level."""

    view_id: int = uint(10)
    temporal_id: int = uint(4)
    reserved_1: int = reserved(2)


class Mstv(FullBox, kind="mstv"):
    """A sub-track made of views."""

    items: Sequence[SubTrackView] = array(SubTrackView, prefix=16)


class Stmg(FullBox, kind="stmg"):
    """A sub-track made of multiview groups."""

    multiview_group_id: Sequence[int] = array(uint(32), prefix=16)
