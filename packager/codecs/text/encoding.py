"""From the bytes of a subtitle file to its text."""

import codecs
import re
from typing import Final

from packager.codecs.text.model import Faults, quoted
from packager.errors import InputError, UsageError

_MARKS: Final = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),  # begins with the mark of UTF-16, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_OPTION: Final = "--encoding, or `encoding` for one input"


def evident_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the zeros of wide characters show."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # Every format has a run of ASCII near its start, if only a time.
    head = data[:4096]
    for width in (4, 2):
        zeros = b"\0" * (width - 1)
        if re.search(b"(?:[\t-~]%b){5}" % zeros, head):
            lanes = [head[lane::width].count(0) for lane in (0, width - 1)]
            return f"utf-{8 * width}-{'be' if lanes[0] > lanes[1] else 'le'}"
    return None


def decode(data: bytes, encoding: str | None, faults: Faults, language: str = "") -> str:
    """Return a file's text, with line feeds for line ends and no padding at its end."""
    chosen = _text_encoding(encoding) if encoding else None
    if encoding and not chosen:
        raise UsageError(f"{quoted(encoding)} is not a text encoding; try cp1252 or utf-8")
    name = evident_encoding(data) or chosen or _declared(data) or _guess(data, faults, language)
    try:
        text = data.decode(name)
    except UnicodeError as error:
        text = _decode_damaged(data, name, getattr(error, "start", 0), faults)
        if name == chosen and not name.startswith("utf") and "\ufffd" in text:
            raise InputError(f"the text is not {encoding}; name its encoding ({_OPTION})") from None
    # Joined files have marks inside, and a text-mode copy of CRLF has two returns.
    text = text.replace("\ufeff", "").rstrip("\0\x1a\r\n\t ")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode_damaged(data: bytes, name: str, start: int, faults: Faults) -> str:
    if not data[start:].strip(b"\0\x1a\r\n"):  # padding that is no whole character
        return data[:start].decode(name)
    line = data[:start].decode(name, "replace").count("\n") + 1
    outcome = f"they are replaced (if the encoding is another, name it with {_OPTION})"
    faults.report(line, f"some bytes are not valid {name}", outcome)
    return data.decode(name, "replace")


def _text_encoding(name: str) -> str | None:
    try:
        b"\xff text".decode(name, "replace")
        return codecs.lookup(name).name
    except (LookupError, ValueError):
        return None


def _declared(data: bytes) -> str | None:
    """Return what an XML declaration says, unless an editor has made it untrue."""
    match = re.match(rb"\s*<\?xml[^>]{0,99}encoding\s*=\s*[\"']([\w.-]{1,40})", data)
    name = _text_encoding(match[1].decode()) if match else None
    if not name or name.startswith(("utf", "ascii")) or b"<?xml".decode(name, "replace") != "<?xml":
        return None
    if not data.isascii() and _is_utf8(data):
        return None
    return "cp1252" if name == "iso8859-1" and _fits(data, "cp1252") else name


def _fits(data: bytes, name: str) -> bool:
    return "\ufffd" not in data.decode(name, "replace")


def _is_utf8(data: bytes) -> bool:
    """Say whether bytes are UTF-8, if with some damage. Code pages form few valid sequences."""
    text = data.decode("utf-8", "surrogateescape")
    bad = len(text) - len(text.encode("utf-8", "ignore").decode())
    good = len(text) - len(text.encode("ascii", "ignore")) - bad
    return good >= 4 * bad


def _guess(data: bytes, faults: Faults, language: str) -> str:
    if _is_utf8(data):
        return "utf-8"
    from packager.codecs.text.codepages import likeliest

    name = likeliest(data, language)
    lines = data.splitlines()
    index = next(index for index, line in enumerate(lines) if not line.isascii())
    example = lines[index].decode(name, "replace")
    first = next((at for at, char in enumerate(example) if not char.isascii()), 0)
    faults.diagnostics.warn(
        f"the text is not UTF-8, so {name} is assumed, in which "
        f"{faults.place or f'line {index + 1}'} reads {quoted(example[max(first - 20, 0) :])}"
        f"; if that is wrong, name the encoding with {_OPTION}",
        kind="encoding",
    )
    return name
