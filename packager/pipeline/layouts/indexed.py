"""A static presentation with one indexed file for each track (the DASH on-demand profile)."""

from typing import TYPE_CHECKING

from packager.cmaf.fragment import Span, segment_index
from packager.cmaf.header import Header, init_segment
from packager.cmaf.segmenter import Chunk
from packager.diagnostics import Diagnostics
from packager.errors import UnsupportedError
from packager.isobmff.fragments import Reference
from packager.manifests.model import Stretch
from packager.pipeline.layouts.base import Output
from packager.pipeline.layouts.segmented import SegmentedLayout
from packager.pipeline.orders import Assemble, SetAside
from packager.pipeline.settings import Settings

if TYPE_CHECKING:
    from packager.codecs.text import Cue


class _File:
    """The fragments of one stretch. Its header and index can be written only after them."""

    def __init__(self, key: int, output: Output, header: Header) -> None:
        self.key = key
        self.output = output
        self.header = header
        self.spans: list[Span] = []


class IndexedLayout(SegmentedLayout):
    """Sets fragments aside, and puts a header and a sidx before them at the end."""

    def __init__(self, settings: Settings, diagnostics: Diagnostics) -> None:
        super().__init__(settings, diagnostics)
        self._files: dict[Stretch, _File] = {}
        self._cues: dict[Output, dict[int, Cue]] = {}

    def finish(self) -> None:
        for stretch, file in self._files.items():
            start, end = file.spans[0].start, file.spans[-1].end
            init = init_segment(file.header, end)
            index = segment_index(file.header, start, _references(file.spans, stretch))
            stretch.index = (len(init), len(init) + len(index))
            pieces = (init + index, (file.key, 0, sum(stretch.sizes)))
            self.outbox.append(Assemble(file.output.path(stretch.init), pieces))
        for output, cues in self._cues.items():
            name = output.rendition.whole_webvtt = "media.vtt"
            self._put_webvtt(output, name, output.text.webvtt(list(cues.values())))
        super().finish()

    def _store(self, output: Output, chunk: Chunk, span: Span) -> int:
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
        parts, size = output.writer.fragment(chunk.samples)
        self.outbox.append(SetAside(file.key, parts, size))
        return size


def _references(spans: list[Span], stretch: Stretch) -> list[Reference]:
    """Each subsegment lasts until the next begins (14496-12 8.16.3.3)."""
    if len(spans) > 0xFFFF:
        raise UnsupportedError("an index holds 65535 segments at most; raise --segment-duration")
    ends = [*(span.start for span in spans[1:]), spans[-1].end]
    rows = zip(spans, ends, stretch.sizes, strict=True)
    return [span._replace(end=max(end, span.start)).reference(size) for span, end, size in rows]
