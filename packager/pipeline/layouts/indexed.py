"""A static presentation with one indexed file for each track (the DASH on-demand profile)."""

from array import array
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Final

from packager.cmaf.fragment import SegmentTimes, segment_index
from packager.cmaf.header import Header, init_segment
from packager.cmaf.segmenter import Chunk
from packager.diagnostics import Diagnostics
from packager.isobmff.fragments import Reference
from packager.manifests.model import Stretch
from packager.options.table import Settings
from packager.pipeline.layouts.base import Output
from packager.pipeline.layouts.segmented import SegmentedLayout
from packager.pipeline.orders import Assemble, SetAside

if TYPE_CHECKING:
    from packager.codecs.text import Cue
    from packager.isobmff.segments import Subsegment

_MOST_REFERENCES: Final = 0xFFFF


class _File:
    """The fragments of one stretch. Its header and index can be written only after them."""

    def __init__(self, key: int, output: Output, header: Header) -> None:
        self.key = key
        self.output = output
        self.header = header
        self.spans: list[SegmentTimes] = []
        self.levels: list[Subsegment] = []

    def level_index(self, first: int, end: int) -> bytes:
        """Return the ssix of some subsegments, if they are stored by level."""
        if not self.header.additions.several_runs:
            return b""
        from packager.cmaf.levels import subsegment_index

        return subsegment_index(self.levels[first:end])


class IndexedLayout(SegmentedLayout):
    """Sets fragments aside, and puts a header and a sidx before them at the end."""

    header_last = True

    def __init__(self, settings: Settings, diagnostics: Diagnostics) -> None:
        super().__init__(settings, diagnostics)
        self._files: dict[Stretch, _File] = {}
        self._cues: dict[Output, dict[int, Cue]] = {}

    def finish(self) -> None:
        for stretch, file in self._files.items():
            init = init_segment(file.header, file.spans[-1].end)
            index, inner = self._index(file, _references(file.spans, stretch))
            stretch.index = (len(init), len(init) + len(index))
            places = array("Q", accumulate(stretch.sizes, initial=0))
            pieces: list[bytes | tuple[int, int, int]] = [init + index]
            for first, end in pairwise([*sorted({0, *inner}), len(stretch.sizes)]):
                extent = (file.key, places[first], places[end] - places[first])
                pieces += (inner.get(first, b""), extent)
            stretch.gaps = {number: len(boxes) for number, boxes in inner.items()}
            self.outbox.append(Assemble(file.output.path(stretch.init), pieces))
        for output, cues in self._cues.items():
            name = output.rendition.whole_webvtt = "media.vtt"
            self._put_webvtt(output, name, output.text.webvtt(list(cues.values())))
        super().finish()

    def _index(self, file: _File, rows: list[Reference]) -> tuple[bytes, dict[int, bytes]]:
        """Return the index for the head of a file, and any that go before later subsegments."""
        form, header, start = self.settings.sidx, file.header, file.spans[0].start
        name = file.output.track.name
        if form == "flat" and len(rows) <= _MOST_REFERENCES:
            ssix = file.level_index(0, len(rows))
            return segment_index(header, start, rows, len(ssix)) + ssix, {}
        from packager.cmaf import indexes

        if form == "daisy-chain" and not header.additions.several_runs and indexes.fits_chain(rows):
            return indexes.chain(header, start, rows)
        if form != "hierarchical":
            self.diagnostics.warn(
                f"a {form} index cannot describe {name}, so it gets a hierarchical one, which some "
                "players cannot read" + "; raise --segment-duration" * (form == "flat")
            )
        return indexes.hierarchy(header, start, rows, file.level_index)

    def _store(self, output: Output, chunk: Chunk, span: SegmentTimes) -> int:
        output.update(chunk.samples, "media")
        header = output.writer.header
        assert header is not None
        if output.stretch not in self._files:
            self._files[output.stretch] = _File(len(self._files), output, header)
        file = self._files[output.stretch]
        file.header = header
        file.spans.append(span)
        if output.track.kind == "text":
            self._cues.setdefault(output, {}).update({cue.number: cue for cue in output.text.cues})
        body = output.writer.fragment(chunk.samples)
        if "ssix" in self.settings.boxes and output.track.kind == "video":
            from packager.cmaf.levels import by_level

            body, ranges = by_level(body, chunk.samples)
            file.levels.append(ranges)
        parts, size = body
        self.outbox.append(SetAside(file.key, parts, size))
        return size


def _references(spans: list[SegmentTimes], stretch: Stretch) -> list[Reference]:
    """Each subsegment lasts until the next begins (14496-12 8.16.3.3)."""
    ends = [*(span.start for span in spans[1:]), spans[-1].end]
    rows = zip(spans, ends, stretch.sizes, strict=True)
    return [span._replace(end=max(end, span.start)).reference(size) for span, end, size in rows]
