"""One track as players see it. Anyone may read these; only `Presentation` changes them."""

from array import array
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from copy import copy
from fractions import Fraction
from itertools import pairwise
from typing import Final, NamedTuple

from packager.cmaf.header import Labels, Protection
from packager.media import Kind
from packager.presentation.events import reach
from packager.presentation.format import Format
from packager.presentation.names import SegmentNames, revised

IMSC: Final = "stpp.ttml.im1t"


class SegmentRun(NamedTuple):
    """Segments of one duration, back to back: an S element of a SegmentTimeline."""

    start: int
    duration: int
    segments: int

    @property
    def end(self) -> int:
        """Where the last one ends."""
        return self.start + self.duration * self.segments


class InitSpan:
    """The segments of a rendition that share an init segment. Their numbers are consecutive."""

    def __init__(self, facts: Format, init: str, number: int) -> None:
        self.format = facts
        self.init = init  # its name in the rendition's folder
        self.number = number  # of the first segment
        self.count = 0
        self.ticks = 0  # that its segments last
        self.runs: deque[SegmentRun] = deque()
        self.sap = 1  # the highest type that a segment starts with, or 0 if one starts with none
        self.bandwidth = 0
        self.came_late = False  # the sink refused the init segment, so gaps must not name it
        # The rest is kept for a title only.
        self.sizes = array("Q")
        self.key_sizes = array("I")  # of each segment up to the end of its key frame, or 0
        self.index: tuple[int, int] | None = None  # where the sidx is, if `init` holds everything
        self.inner_indexes: dict[int, int] = {}  # their bytes, by the place of the next segment

    @property
    def start(self) -> Fraction:
        """In seconds."""
        return Fraction(self.runs[0].start, self.format.timescale)

    @property
    def end(self) -> Fraction:
        """In seconds."""
        return Fraction(self.runs[-1].end, self.format.timescale)

    def _add(self, start: int, end: int, sap: int) -> None:
        """Append a segment. The one before gives way if pictures are reordered across them."""
        runs = self.runs
        if runs and runs[-1].end - runs[-1].duration < start < runs[-1].end:
            self._append(self._pop_newest(), start)
        self._append(start, end)
        self.sap = max(self.sap, sap) if sap and self.sap else 0

    def _append(self, start: int, end: int) -> None:
        runs = self.runs
        if runs and runs[-1].end == start and runs[-1].duration == end - start:
            runs[-1] = SegmentRun(runs[-1].start, end - start, runs[-1].segments + 1)
        else:
            runs.append(SegmentRun(start, end - start, 1))
        self.count += 1
        self.ticks += end - start

    def _pop_newest(self) -> int:
        """Remove a segment, and return its start."""
        run = self.runs.pop()
        if run.segments > 1:
            self.runs.append(run._replace(segments=run.segments - 1))
        self.count -= 1
        self.ticks -= run.duration
        return run.end - run.duration

    def _pop_oldest(self) -> int:
        """Remove a segment, and return its start."""
        start, duration, segments = self.runs.popleft()
        if segments > 1:
            self.runs.appendleft(SegmentRun(start + duration, duration, segments - 1))
        self.number += 1
        self.count -= 1
        self.ticks -= duration
        return start


class Segment(NamedTuple):
    """One media segment. Times are in its span's timescale."""

    span: InitSpan
    number: int
    start: int
    duration: int
    period: int  # the id, which in HLS is the discontinuity sequence number

    @property
    def reach(self) -> Fraction:
        """Splices that are cut before this time have their tags here, or at an earlier one."""
        return reach(Fraction(self.start, self.span.format.timescale), self.span.format)

    @property
    def times(self) -> tuple[Fraction, Fraction]:
        """Its start and its end, in seconds."""
        scale = self.span.format.timescale
        return Fraction(self.start, scale), Fraction(self.start + self.duration, scale)


class Part(NamedTuple):
    """A partial segment of low-latency HLS. One with no name is a gap."""

    name: str
    seconds: Fraction
    independent: bool
    lost: bool = False  # it was made, and is listed as a gap


