"""SubRip. It has no specification, so this reads what editors write and players show."""

import re
from typing import Final

from packager.codecs.text.markup import TextRun, render
from packager.codecs.text.model import Cue, Faults, Subtitles, quoted
from packager.codecs.text.overrides import Overrides, Script
from packager.codecs.text.settings import parse_settings, spell_settings
from packager.codecs.text.styles import RunStyle, parse_colour
from packager.codecs.text.timing import is_timing, parse_timing

_MARKUP: Final = re.compile(
    r"<\s?(?P<closing>/?)\s?(?P<name>[bius]|em|strong|br|font)\s?/?>"
    r"|<font\s(?P<attributes>[^<>=]*=[^<>]*)>"
    r"|\{(?P<overrides>\\ ?[a-z1-4][^{}]*)\}"
    r"|\\(?-i:(?P<escape>[Nh]))",
    re.IGNORECASE,
)
_ATTRIBUTE: Final = re.compile(r"""\b(color|face)\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s"']+))""", re.I)
_FACES: Final = {"b": "b", "strong": "b", "i": "i", "em": "i", "u": "u", "s": "s"}


def read(text: str, subtitles: Subtitles, faults: Faults) -> None:
    """Read a file. Cues are found by their timing lines, as numbers and blank lines get lost."""
    lines = [line.strip(" \t") for line in text.split("\n")]
    starts = [index for index, line in enumerate(lines) if is_timing(line)]
    lead_in = [index for index in range(starts[0] if starts else len(lines)) if lines[index]]
    number = _number(lines[lead_in[-1]]) if lead_in else None
    if len(lead_in) > (number is not None):
        problem = f"{quoted(lines[lead_in[0]])} has no timing line before it"
        faults.report(lead_in[0] + 1, problem, "it is left out")
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=False):
        body = lines[start + 1 : stop]
        if stop < len(lines):
            number = _take_number(body, number)
        timing = parse_timing(lines[start])
        if timing is None:
            faults.report(start + 1, f"the times in {quoted(lines[start])} cannot be read")
        elif faults.check_times(start + 1, timing.start, timing.end):
            content, settings = convert(_own_text(body, start + 2, number, faults), subtitles)
            settings = settings or spell_settings(parse_settings(timing.settings)[0])
            subtitles.add(Cue(timing.start, timing.end, content, settings))


def _number(line: str) -> int | None:
    return int(line) if len(line) < 10 and line.isdecimal() else None


def _take_number(body: list[str], previous: int | None) -> int | None:
    """Remove the next cue's number from the end of a cue's lines. Text can be a number too."""
    last = max((index for index, line in enumerate(body) if line), default=None)
    if last is None or (number := _number(body[last])) is None:
        return previous
    apart = last > 0 and not body[last - 1]
    if last == len(body) - 1:
        taken = apart or previous is not None
    else:
        taken = apart and previous == number - 1
    if taken:
        del body[last:]
    return number if taken else previous


def _own_text(body: list[str], first_line: int, number: int | None, faults: Faults) -> str:
    """Join a cue's lines, across blank ones, up to any numbered cue that lost its timing line."""
    for index in range(2, len(body)):
        if number is not None and not body[index - 1] and _number(body[index]) is not None:
            faults.report(first_line + index, f"cue {body[index]} has no readable timing line")
            body = body[:index]
            break
    return "\n".join(filter(None, body))


def convert(text: str, subtitles: Subtitles) -> tuple[str, str]:
    """Return one cue's text and settings. Whatever is not one of SubRip's few tags is text."""
    state = Overrides(Script())
    fonts: list[RunStyle] = []
    runs = []
    position = 0
    for match in _MARKUP.finditer(text):
        runs.append(TextRun(text[position : match.start()], state.run_style.tags(subtitles)))
        position = match.end()
        name = (match["name"] or "font").lower()
        if match["overrides"]:
            state.apply(match["overrides"])
        elif match["escape"] or name == "br":
            runs.append(TextRun("\xa0" if match["escape"] == "h" else "\n", runs[-1].tags))
        elif name in _FACES:
            state.apply(f"\\{_FACES[name]}{0 if match['closing'] else 1}")
        elif not match["closing"]:
            fonts.append(state.run_style)
            state.run_style = _with_font(state.run_style, match["attributes"] or "")
        elif fonts:
            outer = fonts.pop()
            state.run_style = state.run_style._replace(colour=outer.colour, font=outer.font)
    runs.append(TextRun(text[position:], state.run_style.tags(subtitles)))
    return render(runs), state.settings()


def _with_font(run_style: RunStyle, attributes: str) -> RunStyle:
    for name, *spellings in _ATTRIBUTE.findall(attributes):
        value = "".join(spellings).strip()
        if name.lower() == "face":
            run_style = run_style._replace(font=value)
        elif colour := parse_colour(value):
            run_style = run_style._replace(colour=colour)
        elif re.fullmatch("[A-Za-z]{3,20}", value):
            run_style = run_style._replace(colour=value.lower())
    return run_style
