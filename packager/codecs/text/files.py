"""Recognising and reading subtitle files."""

import re
from importlib import import_module
from typing import Final

from packager.codecs.text.encoding import decode, evident_encoding
from packager.codecs.text.model import Faults, Subtitles, is_language
from packager.diagnostics import Diagnostics
from packager.errors import InputError
from packager.limits import MIB, in_mib

#: A subtitle file is held whole. Fonts inside an ASS file can make it this large.
FILE_BYTES: Final = 64 * MIB

_HEAD: Final = 1 << 16
# The module that reads each format, and how the format shows itself. The first to fit holds.
_SIGNS: Final = (
    ("webvtt", r"\A\s*WEBVTT"),
    ("ttml", r"\A\s*(?=<)(?>\s|<[?!](?:--.*?--|[^<>]*)>?|\]\s*>)*<(?:[\w.-]+:)?tt[\s>/]"),
    ("ass", r"^[ \t]*\[(?:Script Info|V4\+? Styles)\]|^\[Events\]\s+(?:Format|Dialogue):"),
    ("srt", r"^[ \t]*-?\d+ ?[:.] ?\d[\d:., ]{0,20}\s?(?:[-\u2013\u2014]{1,3} ?>|\u2192)\s*-?\d"),
)


def _format(text: str) -> str | None:
    flags = re.MULTILINE | re.IGNORECASE | re.DOTALL
    return next((name for name, sign in _SIGNS if re.search(sign, text[:_HEAD], flags)), None)


def is_subtitles(head: bytes) -> bool:
    """Say whether a file that begins with these bytes is SRT, WebVTT, ASS, SSA or TTML."""
    return format_of(head) is not None


def format_of(head: bytes) -> str | None:
    """Return the name of the module that reads a file, if it is one of subtitles."""
    text = head[:_HEAD].decode(evident_encoding(head) or "utf-8", "replace")
    text = text.replace("\ufeff", "").replace("\r", "\n").rstrip("\0\x1a\ufffd")
    # A container may hold subtitles as they are, but has a binary header before them.
    if any(control in text[:16] for control in "\0\1\2\3\x1a"):
        return None
    if sum(map(text.count, "\1\2\3\4\5\6")) > 4 + len(text) // 500:
        return None
    return _format(text)


def read_subtitles(
    data: bytes, encoding: str | None, diagnostics: Diagnostics, language: str = ""
) -> Subtitles:
    """Read a whole file. Its `language`, if that is known, helps to guess a code page."""
    if len(data) > FILE_BYTES:
        raise InputError(f"a subtitle file may be at most {in_mib(FILE_BYTES)}")
    faults = Faults(diagnostics)
    text = decode(data, encoding, faults, language)
    name = _format(text)
    if name is None:
        remedy = f"; is the encoding really {encoding}?" if encoding else ""
        raise InputError(f"the file is not SRT, WebVTT, ASS or TTML{remedy}")
    subtitles = Subtitles()
    import_module(f"{__package__}.{name}").read(text, subtitles, faults)
    subtitles.cues.sort(key=lambda cue: cue.start)
    if not is_language(subtitles.language):
        subtitles.language = ""
    if not subtitles.cues:
        diagnostics.warn("the file has no cue to show")
    return subtitles
