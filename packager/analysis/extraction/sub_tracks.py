"""One sub-track of a track (14496-12 8.14; 14496-15 10.4, Annex B)."""

from typing import Final

from packager.analysis.extraction.reconstruction import Reconstruction
from packager.analysis.extraction.streams import ClearFrame, Stream
from packager.errors import UnsupportedError, UsageError
from packager.isobmff.mvc import Mstv
from packager.isobmff.reader import spell
from packager.isobmff.structure import Stsg
from packager.isobmff.tiers import Scif, Scnm, Stti, Svdr, Tiri
from packager.isobmff.tiles import Nalm, Tstb
from packager.mp4.sub_tracks import entries_of, sub_tracks, tier_groups, unit_groups
from packager.mp4.tree import child

_TRIF: Final = int.from_bytes(b"trif")


class SubTrackFilter:
    """Says which samples, and which of their NAL units, a sub-track has."""

    def __init__(self, stream: Stream, number: int) -> None:
        track = stream.track
        known = {part.number: part for part in sub_tracks(track) if part.number}
        if number not in known:
            listed = f"its sub-tracks are {', '.join(map(str, known))}" if known else "it has none"
            raise UsageError(f"track {stream.name} has no sub-track {number}; {listed}")
        self.layers: frozenset[int] | None = None  # all that it has, where they are known
        self.is_region = False
        self._level: int | None = None
        self._members: set[tuple[str, int]] | None = None
        self._groups: set[int] | None = None  # of a map; group 0 is in every sub-track
        for box in known[number].definitions or [known[number].box]:
            if isinstance(box, Stsg):
                own = {(box.grouping_type, index) for index in box.group_description_index}
                self._members = own | (self._members or set())
            elif isinstance(box, Tstb):
                self._groups, self.is_region = {0, *box.tile_group_id}, True
            elif isinstance(box, Mstv) and box.items:
                self.layers = frozenset(item.view_id for item in box.items)
                self._level = max(item.temporal_id for item in box.items)
            elif isinstance(box, Stti):
                tiers = set(box.tier_id)
                self._groups = {0, *(g for g, tier in tier_groups(track).items() if tier in tiers)}
                self.layers = frozenset([0]) if _is_base(stream, tiers) else None
            else:
                raise UnsupportedError(
                    f"sub-track {number} is defined by {spell(box.kind)}, which is not followed"
                )

    def has(self, frame: ClearFrame, codec: Reconstruction | None = None) -> bool:
        """Say whether any of a sample can be in it."""
        if codec and self._level is not None:
            levels = (codec.level(unit) or 0 for unit in codec.units(frame))
            return max(levels, default=0) <= self._level
        groups = {(group.grouping_type, group.number) for group in frame.sample.groups}
        return self._members is None or bool(groups & self._members)

    def thinned(self, frame: ClearFrame, codec: Reconstruction) -> ClearFrame:
        """Return a sample without the NAL units that its map puts in other groups."""
        maps = [
            group.entry
            for group in frame.sample.groups
            if isinstance(group.entry, Nalm | Scnm)
            and (group.parameter == _TRIF if self.is_region else group.grouping_type == "scnm")
        ]
        if self._groups is None or not (maps or self.is_region):  # a stretch with no layers
            return frame
        units, size = codec.units(frame), codec.length_size(frame)
        ids = unit_groups(maps[0], list(map(codec.is_prefix, units))) if maps else None
        if ids is None:
            raise frame.error("it has no map that fits its NAL units")
        kept = (unit for unit, group in zip(units, ids, strict=True) if group in self._groups)
        return frame._replace(data=b"".join(len(unit).to_bytes(size) + unit for unit in kept))


def _is_base(stream: Stream, tiers: set[int]) -> bool:
    """Say whether some tiers of SVC are all in the layer that plain H.264 decoders take."""
    entries = (entry for entry in entries_of(stream.track, "scif") if isinstance(entry, Scif))
    boxes = [(child(entry, Tiri), child(entry, Svdr)) for entry in entries]
    tops = [svdr.maximum for tiri, svdr in boxes if tiri and svdr and tiri.tier_id in tiers]
    return bool(tops) and not any(top.dependency_id or top.quality_id for top in tops)
