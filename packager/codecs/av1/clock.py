"""The timestamps of an IVF file."""

from fractions import Fraction
from itertools import pairwise
from typing import Final

from packager import limits
from packager.codecs.av1.framing import ObuPacket
from packager.codecs.video import plausible_rate
from packager.media import Sample, Stamp

_PROBED_FRAMES: Final = 16


class IvfClock:
    """Holds the first frames back, since a header's time base need not be the frame rate."""

    def __init__(self, time_base: Fraction) -> None:
        self.frame_rate: Fraction | None = None
        self._time_base = time_base
        self._waiting: list[ObuPacket] | None = []
        self._waiting_bytes = 0
        self._usable = True
        self._step = 0
        self._zero: int | None = None

    def admit(self, packets: list[ObuPacket], final: bool) -> list[ObuPacket]:
        """Return the packets that can be stamped by now."""
        waiting = self._waiting
        if waiting is None:
            return packets
        for index, packet in enumerate(packets):
            waiting.append(packet)
            self._waiting_bytes += len(packet.data)
            if len(waiting) == _PROBED_FRAMES or self._waiting_bytes > limits.WAITING_BYTES // 2:
                self._measure(waiting)
                return waiting + packets[index + 1 :]
        if not final:
            return []
        self._measure(waiting)
        return waiting

    def stamp(self, packet: ObuPacket) -> Stamp | None:
        """Return the time of a packet."""
        return Stamp(packet.pts, self._step, self._time_base) if self._usable else None

    def rebase(self, samples: list[Sample]) -> None:
        """Count from the first sample, which need not be the file's first frame."""
        for sample in samples:
            if stamp := sample.stamp:
                if self._zero is None:
                    self._zero = stamp.pts
                if not self._zero:
                    return
                sample.stamp = stamp._replace(pts=stamp.pts - self._zero)

    def _measure(self, packets: list[ObuPacket]) -> None:
        self._waiting = None
        # Spatial layers may each have a frame header, with the same time.
        steps = [b.pts - a.pts for a, b in pairwise(packets) if b.pts != a.pts]
        forward = sorted(step for step in steps if step > 0)
        self._usable = 2 * len(forward) > len(steps)
        step = forward[len(forward) // 2] if self._usable else 1
        # Missing frames leave the rate as it is.
        if not self._usable or all(other % step == 0 for other in forward):
            period = step * self._time_base
            self.frame_rate = plausible_rate(period.denominator, period.numerator)
            self._step = step
