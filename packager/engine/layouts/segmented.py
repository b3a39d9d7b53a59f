"""A title with a file for each segment."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from packager.cmaf.fragment import SegmentTimes, media_segment, size_after_first, times_of
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import MediaTrack
from packager.cmaf.trick import TrickTrack
from packager.diagnostics import Diagnostics
from packager.engine.layouts.base import Layout, TrackOutput
from packager.engine.operations import MANIFEST, PLAYLIST, STATE, Put
from packager.errors import UsageError
from packager.manifests.render import render
from packager.manifests.sets import first_misalignment, switching_sets
from packager.media import Sample
from packager.options.table import Settings
from packager.presentation.events import Event
from packager.presentation.model import Presentation
from packager.presentation.names import TITLE_NAME
from packager.presentation.pairing import check_pairing
from packager.presentation.title import write_title

if TYPE_CHECKING:
    from packager.cmaf.tags import Tags
    from packager.codecs.text import Cue


class SegmentedLayout(Layout):
    """Writes each segment as it comes, and the manifests at the end."""

    name = "a folder"
    lacks = ("stz2", "strk", "scnm")
    init_stem = "init"

    def __init__(
        self,
        settings: Settings,
        diagnostics: Diagnostics,
        tags: "Tags | None",
        extends: bool = False,
    ) -> None:
        """If it `extends` a title, it writes no manifests until it is asked to `complete` that."""
        super().__init__(settings, diagnostics, tags)
        self.extends = extends
        self.revisions: dict[str, int] = {}  # of the tracks that replace others
        self._tricks: dict[MediaTrack, TrickTrack] = {}
        self._cues: dict[TrackOutput, dict[int, Cue]] = {}  # for files that hold a whole track

    def add(self, track: MediaTrack, chunk: Chunk) -> None:
        output = self._output(track)
        optional = output.writer.optional
        samples = optional.grouped(chunk.samples) if optional else chunk.samples
        times = times_of(samples)
        revision = self.revisions.get(track.name, 1)
        new_init = output.begin_in_title(samples, times.start, self.init_stem, revision)
        size = self._store(output, samples, times, new_init)
        if track.kind == "text" and (self.header_last or track.labels.side_loaded):
            self._cues.setdefault(output, {}).update({cue.number: cue for cue in output.text.cues})
        # An I-frame playlist points at the start of a segment, up to the end of its first sample.
        key_size = 0
        if track.kind == "video" and 1 <= times.sap <= 3:
            key_size = size - size_after_first(samples)
            if optional and optional.has_levels:
                from packager.cmaf.levels import size_before_first

                key_size += size_before_first(samples)
        output.end(len(samples), times, size, key_size)
        if self.settings.trick_play and track.kind == "video":
            self._add_trick(track, chunk)

    def add_message(self, event: Event, tracks: Iterable[str]) -> None:
        if "ssix" not in self.settings.boxes:  # its levels leave no place for another box
            super().add_message(event, tracks)

    def settle(self) -> None:
        self.presentation.finish()

    def finish(self) -> None:
        for output in self.outputs:
            if output.writer.optional and not output.track.trick_of:
                output.writer.optional.finish()
        self.presentation.finish()
        if not self.extends:
            self.operations += self.complete(self.presentation)

    def complete(self, title: Presentation) -> list[Put]:
        """Give a title the chapters, check it, and return its documents."""
        if self._chapters_given or not title.chapters:
            extents = title.extents()
            chapters = self._chapters_within(extents[0][0], extents[-1][1])
            title.set_navigation(chapters, title.thumbnails)
        self._check_alignment(title)
        self._check_captions(title)
        return [*self._side_loaded(title), *documents(title)]

    def _store(
        self, output: TrackOutput, samples: list[Sample], times: SegmentTimes, new_init: bool
    ) -> int:
        """Have a segment written, and return its size."""
        if new_init:
            self.operations.append(Put.of(output.path(output.span.init), output.writer.init))
        body, rendition = output.writer.fragment(samples), output.rendition
        media, *webvtt = rendition.files_of(rendition.next_number, times.start)
        if output.header.additions.several_runs:
            from packager.cmaf.levels import levelled_segment

            segment = levelled_segment(output.header, body, samples, times)
        else:
            segment = media_segment(output.header, body, times, output.take_messages(times.end))
        self.operations.append(Put(media, *segment))
        for path in webvtt:
            self._put_webvtt(output, path, output.text.webvtt())
        return segment.size

    def _put_webvtt(self, output: TrackOutput, path: str, data: bytes) -> None:
        self.presentation.add_webvtt(output.rendition, len(data))
        self.operations.append(Put.of(path, data))

    def _add_trick(self, track: MediaTrack, chunk: Chunk) -> None:
        description = chunk.samples[-1].description
        if track.trick_of or description.needs or not description.playable:
            return
        if track not in self._tricks:
            self._tricks[track] = TrickTrack(track)
        if thinned := self._tricks[track].thin(chunk):
            self.add(self._tricks[track], thinned)

    def _side_loaded(self, title: Presentation) -> Iterator[Put]:
        """Yield the WebVTT files for DASH, which are timed from the start of the Period."""
        for output, cues in self._cues.items():
            if (rendition := output.rendition).labels.side_loaded:
                data = output.text.side_loaded(cues.values(), title.periods[0].start)
                yield Put.of(output.path(rendition.side_loaded_name), data)
        for rendition in title.renditions:
            if rendition.labels.side_loaded and not title.is_side_loaded(rendition):
                self.diagnostics.warn(
                    f"{rendition.name} is in DASH as segments, and not side-loaded, as one file "
                    "cannot be timed by several Periods"
                )

    def _check_captions(self, title: Presentation) -> None:
        found = {name for r in title.renditions for s in r.spans for name in s.format.captions}
        for name in (name for output in self.outputs for name, _ in output.track.labels.captions):
            if name not in found:
                self.diagnostics.warn(f"the captions {name} are listed, but no video has them")

    def _check_alignment(self, title: Presentation) -> None:
        videos = [r for r in title.renditions if r.kind == "video" and not r.trick_of]
        for members in switching_sets((video, video.format) for video in videos):
            if found := first_misalignment([rendition for rendition, _ in members]):
                time, has, lacks = found
                self.diagnostics.warn(
                    f"key frames do not line up: {has} starts a segment at {float(time):.3f} s and "
                    f"{lacks} does not, so the manifest does not claim alignment"
                )


def documents(title: Presentation) -> list[Put]:
    """Return a title's manifests and its record, in the order in which they are to be stored."""
    check_pairing(each for each in title.renditions if each.in_hls)
    manifests, first = dict(render(title)), title.naming.at_the_top[0]
    if first not in manifests:
        raise UsageError("HLS needs audio or video, so subtitles alone need --manifests dash")
    puts = [Put.of(n, data, PLAYLIST if "/" in n else MANIFEST) for n, data in manifests.items()]
    record = Put.of(TITLE_NAME, write_title(title, manifests[first]), STATE)
    puts.insert(sum(put.rank == PLAYLIST for put in puts), record)
    return puts
