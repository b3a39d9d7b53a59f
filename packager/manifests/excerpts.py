"""Which segments each Period of an MPD lists. One that crosses a boundary is in both."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from packager.presentation.model import Presentation
from packager.presentation.periods import SAME_MOMENT, Period
from packager.presentation.rendition import InitSpan, Rendition, SegmentRun


class Excerpt(NamedTuple):
    """The segments of a rendition that fall in a Period."""

    rendition: Rendition
    span: InitSpan
    number: int
    runs: list[SegmentRun]


def excerpts_by_period(
    presentation: Presentation, periods: Sequence[Period], ends: Sequence[Fraction | None]
) -> Iterator[list[Excerpt]]:
    """Yield those of each Period. The last Period of a running channel has no end."""
    cursors = [_Cursor(rendition) for rendition in presentation.renditions]
    for period, end in zip(periods, ends, strict=True):
        found = []
        for cursor in cursors:
            excerpt, rendition = cursor.excerpt(period.start, end), cursor.rendition
            if end is None and rendition.expected and rendition.period == period.id:
                excerpt = _with_open_segment(rendition, excerpt)
            if excerpt is not None and excerpt.runs:
                found.append(excerpt)
        yield found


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


def _with_open_segment(rendition: Rendition, excerpt: Excerpt | None) -> Excerpt:
    """A player asks for a segment that is still being written only if the timeline has it."""
    start, length = rendition.next_start, rendition.expected
    if excerpt is None or not excerpt.runs or excerpt.span is not rendition.spans[-1]:
        excerpt = Excerpt(rendition, rendition.spans[-1], rendition.next_number, [])
    runs = excerpt.runs
    if runs and (runs[-1].end, runs[-1].duration) == (start, length):
        runs[-1] = runs[-1]._replace(segments=runs[-1].segments + 1)
    else:
        runs.append(SegmentRun(start, length, 1))
    return excerpt