class Rendition:
    """A track's segments, oldest first."""

    def __init__(
        self,
        name: str,
        kind: Kind,
        labels: Labels,
        trick_of: str = "",
        template: str = "$Number$.m4s",
        revision: int = 1,
    ) -> None:
        self.name = name  # of its folder
        self.kind = kind
        self.labels = labels
        self.trick_of = trick_of  # the rendition whose key frames it holds
        self.revision = revision  # counts the tracks that have had its name in a title
        self.files = SegmentNames.of(template, name, revision)
        self.spans: list[InitSpan] = []
        self.count = 0  # of the segments in them
        self.sequence = 1  # the media sequence number of the oldest
        self.evicted_reach: Fraction | None = None  # of the segment before the oldest
        self.peak = 0  # bits in a second
        self.average = 0
        self.burst_rate: Fraction | None = None  # of pictures, where it passes that of any format
        # Each of these holds from a segment's number on.
        self.periods: deque[tuple[int, int]] = deque()
        self.keys: list[tuple[int, Protection | None]] = []
        self.gaps: set[int] = set()  # the numbers of a channel's segments that have no media
        self.keyless: set[int] = set()  # and of those that do not start with an access point
        self.backlog = 0.0  # seconds by which a link of the MPD's bandwidth has fallen behind
        self.part_target = Fraction(0)  # its PART-TARGET, once that is settled
        # The next segment. While it is `open`, an MPD may list it with the `expected` duration.
        self.next_number = 1
        self.next_start = 0
        self.open = False
        self.expected = 0
        self.parts: dict[int, list[Part]] = {}  # of the newest, by media sequence number
        self.webvtt_sizes: list[int] = []  # of the files that HLS gets in place of its segments

    @property
    def format(self) -> Format:
        """That of its largest pictures, which is what a player must be able to show."""
        formats = (span.format for span in self.spans)
        return max(formats, key=lambda facts: facts.width * facts.height)

    @property
    def max_frame_rate(self) -> Fraction:
        """The highest so far. A format has only that of its first segment."""
        rates = [self.burst_rate, *(span.format.frame_rate for span in self.spans)]
        return max(rate or Fraction(0) for rate in rates)

    @property
    def lacks_init(self) -> bool:
        """Whether the sink refused its init segment, and has taken nothing since."""
        parts = self.parts.get(self.sequence + self.count, ())
        taken = any(part.name and not part.lost for part in parts)
        return self.spans[-1].came_late and not taken and (self.in_gap or not self.spans[-1].count)

    @property
    def in_hls(self) -> bool:
        """HLS has no way to combine tracks into one picture, and has its own trick play."""
        facts = self.format
        return facts.playable and not facts.needs and not self.trick_of

    @property
    def indexed(self) -> bool:
        """Whether each span is one file with an index. Its WebVTT is then one file too."""
        return self.spans[0].index is not None

    @property
    def start(self) -> Fraction:
        """In seconds. It must have a segment."""
        return next(span for span in self.spans if span.count).start

    @property
    def end(self) -> Fraction:
        """In seconds. It must have a segment."""
        return next(span for span in reversed(self.spans) if span.count).end

    @property
    def timescale(self) -> int:
        """That of its newest span."""
        return self.spans[-1].format.timescale

    @property
    def next_time(self) -> Fraction:
        """Where the open segment starts, or the next is to, in seconds."""
        return Fraction(self.next_start, self.timescale)

    @property
    def last(self) -> Segment:
        """The newest segment. It must have one."""
        span = next(span for span in reversed(self.spans) if span.count)
        run, number = span.runs[-1], span.number + span.count - 1
        period = next((period for first, period in reversed(self.periods) if first <= number), -1)
        return Segment(span, number, run.end - run.duration, run.duration, period)

    @property
    def in_gap(self) -> bool:
        """Whether its newest segment is a gap, and no other has begun."""
        return self.next_number - 1 in self.gaps and not self.open

    @property
    def period(self) -> int:
        """The Period of the newest segment, or -1."""
        return self.periods[-1][1] if self.periods else -1

    @property
    def newest_reach(self) -> Fraction | None:
        """The `reach` of the last segment that has begun."""
        if self.open:
            return Segment(self.spans[-1], 0, self.next_start, 0, 0).reach
        return next(self.segments(self.count - 1)).reach if self.count else None

    @property
    def hls_extension(self) -> str:
        """That of the segments and parts that a playlist names."""
        return "vtt" if self.webvtt_in_hls else self.files.extension

    @property
    def webvtt_in_hls(self) -> bool:
        """Whether it is subtitles that HLS gets as WebVTT. Of all TTML, HLS takes one profile."""
        return self.kind == "text" and not (self.labels.imsc and self.format.codecs == IMSC)

    @property
    def side_loaded_name(self) -> str:
        """That of the WebVTT file that DASH may get, whose times count from the title's start."""
        return f"{revised('media', self.revision)}-dash.vtt"

    @property
    def webvtt_name(self) -> str:
        """That of the one WebVTT file of indexed subtitles."""
        return f"{revised('media', self.revision)}.vtt"

    @property
    def next_part_name(self) -> str:
        """The name in the folder of the part that is to come."""
        parts = self.parts.get(self.sequence + self.count, ())
        index = sum([1 for part in parts if part.name])
        return f"{self.files.stem(self.next_number, self.next_start)}.{index}.{self.hls_extension}"

    def files_of(self, number: int, start: int) -> list[str]:
        """Return the paths of a segment that has files of its own."""
        stem = f"{self.name}/{self.files.stem(number, start)}"
        return [f"{stem}.{self.files.extension}", *[f"{stem}.vtt"] * (self.kind == "text")]

    def segments(self, skipped: int = 0) -> Iterator[Segment]:
        """Yield the segments in order, apart from so many of the oldest."""
        marks, period = deque(self.periods), -1
        for span in self.spans:
            number = span.number
            for first, duration, count in span.runs:
                if skipped >= count:
                    skipped, number = skipped - count, number + count
                    continue
                for index in range(skipped, count):
                    while marks and marks[0][0] <= number + index:
                        period = marks.popleft()[1]
                    yield Segment(span, number + index, first + index * duration, duration, period)
                skipped, number = 0, number + count

    def newest(self, since: Fraction) -> list[Segment]:
        """Return the segments that end after a time."""
        return list(self.following(since))

    def following(self, since: Fraction) -> Iterator[Segment]:
        """Yield them."""
        count = 0
        for span in reversed(self.spans):
            ticks = since * span.format.timescale
            for run in reversed(span.runs):
                if run.start <= ticks:
                    count += max(0, -((ticks - run.end) // run.duration))
                    return self.segments(self.count - count)
                count += run.segments
        return self.segments()

    def key_of(self, number: int) -> tuple[Protection | None] | tuple[()]:
        """Return a segment's key, or None if it is clear. Before the first key, return nothing."""
        index = bisect_right(self.keys, number, key=lambda mark: mark[0])
        return (self.keys[index - 1][1],) if index else ()

    def listed_seconds(self) -> list[float]:
        """Return how long a title's playlist says that each segment lasts.

        That is until the next begins, as it has no other way to tell of a gap.
        """
        starts = [
            start / span.format.timescale
            for span in self.spans
            for run in span.runs
            for start in range(run.start, run.end, run.duration)
        ]
        last = self.spans[-1].runs[-1].duration / self.spans[-1].format.timescale
        return [*(later - earlier for earlier, later in pairwise(starts)), last]

    def _add(self, start: int, end: int, sap: int) -> None:
        self.spans[-1]._add(start, end, sap)
        self.count += 1
        self.next_number, self.next_start = self.next_number + 1, end
        self.open, self.expected = False, 0

    def _blank(self) -> "Rendition":
        """Return one with the same name and labels, and no segments."""
        blank = copy(self)
        blank.spans, blank.count, blank.periods, blank.keys = [], 0, deque(), []
        blank.gaps, blank.keyless, blank.parts = set(), set(), {}
        blank.open, blank.expected, blank.peak = False, 0, 0
        return blank

    def _adopt(self, source: "Rendition", segment: Segment) -> None:
        """Append a segment of another rendition, with all that is noted for it."""
        span, number, start, duration, period = segment
        if not self.count:
            earlier = sum([own.count for own in source.spans[: source.spans.index(span)]])
            place = earlier + number - span.number
            before = next(source.segments(place - 1)).reach if place else source.evicted_reach
            self.sequence, self.evicted_reach = source.sequence + place, before
        last = (self.next_number, self.next_start, self.spans and self.spans[-1].init)
        if last != (number, start, span.init) or self.spans[-1].came_late != span.came_late:
            self.spans.append(InitSpan(span.format, span.init, number))
        own = self.spans[-1]
        own.format, own.bandwidth, own.came_late = span.format, span.bandwidth, span.came_late
        self.next_number, self.peak = number, max(self.peak, source.peak)
        if period != self.period:
            self.periods.append((number, period))
        for key in source.key_of(number) if source.keys else ():
            self._use_key(key)
        if number in source.gaps:
            self.gaps.add(number)
        if number in source.keyless:
            self.keyless.add(number)
        self._add(start, start + duration, span.sap)

    def _use_key(self, key: Protection | None) -> bool:
        """Give the next segment a key, or none. Say whether that is a change."""
        keys = self.keys
        while keys and keys[-1][0] >= self.next_number:  # a crash came before that segment
            keys.pop()
        if key == (keys[-1][1] if keys else None):
            return False
        keys.append((self.next_number, key))
        while len(keys) > 1 and keys[1][0] <= self.spans[0].number:
            del keys[0]
        return True

    def _evict(self) -> list[str]:
        """Drop the oldest segment, and return the files that nothing needs any more."""
        span = next(span for span in self.spans if span.count)
        self.evicted_reach = reach(span.start, span.format)
        names = self.files_of(span.number, span._pop_oldest())
        self.sequence, self.count = self.sequence + 1, self.count - 1
        self.keyless.discard(span.number - 1)
        if span.number - 1 in self.gaps:
            self.gaps.remove(span.number - 1)
            names = []
        while len(self.periods) > 1 and self.periods[1][0] <= span.number:
            self.periods.popleft()
        while len(self.spans) > 1 and not self.spans[0].count:
            init = self.spans.pop(0).init
            if all(other.init != init for other in self.spans):
                names.append(f"{self.name}/{init}")
        return names

    def _truncate(self, number: int) -> list[str]:
        """Drop the segments from a number on, and all that was noted for them."""
        names = []
        for span in reversed(self.spans):
            while span.count and span.number + span.count > number:
                names += self.files_of(span.number + span.count - 1, span._pop_newest())
                self.count -= 1
        while len(self.spans) > 1 and not self.spans[-1].count:
            self.spans.pop()
        while self.periods and self.periods[-1][0] >= number:
            self.periods.pop()
        self.gaps = {gap for gap in self.gaps if gap < number}
        return names
