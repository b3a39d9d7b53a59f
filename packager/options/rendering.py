"""What users say of how a track is rendered: loudness, aperture and stereo packing."""

import re
from collections.abc import Mapping
from fractions import Fraction

from packager.cmaf.header import Labels
from packager.cmaf.rendering import METHODS, PACKINGS, PEAKS, loudness_code
from packager.errors import UsageError
from packager.options.documents import check_names


def checked_rendering(loudness: object, aperture: object, stereo: object) -> Labels:
    """Check the values that are not None, and return them as labels."""
    if stereo is not None:
        check_names([str(stereo)], PACKINGS, "stereo packing")
    return Labels(
        loudness=() if loudness is None else _loudness(loudness),
        aperture=() if aperture is None else _aperture(aperture),
        stereo=str(stereo or ""),
    )


def _loudness(given: object) -> tuple[tuple[str, int], ...]:
    """A bare number is the programme's loudness."""
    if isinstance(given, Mapping):
        values = {str(name): str(value) for name, value in given.items()}
    else:
        pairs = (word.rpartition("=") for word in str(given).split(","))
        values = {name.strip() or "program": value for name, _, value in pairs}
    check_names(values, (*METHODS, *PEAKS), "loudness value")
    if not values or not all(
        re.fullmatch(r"\s*[-+]?\d{1,3}(\.\d{0,20})?\s*", v) for v in values.values()
    ):
        raise UsageError(f'the loudness must be like -23 or "program=-23,range=7", not {given!r}')
    return tuple((name, loudness_code(name, Fraction(value))) for name, value in values.items())


def _aperture(given: object) -> tuple[int, ...]:
    match = re.fullmatch(r"([1-9]\d{0,4})x([1-9]\d{0,4})(?:\+(\d{1,5})\+(\d{1,5}))?", str(given))
    if match is None:
        raise UsageError(f"the aperture must be like 1920x800 or 1920x800+0+140, not {given!r}")
    return tuple(int(number) for number in match.groups() if number is not None)
