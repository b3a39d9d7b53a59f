"""3GPP timed text (TS 26.245), which FFmpeg calls mov_text."""

import codecs
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Final

from packager.codecs.text.markup import CueTag, TextRun, parse, render
from packager.codecs.text.model import Cue, Subtitles, clock
from packager.codecs.text.settings import keypad_settings
from packager.codecs.text.styles import CLASS_COLOURS, RunStyle, font_class, parse_colour
from packager.errors import BitstreamError, InputError
from packager.isobmff.bits import BitSource
from packager.isobmff.text import Font, Ftab, Styl, TextBox, TextStyle, Tx3g, Tx3gFormat
from packager.media import Description

_FONT_SIZE: Final = 16
_MOST_FONTS: Final = 255
_WHITE: Final = 0xFFFFFFFF
_FACES: Final = {"b": 1, "i": 2, "u": 4}
#: QuickTime's display flags: some samples are forced, and all are.
_ALL_FORCED: Final = 0xC0000000
#: A sample counts the bytes of its text in 16 bits.
_MOST_BYTES: Final = 0xFFFF


def tx3g_description(
    codec: str = "mov_text", forced: bool = False, fonts: Sequence[str] = ()
) -> Description:
    """Describe white text at the bottom centre, in a box that is left to the player."""
    defaults = Tx3gFormat(
        display_flags=_ALL_FORCED * forced,
        horizontal_justification=1,
        vertical_justification=-1,
        default_text_box=TextBox(),
        default_style=TextStyle(font_size=_FONT_SIZE),
    )
    names = (name[:63].encode(errors="replace") for name in fonts or ["Arial"])
    table = [Font(font_id=number, font=name) for number, name in enumerate(names, 1)]
    entry = Tx3g(format=defaults, children=[Ftab(fonts=table)])
    return Description(kind="text", codec=codec, codecs="tx3g", entry=entry)


def text_sample(text: str) -> bytes:
    """Return the counted string that a sample begins with (5.17)."""
    data = text.encode(errors="replace")
    return len(data).to_bytes(2) + data


class Tx3gWriter:
    """Writes the samples of one track, with the faces and colours of their cues."""

    def __init__(self, subtitles: Subtitles, forced: bool) -> None:
        fonts = subtitles.fonts[:_MOST_FONTS] if subtitles.names_fonts else []
        self.description = tx3g_description(forced=forced, fonts=fonts)
        classes = enumerate(map(font_class, fonts), 1)
        self._font_ids = {found[0]: number for number, found in classes if found}
        self._subtitles = subtitles

    def write(self, cues: Sequence[Cue]) -> bytes:
        """Return a sample that shows some cues, one below the other."""
        runs: list[tuple[str, tuple[int, int, int]]] = []
        size = 0
        for cue in cues:
            runs += [("\n", (0, _WHITE, 1))] * bool(runs)
            for content, tags in parse(cue.text):
                if isinstance(content, str):
                    is_ruby = any(tag.name == "rt" for tag in tags)
                    runs.append((f"({content})" if is_ruby else content, self._style(tags)))
                    size += len(runs[-1][0].encode(errors="replace"))
            if (size := size + 1) > _MOST_BYTES:
                raise InputError(
                    f"the cues at {clock(cue.start)} pass the 64 KiB of a tx3g sample; "
                    "give --subtitle-format wvtt"
                )
        text, styles = "", []
        for (faces, colour, font), alike in groupby(runs, key=lambda run: run[1]):
            start, text = len(text), text + "".join(content for content, _ in alike)
            if faces or colour != _WHITE or font != 1:
                look = {
                    "font_id": font,
                    "face_style_flags": faces,
                    "font_size": _FONT_SIZE,
                    "text_color_rgba": colour,
                }
                styles.append(TextStyle(start_char=start, end_char=len(text), **look))
        return text_sample(text) + (bytes(Styl(styles=styles)) if styles else b"")

    def _style(self, tags: Sequence[CueTag]) -> tuple[int, int, int]:
        colour, font = "", 1
        for name in (name for tag in tags for name in tag.classes):
            font = self._font_ids.get(name, font)
            stated = re.match("color: (.*)", self._subtitles.classes.get(name, ""))
            colour = parse_colour(stated[1] if stated else CLASS_COLOURS.get(name, "")) or colour
        faces = sum({_FACES.get(tag.name, 0) for tag in tags})
        return faces, int(colour[1:].ljust(8, "f"), 16), font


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
