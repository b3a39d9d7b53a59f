"""A track's sub-tracks, and the groups that maps give to NAL units (14496-12 8.14; 14496-15)."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Final, NamedTuple

from packager.isobmff.box import Box
from packager.isobmff.groups import GroupEntry
from packager.isobmff.movie import Udta
from packager.isobmff.mvc import Mstv
from packager.isobmff.structure import Strd, Stri, Strk, Stsg
from packager.isobmff.tiers import Mvif, Scif, Scnm, Stti, Tiri
from packager.isobmff.tiles import Nalm, Trif, Tstb
from packager.mp4.tracks import StoredTrack
from packager.mp4.tree import child, children

_MOST_SHOWN: Final = 440  # the tiles that the highest level of HEVC allows


class SubTrack(NamedTuple):
    """One strk box."""

    box: Strk
    information: Stri | None
    definitions: Sequence[Box]

    @property
    def number(self) -> int:
        """sub_track_ID, which is 0 if it has none."""
        return self.information.sub_track_id if self.information else 0

    def contents(self, track: StoredTrack) -> str:
        """Say what it is made of."""
        return "; ".join(_contents(box, track) for box in self.definitions)


def sub_tracks(track: StoredTrack) -> list[SubTrack]:
    """Return a track's sub-tracks. MPEG's conformance file has its definition outside any strd."""
    found = []
    for strk in children(child(track.trak, Udta), Strk):
        boxes = (child(strk, Strd) or strk).children
        sound = [box for box in boxes if not box.fault and box.kind != "stri"]
        found.append(SubTrack(strk, child(strk, Stri), sound))
    return found


def entries_of(track: StoredTrack, *kinds: str) -> list[GroupEntry]:
    """Return the group descriptions of some types that the moov has."""
    boxes = (track.group_descriptions.get(kind) for kind in kinds)
    return [entry for box in boxes if box for entry in box.entries]


def tier_groups(track: StoredTrack) -> dict[int, int]:
    """Return the tierID of each groupID that has a primary definition."""
    entries = [e for e in entries_of(track, "scif", "mvif") if isinstance(e, Scif | Mvif)]
    tiers = {e.group_id: tiri.tier_id for e in entries if (tiri := child(e, Tiri))}
    return {e.group_id: tiers[e.primary_group_id] for e in entries if e.primary_group_id in tiers}


def unit_groups(entry: Nalm | Scnm, prefixes: Sequence[bool]) -> list[int] | None:
    """Return the groupID of each NAL unit of a sample, or None if a map does not fit them.

    `prefixes` says which of the units are prefix NAL units, which may share the next one's row.
    """
    count = len(prefixes)
    if isinstance(entry, Scnm):
        ids = list(entry.group_id)
    elif entry.rle:
        starts = [row.nalu_start_number for row in entry.entries]
        if starts[:1] != [1] or starts != sorted(set(starts)) or starts[-1] > count:
            return None
        ids = [entry.entries[bisect_right(starts, n + 1) - 1].group_id for n in range(count)]
    else:
        ids = [row.group_id for row in entry.entries]
    if len(ids) == count - sum(prefixes):
        for index in (index for index, is_prefix in enumerate(prefixes) if is_prefix):
            ids.insert(index, ids[index] if index < len(ids) else 0)
    return ids if len(ids) == count else None


def _contents(box: Box, track: StoredTrack) -> str:
    def spelled(numbers: Sequence[int]) -> str:
        return ", ".join(map(str, numbers))

    if isinstance(box, Stsg):
        return f"{box.grouping_type} groups {spelled(box.group_description_index)}"
    if isinstance(box, Stti):
        return f"tiers {spelled(box.tier_id)}"
    if isinstance(box, Mstv):
        level = max((item.temporal_id for item in box.items), default=0)
        return f"views {spelled(sorted({item.view_id for item in box.items}))} up to level {level}"
    if isinstance(box, Tstb):
        wanted = set(box.tile_group_id)
        return "tiles " + ", ".join(
            f"{r.region_width}x{r.region_height}+{r.horizontal_offset}+{r.vertical_offset}"
            for r in entries_of(track, "trif")[:_MOST_SHOWN]
            if isinstance(r, Trif) and r.group_id in wanted
        )
    return box.kind
