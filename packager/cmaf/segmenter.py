"""Where segments, parts and chunks begin and end."""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from fractions import Fraction
from typing import Final, NamedTuple

from packager import limits
from packager.cmaf.filling import Backlog, is_filling
from packager.diagnostics import Diagnostics
from packager.isobmff.groups import Roll
from packager.media import Sample

_NEVER: Final = 1 << 62
#: The longest of so many GOPs is what the next one is expected to last at most.
_KNOWN_GOPS: Final = 8


class Cutting(NamedTuple):
    """Lengths in seconds. With no `part`, a segment is one chunk."""

    segment: Fraction
    part: Fraction | None = None
    chunk: Fraction = Fraction(0)
    slack: Fraction = Fraction(0)  # an access point this early counts as being in the next cell
    live: bool = False
    cuts: tuple[Fraction, ...] = ()  # where cells start, as far as that is not on the grid


class Limit(NamedTuple):
    """How long a segment may be, in seconds, even if it must end away from an access point."""

    longest: Fraction
    margin: Fraction  # so long before that, it ends wherever no reordering crosses
    foresees: bool = False  # it ends at an earlier access point if the next may come too late


class Chunk(NamedTuple):
    """Samples for one movie fragment. One that only ends a part or a segment has none."""

    samples: list[Sample]
    starts_segment: bool = True
    ends_part: bool = True
    ends_segment: bool = True
    breaks: bool = False  # its segment does not carry on from the last, as after a gap


#: Returns the samples that go before a track's first.
LeadIn = Callable[[Sample], list[Sample]]


def roll_of(point: Sample) -> int:
    """Return how many samples after an access point it takes to refresh the picture."""
    return max([0, *(g.entry.roll_distance for g in point.groups if isinstance(g.entry, Roll))])


