"""WebVTT or SRT that is still being written."""

import codecs
import re
from typing import Final

from packager.codecs.text import srt, webvtt
from packager.codecs.text.encoding import evident_encoding
from packager.codecs.text.model import Faults, Subtitles
from packager.codecs.text.timing import is_timing
from packager.diagnostics import Diagnostics
from packager.errors import UsageError

#: Characters of one cue.
LONGEST_CUE: Final = 1 << 16

#: Pauses in a row after which a line is over, even with no line end.
_PAUSES: Final = 4
_TO_LAST_BLANK_LINE: Final = re.compile(r".*\n[ \t]*\n", re.DOTALL)


class CueStream:
    """Reads each cue as soon as it is whole, however the bytes are cut."""

    def __init__(self, is_srt: bool, encoding: str | None, diagnostics: Diagnostics) -> None:
        self._read = srt.read if is_srt else webvtt.read
        self._encoding = encoding or "utf-8"
        self._decoder: codecs.IncrementalDecoder | None = None
        self._faults = Faults(diagnostics)
        self._faults.place = "a live subtitle"
        self._bytes = b""  # too few to tell the encoding by
        self._text = ""
        self._pauses = 0  # since the last bytes

    def feed(self, data: bytes) -> Subtitles:
        """Return the cues that a blank line has ended."""
        self._bytes, self._pauses = self._bytes + data, 0
        if self._decoder is None and len(self._bytes) >= 12:
            try:
                name = evident_encoding(self._bytes) or self._encoding
                self._decoder = codecs.getincrementaldecoder(name)("replace")
            except LookupError:
                raise UsageError(f"{self._encoding!r} is not a text encoding") from None
        if self._decoder is not None:
            text, self._bytes = self._decoder.decode(self._bytes), b""
            if "\ufffd" in text:
                self._faults.report(0, "its encoding is another (see --encoding)", "it is garbled")
            self._text = re.sub(r"\r(?!\Z)\n?", "\n", self._text + text.replace("\ufeff", ""))
        if whole := _TO_LAST_BLANK_LINE.match(self._text):
            return self._take(whole.end())
        if len(self._text) > LONGEST_CUE:
            self._faults.report(0, f"it has over {LONGEST_CUE} characters")
            self._text = ""
        return Subtitles()

    def pause(self, ended: bool) -> Subtitles:
        """Return a cue that only lacks its blank line, which FFmpeg writes with the next."""
        lines = self._text.splitlines()
        has_text = any(map(is_timing, lines[:-1]))
        self._pauses += 1
        ends_line = self._text.endswith(("\n", "\r")) or self._pauses >= _PAUSES
        whole = ended or (has_text and ends_line)
        return self._take(len(self._text) * whole)

    def _take(self, size: int) -> Subtitles:
        text, self._text, found = self._text[:size], self._text[size:], Subtitles()
        self._read(text.rstrip("\r\n"), found, self._faults)
        return found
