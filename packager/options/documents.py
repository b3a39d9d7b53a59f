"""Reading the TOML files that users write: profiles and job files."""

import re
import unicodedata
from pathlib import Path
from typing import Any

from packager.errors import UsageError


def read_toml(path: Path, what: str, quote: bool = True) -> dict[str, Any]:
    """Read a file, in any of the encodings that editors mark. An error may `quote` its line."""
    import tomllib

    try:
        data = path.read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read the {what} {path}: {error.strerror}") from None
    try:
        text = decode(data).replace("\r\n", "\n").replace("\r", "\n")
        return tomllib.loads(text)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}: line {line} is not UTF-8; save the {what} as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        cause = f"{error}{_quoted_line(text, str(error), quote)}"
        raise UsageError(f"{path}: the {what} is not valid TOML: {cause}") from None


def _quoted_line(text: str, message: str, quote: bool) -> str:
    """Quote the line of an error. A no-break space or a curly quote is hard to see in it."""
    place = re.search(r"line (\d+), column (\d+)", message)
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    character = line[int(place[2]) - 1 :][:1]
    name = "" if character.isascii() else unicodedata.name(character, "")
    if not quote:
        return f", where it has a {name.lower()}" if name else ""
    line = re.sub("[0-9A-Fa-f-]{16,}", "...", line)  # it may be a key
    line = re.sub(r"(?i)(://|header\W*=|[\"'][\w-]+: ).*", r"\1...", line)  # or hold a password
    return f" in {line[:80]!r}" + (f", which has a {name.lower()}" if name else "")


def decode(data: bytes) -> str:
    """Return the text of a file, without the marks that editors put around it."""
    encoding = "utf-8"
    if not data.isascii() or b"\0" in data:
        from packager.codecs.text.encoding import evident_encoding

        encoding = evident_encoding(data) or encoding
    return data.decode(encoding).lstrip("\ufeff").rstrip("\0\x1a")
