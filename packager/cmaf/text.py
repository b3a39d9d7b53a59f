"""A subtitle track, cut where the lead is."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Final

from packager.cmaf.segmenter import Chunk
from packager.cmaf.sparse import SparseTrack
from packager.cmaf.track import TrackSetup
from packager.codecs.text import TIMESCALE, Cue, Subtitles, TextWriter
from packager.codecs.text.model import Entry
from packager.diagnostics import Diagnostics
from packager.media import Sample

#: How long before the first picture a track may begin.
_LONGEST_WAIT: Final = 60 * TIMESCALE
#: A sample's duration has 32 bits, and some readers take them as signed.
_LONGEST_SEGMENT: Final = (1 << 31) - 1


class TextTrack(SparseTrack):
    """Covers the presentation with segments, whether or not they hold cues."""

    def __init__(
        self,
        subtitles: Subtitles,
        entry: Entry,
        segment: Fraction,
        setup: TrackSetup,
        diagnostics: Diagnostics,
    ) -> None:
        super().__init__("text", setup, diagnostics)
        self._subtitles = subtitles
        forced = self.labels.role == "forced-subtitle"
        self._writer = TextWriter(subtitles, entry, self.labels.language, forced)
        # Nothing in the others tells a reader that two samples are one cue, so they are never cut.
        self._whole = entry not in ("wvtt", "stpp")
        self._step = _LONGEST_SEGMENT if self._whole else max(1, round(segment * TIMESCALE))
        self._coming: deque[Cue] = deque()
        self._active: list[Cue] = []
        self._spoken: list[tuple[Cue, Callable[[], Fraction]]] = []

    @property
    def timescale(self) -> int:
        return TIMESCALE

    def webvtt(self, cues: list[Cue] | None = None) -> bytes:
        """Return the last chunk, or the given cues, as a WebVTT file."""
        return self._writer.webvtt(self._active if cues is None else cues)

    def side_loaded(self, cues: Iterable[Cue], start: Fraction) -> bytes:
        """Return cues as a plain WebVTT file, whose times count from `start`."""
        return self._writer.webvtt(cues, round(start * TIMESCALE), False)

    @property
    def cues(self) -> list[Cue]:
        """Those of the last chunk."""
        return self._active

    @property
    def waiting(self) -> int:
        """Cues whose time has not come."""
        return len(self._spoken) + len(self._coming) + len(self._subtitles.cues)

    def speak(self, found: Subtitles, offset: Callable[[], Fraction]) -> None:
        """Take cues as they come. The `offset` of their clock is known once media has begun."""
        self._subtitles.adopt_styles(found)
        self._spoken += [(cue, offset) for cue in found.cues]
        if self._time is not None:
            self._place_spoken(self._time)

    def _place_spoken(self, free: int) -> None:
        """What is before the time `free` has been published. A cue keeps half its time, or all."""
        for cue, offset in self._spoken:
            shift = round(1000 * offset())
            if cue.start + cue.end + 2 * shift < 2 * free:
                late = (free - cue.start - shift) / TIMESCALE
                self.diagnostics.warn(
                    f"cues of {self.name} come after their time has been published, so they are "
                    f"shown late (first by {late:.3f} s)",
                    kind="late cues",
                )
                shift = free - cue.start
            self._subtitles.add(cue.shifted(shift))
        self._spoken = []

    def finish(self, end: Fraction | None) -> Iterator[Chunk]:
        self._subtitles.settle()
        self._collect()
        if self._time is None and self.cuts and self._coming:
            # There may be sound, and cues, before the first picture.
            first = max(self._coming[0].start, 0)
            self._time = 0 if first < self.cuts[0] * TIMESCALE <= _LONGEST_WAIT else None
        while self._whole and len(self.cuts) > (self._time is None):
            self.cuts.pop()
        while self.cuts:
            yield from self._until(round(self.cuts.popleft() * TIMESCALE))
        self._time = self._time or 0
        if end is not None:
            yield from self._until(round(end * TIMESCALE))
            if self._coming:
                self.diagnostics.warn(
                    f"cues left out because they start after the audio and video have ended: "
                    f"{len(self._coming)}, first at {self._coming[0].start / TIMESCALE:.3f} s"
                )
            return
        last = max((1, *(cue.end for cue in (*self._active, *self._coming))))
        while self._time < last:
            yield from self._until(min(last, self._next_cut(self._time)))

    def _next_cut(self, time: int) -> int:
        """With no track to follow, a time in which nothing changes is one segment."""
        changes = [cue.end for cue in self._active if cue.end > time]
        if self._coming:
            changes.append(self._coming[0].start)
        quiet = min(min(changes, default=time), time + _LONGEST_SEGMENT)
        return max(quiet // self._step, time // self._step + 1) * self._step

    def _collect(self) -> None:
        self._place_spoken(self._time or 0)
        if self._subtitles.cues:
            arrived = [*self._coming, *self._subtitles.cues]
            self._coming = deque(sorted(arrived, key=lambda cue: cue.start))
            self._subtitles.cues.clear()

    def _samples_until(self, end: int) -> list[Sample]:
        self._subtitles.settle(self._time or 0, end)
        return next(self._until(end), Chunk([])).samples

    def _until(self, end: int) -> Iterator[Chunk]:
        start = self._time
        if start is None:
            self._time = max(end, 0)
        elif end > start:
            self._collect()
            while self._coming and self._coming[0].start < end:
                cue = self._coming.popleft()
                self._active.append(cue)
                if cue.end <= start:
                    self.diagnostics.warn(
                        "cues are left out because they end before the video starts, or come "
                        f"after their segment (first at {cue.start / TIMESCALE:.3f} s)",
                        kind="early cues",
                    )
            self._active = [cue for cue in self._active if cue.end > start]
            self._time = end
            yield Chunk(self._writer.samples(self._active, start, end))
            if self.labels.imsc and self._writer.description.codecs != "stpp.ttml.im1t":
                self.diagnostics.warn(
                    "HLS gets it as WebVTT, as it is not in IMSC 1's text profile"
                )
