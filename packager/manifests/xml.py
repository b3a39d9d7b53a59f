"""Just enough XML writing for an MPD. Every value is escaped here, and nowhere else."""

from collections.abc import Iterator
from typing import Final

_ESCAPES: Final = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\n": "&#10;", "\t": "&#9;"}
    # XML 1.0 2.2 has no way to hold the other control characters.
    | {chr(code): "\ufffd" for code in (*range(32), 0xFFFE, 0xFFFF) if code not in (9, 10)}
)


class Element:
    """An element. An attribute of None is left out, and `__` in a name stands for a colon."""

    def __init__(self, tag: str, text: str = "", /, **attributes: object) -> None:
        self.tag = tag
        self.text = text
        self.attributes = attributes
        self.children: list[Element] = []
        self.rows: list[str] = []  # children that are already markup

    def add(self, tag: str, text: str = "", /, **attributes: object) -> "Element":
        """Append a child, and return it."""
        self.children.append(Element(tag, text, **attributes))
        return self.children[-1]

    def set(self, **attributes: object) -> None:
        """Add attributes."""
        self.attributes |= attributes

    def document(self) -> bytes:
        """Return the document of which this is the root."""
        return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', *self._lines(""), ""]).encode()

    def _lines(self, indent: str) -> Iterator[str]:
        attributes = "".join(
            f' {name.replace("__", ":")}="{_spell(value)}"'
            for name, value in self.attributes.items()
            if value is not None
        )
        if self.text:
            yield f"{indent}<{self.tag}{attributes}>{_spell(self.text)}</{self.tag}>"
        elif self.children or self.rows:
            yield f"{indent}<{self.tag}{attributes}>"
            for child in self.children:
                yield from child._lines(indent + "  ")
            if self.rows:
                yield f"{indent}  " + f"\n{indent}  ".join(self.rows)
            yield f"{indent}</{self.tag}>"
        else:
            yield f"{indent}<{self.tag}{attributes}/>"


def _spell(value: object) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    return str(value).translate(_ESCAPES)
