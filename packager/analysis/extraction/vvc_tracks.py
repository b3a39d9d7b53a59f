"""The tracks that the groups of a VVC file stand for (14496-15 11.5.2, 11.6.1, 11.6.4)."""

from collections.abc import Sequence
from typing import Final

from packager.analysis.extraction.streams import Stream, SubstreamSelection
from packager.errors import InputError, UsageError
from packager.isobmff.items import Grpl
from packager.isobmff.structure import TrackGroup, Trgr
from packager.isobmff.vvc_points import Opeg, TrackOperatingPoint
from packager.mp4.tree import child, children

_SUBSTITUTE: Final = 1  # among the flags of vvcC and vvnC: the track is not meant to be seen


def alternatives(base: Stream) -> list[list[Stream]]:
    """Return the tracks that each `subp` reference may stand for, the best first."""
    found = []
    for number in base.track.references.get("subp", ()):
        others = [stream for stream in base.siblings if stream is not base]
        fitting = [stream for stream in others if stream.track.track_id == number]
        fitting = fitting or [stream for stream in others if _is_alternative(stream, number)]
        if not fitting:
            raise InputError(
                f"track {base.name} needs the track with the ID {number} (subp), "
                "which is not here; give a file or a manifest that has both"
            )
        found.append(sorted(fitting, key=lambda s: (_is_substitute(s), s.name not in base.needs)))
    return found


def merge_base(part: Stream) -> Stream | None:
    """Return a track that refers to a subpicture track, or to its `alte` group."""
    for stream in part.siblings:
        numbers = stream.track.references.get("subp", ())
        named = any(n == part.track.track_id or _is_alternative(part, n) for n in numbers)
        if named and any(part in tracks for tracks in alternatives(stream)):
            return stream
    return None


def _is_alternative(stream: Stream, number: int) -> bool:
    groups = children(child(stream.track.trak, Trgr), TrackGroup)
    return any(group.kind == "alte" and group.track_group_id == number for group in groups)


def _is_substitute(stream: Stream) -> bool:
    boxes = (box for entry in stream.track.entries for box in getattr(entry, "children", ()))
    return any(b.kind in ("vvcC", "vvnC") and getattr(b, "flags", 0) & _SUBSTITUTE for b in boxes)


def operating_tracks(main: Stream, selection: SubstreamSelection) -> list[Stream]:
    """Return the tracks of the operating point that fits, in the `opeg` group that `vreg` names."""
    lists = (grpl for meta in main.movie.file.boxes("meta") for grpl in children(meta, Grpl))
    groups = (group for grpl in lists for group in children(grpl, Opeg))
    group = next((g for g in groups if g.group_id in main.track.references["vreg"]), None)
    if group is None:
        raise InputError(f"track {main.name} refers to an opeg group that the file lacks")
    by_id = {stream.track.track_id: stream for stream in main.siblings}

    def tracks(point: TrackOperatingPoint) -> list[Stream]:
        try:
            return [by_id[group.entity_id[index]] for index in point.entity_idx]
        except LookupError:
            raise InputError("an operating point of opeg has a track that the file lacks") from None

    def layers(point: TrackOperatingPoint) -> set[int]:
        sets = group.layer_sets[point.ols_loop_entry_idx :]
        return {layer.layer_id for layer in sets[0].layers} if sets else set()

    partial = group.incomplete_operating_points_flag
    points = [p for p in group.operating_points if not (partial and p.op_availability_idc)]
    points.sort(key=lambda p: (len(layers(p)), p.max_temporal_id, len(p.entity_idx)), reverse=True)
    fitting: Sequence[TrackOperatingPoint] = ()
    if selection.layers is not None:
        fitting = [point for point in points if layers(point) >= selection.layers]
    elif selection.named:
        fitting = [point for point in points if main in tracks(point)]
        if not fitting:
            raise UsageError(f"track {main.name} is in no complete operating point")
    if fitting:
        return tracks(min(fitting, key=lambda point: len(layers(point))))
    if not points:
        raise InputError("the opeg group has no complete operating point")
    chosen, held = tracks(points[0]), layers(points[0])
    for point in points:  # independent layers need not share a point
        if held and not layers(point) <= held:
            chosen, held = chosen + tracks(point), held | layers(point)
    return list(dict.fromkeys(chosen))
