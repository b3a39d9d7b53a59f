"""The one owner of what has been published.

A title is a presentation that is built and then ended. A channel has a `timing`: it is published
while it grows, and evicts what leaves its window. Either changes only through the methods here,
and after each of them:

1. In a rendition, segment numbers rise, and within an init span no segment starts before the
   last has ended.
2. Periods rise in id and in start. A rendition's segments never go back to an earlier Period, and
   a new init span begins a later one. A title has its Periods once it has ended.
3. In a channel, a segment never changes. It keeps its number, times, init segment, key, Period and
   media sequence number until it is evicted, and the oldest go first.
4. A channel's start time and target durations are set once. Its publish time only rises.
5. Eviction leaves a rendition that is still fed at least three target durations (RFC 8216bis
   6.2.2).
6. Each file that a channel stops listing is in `pending_deletes` until it is reported gone. None
   that it lists is ever due.
7. An event that has its cut never changes. In a channel, no segment has begun there before.
"""

from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction
from math import ceil
from typing import Final

from packager.cmaf.header import Labels, Protection
from packager.media import Kind
from packager.presentation.bitrates import measure, target_duration
from packager.presentation.events import Event, period_starts, reach, still_needed
from packager.presentation.format import Format
from packager.presentation.names import PLAYLIST_NAME
from packager.presentation.periods import (
    SAME_MOMENT,
    Period,
    live_period,
    title_marks,
    title_periods,
)
from packager.presentation.rendition import InitSpan, Part, Rendition
from packager.presentation.timing import LiveTiming

_ORDER: Final = {"video": 0, "audio": 1}
#: Seconds by which a first segment may pass the target duration, and later ones like it still fit.
_OVERHANG: Final = Fraction(1, 10)
#: In target durations: how far from the end parts are listed, and how long they then stay.
_PARTS_FOR: Final = 3
#: Files that may wait to be deleted. If deleting fails for so long, the oldest are given up.
_MOST_PENDING: Final = 20_000
#: When a part is to be deleted, while its playlist still lists it.
_LISTED: Final = 1 << 52


