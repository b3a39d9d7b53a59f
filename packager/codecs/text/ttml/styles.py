"""TTML's styles and layout (TTML1 8), and the nearest that WebVTT has."""

import re
from fractions import Fraction
from typing import Final
from xml.etree.ElementTree import Element

from packager.codecs.text.settings import percent
from packager.codecs.text.styles import RunStyle, parse_colour

Styles = dict[str, str]
#: Left, top, width and height, in shares of the picture.
Area = tuple[Fraction, Fraction, Fraction, Fraction]

_KEPT: Final = ("tts:", "itts:", "ebutts:", "ttm:role", "xml:lang", "xml:space")
_LONGEST_VALUE: Final = 256
_MOST_STYLES: Final = 64
_LONGEST_CHAIN: Final = 32
_LENGTH: Final = re.compile(r"([-+]?(?:\d{1,9}(?:\.\d{1,20})?|\.\d{1,20}))(%|px|c|em|rw|rh)")
_SIDES: Final = {"left": (0, 0), "right": (0, 1), "top": (1, 0), "bottom": (1, 1)}
_FONTS: Final = {
    "default": "",
    "sansSerif": "sans-serif",
    "proportionalSansSerif": "sans-serif",
    "proportionalSerif": "serif",
    "monospaceSansSerif": "monospace",
    "monospaceSerif": "monospace",
}


class Styling:
    """The styles that a document's head defines, and the size of its units."""

    def __init__(self, root: Element) -> None:
        styles = root.iterfind("head/styling/style")
        self._named = {style.get("xml:id") or style.get("id"): style for style in styles}
        self._resolved: dict[str, Styles] = {}
        self.initial: Styles = {}
        for initial in root.iterfind("head/styling/initial"):
            self.initial = self.specified(initial, self.initial)
        self._pixels = _grid(root.get("tts:extent", ""), "px")
        self._cells = _grid(root.get("ttp:cellResolution", ""), "") or (32, 15)

    def specified(self, element: Element, under: Styles | None = None, depth: int = 0) -> Styles:
        """Merge the styles that an element refers to, holds and has, in that order (8.4.4.2)."""
        styles = dict(under or {})
        for name in element.get("style", "").split():
            if name not in self._resolved and name in self._named and depth < _LONGEST_CHAIN:
                self._resolved[name] = {}  # ends a loop of references
                self._resolved[name] = self.specified(self._named[name], None, depth + 1)
            styles |= self._resolved.get(name, {})
        if element.tag == "region":
            for child in element.iterfind("style"):
                styles |= self.specified(child)
        for name, value in element.items():
            if name.startswith(_KEPT) and len(name + value) <= _LONGEST_VALUE:
                styles[name] = value
        return styles if len(styles) <= _MOST_STYLES else dict([*styles.items()][:_MOST_STYLES])

    def area(self, styles: Styles) -> Area | None:
        """Return where a region is, if its units can be related to the picture."""
        size = self._pair(styles.get("tts:extent", "auto").replace("auto", "100% 100%"))
        origin = self._pair(styles.get("tts:origin", "auto").replace("auto", "0% 0%"))
        if size and "tts:position" in styles and "tts:origin" not in styles:
            origin = self._position(styles["tts:position"].split(), size)
        return (*origin, *size) if origin and size else None

    def settings(self, styles: Styles) -> str:
        """Return WebVTT settings for a paragraph, from its styles over those of its region."""
        align = styles.get("tts:textAlign", "")
        area = self.area(styles) if styles.keys() & {"tts:extent", "tts:origin"} else None
        words = []
        if area:
            align = align or "start"  # the initial value (8.2.18)
            along, across, length, depth = area
            edge = {"center": 1, "after": 2}.get(styles.get("tts:displayAlign", ""), 0)
            mode = styles.get("tts:writingMode", "")
            if mode.startswith("tb"):
                across, along, depth, length = area
                words.append("vertical:lr" if mode == "tblr" else "vertical:rl")
                if mode != "tblr":  # the first line is on the right
                    edge = 2 - edge
            # Where a region's size is left open, it reaches the edge of the picture.
            length, depth = min(length, 1 - along), min(depth, 1 - across)
            anchor = ("", ",center", ",end")[edge]
            words.append(f"line:{percent(across + depth * edge / 2)}{anchor}")
            words.append(f"position:{percent(along + length / 2)},center size:{percent(length)}")
        if align in ("start", "end", "left", "right"):
            words.append(f"align:{align}")
        return " ".join(words)

    def _share(self, text: str, axis: int) -> Fraction | None:
        match = _LENGTH.fullmatch(text)
        if not match or match[2] == "em":
            return None
        grid = {"px": self._pixels, "c": self._cells}.get(match[2], (100, 100))
        return Fraction(match[1]) / grid[axis] if grid else None

    def _pair(self, text: str) -> tuple[Fraction, Fraction] | None:
        first, _, second = text.partition(" ")
        x, y = self._share(first, 0), self._share(second, 1)
        return None if x is None or y is None else (x, y)

    def _position(
        self, words: list[str], size: tuple[Fraction, Fraction]
    ) -> tuple[Fraction, Fraction]:
        """Read TTML2's tts:position, which works as background-position does in CSS."""
        origin = [(1 - side) / 2 for side in size]
        axis = far = 0
        for index, word in enumerate(words):
            if word in _SIDES:
                axis, far = _SIDES[word]
                origin[axis] = (1 - size[axis]) * far
                continue
            if len(words) <= 2:
                axis, far = index, 0
            if (offset := self._share(word, axis)) is not None:
                offset *= 1 - size[axis] if word.endswith("%") else 1
                origin[axis] = 1 - size[axis] - offset if far else offset
        return origin[0], origin[1]


def _grid(text: str, unit: str) -> tuple[int, int] | None:
    match = re.fullmatch(rf"([1-9]\d{{0,5}}){unit} ([1-9]\d{{0,5}}){unit}", text, re.ASCII)
    return (int(match[1]), int(match[2])) if match else None


def restyle(run_style: RunStyle, element: Element) -> RunStyle:
    """Return the look inside an element. The usual size of text is left to the player."""
    get = element.get
    if weight := get("tts:fontWeight"):
        run_style = run_style._replace(bold=weight == "bold")
    if slant := get("tts:fontStyle"):
        run_style = run_style._replace(italic=slant != "normal")
    for word in get("tts:textDecoration", "").split():
        if word in ("none", "underline", "noUnderline"):
            run_style = run_style._replace(underline=word == "underline")
        if word in ("none", "lineThrough", "noLineThrough"):
            run_style = run_style._replace(strike=word == "lineThrough")
    if colour := parse_colour(get("tts:color", ""), opaque=255):
        run_style = run_style._replace(colour="" if colour == "#ffffff" else colour)
    if family := get("tts:fontFamily", "").partition(",")[0].strip("\"' "):
        run_style = run_style._replace(font=_FONTS.get(family, family))
    background = parse_colour(get("tts:backgroundColor", ""), opaque=255)
    if background and background[7:] != "00" and element.tag in ("p", "span"):
        run_style = run_style._replace(background=background)
    size = _LENGTH.fullmatch(get("tts:fontSize", ""))
    if size and size[2] in ("%", "em") and element.tag == "span":
        scale = Fraction(size[1]) / (100 if size[2] == "%" else 1)
        run_style = run_style._replace(size=min(max(round(run_style.size * scale), 25), 400))
    return run_style