class Segmenter:
    """Cuts at the first access point in each cell of an absolute grid.

    Renditions with the same access points so get the same segments, without knowing of each other.
    """

    def __init__(self, cutting: Cutting, timescale: int, diagnostics: Diagnostics) -> None:
        self.timescale = timescale
        self.drops = 0  # samples left out in a gap, or after it until an access point
        self.starts: list[int] = []  # of the segments that the last call began
        self._diagnostics = diagnostics
        self._cell_ticks = cutting.segment * timescale
        self._cells = [int(cut * timescale) for cut in cutting.cuts]
        self._slack = int(cutting.slack * timescale)
        self._part_ticks = int(cutting.part * timescale) if cutting.part else 0
        self._least_part = 0  # ticks that a part has before it may end, unless its segment does
        self._chunk_ticks = int(cutting.chunk * timescale)
        self.pause: tuple[int, int] | None = None  # the start and the end of the last gap
        self._resumed = _NEVER  # since then, it has had no gap
        self._splices: list[int] = []
        # Presentation and decode times of access points: the last to begin a segment, and those
        # that did so for a splice.
        self.point: tuple[int, int] | None = None
        self.spliced: list[tuple[int, int]] = []
        # In a channel, what a decoder needs for the newest picture that it can start with.
        self.key_frame: list[Sample] = []
        self._refresh: list[Sample] = []  # the same, until there are `_roll` more
        self._roll = 0
        self._lead_in: LeadIn | None = None
        self._out: list[Chunk] = []
        self._samples: list[Sample] = []
        self._open = False  # a segment has begun
        self._first_chunk = True  # and none of its chunks has been emitted
        self._generation = -1
        self._next_dts: int | None = None
        self._after_gap = False
        self._grid_due = self._due = 0  # an access point from this time on starts a segment
        self._start = 0  # decode times
        self._part_start = 0
        self._part_end = 0  # of the last part's last sample
        self._shown_until = 0
        self._bytes = 0
        self._buffers = 0
        self._longest = self._soft_longest = 0
        self._looks_ahead = False
        self._last_point: int | None = None
        self._gops: deque[int] = deque(maxlen=_KNOWN_GOPS)
        self._live = self._measures_gops = cutting.live
        self.limit(Limit(max(Fraction(limits.SEGMENT_SECONDS), 4 * cutting.segment), Fraction(1)))

    @property
    def under_way(self) -> Fraction:
        """Seconds in the segment that has not yet ended."""
        return Fraction(((self._next_dts or 0) - self._start) * self._open, self.timescale)

    def has_covered(self, start: Fraction, end: Fraction) -> bool:
        """Say whether it has had samples from one time to another, and no gap since."""
        scale = self.timescale
        return self._resumed <= start * scale and (self._next_dts or 0) > end * scale

    def limit(self, limit: Limit) -> None:
        """Bound the length of segments."""
        self._longest = int(limit.longest * self.timescale)
        self._soft_longest = int((limit.longest - limit.margin) * self.timescale)
        self._looks_ahead = limit.foresees

    def fit_parts(self, target: Fraction) -> None:
        """Keep parts from 85% of a PART-TARGET to all of it (RFC 8216bis 4.4.4.9).

        Where samples are too long for that, the last of a part overhangs it.
        """
        self._part_ticks = int(target * self.timescale)
        self._least_part = self._part_ticks * 86 // 100  # subtitles round it to milliseconds

    def fill_start(self, lead_in: LeadIn | None) -> None:
        """Have samples put before the first, at the last moment."""
        self._lead_in = lead_in

    def set_splices(self, times: list[Fraction]) -> None:
        """Start a segment at the first access point from each of these times on."""
        # Splice times are often rounded to a clock other than the pictures'.
        ticks = (int((time - Fraction(1, 200)) * self.timescale) for time in times)
        self._splices = [time for time in ticks if time > self._start or not self._open]
        self._due = min([self._grid_due, *self._splices])

    def take_spliced(self) -> list[tuple[int, int]]:
        """Return where splices have been cut since the last call."""
        spliced, self.spliced = self.spliced, []
        return spliced

    def push(self, samples: list[Sample], upcoming: Sample | None = None) -> list[Chunk]:
        """Take timed samples. Knowing the one that follows may end a segment sooner."""
        self.starts = []
        if samples and (lead_in := self._lead_in) is not None:
            self._lead_in, samples = None, lead_in(samples[0]) + samples
        for sample in samples:
            if sample.dts != self._next_dts:
                self._end_segment()
                self._last_point = None
                if not sample.sap:  # after a gap, wait for an access point
                    self._drop(sample)
                    continue
                self._after_gap, self._resumed = self._next_dts is not None, sample.dts
                self.pause = (-_NEVER if self._next_dts is None else self._next_dts, sample.dts)
            elif self._open and self._cuts_before(sample):
                self._end_segment()
            self._add(sample)
        if upcoming is not None and upcoming.sap and self._is_due(upcoming):
            self._end_segment()
        return self._take()

    def flush(self) -> list[Chunk]:
        """End the last segment."""
        self._end_segment()
        return self._take()

    def _drop(self, sample: Sample) -> None:
        self.drops += 1
        # A sound live stream may stall at any picture.
        report = self._diagnostics.warn if self._live else self._diagnostics.loss
        what = "audio frames" if sample.description.kind == "audio" else "pictures"
        report(
            f"{what} are left out between a gap and the next access point "
            f"(first at {sample.dts / self.timescale:.3f} s)",
            kind="after a gap",
        )

    def _is_due(self, point: Sample) -> bool:
        """What an edit hides takes no time, and so cannot be a segment of its own."""
        return point.pts >= self._due and self._shown_until > 0

    def _take(self) -> list[Chunk]:
        out, self._out = self._out, []
        return out

    def _cuts_before(self, sample: Sample) -> bool:
        if sample.sap:
            if self._is_due(sample) and not sample.hidden:
                return True
            if sample.description.generation != self._generation:
                return True
            if self._looks_ahead and self._gops and not sample.hidden:
                gop = max(self._gops)
                if gop <= self._soft_longest < sample.dts + gop - self._start:
                    return True
        length = sample.dts + sample.duration - max(self._start, 0)
        if (
            length <= self._soft_longest
            and self._bytes + sample.size <= limits.SEGMENT_BYTES
            and self._buffers < limits.SEGMENT_PARTS
        ):
            return False
        if sample.sap:
            return True
        # Prefer a place that no reordering crosses.
        too_large = self._bytes + sample.size > limits.SEGMENT_BYTES * 5 // 4
        if self._shown_until > sample.dts and length <= self._longest and not too_large:
            return False
        points = "of them" if sample.description.kind == "audio" else "key frames"
        self._diagnostics.warn(
            "access points are too far apart for the segments, so some segments do not start "
            f"with one and players cannot seek to them; have the encoder make more {points}"
        )
        return True

    def _add(self, sample: Sample) -> None:
        end = sample.dts + sample.duration
        if not self._open:
            self._begin_segment(sample)
        elif (
            self._part_ticks
            and end - self._part_start > self._part_ticks
            and sample.dts - self._part_start >= self._least_part
        ):
            self._end_part(sample.dts)
        if sample.sap and self._measures_gops:
            if self._last_point is not None:
                self._gops.append(sample.dts - self._last_point)
            self._last_point = sample.dts
            self.key_frame = self._refresh or self.key_frame
            self._refresh, self._roll = [], 1 + (roll_of(sample) if sample.groups else 0)
        if self._roll:
            self._roll -= 1
            self._refresh.append(sample)
            if not self._roll:
                self.key_frame = self._refresh
        self._samples.append(sample)
        self._next_dts = end
        self._bytes += sample.size
        self._buffers += len(sample.parts)
        if sample.pts + sample.duration > self._shown_until:
            self._shown_until = sample.pts + sample.duration
        if self._part_ticks:
            length = end - self._part_start
            full = length + sample.duration > self._part_ticks and length >= self._least_part
            # Ending a part has the playlist hint at the next. If the segment may end here, that
            # name would never exist, so wait for one more sample, unless they come slowly.
            waits = self._shown_until >= self._due and 4 * sample.duration <= self._part_ticks
            if full and not waits:
                self._end_part(end)
            elif full or end - self._samples[0].dts >= self._chunk_ticks:
                self._emit(False, False)

    def _begin_segment(self, sample: Sample) -> None:
        self._open = self._first_chunk = True
        self._generation = sample.description.generation
        self._start = self._part_start = self._part_end = self._shown_until = sample.dts
        self._bytes = self._buffers = 0
        self.starts.append(sample.dts)
        if self._part_ticks and 0 < sample.sap < 4 and not sample.hidden:
            self._part_start -= self._lent_to_last_part(sample)
        if sample.sap:
            time = sample.dts if sample.hidden else sample.pts
            self.point = (max(time, 0), sample.dts)
            if self._splices and min(self._splices) <= max(time, 0):
                self.spliced.append(self.point)
                self._splices = [splice for splice in self._splices if splice > max(time, 0)]
            self._grid_due = self._next_cell(time)
            self._due = min([self._grid_due, *self._splices])

    def _lent_to_last_part(self, first: Sample) -> int:
        """Return the ticks by which a segment's first part is short, so that its last is not.

        hls.js can take a segment for whole that lacks up to 0.2 s, and then waits for that in vain.
        An independent part may have any length (RFC 8216bis 4.4.4.9).
        """
        frame, audio = max(first.duration, 1), first.description.kind == "audio"
        full = self._part_ticks // frame
        wanted = self.timescale // 5 // frame + 1 + audio  # audio segments vary by a frame
        if wanted > full:
            return 0
        rest = (2 * int(self._cell_ticks) + frame) // (2 * frame) % full
        return max(wanted - rest, 0) * frame if rest or audio else 0

    def _next_cell(self, time: int) -> int:
        if self._cells and time < self._cells[-1]:
            return self._cells[bisect_right(self._cells, time)]
        ticks, cells = self._cell_ticks.numerator, self._cell_ticks.denominator
        cell = (max(time, 0) + self._slack) * cells // ticks + 1
        return -(-cell * ticks // cells) - self._slack

    def _end_part(self, time: int) -> None:
        if time > self._part_end:
            self._emit(True, False)
            length = time - max(self._part_start, self._start)  # without what it has lent
            overhangs = self._least_part and length > self._part_ticks
            self._part_start = time - length % self._part_ticks if overhangs else time
            self._part_end = time

    def _end_segment(self) -> None:
        if self._open:
            self._emit(True, True)
            self._open = False

    def _emit(self, ends_part: bool, ends_segment: bool) -> None:
        after_gap = self._first_chunk and self._after_gap
        self._out.append(
            Chunk(self._samples, self._first_chunk, ends_part, ends_segment, after_gap)
        )
        self._samples = []
        self._first_chunk = self._after_gap = False


class Lead:
    """The cuts of the track that others follow, in seconds."""

    def __init__(self) -> None:
        #: Ticks and their timescale. Every cut before that time is known.
        self.horizon: tuple[int, int] | None = None
        self.ended = False
        self.lost_at: tuple[int, int] | None = None
        self.pause = (Fraction(0), Fraction(0))  # followers leave out what falls in it
        self._queues: list[deque[Fraction]] = []
        self._past: list[Fraction] = []

    def replay(self, cuts: list[Fraction], end: Fraction) -> None:
        """Stand for a track that was cut earlier. Each subscriber gets all its cuts."""
        self._past, self.horizon, self.ended = cuts, (end.numerator, end.denominator), True

    def lose(self) -> None:
        """Have no track wait for it until its horizon moves again."""
        self.lost_at = self.horizon

    def subscribe(self) -> deque[Fraction]:
        """Return a queue that receives the cuts from now on."""
        self._queues.append(deque(self._past))
        return self._queues[-1]

    def cut(self, time: Fraction) -> None:
        """Announce the start of a segment."""
        for queue in self._queues:
            queue.append(time)
            if len(queue) > limits.SEGMENT_PARTS:  # its track has stalled
                queue.popleft()


class Follower(Segmenter):
    """Cuts audio at the access points nearest to the lead's cuts, or else on the grid."""

    def __init__(
        self,
        cutting: Cutting,
        timescale: int,
        diagnostics: Diagnostics,
        lead: Lead,
        cuts: deque[Fraction],
        max_wait: Fraction,
    ) -> None:
        """Wait for the lead until `max_wait` seconds of samples are queued."""
        super().__init__(cutting, timescale, diagnostics)
        self._lead = lead
        self._cuts = cuts
        self._max_wait = int(max_wait * timescale)
        self._waiting: deque[Sample] = deque()
        self._next_cut = _NEVER
        self._grid_from = _NEVER
        self._shortest = min(int(self._cell_ticks) // 4, timescale // 10)
        self._half_cell = int(self._cell_ticks) // 2
        self._first = True
        self._measures_gops = False
        self._foresight = 0  # how long before a cut an access point may be taken for it
        self._paused = Backlog()

    def push(self, samples: list[Sample], upcoming: Sample | None = None) -> list[Chunk]:
        if samples and (audio := samples[-1].description.audio) and not audio.all_sync:
            # It must wait for the lead to get that far, which adds to a channel's latency.
            self._foresight = self.timescale // 10 if self._live else 2 * self._half_cell
            self._measures_gops = True
        self._waiting += samples
        return super().push(self._ready(False))

    def flush(self) -> list[Chunk]:
        return super().push(self._ready(True)) + super().flush()

    def _ready(self, everything: bool) -> list[Sample]:
        waiting, horizon = self._waiting, self._lead.horizon
        if not waiting:
            return []
        known = horizon[0] * self.timescale // horizon[1] if horizon is not None else -_NEVER
        self._grid_from = known + self._half_cell
        self._find_cut()
        lost_at = self._lead.lost_at
        if lost_at is not None and self._open:  # it may have cut here without the lead
            self._pass_cuts(self._start + self._shortest)
        overdue = waiting[-1].pts - self._max_wait
        if self._live and overdue > known:
            # Silence fills a gap at once. The lead's next sample may show that to be an outage.
            overdue -= sum([sample.duration for sample in waiting if is_filling(sample)])
        until = max(known - self._foresight, overdue)
        if everything or self._lead.ended or (lost_at is not None and lost_at == horizon):
            until = _NEVER
        ready = []
        pause_from, pause_to = self._ticks(self._lead.pause[0]), self._ticks(self._lead.pause[1])
        paused = waiting[0].pts < pause_to
        while waiting and waiting[0].pts + waiting[0].duration // 2 < until:
            sample = waiting.popleft()
            if not paused or not pause_from <= sample.pts + sample.duration // 2 < pause_to:
                if self._paused.frames:
                    ready += self._paused.restore(sample)
                else:
                    ready.append(sample)
                continue
            self._paused.add(sample)
            if pause_from > 0 and not is_filling(sample):  # a channel begins with its pictures
                self.drops += 1
                # After an outage of both, the audio is back before the next key frame.
                least = min(self.timescale, pause_to - pause_from) // 2
                if least <= sample.pts - pause_from < self.timescale:
                    self._diagnostics.warn(
                        "the audio is left out while the video has a gap "
                        f"(first at {sample.pts / self.timescale:.3f} s)",
                        kind="in a gap",
                    )
        return ready

    def _ticks(self, seconds: Fraction) -> int:
        return seconds.numerator * self.timescale // seconds.denominator

    def _find_cut(self) -> None:
        self._next_cut = self._ticks(self._cuts[0]) if self._cuts else _NEVER

    def _begin_segment(self, sample: Sample) -> None:
        super()._begin_segment(sample)
        start = max(sample.pts, 0)  # priming, however long, makes no segment of its own
        self._pass_cuts(start + max(self._reach(sample), self._shortest * self._first))
        self._first = False

    def _reach(self, sample: Sample) -> int:
        """Return the ticks to halfway to the next access point, going by the last."""
        if not self._foresight or self._last_point is None or not sample.sap:
            return sample.duration // 2
        return max(min((sample.dts - self._last_point) // 2, self._foresight), sample.duration // 2)

    def _pass_cuts(self, time: int) -> None:
        while self._next_cut <= time:
            self._cuts.popleft()
            self._find_cut()

    def _cuts_before(self, sample: Sample) -> bool:
        reach = self._reach(sample) if self._foresight else sample.duration // 2
        if sample.pts + reach >= self._next_cut and sample.sap:
            return True
        if sample.pts >= self._due and sample.pts < self._grid_from:
            # The lead has passed this cell's start without a cut, unless it has yet to begin.
            self._due = self._next_cell(sample.pts)
        return super()._cuts_before(sample)
