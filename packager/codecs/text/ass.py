"""SubStation Alpha: ASS and SSA scripts, and their events as Matroska stores them."""

import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Final

from packager.codecs.text.markup import TextRun, render
from packager.codecs.text.model import Cue, Faults, Subtitles, quoted
from packager.codecs.text.overrides import (
    LEGACY_ALIGNMENT,
    Overrides,
    Script,
    Style,
    colour,
    number,
)
from packager.codecs.text.styles import RunStyle
from packager.codecs.text.timing import parse_time
from packager.errors import BitstreamError

# The fields that are assumed where a section has no Format line.
_EVENT: Final = "layer,start,end,style,name,marginl,marginr,marginv,effect,text"
_STYLE: Final = "name,fontname,fontsize,primarycolour,,,,bold,italic"
_ASS_STYLE: Final = _STYLE + ",underline,strikeout,,,,,,,,alignment"
_SSA_STYLE: Final = _STYLE + ",,,,alignment"
_PACKET_FIELDS: Final = 9  # ReadOrder, Layer, Style, Name, three margins, Effect, Text
_SECTION: Final = re.compile(r"\[([\w +]+)\]")
_BLOCK: Final = re.compile(r"(?<!\\)\{([^{}]*)\}")
_ESCAPE: Final = re.compile(r"\\[Nnh{}]")
_ESCAPES: Final = {r"\N": "\n", r"\h": "\xa0", r"\{": "{", r"\}": "}"}
# Times with a comma before the fraction, which would otherwise split into two fields.
_COMMA_TIMES: Final = re.compile(r"^([^,]*,\s*\d+:\d\d:\d\d),(\d+,\s*\d+:\d\d:\d\d),(?=\d+,)")


def read(text: str, subtitles: Subtitles, faults: Faults) -> None:
    """Read a file."""
    script = read_header(text, subtitles)
    names = _names(_EVENT)
    seen = set()
    for line, section, key, value in _entries(text):
        if key == "format" and section == "events":
            names = _names(value)
            if not {"start", "end", "text"} <= set(names):
                faults.report(line, "the Format lacks Start, End or Text", "the usual one is used")
                names = _names(_EVENT)
        elif key == "dialogue":
            values = _COMMA_TIMES.sub(r"\1.\2.", value).split(",", len(names) - 1)
            event = dict(zip(names, values, strict=False))
            start, end = parse_time(event.get("start", "")), parse_time(event.get("end", ""))
            if start is None or end is None or "text" not in event:
                faults.report(line, f"the event {quoted(value)} cannot be read")
                continue
            cue = _convert(event["text"], event.get("style", ""), start, end, script, subtitles)
            # Typesetters stack copies of a line in layers, for borders and shadows.
            if cue.text and cue not in seen and faults.check_times(line, start, end):
                seen.add(cue)
                subtitles.add(cue)
        elif section == "events" and key not in ("comment", "picture", "sound", "movie", "command"):
            faults.report(line, f"{quoted(key)} is no kind of event", "the line is left out")


def read_header(text: str, subtitles: Subtitles) -> Script:
    """Read all but the events."""
    script = Script()
    info: dict[str, str] = {}
    styles: list[tuple[dict[str, str], bool]] = []
    formats = {"v4 styles": _names(_SSA_STYLE)}
    for _, section, key, value in _entries(text):
        if key == "format":
            formats[section] = _names(value)
        elif key == "style":
            fields = zip(formats.get(section, _names(_ASS_STYLE)), value.split(","), strict=False)
            styles.append(({name: cell.strip() for name, cell in fields}, section == "v4 styles"))
        elif section == "script info":
            info[key] = value
    subtitles.language = info.get("language", "")
    script.soft_breaks = info.get("wrapstyle") == "2"
    width, height = (max(number(info.get(f"playres{axis}", "")) or 0, 0) for axis in "xy")
    if width or height:
        script.width = Fraction(width or height * Fraction(4, 3))
        script.height = Fraction(height or width * Fraction(3, 4))
    named = {style.get("name", "").lstrip("*").lower(): (style, old) for style, old in styles}
    if named:
        main, _ = named.get("default") or styles[0]
        script.font = main.get("fontname", "")
        others = (style.get("fontname", "") for style, _ in styles)
        subtitles.fonts = [*filter(None, dict.fromkeys((script.font, *others)))]
        script.font_size = number(main.get("fontsize", "")) or Fraction(0)
    script.styles = {name: _style(style, old, script) for name, (style, old) in named.items()}
    return script


def convert_packet(text: str, cue: Cue, script: Script, subtitles: Subtitles) -> Cue:
    """Read an event whose times the container holds."""
    fields = text.split(",", _PACKET_FIELDS if text.startswith("Dialogue:") else _PACKET_FIELDS - 1)
    if len(fields) < _PACKET_FIELDS:
        raise BitstreamError(f"the event {quoted(text)} has too few fields")
    return _convert(fields[-1], fields[-7], cue.start, cue.end, script, subtitles)


def _entries(text: str) -> Iterator[tuple[int, str, str, str]]:
    """Yield the number, section, key and value of each line that is no comment or attachment."""
    section = ""
    for index, raw in enumerate(text.split("\n")):
        line = raw.strip(" \t")
        if match := _SECTION.fullmatch(line):
            section = match[1].lower()
        elif line.strip() and not line.startswith((";", "!:")):
            key, _, value = line.partition(":")
            yield index + 1, section, key.strip().lower(), value.strip(" \t")


def _names(text: str) -> list[str]:
    return [name.strip().lower() for name in text.split(",", 63)]


def _style(fields: dict[str, str], legacy: bool, script: Script) -> Style:
    def value(name: str) -> Fraction | None:
        return number(fields.get(name, ""))

    run_style = RunStyle(
        bold=bool(value("bold")),
        italic=bool(value("italic")),
        underline=bool(value("underline")),
        strike=bool(value("strikeout")),
        colour=colour(fields.get("primarycolour") or "&HFFFFFF"),
        font=script.relative_font(fields.get("fontname", "")),
        size=script.relative_size(value("fontsize")),
    )
    key = int(value("alignment") or 2)
    key = LEGACY_ALIGNMENT.get(key, 2) if legacy else key
    return Style(run_style, key if 1 <= key <= 9 else 2)


def _convert(
    text: str, style: str, start: int, end: int, script: Script, subtitles: Subtitles
) -> Cue:
    state = Overrides(script, script.style(style) or script.style("default"))
    soft_break = "\n" if script.soft_breaks else " "
    runs = []
    sung = 0
    for index, part in enumerate(_BLOCK.split(text)):
        if index % 2:
            state.apply(part)
            for length in state.syllables:
                runs.append(TextRun(sung, state.run_style.tags(subtitles)))
                sung += length
            state.syllables.clear()
        elif part and not state.drawing:
            plain = _ESCAPE.sub(lambda match: _ESCAPES.get(match[0], soft_break), part)
            runs.append(TextRun(plain, state.run_style.tags(subtitles)))
    return Cue(start, end, render(runs, end - start), state.settings())
