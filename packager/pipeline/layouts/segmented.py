"""A static presentation with a file for each segment."""

from packager.cmaf.fragment import SegmentTimes, media_segment, size_after_first, times_of
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import MediaTrack
from packager.cmaf.trick import TrickTrack
from packager.diagnostics import Diagnostics
from packager.manifests.static import static_manifests
from packager.options.table import Settings
from packager.pipeline.layouts.base import Layout, Output
from packager.pipeline.orders import MANIFEST, PLAYLIST, Put


class SegmentedLayout(Layout):
    """Writes each segment as it comes, and the manifests at the end."""

    name = "a folder"
    lacks = ("stz2",)

    def __init__(self, settings: Settings, diagnostics: Diagnostics) -> None:
        super().__init__(settings, diagnostics)
        self._tricks: dict[MediaTrack, TrickTrack] = {}
        self._webvtt_sizes: dict[str, list[int]] = {}

    def add(self, track: MediaTrack, chunk: Chunk) -> None:
        output = self.output(track)
        span = times_of(chunk.samples)
        size = self._store(output, chunk, span)
        output.record(len(chunk.samples), span, size)
        output.stretch.sizes.append(size)
        # An I-frame playlist points at the start of a segment, up to the end of its first sample.
        key_size = 0
        if track.kind == "video" and 1 <= span.sap <= 3:
            key_size = size - size_after_first(chunk.samples)
            if output.writer.extras and output.writer.extras.has_levels:
                from packager.cmaf.levels import size_before_first

                key_size += size_before_first(chunk.samples)
        output.stretch.key_sizes.append(key_size)
        if self.settings.trick_play and track.kind == "video":
            self._add_trick(track, chunk)

    def finish(self) -> None:
        for output in self.outputs:
            if output.writer.extras and not output.rendition.trick_of:
                output.writer.extras.finish()
        renditions = [output.rendition for output in self.outputs]
        for name, data in static_manifests(renditions, self.diagnostics, self._webvtt_sizes):
            self.outbox.append(Put.of(name, data, PLAYLIST if "/" in name else MANIFEST))

    def _store(self, output: Output, chunk: Chunk, span: SegmentTimes) -> int:
        """Order a segment written, and return its size."""
        writer = output.writer
        if output.update(chunk.samples):
            self.outbox.append(Put.of(output.path(output.stretch.init), writer.init))
        assert writer.header is not None
        body = writer.fragment(chunk.samples)
        if writer.header.additions.several_runs:
            from packager.cmaf.levels import levelled_segment

            segment = levelled_segment(writer.header, body, chunk.samples, span)
        else:
            segment = media_segment(writer.header, body, span)
        self.outbox.append(Put(output.path(f"{output.number + 1}.m4s"), *segment))
        if output.track.kind == "text":
            self._put_webvtt(output, f"{output.number + 1}.vtt", output.text.webvtt())
        return segment.size

    def _put_webvtt(self, output: Output, name: str, data: bytes) -> None:
        self._webvtt_sizes.setdefault(output.track.name, []).append(len(data))
        self.outbox.append(Put.of(output.path(name), data))

    def _add_trick(self, track: MediaTrack, chunk: Chunk) -> None:
        description = chunk.samples[-1].description
        if isinstance(track, TrickTrack) or description.needs or not description.playable:
            return
        if track not in self._tricks:
            self._tricks[track] = TrickTrack(track)
            self.output(self._tricks[track]).rendition.trick_of = track.name
        if thinned := self._tricks[track].thin(chunk):
            self.add(self._tricks[track], thinned)
