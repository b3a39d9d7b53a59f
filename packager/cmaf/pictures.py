"""The timeline of a video track.

Pictures are shown in the order of their rank. Each takes the earliest timestamp that is waiting
or, where there are none, follows the one before. A sample lasts as long as it is shown, and decode
times are the running sum of that, so composition offsets may be negative and no edit is needed.
"""

from collections import deque
from fractions import Fraction
from heapq import heappop, heappush
from itertools import pairwise
from typing import Final

from packager import limits
from packager.cmaf.clock import Clock, TrackClock
from packager.cmaf.timeline import TickConverter, Timeline
from packager.diagnostics import Diagnostics
from packager.errors import InputError
from packager.media import FRAME, Description, Sample, Stamp

DEFAULT_RATE: Final = Fraction(25)
_MPEG_TIMESCALE: Final = 90000
_LONGEST_TICKS: Final = 1 << 31  # what a composition offset can span
#: No codec reorders more. Waiting this long costs nothing until a segment is about to end.
_MAX_REORDER: Final = 16
#: With this many bytes queued, the reorder depth that the stream declares is trusted.
_LOOKAHEAD_BYTES: Final = 16 * limits.MIB


def timescale_for(tick: Fraction) -> int:
    """Return a timescale in which a duration in seconds is exact, if there is a usable one."""
    base = tick.denominator
    if _MPEG_TIMESCALE % base == 0 or base > 10_000_000:
        return _MPEG_TIMESCALE
    return base * -(-10_000 // base)


class PictureTimeline(Timeline):
    """Ranks pictures for display and times them."""

    def __init__(
        self, clock: Clock, diagnostics: Diagnostics, frame_rate: Fraction | None, eager: bool
    ) -> None:
        super().__init__(clock, diagnostics)
        self._given_rate = frame_rate
        self._rate = DEFAULT_RATE
        self._eager = eager
        self._description: Description | None = None
        self._converter = TickConverter(Fraction(1))
        self._depth = 0  # of reordering, as declared or as seen
        self._timed = False  # the source has timestamps
        # In decode order.
        self._queue: deque[Sample] = deque()
        self._queued_bytes = 0
        self._queued_points = 0  # access points, apart from one at the head of the queue
        self._preroll: list[Sample] = []  # edited out, and needed only if a shown picture follows
        self._dts = 0
        self._excess_ticks = 0  # ticks that hidden samples took, to come off the next shown one
        self._gaps: deque[tuple[int, int]] = deque()  # the end and the length of each
        # In display order.
        self._ranks: list[tuple[int, int, Sample]] = []
        self._stamps: list[tuple[int, int]] = []
        self._count = 0
        self._epoch = 0  # rises when the stamps go back, so that old ones are used first
        self._last_order: int | None = None
        self._order_step = 0
        self._lost = 0
        self._shown_alone = False  # the last picture was given its length with no next one in sight
        self._source_time = 0  # of the next picture, if it has no stamp
        self._last_stamp: int | None = None
        self._started = False
        self._open: Sample | None = None  # shown, and lasts until the next is
        self._edited_out: list[Sample] = []
        self._end = 0  # where the last picture shown is expected to end
        self._interval = 0
        self._extra_ticks = 0  # ticks to add to the picture that is being shown

    def push(self, samples: list[Sample]) -> list[Sample]:
        out: list[Sample] = []
        for sample in samples:
            stamp = sample.stamp
            if self._preroll and sample.restart and 0 < sample.sap < 4:  # it needs none of them
                self._preroll = []
            if stamp is not None and stamp.discard and len(self._preroll) < limits.WAITING_PICTURES:
                self._preroll.append(sample)
                continue
            if self._preroll:
                for held in self._preroll:
                    self._add(held, out)
                self._preroll = []
            self._add(sample, out)
        return out

    def flush(self) -> list[Sample]:
        out: list[Sample] = []
        self._preroll = []
        self._force_output(out)
        self._lost = 0
        self._last_order = None
        return out

    def skip_to(self, time: int) -> None:
        self._dts = self._end = time

    def hasten(self) -> list[Sample]:
        """Show the pictures that leave no room for another before them in the order counts.

        The last gets its likely duration. The next keeps its time, and makes up for the error.
        """
        out: list[Sample] = []
        ranks = self._ranks
        while ranks and (last := self._last_order) is not None:
            if ranks[0][0] - last > max(self._order_step, 1):
                break
            self._show(heappop(ranks)[2])
        shown = self._open
        if shown is not None and not shown.duration and not self._edited_out:
            shown.duration = self._end - shown.pts
            self._open = shown.share(shown.description, [])
        self._release(out)
        return out

    def upcoming(self) -> Sample | None:
        return self._open if self._queue and self._queue[0] is self._open else None

    def _add(self, sample: Sample, out: list[Sample]) -> None:
        self._lost += sample.lost
        if sample.restart:
            self._drain()
        if sample.description is not self._description:
            self._describe(sample)
        if sample.sap and self._queue:
            self._queued_points += 1
        self._queue.append(sample)
        self._queued_bytes += sample.size
        if sample.hidden:
            sample.duration = 1
        else:
            self._rank(sample)
        if self._queue[0].duration:
            self._release(out)
        if self._queued_bytes > limits.WAITING_BYTES or len(self._queue) > limits.WAITING_PICTURES:
            self._force_output(out)

    def _force_output(self, out: list[Sample]) -> None:
        """Show all that is held. A later picture that belongs before them gets a warning."""
        while self._ranks:
            self._show(heappop(self._ranks)[2])
        if self._open is not None and self.track_clock is not None and not self.clock.edits:
            # Nothing bears its stated duration out, and a huge one would empty a channel's window.
            held = self._open.pts + max(self.track_clock.longest_gap, self._interval)
            heard = [int(t.reached * self.timescale) for t in self.clock.tracks if not t.is_video]
            self._end = min(self._end, max([held, *heard]))
        self._close(self._end + len(self._edited_out))
        self._release(out)

    def _describe(self, sample: Sample) -> None:
        description = self._description = sample.description
        self._depth = max(description.reorder, self._depth if not sample.restart else 0)
        declared = self._given_rate or description.frame_rate
        rate = declared or DEFAULT_RATE
        if self.track_clock is None:
            stamp = sample.stamp
            self._timed = stamp is not None
            tick = stamp.time_base if stamp is not None else 1 / (rate * FRAME)
            self.timescale = timescale_for(tick)
            self.track_clock = TrackClock(self.clock, self.timescale, True, self.diagnostics)
            self.track_clock.stamped = self._timed
            if not declared and not self._timed:
                self.diagnostics.warn(
                    f"the stream does not state its frame rate, so {DEFAULT_RATE} is assumed; "
                    "give the true one with --frame-rate"
                )
        elif rate == self._rate:
            return
        self._converter = TickConverter(self.timescale / (rate * FRAME))
        self._rate = rate

    def _rank(self, sample: Sample) -> None:
        if self._last_order is not None and sample.order < self._last_order:
            self._depth = min(self._depth + 1, _MAX_REORDER)
            self.diagnostics.warn(
                "pictures are reordered more deeply than the stream declares or memory allows, "
                "so some are shown out of order"
            )
        self._count += 1
        heappush(self._ranks, (sample.order, self._count, sample))
        stamp = sample.stamp
        if stamp is not None and not self._is_edited_out(stamp):
            time = self.ticks(stamp, stamp.pts)
            if self._last_stamp is not None and time < self._last_stamp - self.timescale // 4:
                self._epoch += 1
                self._last_stamp = None
            heappush(self._stamps, (self._epoch, time))
        if sample.sap == 1 and sample.restart:
            depth = 0  # nothing after it is shown before it
        elif self._eager or self._queued_points or self._must_not_wait():
            depth = self._depth
        else:
            depth = max(_MAX_REORDER, self._depth)
        while len(self._ranks) > depth:
            self._show(heappop(self._ranks)[2])

    def _must_not_wait(self) -> bool:
        """Say whether waiting keeps a segment from ending, or takes much memory."""
        head = self._queue[0]
        if head.sap and self._started and head is not self._open:
            return True
        return self._queued_bytes > _LOOKAHEAD_BYTES

    def _is_edited_out(self, stamp: Stamp) -> bool:
        """Only an edit at the start can be kept. Pictures cut later are shown for one tick."""
        return stamp.discard and stamp.pts >= 0

    def _drain(self) -> None:
        while self._ranks:
            sample = heappop(self._ranks)[2]
            self._show(sample, not self._ranks)
        self._last_order = None

    def _show(self, sample: Sample, ends_run: bool = False) -> None:
        stamp = sample.stamp
        if stamp is not None and self._is_edited_out(stamp):
            self._edited_out.append(sample)
            return
        length = self._converter.advance(sample.length)
        source = self._source_time
        if stamp is not None:
            source, length = self._take_stamp(stamp, length)
        elif self._timed:
            length = self._interval or length
        elif self._lost:
            source += self._converter.advance(FRAME * self._lost_before(sample))
            length += self._converter.advance(FRAME * self._lost_after(sample, ends_run))
        self._shown_alone = not self._ranks
        if self._last_order is not None:
            step = sample.order - self._last_order
            if step > 0 and (step < self._order_step or not self._order_step):
                self._order_step = step
        self._last_order = sample.order
        self._source_time = source + length
        time = self._place(sample, source)
        sample.pts = time
        if self._extra_ticks:
            length, self._extra_ticks = length + self._extra_ticks, 0
        self._end = time + max(length, 1)
        if self._timed:
            self._open = sample
        else:
            sample.duration = max(length, 1)

    def _take_stamp(self, stamp: Stamp, nominal: int) -> tuple[int, int]:
        """Return the time of the next picture shown, and its likely duration."""
        self._timed = True
        epoch, time = heappop(self._stamps)
        if time != self.ticks(stamp, stamp.pts) and not stamp.in_decode_order:
            self.diagnostics.warn(
                "the timestamps contradict the order of the pictures, so they are put in that order"
            )
        if epoch == self._epoch:
            self._last_stamp = time
        excess = self._source_time - time
        if self._open and self.timescale // 4 < excess < self._end - self._open.pts:
            self._end -= excess  # the last picture's duration was overstated, which is no jump
        if stamp.duration > 0 and (length := self.ticks(stamp, stamp.duration)) < _LONGEST_TICKS:
            return time, length
        return time, self._interval or nominal

    def _lost_before(self, sample: Sample) -> int:
        """Return how many missing pictures come before this one, and are not yet accounted for."""
        if not self._shown_alone or self._last_order is None or sample.sap:
            return 0
        return self._lost_between(self._last_order, sample.order)

    def _lost_after(self, sample: Sample, ends_run: bool) -> int:
        """Return how many of the missing pictures would have been shown right after this one."""
        if self._ranks:
            return self._lost_between(sample.order, self._ranks[0][0])
        count = self._lost if ends_run or not self._depth else 0
        self._lost -= count
        return count

    def _lost_between(self, earlier: int, later: int) -> int:
        """Assign missing pictures to a hole in the order counts, as wide as their usual step."""
        orders = sorted({earlier, later, *[order for order, _, _ in self._ranks]})
        steps = [high - low for low, high in pairwise(orders)]
        step = min([*steps, self._order_step] if self._order_step else steps, default=1)
        count = max(0, min(self._lost, (later - earlier) // step - 1))
        self._lost -= count
        return count

    def _place(self, sample: Sample, source: int) -> int:
        """Return a picture's presentation time, and end the picture before it there."""
        track_clock = self.track_clock
        assert track_clock is not None
        if not self._started:
            self._started = True
            self._dts = self._end = track_clock.start(source)
            self.start = Fraction(self._dts, self.timescale)
            self.shift = max(0, -self._dts) if self.clock.edits else 0
            time = self._end + len(self._edited_out)
        else:
            if sample.sap:
                self.clock.review(track_clock, self._end)
            time = track_clock.place(source, self._end)
        previous = self._open
        if previous is None and time == self._end:
            return time
        if time - self._end > track_clock.longest_gap:
            self._close(self._end + len(self._edited_out))
            self._gaps.append((time, time - self._end))
            track_clock.resumed = Fraction(time, self.timescale)
            return time
        if previous is None:
            # The last picture is final, so this one starts on time and makes up the difference.
            self._close(self._end + len(self._edited_out))
            return self._absorb(time)
        time = max(time, previous.pts + 1 + len(self._edited_out))
        if time - previous.pts < 4 * self._interval or not self._interval:
            self._interval = time - previous.pts if time - previous.pts > 1 else self._interval
        self._close(time)
        return time

    def _absorb(self, time: int) -> int:
        """Have the next decode time follow a picture that does not start where the last ended."""
        if not self.clock.edits:  # a live segment is final, so its times must be contiguous
            self._extra_ticks = time - self._end
            return self._end
        self._excess_ticks += self._end - time
        return time

    def _close(self, time: int) -> None:
        """End the open picture, and any edited-out ones after it, at a time."""
        begin = time - len(self._edited_out)
        if self._open is not None:
            if self._open.duration:  # it has been hastened
                self._excess_ticks += self._open.pts + self._open.duration - begin
            self._open.duration = begin - self._open.pts
            self._open = None
        if self._edited_out:
            for index, sample in enumerate(self._edited_out):
                sample.pts, sample.duration = begin + index, 1
            self._edited_out = []
        self._end = time

    def _release(self, out: list[Sample]) -> None:
        queue = self._queue
        if not self._started:
            if len(queue) > limits.WAITING_PICTURES or self._queued_bytes > limits.WAITING_BYTES:
                raise InputError("the stream begins with too many pictures that are never shown")
            return
        while queue and queue[0].duration:
            sample = queue.popleft()
            self._queued_bytes -= sample.size
            if self._queued_points and queue[0].sap:
                self._queued_points -= 1
            if sample.hidden:
                self._excess_ticks += 1
            elif self._excess_ticks:
                removed = min(self._excess_ticks, sample.duration - 1)
                sample.duration -= removed
                self._excess_ticks -= removed
            if self._gaps and sample.pts >= self._gaps[0][0]:
                self._dts += self._gaps.popleft()[1]
            sample.dts = self._dts
            self._dts += sample.duration
            out.append(sample)
