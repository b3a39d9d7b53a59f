"""What a live channel has published and still offers. This is what survives a restart."""

from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from packager.manifests.events import Event
from packager.manifests.model import SAME_MOMENT, Rendition, Segment, Stretch


class Period(NamedTuple):
    """A DASH Period. Its id is also the discontinuity sequence number of HLS."""

    id: int
    start: Fraction


class Reel:
    """A rendition, and where its segments stand in its playlist."""

    def __init__(self, rendition: Rendition, sequence: int = 1) -> None:
        self.rendition = rendition
        self.sequence = sequence  # the media sequence number of the oldest segment
        self.marks: deque[tuple[int, int]] = deque()  # from each segment number on, its Period
        self.next_number = 1
        self.next_start = 0  # of the segment that is being written, if it is the first of a run
        self.upcoming: Segment | None = None  # that segment, with a guess at its duration

    @property
    def period(self) -> int:
        """The Period of the newest segment, or -1."""
        return self.marks[-1][1] if self.marks else -1

    def listed(self) -> Iterator[tuple[Stretch, Segment, int]]:
        """Yield each segment, with its stretch and its Period."""
        marks = list(self.marks)
        for stretch in self.rendition.stretches:
            for segment in stretch.segments():
                while len(marks) > 1 and marks[1][0] <= segment.number:
                    del marks[0]
                yield stretch, segment, marks[0][1]

    def pop(self) -> list[str]:
        """Drop the oldest segment, and return the files that nothing needs any more."""
        rendition, stretches = self.rendition, self.rendition.stretches
        segment = next(stretch for stretch in stretches if stretch.count).pop()
        self.sequence += 1
        while len(self.marks) > 1 and self.marks[1][0] <= segment.number + 1:
            self.marks.popleft()
        stem = rendition.stem(segment.number, segment.start)
        names = [f"{stem}.m4s", *[f"{stem}.vtt"] * (rendition.kind == "text")]
        while len(stretches) > 1 and not stretches[0].count:
            init = stretches.pop(0).init
            if all(stretch.init != init for stretch in stretches):
                names.append(init)
        return [f"{rendition.name}/{name}" for name in names]

    def truncate(self, number: int) -> list[str]:
        """Drop the segments from a number on, and return their files."""
        rendition, names = self.rendition, []
        for stretch in rendition.stretches:
            segments = list(stretch.segments())
            stretch.runs.clear()
            stretch.count = 0
            for segment in segments:
                if segment.number < number:
                    stretch.add(segment.start, segment.start + segment.duration, stretch.sap)
                else:
                    stem = f"{rendition.name}/{rendition.stem(segment.number, segment.start)}"
                    names += [f"{stem}.m4s", *[f"{stem}.vtt"] * (rendition.kind == "text")]
        stretches = rendition.stretches
        stretches[:] = [stretch for stretch in stretches if stretch.count] or stretches[:1]
        while self.marks and self.marks[-1][0] >= number:
            self.marks.pop()
        return names


class Window:
    """The whole channel. Its times are seconds since `start_time`."""

    def __init__(self) -> None:
        self.start_time: Fraction | None = None  # availabilityStartTime, in seconds since 1970
        self.target = 0  # EXT-X-TARGETDURATION; 0 until the first manifests
        self.part_target = Fraction(0)
        self.published = 0  # the last publishTime, in milliseconds
        self.periods: list[Period] = []
        self.reels: dict[str, Reel] = {}
        self.cues: list[Event] = []
        self.schemes: list[str] = []  # of the emsg boxes written so far
        self.doomed: dict[str, int] = {}  # files to delete, and at which millisecond of the channel

    @property
    def renditions(self) -> list[Rendition]:
        """Those that have a segment: video first, then audio, then the rest."""
        rank = {"video": 0, "audio": 1}
        having = (
            r.rendition for r in self.reels.values() if any(s.count for s in r.rendition.stretches)
        )
        return sorted(having, key=lambda r: (rank.get(r.kind, 2), len(r.name), r.name))

    @property
    def end(self) -> Fraction:
        """Where the newest media ends."""
        stretches = (s for reel in self.reels.values() for s in reel.rendition.stretches)
        return max((stretch.end for stretch in stretches if stretch.count), default=Fraction(0))

    def place(self, reel: Reel, start: Fraction, breaks: bool) -> None:
        """Put a reel's next segment in a Period. One that `breaks` with the last needs another."""
        periods = self.periods
        begun = [period.id for period in periods if period.start <= start + SAME_MOMENT]
        period = max([reel.period, *begun[-1:]])
        if not periods:
            period = 0
            periods.append(Period(0, start))
        elif period < 0:
            period = periods[0].id
        elif breaks and period == reel.period:
            later = [other.id for other in periods if other.id > period]
            if later:  # another track has just broken off too
                period = later[0]
            else:
                period += 1
                periods.append(Period(period, max(start, periods[-1].start + Fraction(1, 1000))))
        if period != reel.period:
            reel.marks.append((reel.next_number, period))

    def prune(self) -> None:
        """Forget the Periods and cues that no segment belongs to."""
        stretches = (s for reel in self.reels.values() for s in reel.rendition.stretches)
        oldest = min((stretch.start for stretch in stretches if stretch.count), default=None)
        if oldest is None:
            return
        while len(self.periods) > 1 and self.periods[1].start <= oldest + SAME_MOMENT:
            del self.periods[0]
        if self.cues:
            needed = {(cue.splice_id, cue.since) for cue in self.cues if cue.time >= oldest}
            self.cues = [
                cue
                for cue in self.cues
                if cue.time + (cue.duration or 0) >= oldest or (cue.splice_id, cue.time) in needed
            ]
