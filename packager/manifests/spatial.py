"""How HLS announces stereo and projected video (REQ-VIDEO-LAYOUT, HLS 2nd edition 4.4.6.2)."""

from typing import Final

from packager.isobmff.box import Box

STEREO: Final = "CH-STEREO"
_PROJECTIONS: Final = {"equi": "PROJ-EQUI", "hequ": "PROJ-HEQU", "prim": "PROJ-PRIM"}


def video_layout(entry: Box) -> str:
    """Return what a sample entry's vexu box asks of a player, or "" for flat, single-view video."""
    boxes = {box.kind: box for box in getattr(entry, "children", ())}
    if "vexu" not in boxes:
        return ""
    from packager.isobmff.apple import Prji, StereoViews

    usage = boxes["vexu"]
    views, projection = usage.find(StereoViews), usage.find(Prji)
    both_eyes = views is not None and views.has_left_eye_view and views.has_right_eye_view
    stereo = both_eyes and "lhvC" in boxes
    shape = _PROJECTIONS.get(projection.projection_kind, "") if projection else ""
    return "/".join(filter(None, (STEREO if stereo else "", shape)))
