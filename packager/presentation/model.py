"""The one owner of what has been published.

A title is a presentation that is built and then ended. A channel has a `timing`: it is published
while it grows, and evicts what leaves its window. Either changes only through the methods here,
and after each of them:

1. In a rendition, segment numbers rise, and within an init span no segment starts before the
   last has ended.
2. Periods rise in id and in start. A rendition's segments never go back to an earlier Period, and
   in a title a new init span begins a later one. A title has its Periods once it has ended.
3. In a channel, a published segment never changes. It keeps its number, times, init segment, key,
   Period and media sequence number until it is evicted, and the oldest go first.
4. A channel's start time and target durations are set once. Its publish time only rises.
5. Eviction leaves a rendition that is still fed at least three target durations (RFC 8216bis
   6.2.2).
6. Each file that a channel stops listing is in `pending_deletes` until it is reported gone. None
   that it lists is ever due.
7. An event that has its cut never changes. In a channel, no segment has begun there before.
8. A channel's `periods` are its discontinuities, and none begins in what has been published. Its
   MPD has `mpd_periods`: one for each of those, and one wherever an init segment, a bandwidth or
   the set of renditions changes without one. Each lasts until the next.
9. What a channel retains goes from its window to its `recording`, and is not listed for deletion
   until that gives it up.
"""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from itertools import islice
from math import ceil
from typing import Final

from packager.cmaf.header import Labels, Protection
from packager.errors import UsageError
from packager.media import Kind
from packager.presentation.bitrates import measure, target_duration
from packager.presentation.events import Event, period_starts, reach, still_needed
from packager.presentation.format import Format
from packager.presentation.names import DEFAULT_NAME, PLAYLIST_NAME, Naming, page_name
from packager.presentation.navigation import Chapters, Thumbnails
from packager.presentation.parts import gap_parts, part_target, parts_fit
from packager.presentation.periods import (
    SAME_MOMENT,
    MpdPeriod,
    Period,
    belongs,
    can_break,
    has_begun,
    lacks_a_kind,
    live_period,
    title_marks,
    title_periods,
    video_cut,
)
from packager.presentation.recording import Page, Recording
from packager.presentation.rendition import InitSpan, Part, Rendition, Segment
from packager.presentation.timing import LiveTiming

_ORDER: Final = {"video": 0, "audio": 1}
#: Seconds by which a first segment may pass the target duration, and later ones like it still fit.
_OVERHANG: Final = Fraction(1, 10)
#: In segments: how far a link of the stated bandwidth may fall behind. Players buffer at least one.
_MOST_BACKLOG: Final = 0.75
#: In target durations: how far from the end parts are listed, and how long they then stay.
_PARTS_FOR: Final = 3
#: Files that may wait to be deleted. If deleting fails for so long, the oldest are given up.
_MOST_PENDING: Final = 20_000
#: When a part is to be deleted, while its playlist still lists it.
_LISTED: Final = 1 << 52


