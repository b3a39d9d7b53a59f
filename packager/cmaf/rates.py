"""The frame rate of pictures that have timestamps."""

from collections.abc import Sequence
from fractions import Fraction
from operator import sub
from typing import Final

from packager.media import FRAME, Sample

_WHOLE_RATES: Final = (12, 15, 24, 30, 48, 60, 120, 240)
_NTSC_RATES: Final = tuple(Fraction(1000 * rate, 1001) for rate in _WHOLE_RATES)
#: A rate counts once it has held for so many pictures, over which jitter evens out.
_BURST: Final = 12


def measured_rate(samples: Sequence[Sample], timescale: int, declared: Fraction | None) -> Fraction:
    """Return the rate at which most pictures come, without the error of rounded timestamps."""
    # A picture that lasts a few ticks is there only to be decoded.
    samples = [sample for sample in samples if 600 * sample.duration > timescale] or samples
    usual = sorted(sample.duration for sample in samples)[len(samples) // 2]
    steady = [sample for sample in samples if usual <= 2 * sample.duration <= 3 * usual]
    seconds = Fraction(sum(sample.duration for sample in steady), timescale)
    rate = Fraction(sum(sample.length for sample in steady), FRAME) / seconds
    exact = all(sample.duration == usual for sample in steady) and len(steady) > 2
    error = 0 if exact else rate / (500 * seconds)  # the coarsest clocks count milliseconds
    for candidate in (declared, Fraction(round(rate)), *_NTSC_RATES):
        if candidate and abs(candidate - rate) <= error:
            return candidate
    durations = [FRAME * sample.duration // sample.length for sample in steady if sample.length]
    if durations and 500 * (max(durations) - min(durations) - 1) > timescale and rate > 5:
        # The rate truly varies, so its digits would say nothing of the next segment.
        return declared if declared and 20 * abs(declared - rate) < rate else Fraction(round(rate))
    return rate.limit_denominator(1001) or rate


def fastest_run(samples: Sequence[Sample], timescale: int, known: Fraction) -> list[Sample]:
    """Return the pictures that come fastest, if that is clearly faster than a known rate."""
    least = timescale // 500  # any shorter one is there only to be decoded
    shown = [sample for sample in samples if sample.duration > least and not sample.hidden]
    times, count = sorted([sample.pts for sample in shown]), min(_BURST, len(shown) - 1)
    if count < 3:
        return []
    lengths = list(map(sub, times[count:], times))
    shortest = min(lengths)
    if 103 * shortest * known.numerator >= 100 * count * timescale * known.denominator:
        return []
    first = lengths.index(shortest)
    return [sample for sample in shown if times[first] <= sample.pts < times[first + count]]
