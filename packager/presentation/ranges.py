"""A stretch of a channel as a presentation of its own, from its recording and its window."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import pairwise
from operator import attrgetter
from typing import Final

from packager.errors import InputError
from packager.presentation.events import still_needed
from packager.presentation.model import Presentation
from packager.presentation.periods import SAME_MOMENT, MpdPeriod, Period
from packager.presentation.recording import Page
from packager.presentation.rendition import Rendition, Segment

#: Seconds by which a range may begin early, to begin with a key frame.
_LONGEST_GOP: Final = 60
_PLAYED: Final = ("video", "audio")
#: Period ids from here on are not the channel's own.
_SPARE_IDS: Final = 1 << 30
_start: Final = attrgetter("start")


class NotRetainedError(InputError):
    """A channel has nothing of a range."""


class Retained:
    """All that a channel had stored at one moment. It never changes, so any thread may read it."""

    def __init__(
        self, window: Presentation, sealed: Sequence[Page], since: Fraction, ended: bool
    ) -> None:
        """`window` was read from a state, which has the open page."""
        last = window.recording.open
        self.window, self.since, self.ended = window, since, ended
        self.pages = [page for page in sealed if page.number < last.number]
        self.pages += [last, Page(0, window.renditions, window.mpd_periods, window.events)]
        # Tracks end their segments at about the same moment, unless one has stalled.
        ends = [r.end for r in window.renditions if r.kind in _PLAYED] or [window.end]
        edge = min(end for end in ends if end >= max(ends) - window.target * (not ended))
        #: Where the media ends that the MPD has of all tracks.
        self.edge = min([edge, *(p.start for p in window.mpd_periods if not p.bandwidths)])

    @property
    def start(self) -> Fraction:
        """About where the oldest media begins."""
        starts = (r.start for page in self.pages for r in page.declared.values())
        return max(self.since, min(starts, default=self.edge))

    def renditions(self) -> list[Rendition]:
        """Return the newest of each name: video, audio, and then the rest."""
        newest: dict[str, Rendition] = {}
        for page in reversed(self.pages):
            newest |= {name: r for name, r in page.declared.items() if name not in newest}
        return sorted(newest.values(), key=lambda r: (r.kind != "video", r.kind != "audio"))

    def segments(self, name: str, after: Fraction) -> Iterator[tuple[Rendition, Segment]]:
        """Yield a rendition's segments that end after a time, each with what holds it."""
        after = max(after, self.since)
        for page in self.pages:
            if page.end >= float(after) and (rendition := page.declared.get(name)):
                yield from ((rendition, segment) for segment in rendition.following(after))


