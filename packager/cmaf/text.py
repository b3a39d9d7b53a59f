"""A subtitle track, cut where the lead is."""

from collections import deque
from collections.abc import Iterator
from fractions import Fraction

from packager.cmaf.header import Labels
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import Track
from packager.codecs.text import TIMESCALE, Cue, Subtitles, TextWriter
from packager.codecs.text.model import Entry
from packager.diagnostics import Diagnostics


class TextTrack(Track):
    """Covers the presentation with segments, whether or not they hold cues."""

    def __init__(
        self,
        subtitles: Subtitles,
        entry: Entry,
        segment: Fraction,
        labels: Labels,
        diagnostics: Diagnostics,
    ) -> None:
        super().__init__("text", labels, diagnostics)
        self.cuts: deque[Fraction] = deque()
        self._subtitles = subtitles
        self._writer = TextWriter(subtitles, entry, labels.language)
        self._step = max(1, round(segment * TIMESCALE))
        self._coming: deque[Cue] = deque()
        self._active: list[Cue] = []
        self._time: int | None = None

    @property
    def timescale(self) -> int:
        return TIMESCALE

    def webvtt(self, cues: list[Cue] | None = None) -> bytes:
        """Return the last chunk, or the given cues, as a WebVTT file."""
        return self._writer.webvtt(self._active if cues is None else cues)

    @property
    def cues(self) -> list[Cue]:
        """Those of the last chunk."""
        return self._active

    def advance(self, keep: int) -> Iterator[Chunk]:
        """Yield the segments that end at the cuts so far, apart from the last `keep` of them."""
        while len(self.cuts) > keep:
            yield from self._until(round(self.cuts.popleft() * TIMESCALE))

    def finish(self, end: Fraction | None) -> Iterator[Chunk]:
        """Yield the rest. The other tracks end at `end`, if there are any."""
        yield from self.advance(0)
        self._collect()
        last = max((cue.end for cue in (*self._active, *self._coming)), default=0)
        self._time = self._time or 0
        if end is not None:
            stop = round(end * TIMESCALE)
            yield from self._until(stop)
            if late := sum(cue.start >= stop for cue in self._coming):
                self.diagnostics.warn(f"{late} cues start after the audio and video have ended")
            else:
                return
        last = max(last, 1)
        # One stray cue, hours later, must not make thousands of empty segments.
        step = max(self._step, (last - self._time) // 2000)
        while self._time < last:
            yield from self._until(min(last, (self._time // step + 1) * step))

    def _collect(self) -> None:
        if self._subtitles.cues:
            arrived = [*self._coming, *self._subtitles.cues]
            self._coming = deque(sorted(arrived, key=lambda cue: cue.start))
            self._subtitles.cues.clear()

    def _until(self, end: int) -> Iterator[Chunk]:
        start = self._time
        if start is None:
            self._time = max(end, 0)
        elif end > start:
            self._collect()
            while self._coming and self._coming[0].start < end:
                self._active.append(self._coming.popleft())
            self._active = [cue for cue in self._active if cue.end > start]
            self._time = end
            yield Chunk(self._writer.samples(self._active, start, end))
