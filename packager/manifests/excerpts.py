"""Which segments each Period of an MPD lists. One that crosses a boundary is in both."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from packager.presentation.model import Presentation
from packager.presentation.periods import SAME_MOMENT
from packager.presentation.rendition import InitSpan, Rendition, SegmentRun


class Excerpt(NamedTuple):
    """The segments of a rendition that fall in a Period."""

    rendition: Rendition
    span: InitSpan
    number: int
    runs: list[SegmentRun]
    bandwidth: int = 0  # in a channel, as the Period states it


def excerpts_by_period(
    presentation: Presentation, starts: Sequence[Fraction], ends: Sequence[Fraction | None]
) -> Iterator[list[Excerpt]]:
    """Yield those of each Period. The last Period of a running channel has no end."""
    kind = _LiveCursor if presentation.timing else _Cursor
    cursors = [kind(rendition) for rendition in presentation.renditions]
    for start, end in zip(starts, ends, strict=True):
        found = (cursor.excerpt(start, end) for cursor in cursors)
        yield [excerpt for excerpt in found if excerpt is not None and excerpt.runs]


class _Cursor:
    """Goes through a rendition once, so that the cost is linear in the number of Periods."""

    def __init__(self, rendition: Rendition) -> None:
        self.rendition = rendition
        self._spans = [span for span in reversed(rendition.spans) if span.runs]  # oldest last
        self._runs: dict[InitSpan, tuple[int, list[SegmentRun]]] = {}  # likewise, with a number

    def excerpt(self, start: Fraction, end: Fraction | None) -> Excerpt | None:
        """A Period has one init segment for a rendition: that which covers the most of it."""
        spans = self._spans
        while spans and spans[-1].end <= start:
            spans.pop()
        best, most = None, Fraction(0)
        for span in reversed(spans):
            if end is not None and span.start >= end:
                break
            covered = (span.end if end is None else min(span.end, end)) - max(span.start, start)
            if covered > 0 and covered >= most:
                best, most = span, covered
        if best is None:
            return None
        if best.start >= start and (end is None or best.end <= end):
            return Excerpt(self.rendition, best, best.number, list(best.runs))
        return self._clipped(best, start, end)

    def _clipped(self, span: InitSpan, start: Fraction, end: Fraction | None) -> Excerpt:
        scale = span.format.timescale
        low, high = int(start * scale), 1 << 64 if end is None else int(end * scale)
        number, left = self._runs.get(span) or (span.number, list(reversed(span.runs)))
        while left and left[-1].end <= low:
            number += left.pop().segments
        self._runs[span] = (number, left)
        tolerance = int(SAME_MOMENT * scale)
        runs: list[SegmentRun] = []
        for begin, duration, count in reversed(left):
            if begin >= high:
                break
            # Audio overhangs a cut by part of a frame, which does not make it part of that Period.
            margin = min(tolerance, duration // 2, (high - low) // 2)
            first = min(max(0, (low + margin - begin) // duration), count)
            last = min(count, -((begin + margin - high) // duration))
            number += 0 if runs else first
            if last > first:
                runs.append(SegmentRun(begin + first * duration, duration, last - first))
        return Excerpt(self.rendition, span, number, runs)


class _LiveCursor:
    """The same for a channel. What a Period has listed stays in it, whatever comes later."""

    def __init__(self, rendition: Rendition) -> None:
        self.rendition = rendition
        self._left: list[tuple[InitSpan, int, SegmentRun]] = []  # with first numbers, oldest last
        for span in rendition.spans:
            number = span.number
            for run in span.runs:
                self._left.append((span, number, run))
                number += run.segments
        if rendition.expected:  # a player asks for the open segment only if the timeline has it
            run = SegmentRun(rendition.next_start, rendition.expected, 1)
            self._left.append((rendition.spans[-1], rendition.next_number, run))
        self._left.reverse()

    def excerpt(self, start: Fraction, end: Fraction | None) -> Excerpt | None:
        """Return the Period's first segments, up to a gap or another init segment."""
        left, gaps, excerpt = self._left, self.rendition.gaps, None
        audio, known = self.rendition.kind == "audio", None
        for span, number, (begin, duration, count) in reversed(left):
            if span is not known:
                known, scale = span, span.format.timescale
                tolerance, low = int(SAME_MOMENT * scale), int(start * scale)
                high = 1 << 64 if end is None else int(end * scale)
            # Audio overhangs a cut by part of a frame, and may have a frame or two left to end
            # with. That does not make it part of the next Period.
            margin = tolerance if audio else min(tolerance, duration // 2)
            first = max(0, (low + margin - begin) // duration)
            last = max(-((begin + margin - high) // duration), (high + margin - begin) // duration)
            if first >= count:
                left.pop()
                continue
            stop = min(count, last)
            if gaps:
                stop = next((i for i in range(first, stop) if number + i in gaps), stop)
            if stop <= first:
                break
            if excerpt and excerpt.span is not span:
                lasted = Fraction(excerpt.runs[-1].end, excerpt.span.format.timescale) - start
                if lasted > SAME_MOMENT:
                    break
                excerpt = None  # too little to be given a Period of its own
            if excerpt and excerpt.runs[-1].end < begin >= high - margin:
                break  # the first frames after a hole
            excerpt = excerpt or Excerpt(self.rendition, span, number + first, [])
            run, runs = SegmentRun(begin + first * duration, duration, stop - first), excerpt.runs
            if runs and (runs[-1].end, runs[-1].duration) == run[:2]:
                run = runs[-1]._replace(segments=runs.pop().segments + run.segments)
            runs.append(run)
            if stop < count:
                break
        return excerpt
