"""The map from a source's times to the presentation's, which its tracks share to stay in step."""

from fractions import Fraction
from typing import ClassVar, Final

from mypy_extensions import mypyc_attr

from packager.diagnostics import Diagnostics

#: Seconds by which a time may miss the expected one before the clock is consulted.
_TOLERANCE: Final = Fraction(1, 4)
#: Seconds of overlap that a track drops in order to stay in sync with the others.
_OVERLAP: Final = 1
_KNOWN_OFFSETS: Final = 4


def rescale(ticks: int, numerator: int, denominator: int) -> int:
    """Multiply by a ratio, and round to the nearest tick."""
    return (2 * ticks * numerator + denominator) // (2 * denominator)


@mypyc_attr(allow_interpreted_subclasses=True)
class Clock:
    """Adds an offset to source times, and finds a new one when they jump."""

    #: A picture is held on screen over a gap, and audio is filled, up to these many seconds.
    longest_gap: ClassVar[Fraction] = Fraction(3600)
    #: What precedes time 0 is hidden by an edit list, rather than dropped.
    edits: ClassVar[bool] = True
    #: Times must follow from the timestamps alone, and not from when the packager started.
    exact: ClassVar[bool] = False

    def __init__(self, origin: Fraction = Fraction(0), max_step: Fraction | None = None) -> None:
        """`origin` becomes time 0. A forward step over `max_step` seconds is a jump, not a gap."""
        self.offsets = [-origin]  # the current one first
        self.max_step = max_step or self.longest_gap
        self.tracks: list[TrackClock] = []
        self.video_change: Fraction | None = None  # when video last took other settings
        self._undecided = False  # no track of the new connection has been placed

    def begin_again(self) -> None:
        """Hear that a new connection follows. Its first sample settles the offset for all tracks.

        An earlier offset may fit one of them by chance, and would part it from the others.
        """
        self._undecided = True
        for track in self.tracks:
            track.returns = track.stamped

    def rejoin(self, track: "TrackClock", time: Fraction, expected: Fraction) -> Fraction:
        """Return the offset for a track's first sample of a new connection."""
        if self._undecided:
            self._undecided, self.offsets = False, self.offsets[:1]
            track.adopt(self.offsets[0])
            self.offsets = [self.realign(track, time, expected)]
        return self.offsets[0]

    def note_video_change(self, time: Fraction) -> None:
        """Hear that a video track needs a new init segment from a time on."""
        self.video_change = time

    def start(self, track: "TrackClock", time: Fraction) -> Fraction:
        """Return the offset for a track's first sample."""
        return self.offsets[0]

    def review(self, track: "TrackClock", time: int) -> None:
        """Called when a track reaches a point at which its offset may change."""

    def reach(self, latest: Fraction) -> Fraction:
        """Return the last time that counts as coming after a gap, and not after a jump."""
        return latest + self.max_step

    def resume(self, time: Fraction) -> Fraction:
        """Return where to go on after a jump, given where the media so far ends."""
        return time

    def realign(self, track: "TrackClock", time: Fraction, expected: Fraction) -> Fraction:
        """Return the offset for a sample whose source time is far from the expected one."""
        latest = max(expected, *(other.reached for other in self.tracks))
        follows_video = not track.is_video and any(other.is_video for other in self.tracks)
        fitting = [
            offset
            for offset in (track.offset, *self.offsets)
            if -(_OVERLAP if follows_video or offset != track.offset else _TOLERANCE)
            <= time + offset - expected
            and time + offset <= self.reach(latest)
        ]
        if fitting:
            offset = min(fitting, key=lambda offset: abs(time + offset - expected))
            if offset == track.offset:
                return offset
        else:
            # Pictures cannot be dropped to make room, so audio goes on where the video ends.
            offset = self.resume(latest if follows_video else expected) - time
            track.report_jump(time + track.offset - expected, expected)
        others = [known for known in self.offsets if known != offset]
        self.offsets = [offset, *others][:_KNOWN_OFFSETS]
        return offset


