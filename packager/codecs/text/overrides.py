"""The styles and override tags of SubStation Alpha, which SubRip files borrow."""

import re
from fractions import Fraction
from typing import Final, NamedTuple

from packager.codecs.text.settings import keypad_settings
from packager.codecs.text.styles import RunStyle, parse_colour

_NUMBER: Final = r"[-+]?\d{1,9}(?:\.\d{1,9})?"
# The arguments of \t are tags too, but those of an animation, so they are skipped with it.
_OVERRIDE: Final = re.compile(r"\\\s*(fn|r|[1-4]?[a-zA-Z]+)\s*(\([^)]*|[^\\]*)")
_FACES: Final = {"i": "italic", "u": "underline", "s": "strike"}
#: SSA's alignments, as keys of a keypad.
LEGACY_ALIGNMENT: Final = {1: 1, 2: 2, 3: 3, 5: 7, 6: 8, 7: 9, 9: 4, 10: 5, 11: 6}


class Style(NamedTuple):
    """What we keep of a named style."""

    run_style: RunStyle = RunStyle()
    alignment: int = 2


class Script:
    """What a script's header says."""

    def __init__(self) -> None:
        self.styles: dict[str, Style] = {}
        self.width = Fraction(384)  # of the picture, in the units of positions
        self.height = Fraction(288)
        self.font = ""  # the main style's font and size, which stand for the player's own
        self.font_size = Fraction(0)
        self.soft_breaks = False  # \n breaks a line

    def style(self, name: str) -> Style | None:
        """Find a style."""
        return self.styles.get(name.strip().lstrip("*").lower())

    def relative_size(self, size: Fraction | None) -> int:
        """Return a font size in per cent of the main one."""
        if not size or size < 0 or self.font_size <= 0:
            return 100
        return min(max(round(100 * size / self.font_size), 25), 400)

    def relative_font(self, font: str) -> str:
        """Return a font's name, or "" if it is the main one."""
        return "" if font == self.font else font


def number(text: str) -> Fraction | None:
    """Return the number that text begins with."""
    match = re.match(_NUMBER, text.strip(), re.ASCII)
    return Fraction(match[0]) if match else None


def colour(text: str) -> str:
    """Read &HBBGGRR& or its decimal form. White is the player's own colour, so it gives ""."""
    if match := re.match(r"&?H([0-9a-f]{1,8})", text.strip(), re.IGNORECASE):
        value = int(match[1], 16)
    else:
        value = int(number(text) or 0)
    rgb = parse_colour((value & 0xFFFFFF).to_bytes(3, "little").hex())
    return "" if rgb == "#ffffff" else rgb


class Overrides:
    """The state of one event, as its override tags change it."""

    def __init__(self, script: Script, style: Style | None = None) -> None:
        self.script = script
        self.style = style or Style()
        self.run_style = self._base = self.style.run_style
        self.drawing = False  # the text is the outline of a shape
        self.syllables: list[int] = []  # the lengths of karaoke syllables, in ms
        self._alignment: int | None = None
        self._point: tuple[Fraction, Fraction] | None = None

    def settings(self) -> str:
        """Return the WebVTT settings for the event's place."""
        return keypad_settings(self._alignment or self.style.alignment, self._point)

    def apply(self, block: str) -> None:
        """Take what is between a pair of braces. Tags that WebVTT cannot express do nothing."""
        for name, argument in _OVERRIDE.findall(block):
            value = number(argument)
            if name in ("an", "a", "pos", "move"):
                self._place(name, argument, int(value or 0))
            elif name == "p":
                self.drawing = bool(value)
            elif name in ("k", "K", "kf", "ko"):
                self.syllables.append(max(round((value or 0) * 10), 0))
            elif name == "r":
                self.run_style = self._base = (self.script.style(argument) or self.style).run_style
            else:
                self.run_style = self._restyle(name, argument.strip(), value)

    def _place(self, name: str, argument: str, key: int) -> None:
        """Of several positions or alignments, the first holds."""
        if name in ("an", "a"):
            key = LEGACY_ALIGNMENT.get(key, 0) if name == "a" else key
            self._alignment = self._alignment or (key if 1 <= key <= 9 else None)
        elif not self._point:
            x, y, *_ = (*map(number, argument.lstrip("(").split(",")[:2]), None)
            if x is not None and y is not None:
                self._point = (x / self.script.width, y / self.script.height)

    def _restyle(self, name: str, argument: str, value: Fraction | None) -> RunStyle:
        """A tag with no argument goes back to the style."""
        run_style, base = self.run_style, self._base
        if name == "b":
            return run_style._replace(
                bold=base.bold if value is None else value == 1 or value >= 600
            )
        if name in _FACES:
            state = getattr(base, _FACES[name]) if value is None else bool(value)
            return run_style._replace(**{_FACES[name]: state})  # type: ignore[arg-type]
        if name in ("c", "1c"):
            return run_style._replace(colour=colour(argument) if argument else base.colour)
        if name == "fn":
            return run_style._replace(
                font=self.script.relative_font(argument) if argument else base.font
            )
        if name == "fs" and not argument.startswith(("+", "-")):
            return run_style._replace(size=self.script.relative_size(value) if value else base.size)
        return run_style
