"""Bit rates as RFC 8216 4.1 defines them."""

from collections import deque
from collections.abc import Iterable
from math import ceil


def target_duration(longest: float) -> int:
    """Return the least EXT-X-TARGETDURATION for segments of up to this many seconds."""
    return max(1, int(longest + 0.5))


def measure(segments: Iterable[tuple[int, float]], target: int) -> tuple[int, int]:
    """Return the peak and the average bit rate of segments, given as bytes and seconds.

    The peak is over every run of segments that lasts from half the target duration to one and a
    half times it. Floats do here, as the results are rounded up.
    """
    peak = total_bits = total_seconds = 0.0
    recent: deque[tuple[int, float]] = deque()
    for segment in segments:
        total_bits += 8 * segment[0]
        total_seconds += segment[1]
        recent.appendleft(segment)
        bits, seconds, used = 0, 0.0, 0
        for size, duration in recent:
            bits, seconds = bits + 8 * size, seconds + duration
            if seconds > 1.5 * target + 0.5 and used:
                break
            used += 1
            if seconds >= target / 2:
                peak = max(peak, bits / seconds)
        while len(recent) > used:
            recent.pop()
    average = total_bits / total_seconds
    return ceil(max(peak, average)), ceil(average)