class TrackClock:
    """Applies a clock's offset to one track, in that track's ticks."""

    def __init__(
        self, clock: Clock, timescale: int, is_video: bool, diagnostics: Diagnostics
    ) -> None:
        self.clock = clock
        self.timescale = timescale
        self.is_video = is_video
        self.offset = Fraction(0)
        self.longest_gap = int(clock.longest_gap * timescale)
        self.resumed: Fraction | None = None  # where its pictures went on after their last gap
        self.stamped = False  # its samples have timestamps
        self.returns = False  # its next timestamp is the first of a new connection
        self.steps: list[tuple[int, Fraction]] = []  # changes of offset, each due at a time
        self._diagnostics = diagnostics
        self._ticks = 0
        self._tolerance = int(_TOLERANCE * timescale)
        self._reached = 0

    @property
    def reached(self) -> Fraction:
        """The time of the last sample placed, in seconds."""
        return Fraction(self._reached, self.timescale)

    def start(self, time: int) -> int:
        """Place the first sample."""
        self.adopt(self.clock.start(self, Fraction(time, self.timescale)))
        self.clock.tracks.append(self)
        self._reached = time + self._ticks
        return self._reached

    def place(self, time: int, expected: int, stamped: bool = True) -> int:
        """Return the presentation time for a source time."""
        if self.returns and stamped:
            self.returns, self.steps, scale = False, [], self.timescale
            self.adopt(self.clock.rejoin(self, Fraction(time, scale), Fraction(expected, scale)))
        if not -self._tolerance <= time + self._ticks - expected <= self._tolerance:
            scale = self.timescale
            offset = self.clock.realign(self, Fraction(time, scale), Fraction(expected, scale))
            if offset != self.offset:
                self.adopt(offset)
                self.steps = []  # the clock's offsets have them all
        while self.steps and time + self._ticks >= self.steps[0][0]:
            self.adopt(self.offset + self.steps.pop(0)[1])
        self._reached = time + self._ticks
        return self._reached

    def longest_fill(self, time: int) -> int:
        """Return the longest gap from a time on that audio fills: any that the pictures lack."""
        shown = max((track.reached for track in self.clock.tracks if track.is_video), default=None)
        return self.longest_gap + (max(0, int(shown * self.timescale) - time) if shown else 0)

    def ends_outage(self, time: int) -> bool:
        """Say whether a channel's pictures have been away as well, until about a time."""
        at = Fraction(time, self.timescale)
        ends = [track.resumed for track in self.clock.tracks if track.resumed is not None]
        return not self.clock.edits and any(abs(at - end) < self.clock.longest_gap for end in ends)

    def plan(self, time: Fraction, size: Fraction) -> None:
        """Have the offset change when the track reaches a time."""
        if len(self.steps) > 100:  # it has stalled
            size += self.steps.pop()[1]
        self.steps.append((int(time * self.timescale), size))

    def report_jump(self, size: Fraction, at: Fraction) -> None:
        """Tell the user that the source's timestamps jumped."""
        self._diagnostics.warn(
            f"the timestamps jump by {float(size):+.3f} s at {float(at):.3f} s; "
            "all tracks carry on from there",
            kind="jump",
        )

    def adopt(self, offset: Fraction) -> None:
        """Add another offset from now on."""
        if offset != self.offset:
            self.offset = offset
            self._ticks = round(offset * self.timescale)


class Unwrapper:
    """Extends a clock that wraps, as MPEG systems' does, against one reference for all tracks."""

    def __init__(self, bits: int = 33) -> None:
        self._half = 1 << bits - 1
        self._reference: int | None = None

    def unwrap(self, time: int) -> int:
        """Return the time, of all that have these low bits, which is nearest to the last."""
        if self._reference is not None:
            half = self._half
            time = self._reference + (time - self._reference + half) % (2 * half) - half
        self._reference = time
        return time
