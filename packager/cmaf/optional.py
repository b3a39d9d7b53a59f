"""The optional boxes of one track. Nothing imports this unless some are asked for."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from packager.cmaf import rendering
from packager.cmaf.header import Additions, Header
from packager.cmaf.levels import level_assignment
from packager.cmaf.startup import mark_startups
from packager.cmaf.subsamples import fragment_subsamples
from packager.cmaf.track import MediaTrack
from packager.codecs.levels import assign_levels
from packager.codecs.subsamples import Divider, divider_for
from packager.isobmff.box import Box
from packager.isobmff.segments import Assp, Trep
from packager.isobmff.structure import TrackGroup, Trgr
from packager.isobmff.tables import Cslg
from packager.media import Description, Sample

if TYPE_CHECKING:
    from packager.cmaf.restriction import SeiSurvey
    from packager.cmaf.sub_tracks import SubTracks


class OptionalBoxes:
    """Adds to a track's header, and to the groups of its samples, a segment at a time."""

    def __init__(
        self, track: MediaTrack, boxes: Collection[str], in_moov: tuple[Box, ...], ends_known: bool
    ) -> None:
        """`ends_known` says that the header is written only after the last fragment."""
        self.divider: Divider | None = None
        self.has_levels = False  # the last samples are to be stored by level
        self._track = track
        self._boxes = boxes
        self._ends_known = ends_known
        loudness = track.labels.loudness
        in_udta = (rendering.loudness_box(loudness),) if loudness else ()
        self._additions = Additions(in_moov=in_moov, in_udta=in_udta)
        self._described: tuple[Description, Description] | None = None  # as it came, and as it goes
        self._highest = 0  # level
        self._cslg: Cslg | None = None
        self._messages: SeiSurvey | None = None
        self.sub_tracks: SubTracks | None = None
        if track.kind == "video" and "aSEI" in boxes:
            from packager.cmaf import restriction

            self._messages = restriction.SeiSurvey(track)
        if track.kind == "video" and {"strk", "scnm"}.intersection(boxes):
            from packager.cmaf import sub_tracks

            self.sub_tracks = sub_tracks.SubTracks(track, boxes)

    def grouped(self, samples: list[Sample]) -> list[Sample]:
        """Return a segment's samples with the groups that the boxes add."""
        asked = self.sub_tracks or {"alst", "ssix"}.intersection(self._boxes)
        if self._track.kind != "video" or not asked:
            return samples
        samples = [sample.copy() for sample in samples]
        if self.sub_tracks:
            self.sub_tracks.mark(samples)
        if "alst" in self._boxes:
            mark_startups(samples)
        if "ssix" in self._boxes:
            self._highest = max(self._highest, *assign_levels(samples))
            self.has_levels = self._highest > 0
        return samples

    def apply(self, header: Header, samples: list[Sample]) -> Header:
        """Take a segment's samples, and return their header with all that is added to it."""
        news = self._messages and self._messages.note(samples)
        if news or self._described is None or header.description is not self._described[0]:
            self._describe(header.description)
        assert self._described is not None
        in_mvex: list[Box] = []
        if self.has_levels:
            in_mvex.append(level_assignment(header.track_id, self._highest))
        if "trep" in self._boxes:
            in_mvex.append(self._properties(header, samples))
        additions = self._additions._replace(in_mvex=tuple(in_mvex), several_runs=self.has_levels)
        return header._replace(description=self._described[1], additions=additions)

    def finish(self) -> None:
        """Say what came of asking for levels."""
        if self.has_levels:
            name = self._track.name
            self._track.diagnostics.warn(f"{name} is stored by level, which browsers cannot play")
        elif "ssix" in self._boxes and self._track.kind == "video":
            self._lacks("ssix", "its pictures are all in one temporal sub-layer")

    def _describe(self, given: Description) -> None:
        labels, description = self._track.labels, given
        if "subs" in self._boxes and given.kind == "video":
            self._divide(given)
        if "chnl" in self._boxes and given.audio:
            from packager.codecs.audio.speakers import channel_layout

            if layout := channel_layout(given):
                description = rendering.with_boxes(description, layout)
            else:
                self._lacks("chnl", "its channels are in no layout that cmafpack can name")
        if "srat" in self._boxes and given.audio and given.audio.sample_rate > 0xFFFF:
            description = rendering.with_sampling_rate(description, given.audio.sample_rate)
        if given.video and given.playable and (labels.aperture or labels.stereo):
            size = rendering.shown_size(given, labels.aperture, labels.stereo)
            self._additions = self._additions._replace(size=size)
            if labels.aperture:
                description = rendering.with_aperture(description, labels.aperture)
            if labels.stereo:
                description = rendering.as_stereo(description, labels.stereo)
        if self._messages:
            description = self._messages.describe(description)
        if "trgr" in self._boxes:
            description = replace(
                description, track_boxes=self._with_source_group(given.track_boxes)
            )
        if "trep" in self._boxes:  # iso7 brought the box, and iso9 its 64 bits (Annex E)
            description = replace(description, brands=(*description.brands, "iso9"))
        self._described = (given, description)

    def _divide(self, description: Description) -> None:
        fresh = divider_for(description)
        generation = self._described[0].generation if self._described else None
        if generation != description.generation or type(fresh) is not type(self.divider):
            self.divider = fresh
            in_traf = partial(fragment_subsamples, divider=fresh) if fresh else None
            self._additions = self._additions._replace(in_traf=in_traf)
        if self.divider:
            self.divider.describe(description)
        else:
            self._lacks("subs", "no standard defines sub-samples for it")

    def _with_source_group(self, boxes: Sequence[Box]) -> tuple[Box, ...]:
        """The tracks of one input are those of one source (8.3.4.3). A trak has one trgr."""
        origin = self._track.origin
        groups = [group for box in boxes if isinstance(box, Trgr) for group in box.children]
        trgr = Trgr(children=[*groups, TrackGroup(kind="msrc", track_group_id=origin)])
        return (*(box for box in boxes if not isinstance(box, Trgr)), trgr)

    def _properties(self, header: Header, samples: list[Sample]) -> Trep:
        """Sum up the composition times of all the fragments so far (8.8.15, 8.6.1.4)."""
        shown = [sample for sample in samples if not sample.hidden]
        if shown:
            offsets = [sample.pts - sample.dts + header.lift for sample in shown]
            start = min(sample.pts for sample in shown) + header.shift + header.lift
            end = max(sample.pts + sample.duration for sample in shown) + header.shift + header.lift
            if old := self._cslg:
                offsets += (old.least_decode_to_display_delta, old.greatest_decode_to_display_delta)
                start = min(start, old.composition_start_time)
                end = max(end, old.composition_end_time)
            self._cslg = Cslg(
                composition_to_dts_shift=max(0, -min(offsets)),
                least_decode_to_display_delta=min(offsets),
                greatest_decode_to_display_delta=max(offsets),
                composition_start_time=start,
                composition_end_time=end if self._ends_known else 0,
            )
        children: list[Box] = [self._cslg] if self._cslg else []
        if "alst" in self._boxes and self._track.kind == "video":
            children.append(Assp())  # no sequence starts before its sample's decode time
        return Trep(track_id=header.track_id, children=children)

    def _lacks(self, box: str, cause: str) -> None:
        self._track.diagnostics.warn(f"{self._track.name} gets no {box} box: {cause}")
