"""Where a channel's discontinuities and Periods begin. See `model`."""

from bisect import bisect_right
from fractions import Fraction
from typing import Final

from packager.presentation.contents import (
    STREAM_ORDER,
    Contents,
)
from packager.presentation.periods import (
    SAME_MOMENT,
    MpdPeriod,
    Period,
    belongs,
    can_break,
    has_begun,
    live_period,
    video_cut,
)
from packager.presentation.rendition import Rendition, Segment

#: In segments: how far a link of the stated bandwidth may fall behind. Players buffer at least one.
_MOST_BACKLOG: Final = 0.75


class LivePeriods(Contents):
    """Decides as each segment comes, and never moves what players have been told."""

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
        if stated and rendition.kind in STREAM_ORDER and not rendition.labels.bitrate:
            rendition.backlog = max(0, rendition.backlog + seconds * (last / stated - 1))
            if rendition.backlog > _MOST_BACKLOG * self.timing.segment and rendition.peak > stated:
                self._begin_period_soon(rendition.last.times[0])

    def begin_period(self, time: Fraction) -> None:
        """Have the MPD begin a Period, unless it does at about that time. HLS shows nothing."""
        index = bisect_right(self.mpd_periods, time + SAME_MOMENT, key=lambda period: period.start)
        if not self.mpd_periods or (
            index and self.mpd_periods[index - 1].start < time - SAME_MOMENT
        ):
            self.mpd_periods.insert(index, MpdPeriod(self.next_period, time, {}))
            self.next_period += 1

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
        return rendition.kind not in STREAM_ORDER or any(r.kind == rendition.kind for r in others)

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
            if rendition.kind in STREAM_ORDER:
                self._told_end = max(self._told_end, rendition.end)
            if rendition.kind == self.renditions[0].kind:
                start = rendition.next_time if rendition.expected else rendition.last.times[0]
                self._told_start = max(self._told_start, start)