class Presentation:
    """Periods, renditions, keys and events. Times are seconds of media, unless they are ticks."""

    def __init__(self, timing: LiveTiming | None = None, naming: Naming | None = None) -> None:
        self.timing = timing
        self.naming = naming or Naming()
        self.order: list[str] = []  # the tracks' names, as their inputs came
        self.ended = False
        self.target = 0  # EXT-X-TARGETDURATION; 0 until the first manifests
        self.periods: list[Period] = []
        self.declared: dict[str, Rendition] = {}  # in the order in which they came
        self.renditions: list[Rendition] = []  # those with a segment: video, audio, then the rest
        self.events: list[Event] = []
        self.schemes: list[str] = []  # of the emsg boxes written so far
        self.chapters: Chapters = ()
        self.thumbnails: Thumbnails | None = None
        # The rest is of a channel.
        self.start_time: Fraction | None = None  # availabilityStartTime, in seconds since 1970
        self.mpd_periods: list[MpdPeriod] = []
        self.next_period = 0  # the id for the next of those
        self.part_target = Fraction(0)  # the longest of any rendition
        self.published = 0  # the last publishTime, in milliseconds
        self.published_early = 0  # milliseconds by which that is ahead of a time that was put back
        self.pending_deletes: dict[str, int] = {}  # each at a millisecond of media time
        self.recording = Recording()
        self.is_range = False  # of a channel, for start-over, catch-up or an export
        self.has_grown = False  # players may have had that range while it was live
        self._fed: Collection[str] | None = None
        self._fed_stems: tuple[str, ...] = ()
        self._unlisted_parts: list[str] = []
        self._period_due = False  # one is to begin with the next segment that can begin it
        # What manifests have told: where their newest segment starts, and where their media ends.
        self._told_start = self._told_end = Fraction(-1)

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
        name = rendition.name
        return self._fed is None or name in self._fed or name.startswith(self._fed_stems)

    @property
    def is_named(self) -> bool:
        """Whether any track has been given a name. If not, their numbers give their order."""
        return not all(map(DEFAULT_NAME.fullmatch, self.order))

    def is_side_loaded(self, rendition: Rendition) -> bool:
        """Say whether the MPD names its WebVTT file, which only a single Period can be timed by."""
        return rendition.labels.side_loaded and len(self.periods) == 1

    def due_deletes(self) -> list[str]:
        """Return the files that no player can need any more."""
        now = int(1000 * self.end)
        return [name for name, time in self.pending_deletes.items() if time <= now]

    # Building.

    def reserve(self, name: str) -> None:
        """Give a track its place among those of its kind, before it has any media."""
        if name not in self.order:
            self.order.append(name)

    def rename(self, naming: Naming) -> None:
        """Have other manifests, or other base URLs. Segments keep their names."""
        assert naming.segment_template == self.naming.segment_template
        self.naming = naming

    def declare(
        self, name: str, kind: Kind, labels: Labels, trick_of: str = "", revision: int = 1
    ) -> Rendition:
        """Add a rendition, or give one that is there new labels."""
        if name not in self.declared:
            counter = "Time" if self.timing is not None and self.timing.epoch else "Number"
            template = self.naming.segment_template or f"${counter}$.m4s"
            self.declared[name] = Rendition(name, kind, labels, trick_of, template, revision)
            if kept := self.recording.latest(name):  # its files must not be written over
                self.declared[name].next_number = kept.next_number
                self.declared[name].sequence = kept.sequence + kept.count
        self.declared[name].labels = labels
        return self.declared[name]

    def begin_span(self, rendition: Rendition, facts: Format, init: str, number: int = 0) -> None:
        """Put the next segments under another init segment, and maybe go on at a later number."""
        rendition.next_number = max(rendition.next_number, number)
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
            self._place(rendition, time, breaks or edge is not None, edge is not None)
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
            return
        if not sap:
            rendition.keyless.add(rendition.next_number - 1)
        self._review(rendition, rendition.last)
        if parts:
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
        else:
            self._show_periods(True)

    # A title.

    def set_index(self, span: InitSpan, index: tuple[int, int], inner: Mapping[int, int]) -> None:
        """Note that a span is one file, and where its indexes are."""
        span.index, span.inner_indexes = index, dict(inner)

    def add_webvtt(self, rendition: Rendition, size: int) -> None:
        """Note the next WebVTT file of a subtitle track."""
        rendition.webvtt_sizes.append(size)

    def set_navigation(self, chapters: Chapters, thumbnails: Thumbnails | None) -> None:
        """Give a title that has ended its chapters and its thumbnails."""
        self.chapters, self.thumbnails = chapters, thumbnails

    @property
    def scheme(self) -> str:
        """That of Common Encryption, or "" if no track is encrypted."""
        keys = (span.format.protection for each in self.renditions for span in each.spans)
        return next((key.scheme for key in keys if key), "")

    def adopt(self, other: "Presentation") -> None:
        """Take another title's renditions, in place of any of the same names."""
        self.order = self.order or [each.name for each in self.renditions if "-" not in each.name]
        self._drop([name for name in other.declared if name in self.declared], other.declared)
        self.declared |= other.declared
        for name in other.order:
            if name in other.declared:
                self.reserve(name)
        self._list_renditions()
        self._settle_title()

    def remove(self, names: Collection[str]) -> None:
        """Take renditions out of a title that has ended."""
        left = [r for r in self.renditions if r.name not in names and not r.trick_of]
        if names and not any(rendition.kind in _ORDER for rendition in left):
            raise UsageError("that would leave the title no audio and no video")
        if left[0].kind != self.renditions[0].kind:  # only those had emsg boxes
            self.schemes = []
        self._drop(names, ())
        self.order = [name for name in self.order if name in self.declared]
        self._list_renditions()
        self._settle_title()

    def _drop(self, names: Collection[str], coming: Collection[str]) -> None:
        """Each goes with its track of key frames. No other may be left without its base."""
        gone = {*names, *(r.name for r in self.renditions if r.trick_of in names)}
        for rendition in (each for each in self.renditions if each.name not in gone):
            facts = rendition.format
            for base in sorted(gone & {*facts.needs, *[facts.describes] * (not coming)}):
                raise UsageError(f"{rendition.name} refers to {base}, so remove it first")
        self.declared = {name: each for name, each in self.declared.items() if name not in gone}

    def extents(self) -> tuple[tuple[Fraction, Fraction], ...]:
        """Return the start and the end of each Period of a title that has ended."""
        media = [r for r in self.renditions if r.kind != "text"] or self.renditions
        starts = [period.start for period in self.periods]
        return tuple(zip(starts, [*starts[1:], max(r.end for r in media)], strict=True))

    def _settle_title(self) -> None:
        # Each Period has its own thumbnails, and so outlives the track that began it.
        fixed = [start for start, _ in self.thumbnails.periods[1:]] if self.thumbnails else []
        self.periods = title_periods(self.renditions, period_starts(self.events) + fixed)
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
            if rendition.webvtt_sizes and rendition.webvtt_in_hls:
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

    def add_part(self, rendition: Rendition, end: int, independent: bool) -> None:
        """List the next part, which ends at a tick.

        It has the pictures that begin in it. The time for which the last is held past PART-TARGET
        counts towards the next part, after gaps if that is whole parts long.
        """
        parts, scale = rendition.parts[rendition.sequence + rendition.count], rendition.timescale
        seconds = Fraction(end - rendition.next_start, scale) - sum([p.seconds for p in parts])
        if self.target and not rendition.part_target:
            follows = rendition.kind not in _ORDER and self.renditions[0].part_target
            rendition.part_target = follows or self.part_target
        limit = rendition.part_target or seconds
        parts.append(Part(rendition.next_part_name, min(seconds, limit), independent))
        parts += [Part("", limit, False)] * (seconds // limit - 1)
        if self.target and rendition.kind in _ORDER:
            self._told_end = max(self._told_end, Fraction(end, scale))

    def measure(self, rendition: Rendition, last: int, seconds: float, average: int) -> None:
        """Take the bit rates of the last segment and of all so far.

        A Period's bandwidth is the peak before it and a margin. Another Period begins when a link
        of that rate would no longer keep up (23009-1 5.3.5.2).
        """
        assert self.timing is not None
        if not rendition.peak or (last > rendition.peak and 3 * seconds > self.target):
            rendition.peak = last * 11 // 10 + 1
        if abs(average - rendition.average) > rendition.average // 10:
            rendition.average = min(average, rendition.peak)
        rendition.spans[-1].bandwidth = rendition.spans[-1].bandwidth or rendition.peak
        stated = self.mpd_periods[-1].bandwidths.get(rendition.name)
        if stated and rendition.kind in _ORDER and not rendition.labels.bitrate:
            rendition.backlog = max(0, rendition.backlog + seconds * (last / stated - 1))
            if rendition.backlog > _MOST_BACKLOG * self.timing.segment and rendition.peak > stated:
                self._begin_period_soon(rendition.last.times[0])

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
        self.part_target = Fraction(ceil(1000 * self.timing.part), 1000)
        for rendition in self.renditions if self.timing.part else ():
            own = part_target(self.timing.part, rendition.parts.values())
            rendition.part_target = (
                own if rendition.kind in _ORDER else self.renditions[0].part_target or own
            )
            self.part_target = max(self.part_target, rendition.part_target)
        for rendition in self.declared.values():
            self._drop_unfit_parts(rendition)

    def begin_period(self, time: Fraction) -> None:
        """Have the MPD begin a Period, unless it does at about that time. HLS shows nothing."""
        index = bisect_right(self.mpd_periods, time + SAME_MOMENT, key=lambda period: period.start)
        if not self.mpd_periods or (
            index and self.mpd_periods[index - 1].start < time - SAME_MOMENT
        ):
            self.mpd_periods.insert(index, MpdPeriod(self.next_period, time, {}))
            self.next_period += 1

    def fill_gaps(self, rendition: Rendition, until: Fraction, whole: bool = False) -> None:
        """List gaps for what other renditions have and this one lacks, up to a time.

        They take the others' cuts and discontinuities. If `whole`, they reach that very time.
        Otherwise a hole that the others share, but for a target duration, is left as it is.
        """
        others = [r for r in self.renditions if r is not rendition and r.kind in _ORDER]
        model = max(others, key=lambda r: (not r.in_gap, r.kind == "video", r.end), default=None)
        first, since = rendition.next_number, rendition.end
        if rendition.period == self.periods[-1].id and self._told_end > until + SAME_MOMENT:
            whole = whole or until - since > SAME_MOMENT  # it is too late for a discontinuity
        lacked = [
            (max(segment.times[0], since), min(segment.times[1], until), segment.period)
            for segment in (model.newest(since + SAME_MOMENT) if model else ())
            if segment.times[0] < until - SAME_MOMENT and segment.period >= rendition.period
        ]
        missed = sum((end - start for start, end, _ in lacked), Fraction(0))
        if model and model.open:  # the segment that it is still making
            missed += min(
                until - Fraction(model.next_start, model.timescale), Fraction(self.target)
            )
        if whole or missed > self.target > 0:
            for start, end, period in lacked:
                goes_on = period == rendition.period
                self._add_gaps(rendition, rendition.end if goes_on else start, end)
        if whole:
            self._add_gaps(rendition, rendition.end, until)
        listed = self.mpd_periods[-1].bandwidths.get(rendition.name)
        if first in rendition.gaps and listed and self._has_stand_in(rendition):
            self._begin_period_soon(since)

    def mark_gap(self, path: str) -> Rendition | None:
        """Give up a media file that no published manifest names. Return its rendition.

        HLS lists it as a gap, and a segment keeps the parts that were published. In the MPD a
        Period begins after it, and its own lacks the rendition if another can stand in.
        """
        name, _, file = path.partition("/")
        if (rendition := self.declared.get(name)) is None:
            return None
        for span in rendition.spans:
            if span.init == file:
                span.came_late = True
                return rendition
        for parts in rendition.parts.values():
            for index, part in enumerate(parts):
                if part.name == file:
                    parts[index] = part._replace(lost=True)
                    return rendition
        for segment in rendition.segments():
            if path in (files := rendition.files_of(segment.number, segment.start)):
                rendition.gaps.add(segment.number)
                self.delete_later(files, _PARTS_FOR * self.target)
                self._leave_out_of_mpd(rendition, segment)
                return rendition
        return None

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
        self.delete_later(self._unlisted_parts, _PARTS_FOR * self.target)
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
        self.mpd_periods = [period for period in self.mpd_periods if period.start < self.end]
        for index, period in enumerate(self.mpd_periods):
            if index and lacks_a_kind(period, self.renditions):  # players cannot enter it
                nothing = dict.fromkeys(self.declared, 0)
                self.mpd_periods[index] = period._replace(bandwidths=nothing)
        self._show_periods(True)
        self._note_told()
        if self.target and not self.part_target:
            self.part_target = self.timing.part
        self.delete_later([n for n, time in self.pending_deletes.items() if time == _LISTED], 30)

    def _place(self, rendition: Rendition, time: Fraction, breaks: bool, spliced: bool) -> None:
        assert self.timing is not None
        if len(rendition.spans) == 1 and rendition.next_number == 1 and self.timing.epoch:
            rendition.sequence = int(time / self.timing.segment + Fraction(1, 2))
        span, name = rendition.spans[-1], rendition.name
        breaks = breaks and bool(rendition.periods)
        period = live_period(self.periods, rendition.period, time, breaks)
        unbroken = bool(rendition.count) and time - rendition.end <= SAME_MOMENT
        if not self.periods:
            self._add_discontinuity(period)
        elif period.id <= self.periods[-1].id:
            if unbroken and period.start > time + SAME_MOMENT:
                period = Period(rendition.period, time)  # the others broke off later
        elif self._is_too_late(rendition, time, unbroken and not spliced):
            period = self.periods[-1]
        else:  # pictures cannot be trimmed, as audio can
            cut = self._cut_near(period.start) if rendition.kind != "video" else period.start
            self._add_discontinuity(
                period._replace(start=cut) if cut > self.periods[-1].start else period
            )
        if period.id != rendition.period:
            rendition.periods.append((rendition.next_number, period.id))
        newest = self.mpd_periods[-1]
        after_gap = rendition.next_number - 1 in rendition.gaps
        # A Period has one init segment and one unbroken timeline for each rendition.
        is_in = rendition.count and rendition.end > newest.start + SAME_MOMENT
        if (breaks and is_in and not (after_gap and span.count)) or (
            after_gap and not self._has_stand_in(rendition)
        ):
            self.begin_period(self._cut_near(time))
        elif (after_gap and newest.bandwidths.get(name)) or self._period_due:
            if rendition.kind == self.renditions[0].kind:
                self._begin_period_soon(time)
            else:
                self._period_due = True

    def _is_too_late(self, rendition: Rendition, time: Fraction, by_itself: bool) -> bool:
        """Say whether a discontinuity would give matching content two numbers (8216bis 6.2.4)."""
        if self._told_end > time + SAME_MOMENT:
            return True
        assert self.timing is not None
        others = [r for r in self.declared.values() if r is not rendition and self.is_fed(r)]
        grid = self.timing.segment if rendition.kind == "video" else None
        return by_itself and not all(can_break(other, time, grid) for other in others)

    def _add_discontinuity(self, period: Period) -> None:
        """Begin it in all renditions, some of which may have unpublished segments after it."""
        self.periods.append(period)
        self.begin_period(period.start)
        for other in self.declared.values():
            since = period.start - SAME_MOMENT
            segments = other.newest(period.start + SAME_MOMENT)
            later = [segment.number for segment in segments if segment.times[0] >= since]
            later += [other.next_number] * (other.open and other.next_time >= since)
            if later and other.periods:
                while other.periods and other.periods[-1][0] >= later[0]:
                    other.periods.pop()
                other.periods.append((later[0], period.id))

    def _review(self, rendition: Rendition, segment: Segment) -> None:
        """Look at a channel's segment, now that its end is known."""
        (start, end), marks = segment.times, rendition.periods
        begins = len(marks) > 1 and marks[-1][0] == segment.number and segment.span.count > 1
        own = next((each for each in self.periods if each.id == segment.period), self.periods[-1])
        tiny = begins and rendition.kind == "audio" and end <= own.start + SAME_MOMENT
        if tiny and next(rendition.segments(rendition.count - 2)).times[1] == start:
            marks.pop()  # the last frame or two before a discontinuity
        stated = self.mpd_periods[-1].bandwidths
        if (
            stated
            and not stated.get(rendition.name)
            and end > self.mpd_periods[-1].start + SAME_MOMENT
        ):
            self._begin_period_soon(start)
        leads = rendition.kind == self.renditions[0].kind
        if (
            self._period_due
            and leads
            and self._told_end <= end + SAME_MOMENT
            and not rendition.parts
        ):
            self._period_due = False  # audio may be published before the video's next segment
            self.begin_period(end)

    def _begin_period_soon(self, time: Fraction) -> None:
        """Begin one at a video's cut, or at the next if players have been told of that segment."""
        cut = (
            video_cut(self.declared.values(), time) if self.renditions[0].kind == "video" else time
        )
        assert self.timing is not None
        ahead = self._told_end > time + SAME_MOMENT and not self.timing.part
        self._period_due = cut is None or ahead or time <= self._told_start + SAME_MOMENT
        if cut is not None and not self._period_due:
            self.begin_period(cut)

    def _cut_near(self, time: Fraction) -> Fraction:
        cut = video_cut(self.declared.values(), time)
        return time if cut is None else cut

    def _has_stand_in(self, rendition: Rendition) -> bool:
        """Players cannot enter a Period that has no video, or no audio, where the last had."""
        others = (r for r in self.renditions if r is not rendition and self.is_fed(r))
        return rendition.kind not in _ORDER or any(r.kind == rendition.kind for r in others)

    def _add_gaps(self, rendition: Rendition, start: Fraction, end: Fraction) -> None:
        assert self.timing is not None
        span, scale = rendition.spans[-1], rendition.timescale
        time, last = round(start * scale), round(end * scale)
        longest = max(Fraction(self.target), self.timing.segment) + Fraction(1, 2)
        if time < last and span.number + span.count != rendition.next_number:
            self.begin_span(rendition, span.format, span.init)  # a restart has passed a number over
        while time < last:
            at = Fraction(time, scale)
            period = live_period(self.periods, rendition.period, at, False)
            if period.id != rendition.period:
                rendition.periods.append((rendition.next_number, period.id))
            later = (
                p.start for p in self.periods if at + SAME_MOMENT < p.start < end - SAME_MOMENT
            )
            until = round(next(later, end) * scale)
            if until - time >= longest * scale:
                until = time + round(self.timing.segment * scale)
            if rendition.part_target:
                parts = gap_parts(Fraction(until - time, scale), rendition.part_target)
                rendition.parts[rendition.sequence + rendition.count] = parts
            rendition.gaps.add(rendition.next_number)
            rendition._add(time, until, span.sap)
            self._unlist_old_parts(rendition)
            time = until

    def _leave_out_of_mpd(self, rendition: Rendition, segment: Segment) -> None:
        (start, end), periods = segment.times, self.mpd_periods
        for index, period in enumerate(periods):
            if abs(period.start - start) <= SAME_MOMENT:
                needed = any(abs(other.start - start) <= SAME_MOMENT for other in self.periods)
                if segment.number - 1 in rendition.gaps and index and not needed:
                    del periods[index]  # it was to begin after this gap, which has now grown
                else:
                    periods[index] = period._replace(bandwidths={})
                break
        if segment.number - 1 not in rendition.gaps and self._has_stand_in(rendition):
            self.begin_period(self._cut_near(start))
        self.begin_period(self._cut_near(end))

    def _show_periods(self, at_once: bool) -> None:
        """Settle each new Period of the MPD once all its renditions have begun it."""
        assert self.timing is not None
        patience = self.target + self.timing.segment
        for index, period in enumerate(self.mpd_periods):
            if period.bandwidths:
                continue
            listed = [r for r in self.renditions if belongs(r, period.start, self.is_fed(r))]
            begun = all(has_begun(rendition, period.start) for rendition in listed)
            if not (begun or at_once or not index or self.end > period.start + patience):
                return
            bandwidths = dict.fromkeys(self.declared, 0) | {r.name: r.peak or 1 for r in listed}
            self.mpd_periods[index] = period._replace(bandwidths=bandwidths)
            for rendition in self.renditions:
                rendition.backlog = 0.0

    def _note_told(self) -> None:
        for rendition in self.renditions:
            if rendition.kind in _ORDER:
                self._told_end = max(self._told_end, rendition.end)
            if rendition.kind == self.renditions[0].kind:
                start = rendition.next_time if rendition.expected else rendition.last.times[0]
                self._told_start = max(self._told_start, start)

    def _drop_unfit_parts(self, rendition: Rendition) -> None:
        """The first were cut before the target was set. Those of whole segments may be left out."""
        limit, parts = rendition.part_target, rendition.parts
        whole = [number for number in parts if number < rendition.sequence + rendition.count]
        if not all(parts_fit(parts[number], limit) for number in whole):
            for number in whole:
                self._unlisted_parts += _paths(rendition, parts.pop(number))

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
            self._unlisted_parts += _paths(rendition, rendition.parts.pop(rendition.sequence, ()))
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
        if recording.is_empty or 2 * len(self.pending_deletes) > _MOST_PENDING:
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

    def _list_renditions(self) -> None:
        listed = (rendition for rendition in self.declared.values() if rendition.count)
        places = {name: place for place, name in enumerate(self.order * self.is_named)}
        self.renditions = sorted(
            listed,
            key=lambda r: (
                _ORDER.get(r.kind, 2),
                places.get(r.name, len(places)),
                len(r.name),
                r.name,
            ),
        )


def _paths(rendition: Rendition, parts: Iterable[Part]) -> list[str]:
    return [f"{rendition.name}/{part.name}" for part in parts if part.name]
