"""Times and timing lines, as people write them in SRT, WebVTT and ASS."""

import re
from typing import Final, NamedTuple

_TIME: Final = r"-?\d{1,7}(?: ?[:.,] ?\d{1,9}){1,3}"
_ARROW: Final = "(?:[-\u2013\u2014]{1,3} ?>|\u2192)"
_TIMING: Final = re.compile(rf"({_TIME})\s*{_ARROW}\s*({_TIME})(\s.*)?", re.ASCII)
_PARTS: Final = re.compile(
    r"(-?)(?:(\d{1,7}):)?(\d{1,4}):(0?\d{1,2})(?:[:.,](\d{1,9}))?"
    r"|(-?)(\d{1,7})[:.,](\d\d)[:.,](\d\d)[:.,](\d{1,9})",
    re.ASCII,
)
# Text may hold an arrow or a time of day, but hardly one of these.
_NEAR_MISS: Final = re.compile(
    rf"-?\w{{1,12}}:\w{{1,9}}[:.,]\S{{1,20}}\s*{_ARROW}"
    rf"|\S{{0,30}}\s*{_ARROW}\s*\d+:\d+[:.,]\d"
    r"|\d+:\d+:\d+[.,]\d+\W+\d+:\d+:\d"
)


class CueTiming(NamedTuple):
    """The line that begins a cue."""

    start: int
    end: int
    settings: str


def parse_time(text: str) -> int | None:
    """Return a time in milliseconds. The hours and the fraction may be short or missing."""
    match = _PARTS.fullmatch(text.strip().replace(" ", ""))
    if not match:
        return None
    sign, hours, minutes, seconds, fraction = match.groups("")[0 if match[3] else 5 :][:5]
    if int(seconds) > 59 or (hours and int(minutes) > 59):
        return None
    whole = (int(hours or 0) * 60 + int(minutes)) * 60 + int(seconds)
    time = whole * 1000 + (int(fraction.ljust(4, "0")[:4]) + 5) // 10
    return -time if sign else time


def parse_timing(line: str) -> CueTiming | None:
    """Read a timing line."""
    if match := _TIMING.fullmatch(line.replace("\xa0", " ").strip()):
        start, end = parse_time(match[1]), parse_time(match[2])
        if start is not None and end is not None:
            return CueTiming(start, end, match[3] or "")
    return None


def is_timing(line: str) -> bool:
    """Say whether a line is meant as a timing line, be it readable or not."""
    if ":" not in line and ">" not in line:
        return False
    return parse_timing(line) is not None or _NEAR_MISS.match(line.strip()) is not None
