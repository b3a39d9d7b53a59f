"""What the timelines of pictures and of audio have in common."""

from fractions import Fraction
from typing import Final

from packager.cmaf.clock import Clock, TrackClock, rescale
from packager.diagnostics import Diagnostics
from packager.media import Sample, Stamp

#: As a stamp's time base, this very object stands for one audio sample, whatever the rate is.
SAMPLE_RATE: Final = Fraction(1, 48000)


class Timeline:
    """Gives samples their times. They go in and come out in decode order."""

    def __init__(self, clock: Clock, diagnostics: Diagnostics) -> None:
        self.timescale = 0  # settled by the first sample
        self.shift = 0  # added to times in the file, and taken off again by an edit list
        self.start: Fraction | None = None  # of the first sample, in seconds
        self.resumed = Fraction(0)  # where audio went on after the last gap too long to fill
        self.drops = 0  # samples left out to keep time
        self.clock = clock
        self.diagnostics = diagnostics
        self.track_clock: TrackClock | None = None
        self._time_base = Fraction(1)
        self._numerator = 0
        self._denominator = 1

    def push(self, samples: list[Sample]) -> list[Sample]:
        """Take samples, and return those whose times are now final."""
        raise NotImplementedError

    def flush(self) -> list[Sample]:
        """Return the rest."""
        raise NotImplementedError

    def hasten(self) -> list[Sample]:
        """Return the samples whose times can be foreseen."""
        return []

    def upcoming(self) -> Sample | None:
        """Return the next sample if its presentation time is known, though its duration is not."""
        return None

    def trim_preroll(self) -> None:
        """Leave out what lies well before time 0, and is not needed for what follows."""

    def move_start(self, time: int) -> None:
        """Hear that the track has been made to begin at another time."""
        self.shift = max(0, -time)

    def skip_to(self, time: int) -> None:
        """Hear, after a flush, that the track has been filled up to a time."""

    def ticks(self, stamp: Stamp, time: int) -> int:
        """Convert a time in a stamp's units."""
        if stamp.time_base is not self._time_base or not self._numerator:
            self._time_base = stamp.time_base
            ratio = 1 if stamp.time_base is SAMPLE_RATE else stamp.time_base * self.timescale
            self._numerator, self._denominator = ratio.numerator, ratio.denominator
        if self._denominator == 1:
            return time * self._numerator
        return rescale(time, self._numerator, self._denominator)


class TickConverter:
    """Turns lengths into ticks, and carries the remainder so that no error builds up."""

    def __init__(self, ticks_per_unit: Fraction) -> None:
        self._numerator = ticks_per_unit.numerator
        self._denominator = ticks_per_unit.denominator
        self._remainder = 0

    def advance(self, length: int) -> int:
        """Return the ticks that the next `length` units take."""
        if self._denominator == 1:
            return length * self._numerator
        total = length * self._numerator + self._remainder
        self._remainder = total % self._denominator
        return total // self._denominator
