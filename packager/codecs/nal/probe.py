"""Recognising a NAL codec from the first bytes of a stream."""

from collections.abc import Callable
from typing import Final

from packager.bitstream.annexb import split_annexb
from packager.codecs.base import Match
from packager.errors import BitstreamError

_PROBED_UNITS: Final = 5000


def probe_units(head: bytes, classify: Callable[[memoryview], Match]) -> Match:
    """Judge a stream. `classify` gives CERTAIN for a valid SPS, POSSIBLE for another usual unit."""
    units = split_annexb(head)[:_PROBED_UNITS]
    if not units:
        return Match.NO
    framed = not head[: units[0][1] - 1].strip(b"\0")
    usual = 0
    for index, (nal, _) in enumerate(units):
        try:
            match = classify(nal)
        except BitstreamError:
            match = Match.NO
        if match is Match.CERTAIN:
            if framed and usual == index:
                return Match.CERTAIN
            # Random bytes can parse as an SPS, but are not followed by more usual units.
            if all(_is_usual(nal, classify) for nal, _ in units[index + 1 : index + 4]):
                return Match.LIKELY
        usual += match is Match.POSSIBLE
    mostly = 10 * usual >= 9 * len(units)
    return Match.POSSIBLE if mostly and (framed or usual > 8) else Match.NO


def _is_usual(nal: memoryview, classify: Callable[[memoryview], Match]) -> bool:
    try:
        return classify(nal) is not Match.NO
    except BitstreamError:
        return False
