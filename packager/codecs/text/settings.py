"""Where a cue goes: WebVTT cue settings (WebVTT 6.3) and region settings (6.2)."""

import re
from fractions import Fraction
from typing import Final

_PERCENT: Final = r"0{0,3}(?:100(?:\.0{1,20})?|\d{1,2}(?:\.\d{1,20})?)%"
_NAME: Final = r"(?!.*-->)[^\0-\x20\x7f-\x9f]{1,256}"

CUE_SETTINGS: Final = {
    "vertical": "rl|lr",
    "line": rf"(?:{_PERCENT}|-?\d{{1,9}}(?:\.\d{{1,20}})?)(?:,(?:start|center|end))?",
    "position": rf"{_PERCENT}(?:,(?:line-left|center|line-right))?",
    "size": _PERCENT,
    "align": "start|center|end|left|right",
    "region": _NAME,
}
REGION_SETTINGS: Final = {
    "id": _NAME,
    "width": _PERCENT,
    "lines": r"\d{1,9}",
    "regionanchor": f"{_PERCENT},{_PERCENT}",
    "viewportanchor": f"{_PERCENT},{_PERCENT}",
    "scroll": "up",
}

# Spellings from drafts of WebVTT, which files still have.
_DRAFT: Final = {
    "align": {"middle": "center"},
    "line": {"middle": "center"},
    "position": {"middle": "center", "start": "line-left", "end": "line-right"},
}


def parse_settings(
    text: str, grammar: dict[str, str] = CUE_SETTINGS
) -> tuple[dict[str, str], list[str]]:
    """Return the valid settings by name, and the words that are not valid."""
    valid, invalid = {}, []
    for word in text.split():
        name, _, value = word.partition(":")
        first, comma, last = value.rpartition(",")
        value = first + comma + _DRAFT.get(name, {}).get(last, last)
        if name in grammar and re.fullmatch(grammar[name], value, re.ASCII):
            valid[name] = value
        elif value != "auto":
            invalid.append(word)
    return valid, invalid


def spell_settings(settings: dict[str, str]) -> str:
    """Reverse `parse_settings`."""
    return " ".join(f"{name}:{value}" for name, value in settings.items())


def percent(share: Fraction) -> str:
    """Spell a share of the picture, kept inside it."""
    whole, hundredths = divmod(round(min(max(share, Fraction(0)), Fraction(1)) * 10000), 100)
    return f"{whole}.{hundredths:02}".rstrip("0").rstrip(".") + "%"


def keypad_settings(key: int, point: tuple[Fraction, Fraction] | None = None) -> str:
    """Return the settings for an alignment numbered as on a keypad, where 2 is bottom centre.

    The `point`, in shares of the picture, is where that corner or side of the text goes.
    """
    row, column = divmod(key - 1, 3)
    if point:
        line = f"line:{percent(point[1])}{(',end', ',center', '')[row]}"
        line += f" position:{percent(point[0])}"
    else:
        line = ("", "line:50%,center", "line:0")[row]
    return f"{line} {('align:left', '', 'align:right')[column]}".strip()
