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

from collections.abc import Iterable
from fractions import Fraction
from math import ceil
from typing import Final

from packager.cmaf.header import Protection
from packager.presentation.contents import LISTED, PARTS_FOR, STREAM_ORDER, paths
from packager.presentation.events import period_starts, reach
from packager.presentation.live_window import LiveWindow
from packager.presentation.parts import gap_parts, part_target, parts_fit
from packager.presentation.periods import (
    SAME_MOMENT,
    live_period,
)
from packager.presentation.rendition import Part, Rendition
from packager.presentation.title_model import TitleModel

#: Seconds by which a first segment may pass the target duration, and later ones like it still fit.
_OVERHANG: Final = Fraction(1, 10)


class Presentation(TitleModel, LiveWindow):
    """Lists segments, parts and gaps. Its bases hold the rest of its methods, each for one job."""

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
            self.pending_deletes |= dict.fromkeys(paths(rendition, parts), LISTED)
            self._unlist_old_parts(rendition)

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
            follows = rendition.kind not in STREAM_ORDER and self.renditions[0].part_target
            rendition.part_target = follows or self.part_target
        limit = rendition.part_target or seconds
        parts.append(Part(rendition.next_part_name, min(seconds, limit), independent))
        parts += [Part("", limit, False)] * (seconds // limit - 1)
        if self.target and rendition.kind in STREAM_ORDER:
            self._told_end = max(self._told_end, Fraction(end, scale))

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
                own if rendition.kind in STREAM_ORDER else self.renditions[0].part_target or own
            )
            self.part_target = max(self.part_target, rendition.part_target)
        for rendition in self.declared.values():
            self._drop_unfit_parts(rendition)

    def fill_gaps(self, rendition: Rendition, until: Fraction, whole: bool = False) -> None:
        """List gaps for what other renditions have and this one lacks, up to a time.

        They take the others' cuts and discontinuities. If `whole`, they reach that very time.
        Otherwise a hole that the others share, but for a target duration, is left as it is.
        """
        others = [r for r in self.renditions if r is not rendition and r.kind in STREAM_ORDER]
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
                self.delete_later(files, PARTS_FOR * self.target)
                self._leave_out_of_mpd(rendition, segment)
                return rendition
        return None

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

    def _drop_unfit_parts(self, rendition: Rendition) -> None:
        """The first were cut before the target was set. Those of whole segments may be left out."""
        limit, parts = rendition.part_target, rendition.parts
        whole = [number for number in parts if number < rendition.sequence + rendition.count]
        if not all(parts_fit(parts[number], limit) for number in whole):
            for number in whole:
                self._unlisted_parts += paths(rendition, parts.pop(number))

    def _unlist_old_parts(self, rendition: Rendition) -> None:
        parts = rendition.parts
        lengths = {number: sum([part.seconds for part in own]) for number, own in parts.items()}
        later = Fraction(sum(lengths.values()))
        for number, seconds in lengths.items():
            later -= seconds
            if self.target and later >= PARTS_FOR * self.target:
                self._unlisted_parts += paths(rendition, parts.pop(number))