class Presentation:
    """Periods, renditions, keys and events. Times are seconds of media, unless they are ticks."""

    def __init__(self, timing: LiveTiming | None = None) -> None:
        self.timing = timing
        self.ended = False
        self.target = 0  # EXT-X-TARGETDURATION; 0 until the first manifests
        self.periods: list[Period] = []
        self.declared: dict[str, Rendition] = {}  # in the order in which they came
        self.renditions: list[Rendition] = []  # those with a segment: video, audio, then the rest
        self.events: list[Event] = []
        self.schemes: list[str] = []  # of the emsg boxes written so far
        # The rest is of a channel.
        self.start_time: Fraction | None = None  # availabilityStartTime, in seconds since 1970
        self.part_target = Fraction(0)
        self.published = 0  # the last publishTime, in milliseconds
        self.published_early = 0  # milliseconds by which that is ahead of a time that was put back
        self.pending_deletes: dict[str, int] = {}  # each at a millisecond of media time
        self._fed: Collection[str] | None = None
        self._unlisted_parts: list[str] = []

    @property
    def end(self) -> Fraction:
        """Where the newest media ends."""
        return max((rendition.end for rendition in self.renditions), default=Fraction(0))

    @property
    def shown_from(self) -> Fraction:
        """The earliest cut that a segment which is still listed can have a tag for."""
        times = (r.evicted_reach or r.start - SAME_MOMENT for r in self.renditions)
        return min(times, default=Fraction(0))

    def can_mark(self, cut: Fraction) -> bool:
        """Say whether a splice can take effect at a time without changing what players have."""
        for rendition in self.declared.values() if self.timing else ():
            if (newest := rendition.newest_reach) is not None and cut < newest:
                return False
        return True

    def is_fed(self, rendition: Rendition) -> bool:
        """Say whether it goes on. After a restart, a channel may lack a track that it had."""
        return self._fed is None or rendition.name.partition("-")[0] in self._fed

    def due_deletes(self) -> list[str]:
        """Return the files that no player can need any more."""
        now = int(1000 * self.end)
        return [name for name, time in self.pending_deletes.items() if time <= now]

    # Building.

    def declare(self, name: str, kind: Kind, labels: Labels, trick_of: str = "") -> Rendition:
        """Add a rendition, or give one that is there new labels."""
        if name not in self.declared:
            by_time = self.timing is not None and self.timing.epoch
            self.declared[name] = Rendition(name, kind, labels, trick_of, by_time)
        self.declared[name].labels = labels
        return self.declared[name]

    def begin_span(self, rendition: Rendition, facts: Format, init: str) -> None:
        """Put the next segments under another init segment."""
        span = InitSpan(facts, init, rendition.next_number)
        span.bandwidth = rendition.peak
        rendition.spans.append(span)
        self.pending_deletes.pop(f"{rendition.name}/{init}", None)  # it may be back in use

    def revise(self, rendition: Rendition, facts: Format) -> None:
        """Take what has since been learnt of the newest span."""
        rendition.spans[-1].format = facts

    def note_frame_rate(self, rendition: Rendition, rate: Fraction | None) -> None:
        """Hear how fast some of its pictures come. A playlist gives three decimals."""
        if rate and rate > rendition.max_frame_rate + Fraction(1, 1000):
            rendition.burst_rate = rate

    def begin_segment(
        self, rendition: Rendition, start: int, key: Protection | None, breaks: bool = False
    ) -> bool:
        """Open the next segment, and say whether its key is new or an ad break gives it a Period.

        In a channel, one that `breaks` with the last goes into a later Period.
        """
        facts, edge = rendition.spans[-1].format, None
        time = Fraction(start, facts.timescale)
        if self.timing and self.events and (last := rendition.newest_reach) is not None:
            edges = (t for t in period_starts(self.events) if last <= t < reach(time, facts))
            edge = max(edges, default=None)
            time = edge if edge is not None and time - edge < SAME_MOMENT else time
        rendition.next_start, rendition.open = start, True
        if self.timing is not None:
            self._place(rendition, time, breaks or edge is not None)
            if self.timing.part:
                rendition.parts[rendition.sequence + rendition.count] = []
        return rendition._use_key(key) or edge is not None

    def end_segment(
        self, rendition: Rendition, end: int, sap: int, size: int = 0, key_size: int = 0
    ) -> None:
        """List the open segment. `key_size` is its bytes up to the end of its key frame."""
        parts = rendition.parts.get(rendition.sequence + rendition.count, ())
        rendition._add(rendition.next_start, end, sap)
        if rendition.count == 1:
            self._list_renditions()
        if self.timing is None:
            rendition.spans[-1].sizes.append(size)
            rendition.spans[-1].key_sizes.append(key_size)
        elif parts:
            self.pending_deletes |= dict.fromkeys(_paths(rendition, parts), _LISTED)
            self._unlist_old_parts(rendition)

    def add_event(self, event: Event) -> None:
        """List a splice."""
        self.events.append(event)

    def note_scheme(self, scheme: str) -> None:
        """Hear that segments get emsg boxes of a scheme."""
        if scheme not in self.schemes:
            self.schemes.append(scheme)

    def settle_event(self, event: Event, cut: Fraction) -> None:
        """Have a pending splice take effect. A break that ends by itself really ends there."""
        assert event.cut is None and self.can_mark(cut)
        time = event.time if event.data else max(cut, event.since or cut)
        self.events[self.events.index(event)] = event._replace(time=time, cut=cut)

    def withdraw_events(self, events: Collection[Event]) -> None:
        """Take back splices, if they are still pending."""
        self.events = [e for e in self.events if e.cut is not None or e not in events]

    def finish(self, leave_open: bool = False) -> None:
        """Take no more. A channel that is left open keeps its manifests live, for a restart."""
        self.ended = not leave_open
        for rendition in self.declared.values():
            rendition.parts.pop(rendition.sequence + rendition.count, None)
            rendition.open, rendition.expected = False, 0
        if self.timing is None:
            self._settle_title()
        elif self.ended:  # no player holds the closed MPD to what the live one said
            for rendition in self.renditions:
                for span in rendition.spans:
                    span.bandwidth = max(span.bandwidth, rendition.peak)

    # A title.

    def set_index(self, span: InitSpan, index: tuple[int, int], inner: Mapping[int, int]) -> None:
        """Note that a span is one file, and where its indexes are."""
        span.index, span.inner_indexes = index, dict(inner)

    def add_webvtt(self, rendition: Rendition, size: int) -> None:
        """Note the next WebVTT file of a subtitle track."""
        rendition.webvtt_sizes.append(size)

    def _settle_title(self) -> None:
        self.periods = title_periods(self.renditions, period_starts(self.events))
        lengths = {rendition: rendition.listed_seconds() for rendition in self.renditions}
        played = (r for r in self.renditions if r.kind != "text" and not r.trick_of)
        # Apple's rules want one target duration for all audio and video.
        self.target = target_duration(max((max(lengths[r]) for r in played), default=1))
        for rendition, seconds in lengths.items():
            rendition.periods.clear()
            rendition.periods += title_marks(rendition, self.periods)
            target = max(self.target, target_duration(max(seconds)))
            sizes = (size for span in rendition.spans for size in span.sizes)
            rates = measure(zip(sizes, seconds, strict=True), target)
            for span in rendition.spans:
                span.bandwidth = rates[0]
            if rendition.webvtt_sizes:
                seconds = [sum(seconds)] if rendition.indexed else seconds
                rates = measure(zip(rendition.webvtt_sizes, seconds, strict=True), target)
            rendition.peak, rendition.average = rates

    # A channel.

    def anchor(self, start_time: Fraction) -> None:
        """Say when media time 0 was, unless that is known."""
        if self.start_time is None:
            self.start_time = start_time

    def refer_to_clock(self, url: str) -> None:
        """Say where players get the time. With no URL, the MPD states it."""
        assert self.timing is not None
        self.timing = self.timing._replace(utc_url=url)

    def expect_segment(self, rendition: Rendition) -> None:
        """Let the MPD list the open segment, as lasting as long as the last."""
        assert self.timing is not None
        span = rendition.spans[-1]
        rendition.expected = round(self.timing.segment * span.format.timescale)
        if span.runs and 2 * span.runs[-1].duration > rendition.expected:
            rendition.expected = span.runs[-1].duration

    def add_part(self, rendition: Rendition, seconds: Fraction, independent: bool) -> None:
        """List the next part. One that holds a picture for too long is followed by gaps."""
        parts = rendition.parts[rendition.sequence + rendition.count]
        limit = self.part_target or seconds
        parts.append(Part(rendition.next_part_name, min(seconds, limit), independent))
        while seconds > limit:
            seconds -= limit
            parts.append(Part("", min(seconds, limit), False))

    def measure(self, rendition: Rendition, last: int, seconds: float, average: int) -> None:
        """Take the bit rates of the last segment and of all so far.

        An MPD's bandwidth must not change, so it is the first segment's and a margin.
        """
        if not rendition.peak or (last > rendition.peak and 3 * seconds > self.target):
            rendition.peak = last * 11 // 10 + 1
        if abs(average - rendition.average) > rendition.average // 10:
            rendition.average = min(average, rendition.peak)
        rendition.spans[-1].bandwidth = rendition.spans[-1].bandwidth or rendition.peak

    def fix_targets(self, least: Fraction, under_way: Iterable[Fraction]) -> None:
        """Settle the target durations, to fit all segments so far and those that are under way."""
        assert self.timing is not None and not self.target
        lengths = [
            Fraction(run.duration, span.format.timescale)
            for rendition in self.renditions
            for span in rendition.spans
            for run in span.runs
        ]
        self.target = max(ceil(least), ceil(max([*lengths, *under_way]) - _OVERHANG))
        if self.timing.part:
            listed = (parts for r in self.declared.values() for parts in r.parts.values())
            longest = max([self.timing.part, *(p.seconds for parts in listed for p in parts)])
            self.part_target = Fraction(ceil(1000 * longest), 1000)

    def feed_only(self, names: Collection[str]) -> None:
        """Name the tracks that go on. The others leave once the window has passed them."""
        self._fed = frozenset(names)

    def advance(self, now: float) -> list[Rendition]:
        """Move the window on, for manifests that are published now. Return those that it cuts."""
        assert self.timing is not None
        self.published = max(round(1000 * now), self.published + 1)
        early = self.published - round(1000 * now)
        self.published_early = early if early > 1000 else 0
        cut = []
        if depth := self.timing.depth(self.target):
            grace = self.timing.grace or max(ceil(depth), 3 * self.target) + self.target
            horizon = self.end - depth
            cut = [r for r in list(self.declared.values()) if self._evict(r, horizon, grace)]
            self._forget_the_past()
        self.delete_later(self._unlisted_parts, _PARTS_FOR * self.target)
        self._unlisted_parts = []
        return cut

    def delete_later(self, names: Iterable[str], seconds: Fraction | int) -> None:
        """Have files deleted when so much more media has come."""
        if names := list(names):
            self.pending_deletes |= dict.fromkeys(names, int(1000 * (self.end + seconds)))
            while len(self.pending_deletes) > _MOST_PENDING:
                del self.pending_deletes[next(iter(self.pending_deletes))]

    def deleted(self, names: Iterable[str]) -> None:
        """Hear that files are gone."""
        for name in names:
            self.pending_deletes.pop(name, None)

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
        if self.target and not self.part_target:
            self.part_target = self.timing.part
        self.delete_later([n for n, time in self.pending_deletes.items() if time == _LISTED], 30)

    def _place(self, rendition: Rendition, time: Fraction, breaks: bool) -> None:
        assert self.timing is not None
        if len(rendition.spans) == 1 and rendition.next_number == 1 and self.timing.epoch:
            rendition.sequence = int(time / self.timing.segment + Fraction(1, 2))
        joins = self.target and self.periods and not rendition.periods
        if joins and time > self.periods[-1].start + 1:  # a Period's tracks must not change
            rendition.periods.append((rendition.next_number, self.periods[-1].id))
        breaks = breaks and bool(rendition.periods)
        period = live_period(self.periods, rendition.period, time, breaks)
        if not self.periods or period.id > self.periods[-1].id:
            self.periods.append(period)
        if period.id != rendition.period:
            rendition.periods.append((rendition.next_number, period.id))

    def _unlist_old_parts(self, rendition: Rendition) -> None:
        parts = rendition.parts
        lengths = {number: sum([part.seconds for part in own]) for number, own in parts.items()}
        later = Fraction(sum(lengths.values()))
        for number, seconds in lengths.items():
            later -= seconds
            if self.target and later >= _PARTS_FOR * self.target:
                self._unlisted_parts += _paths(rendition, parts.pop(number))

    def _evict(self, rendition: Rendition, horizon: Fraction, grace: Fraction | int) -> bool:
        """Say whether a rendition that goes on has lost a segment."""
        name, spans, before = rendition.name, rendition.spans, rendition.count
        if not self.is_fed(rendition):
            if not rendition.count or rendition.end <= horizon:
                names = [f"{name}/{PLAYLIST_NAME}", f"{name}/{spans[-1].init}"]
                names += [file for _ in range(before) for file in rendition._evict()]
                del self.declared[name]
                self._list_renditions()
                self.delete_later(names, grace)
            return False
        left = Fraction(sum([Fraction(span.ticks, span.format.timescale) for span in spans]))
        while rendition.count:
            oldest = next(span for span in spans if span.count)
            seconds = Fraction(oldest.runs[0].duration, oldest.format.timescale)
            left -= seconds
            if oldest.start + seconds > horizon or left < 3 * self.target:
                break
            self._unlisted_parts += _paths(rendition, rendition.parts.pop(rendition.sequence, ()))
            self.delete_later(rendition._evict(), grace)
        return rendition.count < before

    def _forget_the_past(self) -> None:
        """Drop the Periods and events that no segment belongs to."""
        oldest = min((rendition.start for rendition in self.renditions), default=None)
        if oldest is None:
            return
        while len(self.periods) > 1 and self.periods[1].start <= oldest + SAME_MOMENT:
            del self.periods[0]
        if self.events:
            self.events = still_needed(self.events, self.shown_from)

    def _list_renditions(self) -> None:
        listed = (rendition for rendition in self.declared.values() if rendition.count)
        self.renditions = sorted(listed, key=lambda r: (_ORDER.get(r.kind, 2), len(r.name), r.name))


def _paths(rendition: Rendition, parts: Iterable[Part]) -> list[str]:
    return [f"{rendition.name}/{part.name}" for part in parts if part.name]
