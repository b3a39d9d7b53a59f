"""A static presentation with one indexed file for each track (the DASH on-demand profile)."""

from array import array
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Final, NamedTuple

from packager.cmaf.fragment import SegmentTimes, segment_index
from packager.cmaf.header import Header, init_segment
from packager.diagnostics import Diagnostics
from packager.engine.layouts.base import TrackOutput
from packager.engine.layouts.segmented import SegmentedLayout
from packager.engine.operations import Assemble, SetAside
from packager.isobmff.fragments import Reference
from packager.media import Sample
from packager.options.table import Settings
from packager.presentation.rendition import InitSpan

if TYPE_CHECKING:
    from packager.cmaf.tags import Tags
    from packager.isobmff.segments import Subsegment

_MOST_REFERENCES: Final = 0xFFFF


class _File(NamedTuple):
    """The fragments of one init span. Its header and index can be written only after them."""

    key: int
    output: TrackOutput
    header: Header
    times: list[SegmentTimes]
    levels: "list[Subsegment]"

    def level_index(self, first: int, end: int) -> bytes:
        """Return the ssix of some subsegments, if they are stored by level."""
        if not self.header.additions.several_runs:
            return b""
        from packager.cmaf.levels import subsegment_index

        return subsegment_index(self.levels[first:end])


class IndexedLayout(SegmentedLayout):
    """Sets fragments aside, and puts a header and a sidx before them at the end."""

    header_last = True
    init_stem = "media"

    def __init__(
        self,
        settings: Settings,
        diagnostics: Diagnostics,
        tags: "Tags | None",
        extends: bool = False,
    ) -> None:
        super().__init__(settings, diagnostics, tags, extends)
        self._files: dict[InitSpan, _File] = {}

    def finish(self) -> None:
        for span, file in self._files.items():
            init = init_segment(file.header, file.times[-1].end)
            index, inner = self._index(file, _references(file.times, span))
            places = array("Q", accumulate(span.sizes, initial=0))
            pieces: list[bytes | tuple[int, int, int]] = [init + index]
            for first, end in pairwise([*sorted({0, *inner}), span.count]):
                extent = (file.key, places[first], places[end] - places[first])
                pieces += (inner.get(first, b""), extent)
            sizes = {place: len(boxes) for place, boxes in inner.items()}
            self.presentation.set_index(span, (len(init), len(init) + len(index)), sizes)
            self.operations.append(Assemble(file.output.path(span.init), pieces))
        for output, cues in self._cues.items():
            path = output.path(output.rendition.webvtt_name)
            self._put_webvtt(output, path, output.text.webvtt(list(cues.values())))
        super().finish()

    def _index(self, file: _File, rows: list[Reference]) -> tuple[bytes, dict[int, bytes]]:
        """Return the index for the head of a file, and any that go before later subsegments."""
        form, header, start = self.settings.sidx, file.header, file.times[0].start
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

    def _store(
        self, output: TrackOutput, samples: list[Sample], times: SegmentTimes, new_init: bool
    ) -> int:
        header, span = output.header, output.span
        file = self._files.get(span) or _File(len(self._files), output, header, [], [])
        file = self._files[span] = file._replace(header=header)
        file.times.append(times)
        body = output.writer.fragment(samples)
        if "ssix" in self.settings.boxes and output.track.kind == "video":
            from packager.cmaf.levels import by_level

            body, ranges = by_level(body, samples)
            file.levels.append(ranges)
        if boxes := output.take_messages(times.end):
            body = body.after(boxes)
        self.operations.append(SetAside(file.key, *body))
        return body.size


def _references(times: list[SegmentTimes], span: InitSpan) -> list[Reference]:
    """Each subsegment lasts until the next begins (14496-12 8.16.3.3)."""
    ends = [*(each.start for each in times[1:]), times[-1].end]
    rows = zip(times, ends, span.sizes, strict=True)
    return [each._replace(end=max(end, each.start)).reference(size) for each, end, size in rows]
