"""The part of a WebVTT style sheet that TTML can express, as TTML's style attributes."""

import re
from collections.abc import Iterable, Iterator
from typing import Final

from packager.codecs.text.markup import CueTag
from packager.codecs.text.styles import CLASS_COLOURS, parse_colour

_COMMENT: Final = re.compile(r"/\*.*?(?:\*/|\Z)", re.DOTALL)
_SELECTOR: Final = re.compile(
    r"""::cue(?:\(\s*(\w*)([.#][^\s.#\[()]+)?(?:\[(?:voice|lang)=["']?([^"'\]]*)["']?\])?\s*\))?"""
)
_FACES: Final = {
    "b": {"tts:fontWeight": "bold"},
    "i": {"tts:fontStyle": "italic"},
    "u": {"tts:textDecoration": "underline"},
}
_KEYWORDS: Final = {
    "font-weight": ("tts:fontWeight", {"normal": "normal", "bold": "bold", "700": "bold"}),
    "font-style": ("tts:fontStyle", {"normal": "normal", "italic": "italic", "oblique": "oblique"}),
    "text-decoration": (
        "tts:textDecoration",
        {"none": "none", "underline": "underline", "line-through": "lineThrough"},
    ),
}


class Sheet:
    """Rules whose selector is a tag, a class, a voice, a tag with one of those, or a cue's id."""

    def __init__(self, sheets: Iterable[str]) -> None:
        self._rules: dict[tuple[str, ...], dict[str, str]] = {}
        for name, colour in CLASS_COLOURS.items():
            self._rules["", f".{name}", ""] = {"tts:color": colour}
            self._rules["", f".bg_{name}", ""] = {"tts:backgroundColor": colour}
        for sheet in sheets:
            for rule in _COMMENT.sub("", sheet).split("}"):
                selectors, _, body = rule.partition("{")
                styles = dict(_declarations(body))
                for selector in selectors.split(","):
                    if match := _SELECTOR.fullmatch(" ".join(selector.split())):
                        self._rules.setdefault(match.groups(""), {}).update(styles)

    def of_cue(self, identifier: str) -> dict[str, str]:
        """Return the styles of all of a cue's text."""
        own = self._rules.get(("", f"#{identifier}", ""), {})
        return self._rules.get(("", "", ""), {}) | own

    def of_tag(self, tag: CueTag) -> dict[str, str]:
        """Return the styles that a span adds."""
        styles = dict(_FACES.get(tag.name, {}))
        for mark in ("", *(f".{name}" for name in tag.classes)):
            for annotation in dict.fromkeys(("", tag.annotation)):
                for name in ("", tag.name) if mark or annotation else (tag.name,):
                    styles |= self._rules.get((name, mark, annotation), {})
        return styles


def _declarations(body: str) -> Iterator[tuple[str, str]]:
    for declaration in body.split(";"):
        name, _, value = declaration.replace("!important", "").partition(":")
        name, value = name.strip().lower(), value.strip()
        if name in ("color", "background", "background-color"):
            if colour := parse_colour(value):
                yield "tts:color" if name == "color" else "tts:backgroundColor", colour
        elif name in _KEYWORDS and value in _KEYWORDS[name][1]:
            yield _KEYWORDS[name][0], _KEYWORDS[name][1][value]
        elif name == "font-size" and re.fullmatch(r"[1-9][0-9]{0,2}%", value):
            yield "tts:fontSize", value
        elif name == "font-family" and re.fullmatch(r"""["']?\w[\w ,"'-]{0,127}""", value):
            families = (family.strip("\"' ") for family in value.split(","))
            names = ", ".join(re.sub("[\"']", "", family) for family in families if family)
            yield "tts:fontFamily", names.replace("sans-serif", "sansSerif")
