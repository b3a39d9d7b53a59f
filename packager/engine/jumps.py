"""Packets around a jump of a title's timestamps, in batches that do not depend on their arrival.

The first track to meet a jump decides where all go on, and a batch is taken track by track.
"""

from fractions import Fraction
from typing import Final

from packager.sources.base import Packet

#: Packets from a jump on that are one batch, so that the video has met it whatever its reordering.
_GATHERED: Final = 512
#: Seconds by which times may step back without being taken for a jump.
_BACK: Final = 0.25


class JumpGatherer:
    """Passes packets on as they come, but for those after a jump."""

    def __init__(self, max_step: Fraction) -> None:
        self._max_step = float(max_step)
        self._last: dict[int, float] = {}  # each track's time, in seconds
        self._time_base, self._tick = Fraction(0), 0.0
        self._held: list[Packet] = []

    def batches(self, packets: list[Packet]) -> list[tuple[list[Packet], bool]]:
        """Return the batches that are ready, and for each whether it begins at a jump."""
        ready: list[tuple[list[Packet], bool]] = []
        plain: list[Packet] = []
        for packet in packets:
            if not self._jumps(packet) and not self._held:
                plain.append(packet)
                continue
            self._held.append(packet)
            if len(self._held) == _GATHERED:
                ready += [(plain, False), (self.release(), True)]
                plain = []
        return [*ready, (plain, False)]

    def release(self) -> list[Packet]:
        """Return what has been gathered."""
        held, self._held = self._held, []
        return held

    def _jumps(self, packet: Packet) -> bool:
        if (stamp := packet.stamp) is None:
            return False
        if stamp.time_base is not self._time_base:
            self._time_base = stamp.time_base
            self._tick = stamp.time_base.numerator / stamp.time_base.denominator
        time = stamp.pts * self._tick
        step, self._last[packet.track] = time - self._last.get(packet.track, time), time
        return not -_BACK <= step <= self._max_step
