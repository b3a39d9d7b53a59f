"""The parts of a video track that can be decoded without the rest (14496-12 8.14)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from packager.codecs.levels import assign_levels
from packager.diagnostics import Diagnostics
from packager.isobmff.box import Box
from packager.isobmff.groups import Sbgp, Sgpd
from packager.isobmff.nal_groups import Tscl
from packager.isobmff.structure import Stsg
from packager.media import Sample


class Subset(NamedTuple):
    """One sub-track, with all that decoding it takes."""

    definition: Box
    scales: tuple[str, ...]  # its descriptive attributes
    differences: tuple[str, ...] = ()  # from its alternatives; a tile has none


class Mapper:
    """Finds a track's temporal levels. A codec's subclass also maps the NAL units of samples."""

    def __init__(self, diagnostics: Diagnostics, lacks: Callable[[str], None]) -> None:
        """`lacks` is told why a map that was begun cannot be completed."""
        self.diagnostics = diagnostics
        self.lacks = lacks

    def mark_tiers(self, samples: list[Sample]) -> bool:
        """Map the NAL units of a segment's samples to tiers, or say that they have none."""
        return False

    def mark(self, samples: list[Sample]) -> None:
        """Give a segment's samples the groups that sub-tracks are defined by."""
        assign_levels(samples)

    def descriptions(self) -> list[Sgpd]:
        """Return the group descriptions that the maps name."""
        return []

    def subsets(self, groups: Sequence[Box]) -> list[Subset]:
        """Return the sub-tracks, given the track's sgpd and sbgp boxes."""
        members = {b.grouping_type: b for b in groups if isinstance(b, Sbgp)}
        entries = {b.grouping_type: b.entries for b in groups if isinstance(b, Sgpd)}
        kind = "tscl" if "tscl" in members else "tele"  # in HEVC, `tele` leaves level 0 out
        indexes = set(members[kind].group_description_index) if kind in members else set()
        if 0 in indexes:  # some samples would be in no sub-track
            return []
        levels = {
            index: entry.temporal_layer_id if isinstance(entry, Tscl) else index
            for index, entry in enumerate(entries.get(kind, ()), 1)
            if index in indexes
        }
        found: list[Subset] = []
        for highest in sorted(set(levels.values())):
            own = [index for index, level in levels.items() if level <= highest]
            stsg = Stsg(grouping_type=kind, group_description_index=own)
            found.append(Subset(stsg, ("tesc",) * bool(found), ("bitr", "frar")))
        return found if len(found) > 1 else []
