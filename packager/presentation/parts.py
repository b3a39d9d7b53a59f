"""How long the parts of low-latency HLS may be (RFC 8216bis 4.4.4.9)."""

from collections.abc import Collection, Sequence
from fractions import Fraction
from itertools import pairwise
from math import ceil
from typing import Final

from packager.presentation.rendition import Part

#: The least share of PART-TARGET for a part that is neither independent nor its segment's last.
_LEAST: Final = Fraction(85, 100)


def part_target(wanted: Fraction, segments: Collection[Sequence[Part]]) -> Fraction:
    """Return the PART-TARGET for a rendition whose first segments have these parts.

    Long frames may fill too little of what is wanted, or more. The target then follows them.
    """
    longest = max((part.seconds for parts in segments for part in parts), default=wanted)
    if longest < (_LEAST + Fraction(1, 100)) * wanted and any(len(parts) > 1 for parts in segments):
        wanted = longest * 2 / (1 + _LEAST)  # with room for jitter either way
    return Fraction(ceil(1000 * max(wanted, longest)), 1000)


def parts_fit(parts: Sequence[Part], target: Fraction) -> bool:
    """Say whether a segment's parts keep to a target."""
    filled = all(one.independent or one.seconds >= _LEAST * target for one, _ in pairwise(parts))
    return filled and all(part.seconds <= target for part in parts)


def gap_parts(seconds: Fraction, target: Fraction) -> list[Part]:
    """Return the parts of a segment that has no media."""
    whole, rest = divmod(seconds, target)
    return [Part("", length, False) for length in [target] * whole + [rest] * (1000 * rest >= 1)]
