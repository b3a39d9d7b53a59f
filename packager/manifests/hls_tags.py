"""The syntax of a playlist's tags (RFC 8216bis 4.2)."""

from typing import Final

# A quoted string has no escapes, so the nearest other character stands in for a quotation mark.
QUOTABLE: Final = str.maketrans({'"': "\u201d", "\n": " ", "\r": " "})


def quoted(text: str) -> str | None:
    """Return a quoted string, or None for an empty one."""
    return f'"{text.translate(QUOTABLE)}"' if text else None


def tag(name: str, **attributes: object) -> str:
    """Return a tag. An attribute of None is left out, and `_` in a name stands for a hyphen."""
    listed = (f"{k.replace('_', '-')}={v}" for k, v in attributes.items() if v is not None)
    return f"#EXT-X-{name}:{','.join(listed)}"
