"""Styles of other formats, as WebVTT tags and classes."""

import re
from typing import Final, NamedTuple

from packager.codecs.text.markup import CueTag
from packager.codecs.text.model import Subtitles

#: The colour classes that players know without a style sheet (WebVTT 5).
CLASS_COLOURS: Final = {
    "white": "#ffffff",
    "lime": "#00ff00",
    "cyan": "#00ffff",
    "red": "#ff0000",
    "yellow": "#ffff00",
    "magenta": "#ff00ff",
    "blue": "#0000ff",
    "black": "#000000",
}
_CLASS_NAMES: Final = {value: name for name, value in CLASS_COLOURS.items()}
# TTML's named colours (TTML1 8.3.10), and those of CSS that subtitles often use.
_NAMED: Final = CLASS_COLOURS | {
    "transparent": "#00000000",
    "silver": "#c0c0c0",
    "gray": "#808080",
    "grey": "#808080",
    "maroon": "#800000",
    "purple": "#800080",
    "fuchsia": "#ff00ff",
    "green": "#008000",
    "olive": "#808000",
    "navy": "#000080",
    "teal": "#008080",
    "aqua": "#00ffff",
    "orange": "#ffa500",
    "pink": "#ffc0cb",
    "gold": "#ffd700",
    "brown": "#a52a2a",
    "violet": "#ee82ee",
}
_FUNCTION: Final = re.compile(r"rgba?\((\d{1,3}),(\d{1,3}),(\d{1,3})(?:,(\d{0,3}\.?\d{1,9}))?\)")
_GENERIC_FONTS: Final = ("serif", "sans-serif", "monospace")


def parse_colour(text: str, *, opaque: int = 1) -> str:
    """Return a colour as #rrggbb or #rrggbbaa, or "" if it is none that we can compute.

    `opaque` is the greatest alpha in rgba(): 1 in CSS and 255 in TTML.
    """
    text = "".join(text.lower().split())
    if match := _FUNCTION.fullmatch(text):
        alpha = round(float(match[4] or opaque) * 255 / opaque)
        text = bytes(min(int(value), 255) for value in (*match.groups()[:3], alpha)).hex()
    digits = _NAMED.get(text, text).removeprefix("#")
    if not re.fullmatch("[0-9a-f]{3,4}|[0-9a-f]{6}|[0-9a-f]{8}", digits):
        return ""
    if len(digits) < 6:
        digits = "".join(digit * 2 for digit in digits)
    return "#" + (digits[:6] if digits[6:] == "ff" else digits)


def font_class(name: str) -> tuple[str, str] | None:
    """Return the name and the CSS of the class that asks for a font."""
    if not (words := re.findall(r"[^\W_]+(?:-[^\W_]+)*", name[:64])):
        return None
    font = " ".join(words)
    family = font if font in _GENERIC_FONTS else f'"{font}"'
    return f"font_{'_'.join(words)}", f"font-family: {family}"


def name_fonts(subtitles: Subtitles) -> None:
    """Have subtitles ask for their source's main font, as the fonts go with their track."""
    if subtitles.fonts and (main := font_class(subtitles.fonts[0])):
        subtitles.names_fonts = True
        subtitles.styles = [f"::cue {{ {main[1]}; }}", *subtitles.styles]


class RunStyle(NamedTuple):
    """The style of a run of text. What is empty is left to the player."""

    bold: bool = False
    italic: bool = False
    underline: bool = False
    strike: bool = False
    colour: str = ""  # as from `parse_colour`, or a name of CSS
    background: str = ""
    font: str = ""
    size: int = 100  # per cent of the usual size

    def tags(self, subtitles: Subtitles) -> tuple[CueTag, ...]:
        """Return the spans that give this style, and define the classes that they use."""
        names = [subtitles.define_class(name, css) for name, css in self._classes()]
        classes = tuple(filter(None, names))
        faces = zip("biu", (self.bold, self.italic, self.underline), strict=True)
        tags = tuple(CueTag(name) for name, wanted in faces if wanted)
        return (CueTag("c", classes), *tags) if classes else tags

    def _classes(self) -> list[tuple[str, str]]:
        classes = []
        if colour := self.colour:
            name = _CLASS_NAMES.get(colour) or f"color_{colour.lstrip('#')}"
            classes.append((name, f"color: {colour}"))
        if colour := self.background:
            name = _CLASS_NAMES.get(colour) or colour.lstrip("#")
            classes.append((f"bg_{name}", f"background-color: {colour}"))
        if self.strike:
            classes.append(("strike", "text-decoration: line-through"))
        if self.font and (font := font_class(self.font)):
            classes.append(font)
        if self.size != 100:
            classes.append((f"size_{self.size}", f"font-size: {self.size}%"))
        return classes
