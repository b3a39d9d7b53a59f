"""What leaves a channel's manifests, and when its files go. See `model`."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from itertools import islice
from math import ceil

from packager.presentation.contents import LISTED, MOST_PENDING, PARTS_FOR, paths
from packager.presentation.events import still_needed
from packager.presentation.live_periods import LivePeriods
from packager.presentation.names import PLAYLIST_NAME, page_name
from packager.presentation.periods import (
    SAME_MOMENT,
    lacks_a_kind,
)
from packager.presentation.recording import Page
from packager.presentation.rendition import Rendition


class LiveWindow(LivePeriods):
    """Evicts segments, into the recording if they are retained."""

    def feed_only(self, names: Collection[str], split: bool = False) -> None:
        """Name the tracks that go on. The others leave once the window has passed them."""
        self._fed = frozenset(names)
        self._fed_stems = tuple(f"{name}-" for name in names if split)

    def advance(self, now: float) -> list[Rendition]:
        """Move the window on, for manifests that are published now. Return those that it cuts."""
        assert self.timing is not None
        self.published = max(round(1000 * now), self.published + 1)
        early = self.published - round(1000 * now)
        self.published_early = early if early > 1000 else 0
        self._show_periods(False)
        self._note_told()
        cut = []
        if depth := self.timing.depth(self.target):
            grace = self.timing.grace or max(ceil(depth), 3 * self.target) + self.target
            horizon = self.end - depth
            for period in reversed([p for p in self.mpd_periods if p.start <= horizon]):
                if not period.bandwidths or any(period.bandwidths.values()):
                    break
                horizon = period.start - SAME_MOMENT  # the Period before stands in for an empty one
            recording, events = self.recording, self.events
            recording.since = max(recording.swept, self.end - self.timing.retained(self.target))
            cut = [r for r in list(self.declared.values()) if self._evict(r, horizon, grace)]
            reached = [p for p in self.mpd_periods if p.start <= horizon]
            self._forget_the_past(horizon)
            if self.timing.retain > depth or recording.holds or recording.open.declared:
                recording._note(reached, [e for e in events if e not in self.events])
            elif recording.open.mpd_periods:
                recording.open = Page(recording.open.number)
            self._sweep(grace)
        self.delete_later(self._unlisted_parts, PARTS_FOR * self.target)
        self._unlisted_parts = []
        return cut

    def take_sealed(self) -> list[Page]:
        """Return the recording's pages that have to be stored before the next state."""
        pages, self.recording.unstored = self.recording.unstored, []
        return pages

    def restore_pages(self, pages: Iterable[Page]) -> None:
        """Take the sealed pages that a stored state refers to."""
        self.recording.sealed = sorted(pages, key=lambda page: page.number)

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Delete nothing that is retained now, until the block ends."""
        self.recording.holds.append(since := self.recording.since)
        try:
            yield
        finally:
            self.recording.holds.remove(since)

    def truncate(self, rendition: Rendition, number: int) -> None:
        """Give up the segments from a number on, which a power cut has spoilt.

        This alone breaks with invariant 3. It is for before `resume`, when no player is left.
        """
        self.pending_deletes |= dict.fromkeys(rendition._truncate(number), 0)
        self._list_renditions()

    def resume(self) -> None:
        """Go on from a stored state. What the last process had only begun is forgotten."""
        assert self.timing is not None
        low_latency = bool(self.timing.part or self.part_target)
        for rendition in self.declared.values():
            rendition._truncate(rendition.next_number)
            # Players may have been given the first chunks of the next segment, which are gone.
            rendition.next_number += low_latency
        used = max((rendition.period for rendition in self.declared.values()), default=-1)
        self.periods = [period for period in self.periods if period.id <= used]
        self.mpd_periods = [period for period in self.mpd_periods if period.start < self.end]
        for index, period in enumerate(self.mpd_periods):
            if index and lacks_a_kind(period, self.renditions):  # players cannot enter it
                nothing = dict.fromkeys(self.declared, 0)
                self.mpd_periods[index] = period._replace(bandwidths=nothing)
        self._show_periods(True)
        self._note_told()
        if self.target and not self.part_target:
            self.part_target = self.timing.part
        self.delete_later([n for n, time in self.pending_deletes.items() if time == LISTED], 30)

    def _evict(self, rendition: Rendition, horizon: Fraction, grace: Fraction | int) -> bool:
        """Say whether a rendition that goes on has lost a segment."""
        name, spans, before = rendition.name, rendition.spans, rendition.count
        if not self.is_fed(rendition):
            if not rendition.count or self._period_end(rendition.end, rendition.end) <= horizon:
                names = [f"{name}/{PLAYLIST_NAME}", f"{name}/{spans[-1].init}"]
                names += [file for _ in range(before) for file in self._retire(rendition)]
                del self.declared[name]
                self._list_renditions()
                self.delete_later(self._unrecorded(names), grace)
            return False
        left = Fraction(sum([Fraction(span.ticks, span.format.timescale) for span in spans]))
        while rendition.count:
            oldest = next(span for span in spans if span.count)
            seconds = Fraction(oldest.runs[0].duration, oldest.format.timescale)
            left -= seconds
            if oldest.start + seconds > horizon or left < 3 * self.target:
                break
            if self._is_last_in_period(rendition, horizon):
                break
            self._unlisted_parts += paths(rendition, rendition.parts.pop(rendition.sequence, ()))
            self.delete_later(self._unrecorded(self._retire(rendition)), grace)
        return rendition.count < before

    def _retire(self, rendition: Rendition) -> list[str]:
        """Evict the oldest segment, into the recording if that wants it. Return what may go."""
        oldest, kept = next(rendition.segments()), []
        if self.recording.wants(oldest):
            self.recording._keep(rendition, oldest)
            kept = rendition.files_of(oldest.number, oldest.start)
        return [name for name in rendition._evict() if name not in kept]

    def _unrecorded(self, names: list[str]) -> list[str]:
        needed = self.recording.inits() if any("/init" in name for name in names) else set()
        return [name for name in names if name not in needed]

    def _sweep(self, grace: Fraction | int) -> None:
        """Have the files deleted that the recording no longer offers."""
        recording = self.recording
        if recording.is_empty or 2 * len(self.pending_deletes) > MOST_PENDING:
            return
        names, pages = recording._sweep(recording.since - grace)
        for page in pages:
            listed = {f"{r.name}/{s.init}" for r in self.declared.values() for s in r.spans}
            names += self._unrecorded(sorted(page.inits() - listed))
            names += [page_name(page.number)] * (page.number < recording.open.number)
        self.delete_later(names, 0)

    def _period_end(self, time: Fraction, default: Fraction) -> Fraction:
        """Return the end of the MPD's Period in which a segment ends at a time."""
        ends = (period.start for period in self.mpd_periods[1:])
        return next((end for end in ends if end >= time - SAME_MOMENT), default)

    def _is_last_in_period(self, rendition: Rendition, horizon: Fraction) -> bool:
        """Say whether a Period that is still in the window needs the oldest segment.

        It keeps its Representations for as long as it is listed.
        """
        oldest, *following = islice(rendition.segments(), 2)
        end = self._period_end(oldest.times[1], horizon)
        if end <= horizon or oldest.number in rendition.gaps:
            return False
        return all(s.number in rendition.gaps or s.times[0] >= end - SAME_MOMENT for s in following)

    def _forget_the_past(self, horizon: Fraction) -> None:
        """Drop the Periods that have left the window, and the events that no segment belongs to."""
        while len(self.mpd_periods) > 1 and self.mpd_periods[1].start <= horizon:
            del self.mpd_periods[0]
        oldest = min((rendition.start for rendition in self.renditions), default=None)
        if oldest is None:
            return
        while len(self.periods) > 1 and self.periods[1].start <= oldest + SAME_MOMENT:
            del self.periods[0]
        if self.events:
            self.events = still_needed(self.events, self.shown_from)
