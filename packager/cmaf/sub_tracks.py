"""The sub-tracks and tiers of a video track in a plain MP4 file (14496-12 8.14)."""

from collections.abc import Collection

from packager.cmaf.movie import MovieTrack
from packager.cmaf.track import MediaTrack
from packager.codecs import load, require
from packager.codecs.sub_tracks import Mapper
from packager.isobmff.structure import Strd, Stri, Strk
from packager.media import Sample


class SubTracks:
    """Groups a track's samples as they pass, and describes its parts at the end."""

    def __init__(self, track: MediaTrack, boxes: Collection[str]) -> None:
        self._track = track
        self._boxes = boxes
        self._mapper: Mapper | None = None

    def mark(self, samples: list[Sample]) -> None:
        """Take a segment's samples, which may be changed."""
        description = samples[-1].description
        if self._track.whole or description.needs:
            return
        if self._mapper is None:
            kind = load(require(description.codec).mapper or "sub_tracks:Mapper")
            self._mapper = kind(self._track.diagnostics, self._incomplete)
        if "strk" in self._boxes:
            self._mapper.mark(samples)
        else:
            self._mapper.mark_tiers(samples)

    def describe(self, stored: MovieTrack) -> None:
        """Add the boxes to a track that has all its samples."""
        mapper = self._mapper
        if mapper is None:
            self._warn("no sub-tracks or tiers: it is one of several tracks of a stream")
            return
        described = mapper.descriptions()
        stored.more_tables += described
        if "scnm" in self._boxes and all(box.grouping_type == "trif" for box in described):
            self._warn("no scnm box: only SVC and MVC have tiers")
        if "strk" not in self._boxes:
            return
        subsets = mapper.subsets(stored.tables.groups.boxes())
        if not subsets:
            self._warn("no strk box: it has no temporal levels, views or tiles to name")
            return
        # They are alternatives to the whole track, and so to all that it stands in for.
        header, selection = stored.header, stored.header.selection
        scales = dict.fromkeys(name for subset in subsets for name in subset.scales)
        selection = selection._replace(
            alternate_group=selection.alternate_group or 1,
            switch_group=selection.switch_group or self._track.number,
            differences=(*selection.differences, *(n.replace("tile", "resc") for n in scales)),
        )
        boxes = []
        for number, (definition, own, differences) in enumerate(subsets, 1):
            stri = Stri(sub_track_id=number, attribute_list=[*own, *differences])
            if differences:
                stri.alternate_group, stri.switch_group = selection[:2]
            boxes.append(Strk(children=[stri, Strd(children=[definition])]))
        additions = header.additions._replace(in_udta=(*header.additions.in_udta, *boxes))
        stored.header = header._replace(selection=selection, additions=additions)

    def _incomplete(self, cause: str) -> None:
        self._warn(f"no sub-tracks for the parts of its pictures: {cause}")

    def _warn(self, text: str) -> None:
        self._track.diagnostics.warn(f"{self._track.name} gets {text}")
