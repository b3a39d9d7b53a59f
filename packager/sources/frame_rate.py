"""A constant frame rate, where a container has rounded the times to milliseconds."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import chain, pairwise
from math import lcm
from typing import Any, Final

from packager.media import Stamp
from packager.sources.base import Packet, read_ahead

#: Over so many pictures, 120 and 120000/1001 a second part by more than the rounding.
_PICTURES: Final = 300
#: Redundant packagers must agree on times that count from 1970, wherever each of them began.
_EPOCH_TIMES: Final = 10**12


def stated_rates(container: Any) -> dict[int, float]:
    """Return the rate, or 0, that each video stream with millisecond times states."""
    return {
        stream.index: _first_rate(stream.average_rate, stream.codec_context.framerate)
        for stream in container.streams.video
        if stream.codec_context
        and stream.time_base == Fraction(1, 1000)
        and "mov" not in container.format.name
    }


def _first_rate(*rates: Fraction | None) -> float:
    """Where a container states no rate, FFmpeg may give that of its clock."""
    return next((float(rate) for rate in rates if rate and rate < 1000), 0.0)


def at_constant_rate(
    packets: Iterator[Packet], track: int, stated: float, live: bool
) -> Iterator[Packet]:
    """Move a track's times to the grid of its rate. None moves by as much as a millisecond.

    A time that is off the grid stays, and the grid goes on from there. A channel cannot wait to
    measure the rate, and takes the stated one.
    """
    head = [] if live else read_ahead(packets, {track: _PICTURES})
    times = sorted({p.stamp.pts for p in head if p.track == track and p.stamp})
    rate = _find_rate(times, stated)
    packets = chain(head, packets)
    if rate is None or (1000 / rate).denominator == 1:
        yield from packets
        return
    grid = None
    for packet in packets:
        stamp = packet.stamp
        if stamp and packet.track == track and stamp.pts < _EPOCH_TIMES:
            grid = grid or _Grid(rate, times[0] if times else stamp.pts)
            packet = packet._replace(stamp=grid.exact(stamp))
        yield packet


class _Grid:
    """The times of a rate's frames, in ticks that also count milliseconds."""

    def __init__(self, rate: Fraction, first: int) -> None:
        timescale = lcm(rate.numerator, 1000)
        self.misses = 0
        self._time_base = Fraction(1, timescale)
        self._millisecond = timescale // 1000
        self._period = int(timescale / rate)
        self._anchor = first * self._millisecond

    def place(self, milliseconds: int) -> int:
        time = milliseconds * self._millisecond
        half = self._period // 2
        error = (time - self._anchor + half) % self._period - half
        if abs(error) < self._millisecond:
            return time - error
        self._anchor = time
        self.misses += 1
        return time

    def exact(self, stamp: Stamp) -> Stamp:
        duration = stamp.duration * self._millisecond
        if abs(duration - self._period) < self._millisecond:
            duration = self._period
        return Stamp(self.place(stamp.pts), duration, self._time_base, stamp.discard)


def _find_rate(times: list[int], stated: float) -> Fraction | None:
    """Return the usual rate that fits most times, if it fits nine in ten."""
    steps = sorted(later - earlier for earlier, later in pairwise(times))
    if not steps:
        near = min(_usual_rates(stated, stated), key=lambda r: abs(r - stated), default=None)
        return near if near and abs(near - stated) < stated / 2500 else None
    step = steps[len(steps) // 2]
    if steps[0] == steps[-1] and len(steps) > 30:
        return None

    def misses(rate: Fraction) -> int:
        grid = _Grid(rate, times[0])
        for time in times:
            grid.place(time)
        return grid.misses

    rates = _usual_rates(1000 / (step + 1), 1000 / max(step - 1, 1))
    best = min(rates, key=lambda r: (misses(r), abs(r - (stated or 1000 / step))), default=None)
    return best if best and 10 * misses(best) <= len(steps) else None


def _usual_rates(low: float, high: float) -> list[Fraction]:
    """Return the whole rates in and around a range, those of NTSC, and halves such as 7.5."""
    whole = range(max(int(low), 1), min(int(high) + 1, 240) + 1)
    ntsc = [Fraction(1000 * n, 1001) for n in whole if n % 3 == 0]
    return [*map(Fraction, whole), *ntsc, *(Fraction(2 * n + 1, 2) for n in whole if n < 15)]
