"""How a file's video tracks go together: `supm`, `pprr`, `opeg` and `swtk` (14496-15)."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Final

from packager import codecs
from packager.cmaf.header import Header, display_size, empty_tables
from packager.cmaf.movie import MovieTrack
from packager.cmaf.track import MediaTrack
from packager.codecs.relations import Relations
from packager.diagnostics import Diagnostics
from packager.errors import InputError, UnsupportedError, UsageError
from packager.isobmff.box import Box
from packager.isobmff.groups import Sgpd
from packager.isobmff.layers import Linf
from packager.isobmff.vvc_groups import Swtk
from packager.isobmff.vvc_points import Opeg, TrackOperatingPoint, Vopi
from packager.media import Sample

#: With a track's id added, that of a group. No track, item or other entity group has it.
_OPERATING_POINTS: Final = 0x30000
_SWITCHING: Final = 0x40000


class TrackRelations:
    """Sees the samples of each video track, and changes the tracks' headers at the end."""

    def __init__(self, boxes: Collection[str], fragmented: bool, diagnostics: Diagnostics) -> None:
        self._boxes = boxes
        self._fragmented = fragmented
        self._diagnostics = diagnostics
        self._watched: dict[MediaTrack, Relations | None] = {}
        self._points: dict[MediaTrack, Vopi] = {}

    def add(self, track: MediaTrack, header: Header, samples: list[Sample]) -> Header:
        """Take a segment's samples, and return the header to store them with."""
        description = header.description
        if track not in self._watched:
            location = codecs.require(description.codec).relations
            self._watched[track] = codecs.load(location)() if location else None
        if (watcher := self._watched[track]) and not track.whole:
            watcher.add(samples, header.timescale)
        points = [group for group in description.default_groups if isinstance(group, Vopi)]
        if "opeg" not in self._boxes or not (points and header.entity_groups):
            return header
        if bytes(self._points.setdefault(track, points[0]).body()) != bytes(points[0].body()):
            raise UnsupportedError("the operating points change, which opeg cannot say")
        rest = tuple(group for group in description.default_groups if group not in points)
        return header._replace(description=replace(description, default_groups=rest))

    def finish(self, stored: Mapping[MediaTrack, MovieTrack]) -> None:
        """Take all the tracks, once they are closed."""
        videos = sorted(self._watched, key=lambda track: track.number)
        for track in videos:
            if track.labels.inset:
                mains = [t for t in videos if t.number < track.number and not t.labels.inset]
                if not mains:
                    raise InputError(f"the main video of the inset {track.name} has no pictures")
                self._inset(track, mains[-1], stored)
        if any(track.labels.inset for track in videos):
            # Subtitles are in layer -1, and stay in front of both.
            for behind in (stored[track] for track in videos if not track.labels.inset):
                behind.header = behind.header._replace(layer=1)
        for track, points in self._points.items():
            _list_operating_points(points, stored[track], stored.values())
        if "opeg" in self._boxes and not self._points:
            self._diagnostics.warn("there is no opeg group: it is for VVC under --split layers")
        if "swtk" in self._boxes:
            try:
                self._list_switching([t for t in videos if not t.labels.inset], stored)
            except UnsupportedError as error:
                self._diagnostics.warn(f"the videos get no swtk group: {error}")

    def _inset(
        self, track: MediaTrack, main: MediaTrack, stored: Mapping[MediaTrack, MovieTrack]
    ) -> None:
        own, under, (x, y) = stored[track], stored[main].header, track.labels.inset
        header = own.header
        (width, height), (across, down) = _shown(header), _shown(under)
        if x + width > across or y + height > down or (width, height) == (across, down):
            raise UsageError(
                f"{track.name} ({width}x{height}) at {x},{y} is no inset of {main.name} "
                f"({across}x{down}): it must be smaller, and lie inside"
            )
        *turn, left, top, scale = header.labels.matrix
        own.header = header = header._replace(
            labels=header.labels._replace(matrix=(*turn, left + (x << 16), top + (y << 16), scale)),
            references=(*header.references, ("supm", (under.track_id,))),
        )
        watcher, other = self._watched[track], self._watched[main]
        if watcher is None or other is None or type(watcher) is not type(other):
            return
        try:
            regions = watcher.replacement(other, x, y)
        except UnsupportedError as error:
            self._diagnostics.warn(f"{track.name} needs a decoder of its own: {error}")
            return
        groups = header.description.default_groups if self._fragmented else ()
        described = replace(header.description, default_groups=(*groups, regions))
        own.header = header._replace(description=described)
        own.more_tables += [box for box in empty_tables(described) if isinstance(box, Sgpd)]

    def _list_switching(
        self, videos: list[MediaTrack], stored: Mapping[MediaTrack, MovieTrack]
    ) -> None:
        watched = {t: w for t in videos if (w := self._watched[t]) and not t.whole}
        watchers = list(watched.values())
        if len(watchers) < 2:
            raise UnsupportedError("it is for two or more VVC videos that are not split")
        members = [stored[track] for track in watched]
        ids = [member.header.track_id for member in members]
        ranks = watchers[0].ranks(watchers)
        group = Swtk(group_id=_SWITCHING + ids[0], entity_id=ids, track_switch_hierarchy_id=ranks)
        _add_group(members[0], group)


def _shown(header: Header) -> tuple[int, int]:
    width, height = map(round, header.additions.size or display_size(header.description))
    return (width, height) if header.labels.matrix[0] else (height, width)


def _add_group(track: MovieTrack, group: Box) -> None:
    additions = track.header.additions
    additions = additions._replace(in_grpl=(*additions.in_grpl, group))
    track.header = track.header._replace(additions=additions)


def _list_operating_points(points: Vopi, base: MovieTrack, tracks: Collection[MovieTrack]) -> None:
    """11.5.2: `opeg` and `vreg` take the place of `vopi`, `vvcb` and `vref`."""
    ((_, ids),) = base.header.entity_groups
    number = _OPERATING_POINTS + base.header.track_id
    index_of: dict[int, int] = {}  # by layer
    for track in tracks:
        header = track.header
        if header.track_id in ids:
            for linf in (g for g in header.description.default_groups if isinstance(g, Linf)):
                index_of |= {layer.layer_id: ids.index(header.track_id) for layer in linf.layers}
            others = (pair for pair in header.references if pair[0] != "vref")
            references = (*others, ("vreg", (number,)))
            track.header = header._replace(references=references, entity_groups=())
    group = Opeg(
        group_id=number,
        entity_id=ids,
        num_profile_tier_level_minus1=points.num_profile_tier_level_minus1,
        profile_tier_levels=[
            each.ptl.replace(ptl_sublayer_level_present_flag=[], sublayer_level_idc=[])
            for each in points.profile_tier_levels
        ],
        layer_sets=points.layer_sets,
        operating_points=[
            TrackOperatingPoint(
                ols_loop_entry_idx=point.ols_loop_entry_idx,
                max_temporal_id=point.max_temporal_id,
                chroma_format_idc=point.chroma_format_idc,
                bit_depth_minus8=point.bit_depth_minus8,
                max_picture_width=point.max_picture_width,
                max_picture_height=point.max_picture_height,
                entity_idx=[
                    index_of[layer.layer_id]
                    for layer in points.layer_sets[point.ols_loop_entry_idx].layers
                ],
            )
            for point in points.operating_points
        ],
    )
    _add_group(base, group)
