"""What a channel promises players about time."""

from fractions import Fraction
from typing import NamedTuple


class LiveTiming(NamedTuple):
    """Lengths in seconds. A 0 has the meaning of the profile key of the same name."""

    segment: Fraction = Fraction(2)
    window: Fraction = Fraction(0)
    part: Fraction = Fraction(0)
    latency: Fraction = Fraction(0)
    grace: Fraction = Fraction(0)
    utc_url: str = ""
    epoch: bool = False  # times count from 1970, and segments are named by them
    retain: Fraction = Fraction(0)

    def delay(self, target: int) -> Fraction:
        """Return how far behind the encoder players are to stay."""
        usual = 4 * self.part if self.part else Fraction(2 * target)
        room = max(self.window - self.segment, self.segment) if self.window else usual
        return self.latency or min(usual, room)

    def depth(self, target: int) -> Fraction:
        """Return the window, widened if the segment that players are at would be outside it."""
        return self.window and max(self.window, self.delay(target) + self.segment)

    def retained(self, target: int) -> Fraction:
        """Return for how long media can be had, in the window or after it."""
        return max(self.retain, self.depth(target))
