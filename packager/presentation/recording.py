"""What a channel keeps of the media that has left its window.

It is held in pages. Only the open page is in the state, and a sealed one never changes, so the cost
of a segment does not depend on how much is retained, and other threads may read sealed pages.
"""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from math import inf
from typing import Final

from packager.presentation.events import Event
from packager.presentation.names import page_name
from packager.presentation.periods import MpdPeriod
from packager.presentation.rendition import Rendition, Segment

#: Seconds of media after which a page is sealed.
PAGE_SECONDS = 300
#: Seconds of media that are given up at once, as after a long time off the air.
_SWEEP: Final = 300


class Page:
    """Segments that left the window one after another, with their Periods and splices."""

    def __init__(
        self,
        number: int,
        renditions: Iterable[Rendition] = (),
        periods: Iterable[MpdPeriod] = (),
        events: Iterable[Event] = (),
    ) -> None:
        self.number = number
        self.declared = {rendition.name: rendition for rendition in renditions}
        self.mpd_periods = list(periods)
        self.events = list(events)
        # Floats are quick to compare, and only say whether a page is worth a look.
        self.start = min((float(r.start) for r in self.declared.values()), default=inf)
        self.end = max((float(r.end) for r in self.declared.values()), default=-inf)

    def inits(self) -> set[str]:
        """Return the paths of its init segments."""
        return {f"{r.name}/{span.init}" for r in self.declared.values() for span in r.spans}

    def files(self, after: Fraction, until: Fraction | float = inf) -> Iterator[str]:
        """Yield the paths of the segments that end between two times."""
        for rendition in self.declared.values():
            for segment in rendition.following(after):
                if segment.times[1] > until:
                    break
                if segment.number not in rendition.gaps:
                    yield from rendition.files_of(segment.number, segment.start)


class Recording:
    """A segment is offered while it ends after `since`, and is there until `swept` passes it."""

    def __init__(self) -> None:
        self.sealed: list[Page] = []  # their numbers run up to that of the open one
        self.open = Page(1)
        self.swept = self.since = Fraction(-1)
        self.holds: list[Fraction] = []  # times from which exports are reading
        self.unstored: list[Page] = []

    @property
    def pages(self) -> list[Page]:
        """All, oldest first."""
        return [*self.sealed, self.open]

    @property
    def is_empty(self) -> bool:
        """Whether it has nothing to store."""
        return not (self.sealed or self.open.declared or self.open.mpd_periods)

    def wants(self, segment: Segment) -> bool:
        """Say whether a segment that leaves the window is to be kept."""
        return segment.times[1] > min([self.since, *self.holds])

    def inits(self) -> set[str]:
        """Return the paths of the init segments that it needs."""
        return set().union(*(page.inits() for page in self.pages))

    def files(self) -> set[str]:
        """Return the paths of all that it has in the sink."""
        media = {name for page in self.pages for name in page.files(self.swept)}
        return media | self.inits() | {page_name(page.number) for page in self.sealed}

    def latest(self, name: str) -> Rendition | None:
        """Return the newest that it has of a rendition."""
        return next((p.declared[name] for p in reversed(self.pages) if name in p.declared), None)

    def _keep(self, rendition: Rendition, segment: Segment) -> None:
        """Take the oldest segment of a rendition."""
        page, (start, end) = self.open, segment.times
        if rendition.name not in page.declared:
            page.declared[rendition.name] = rendition._blank()
        page.declared[rendition.name]._adopt(rendition, segment)
        page.start, page.end = min(page.start, float(start)), max(page.end, float(end))

    def _note(self, periods: Iterable[MpdPeriod], events: Iterable[Event]) -> None:
        """Take the Periods that the window has reached, and the splices that have left it."""
        page = self.open
        page.mpd_periods = list({p.id: p for p in (*page.mpd_periods, *periods)}.values())
        page.events += events
        if page.end - page.start >= PAGE_SECONDS:
            self.sealed.append(page)
            self.unstored.append(page)
            self._turn(page.number + 1)

    def _turn(self, number: int) -> None:
        """Open an empty page. Segments that are still in the window may be of old Periods."""
        periods, end = self.open.mpd_periods, self.open.end
        begun = sum(period.start <= end for period in periods)
        self.open = Page(number, (), periods[max(begun - 1, 0) :])

    def _sweep(self, until: Fraction) -> tuple[list[str], list[Page]]:
        """Give up what ends by a time. Return the segments' files, and the pages that are over."""
        swept = float(self.swept)
        left = [page for page in self.pages if page.end >= swept]
        oldest = max(swept, min((page.start for page in left), default=inf))
        until = min([until, *self.holds])
        until = max(
            self.swept, Fraction(int(oldest) + _SWEEP) if oldest + _SWEEP < until else until
        )
        reached = float(until)
        names = [n for page in left if page.start <= reached for n in page.files(self.swept, until)]
        self.swept, over = until, []
        while self.sealed and self.sealed[0].end < reached:
            over.append(self.sealed.pop(0))
        if -inf < self.open.end < reached:
            over.append(self.open)
            self._turn(self.open.number)
        return names, over