class Range:
    """Whole segments from a key frame at or before one time, until another. It may grow."""

    def __init__(self, retained: Retained, start: Fraction, end: Fraction | None) -> None:
        window = retained.window
        assert window.timing is not None
        self._end = end
        self.lead, self.start = _beginning(retained, start, end)
        # Only the origin knows the range, so it is not to be looked for under a base URL.
        timing, naming = (
            window.timing._replace(part=Fraction(0)),
            window.naming._replace(base_url=()),
        )
        self.presentation = own = Presentation(timing, naming)
        own.start_time, own.target, own.is_range = window.start_time, window.target, True
        own.periods = [Period(0, self.start)]

    def is_overdue(self, now: Fraction) -> bool:
        """Say whether the clock is so far past its end that what it lacks will not come."""
        return self._end is not None and now > self._end + 3 * self.presentation.target

    def update(self, retained: Retained, now: Fraction) -> None:
        """Take in what has come, and drop what has expired. It ends once no more can come."""
        own, window, end = self.presentation, retained.window, self._end
        assert own.timing is not None and window.timing is not None
        reached = end is not None and end <= retained.edge + SAME_MOMENT
        over = retained.ended or reached or self.is_overdue(now)
        until = self._cut(retained, end)
        if over:
            until = min(until or retained.edge, retained.edge)
        for rendition in retained.renditions():
            self._extend(retained, rendition, until)
        own.order = window.order
        own._list_renditions()
        if not own.renditions:
            raise NotRetainedError("no longer retained")
        periods = self._periods(retained)
        own.mpd_periods = [p for p in periods if until is None or p.start < until - SAME_MOMENT]
        own.mpd_periods = own.mpd_periods or periods[:1]
        own.events = [
            event
            for event in still_needed(
                (event for page in retained.pages for event in page.events), self.start
            )
            if until is None or (event.cut is not None and event.cut < until)
        ]
        own.schemes = window.schemes
        own.published, own.published_early = window.published, window.published_early
        depth = window.timing.window and window.timing.retained(window.target)
        own.timing = own.timing._replace(window=depth, latency=Fraction(0))
        own.has_grown |= not over
        own.ended = over

    def holes(self, rendition: Rendition) -> list[tuple[Fraction, Fraction]]:
        """Return where a rendition has no media, between its segments or beside the others'."""
        holes, reached = [], self.start
        played = (s.times for s in rendition.segments() if s.number not in rendition.gaps)
        for start, end in (*played, (self.presentation.end,) * 2):
            if start - reached > 5 * SAME_MOMENT:
                holes.append((reached, start))
            reached = end
        return holes

    def _periods(self, retained: Retained) -> list[MpdPeriod]:
        """Return the channel's own from the range's start on, and one after each lost page."""
        by_id = {period.id: period for page in retained.pages for period in page.mpd_periods}
        periods = sorted(by_id.values(), key=_start)
        for before, span in pairwise(self.presentation.renditions[0].spans):
            index = bisect_right(periods, span.start + SAME_MOMENT, key=_start)
            lost = span.number > before.number + before.count + 1
            if lost and index and periods[index - 1].start < before.end:
                spare = _SPARE_IDS + span.number
                periods.insert(index, periods[index - 1]._replace(id=spare, start=span.start))
        begun = bisect_right(periods, max(self.start + SAME_MOMENT, retained.since), key=_start)
        first, *later = periods[max(begun - 1, 0) :]
        return [first._replace(start=max(first.start, self.start)), *later]

    def _cut(self, retained: Retained, time: Fraction | None) -> Fraction | None:
        """Return the end of the lead's segment that has a time."""
        if time is not None:
            for _, segment in retained.segments(self.lead, time - SAME_MOMENT):
                start, end = segment.times
                return end if start < time - SAME_MOMENT or start <= self.start else time
        return time

    def _extend(self, retained: Retained, newest: Rendition, until: Fraction | None) -> None:
        declared = self.presentation.declared
        own = declared.get(newest.name) or newest._blank()
        after = own.end if own.count else self.start + SAME_MOMENT
        for source, segment in retained.segments(own.name, after):
            scale = segment.span.format.timescale
            if until is not None and segment.start >= float(until - SAME_MOMENT) * scale:
                break
            own._adopt(source, segment)
        while own.count and next(own.segments()).times[1] <= retained.since:
            own._evict()
        declared.pop(own.name, None)
        if own.count > len(own.gaps):
            declared[own.name] = own


def _beginning(retained: Retained, start: Fraction, end: Fraction | None) -> tuple[str, Fraction]:
    """Return the first rendition that has media in a range, and where that can be entered."""
    until = retained.edge if end is None else min(end, retained.edge)
    # The other tracks' cuts are a little off, and their segments must not have expired either.
    earliest = max(start - _LONGEST_GOP, retained.since + SAME_MOMENT)
    for rendition in retained.renditions() if start < until else ():
        entry = None
        for source, segment in retained.segments(rendition.name, earliest):
            begins, ends = segment.times
            if begins >= until or rendition.kind not in _PLAYED:
                break
            if segment.number in source.gaps:
                entry = None
            elif segment.number not in source.keyless:
                entry = begins
            if entry is not None and ends > min(start + SAME_MOMENT, (start + until) / 2):
                return rendition.name, entry
    raise NotRetainedError("not retained")
