"""3GPP timed text (TS 26.245), which FFmpeg calls mov_text."""

import codecs
from collections.abc import Callable, Sequence
from contextlib import suppress

from packager.codecs.text.markup import TextRun, render
from packager.codecs.text.model import Cue, Subtitles
from packager.codecs.text.settings import keypad_settings
from packager.codecs.text.styles import RunStyle, parse_colour
from packager.errors import BitstreamError
from packager.isobmff.bits import BitSource
from packager.isobmff.text import Styl, TextStyle, Tx3gFormat


class Tx3gReader:
    """Reads the samples of one track. `decode` is for text that is not Unicode."""

    def __init__(
        self, extradata: bytes, subtitles: Subtitles, decode: Callable[[bytes], str]
    ) -> None:
        self._subtitles = subtitles
        self._decode = decode
        self._default = TextStyle()
        self._settings = ""
        with suppress(BitstreamError):  # the text can be read without its defaults
            defaults = Tx3gFormat.parse(extradata)
            self._default = defaults.default_style
            # Justification is inside the text box. With no box, it says nothing of the picture.
            if defaults.default_text_box.bottom and not defaults.default_text_box.top:
                row = {0: 2, 1: 1}.get(defaults.vertical_justification, 0)
                column = {0: 1, -1: 3}.get(defaults.horizontal_justification, 2)
                self._settings = keypad_settings(3 * row + column)

    def convert(self, data: bytes, cue: Cue) -> list[Cue]:
        """Read a sample: a counted string, and boxes that modify it (5.17)."""
        if not data:
            return []
        source = BitSource(data)
        text = self._text(bytes(source.take_bytes(source.take(16, "text-length"), "text")))
        spans = []
        position = 0
        for style in _styles(source):  # their offsets count characters, not bytes
            if position <= style.start_char < style.end_char:
                spans.append((text[position : style.start_char], self._default))
                spans.append((text[style.start_char : style.end_char], style))
                position = style.end_char
        spans.append((text[position:], self._default))
        runs = (
            TextRun(part, self._run_style(style).tags(self._subtitles))
            for part, style in spans
            if part
        )
        return [Cue(cue.start, cue.end, render(runs), self._settings)]

    def _text(self, data: bytes) -> str:
        wide = data.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF16_LE))
        try:
            return data.decode("utf-16" if wide else "utf-8-sig").partition("\0")[0]
        except UnicodeError:
            return self._decode(data)

    def _run_style(self, style: TextStyle) -> RunStyle:
        rgb = style.text_color_rgba >> 8
        plain = rgb == 0xFFFFFF or not style.text_color_rgba
        usual = self._default.font_size
        size = 100 * style.font_size // usual if usual and style.font_size else 100
        return RunStyle(
            bold=bool(style.face_style_flags & 1),
            italic=bool(style.face_style_flags & 2),
            underline=bool(style.face_style_flags & 4),
            colour="" if plain else parse_colour(f"{rgb:06x}"),
            size=min(max(size, 25), 400),
        )


def _styles(source: BitSource) -> Sequence[TextStyle]:
    while source.left >= 64:
        size = source.take(32, "size")
        kind = bytes(source.take_bytes(4, "type"))
        if size < 8:
            break
        body = source.take_bytes(size - 8, "a text modifier box")
        if kind == b"styl":
            return Styl.parse(body).styles
    return ()
