"""Chapter files: OGM, FFmetadata, Matroska XML, WebVTT, CSV, and lines such as "01:30 Title"."""

import csv
import re
from collections.abc import Iterator
from fractions import Fraction
from html import unescape
from itertools import product
from typing import Final
from unicodedata import normalize

from packager.codecs.text.encoding import evident_encoding
from packager.codecs.text.markup import one_line, parse
from packager.codecs.text.model import clock, quoted
from packager.codecs.text.timing import is_timing, parse_time, parse_timing
from packager.diagnostics import Diagnostics
from packager.errors import InputError

#: A chapter's line number, its start in seconds, and its name.
_Found = Iterator[tuple[int, Fraction, str]]

_TIME: Final = r"(?<![\d:])\d+(?::\d+){1,3}(?:\.\d+|,\d{3}(?=\W+\w))?(?![\d:]\d|\d)"
_GAP: Final = r"[\s,;|:\-\u2013\u2014\u2022*#\"()\[\]]"
_TIME_FIRST: Final = re.compile(
    rf"{_GAP}*(?:\d+(?:[.)]\s|[,;\t]){_GAP}*)?({_TIME})[\"\])]?"
    rf"(?:\s*(?:[-\u2013\u2014,;\t]|to)\s*\"?{_TIME}[\"\])]?(?=\W+\w))?"  # its end
    r"(?:\s*[,;|:\t]|\s+[-\u2013\u2014](?=\s)|[-\u2013\u2014]|(?=\s)|$)(.*)"
)
_TIME_LAST: Final = re.compile(rf"(.*?\S)[\s,;|:\-\u2013\u2014]+[\"(\[]?({_TIME}){_GAP}*")
_OGM: Final = re.compile(r"\s*CHAPTER(\d{1,9})(\w*)\s*=(.*)", re.IGNORECASE)
_LONGEST_LINE: Final = 1000


def read_chapters(data: bytes, diagnostics: Diagnostics) -> tuple[tuple[Fraction, str], ...]:
    """Return each chapter's start in seconds and its name, in order of time."""
    text = _text(data, diagnostics)
    lines = [line[:_LONGEST_LINE] for line in text.split("\n")]
    if re.search(r"(?im)^\s*(;FFMETADATA|\[CHAPTER\]\s*$)", text):
        found = _ffmetadata(text)
    elif "<ChapterAtom" in text:
        found = _matroska(text)
    elif any(map(_OGM.match, lines)):
        found = _ogm(lines)
    elif any("-->" in line and is_timing(line) for line in lines):
        found = _cues(lines)
    elif columns := _header(lines):
        found = _table(lines, *columns)
    else:
        found = _lines(lines, diagnostics)
    chapters: dict[Fraction, str] = {}
    for line, start, name in found:
        if start < 0 or start in chapters:
            problem = "before the title does" if start < 0 else "where another does"
            raise InputError(
                f"line {line}: a chapter starts at {clock(int(1000 * start))}, {problem}"
            )
        chapters[start] = normalize("NFC", one_line(name))
    if not chapters:
        raise InputError('it has no chapters; write a line such as "01:30 Title" for each')
    return tuple(sorted(chapters.items()))


def _text(data: bytes, diagnostics: Diagnostics) -> str:
    try:
        text = data.decode(evident_encoding(data) or "utf-8")
    except UnicodeError:
        from packager.codecs.text.codepages import likeliest

        name = evident_encoding(data) or likeliest(data, "")
        text = data.decode(name, "replace")
        diagnostics.warn(
            f"the chapters are read as {name}; if names look wrong, save them as UTF-8"
        )
    return re.sub("\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip("\0\x1a"))


def _seconds(text: str, line: int) -> Fraction:
    # A fourth field counts frames, at a rate that the file does not state.
    time = parse_time(text) if text.count(":") < 3 else None
    if time is None:
        raise InputError(
            f"line {line}: {quoted(text.strip())} is no time such as 1:02:03.5 or 02:03"
        )
    return Fraction(time, 1000)


def _lines(lines: list[str], diagnostics: Diagnostics) -> _Found:
    begun = False  # what precedes the first chapter is a heading
    for number, line in enumerate(lines, 1):
        if match := _TIME_FIRST.fullmatch(line):
            time, name = match.groups()
        elif match := _TIME_LAST.fullmatch(line):
            name, time = match.groups()
        else:
            if re.search(r"\d:\d\d|^\W*\d+\.\d\d\b", line) or (
                begun and re.match(r"[^#]*\w", line)
            ):
                diagnostics.loss(
                    f"line {number} of the chapters is left out: {quoted(line.strip())}"
                )
            continue
        begun, name = True, name.strip().rstrip(",;")
        if len(name) > 1 and name[0] == name[-1] == '"':  # as a spreadsheet saves it
            name = name[1:-1].replace('""', '"')
        yield number, _seconds(time, number), name


def _header(lines: list[str]) -> tuple[int, str, int, int] | None:
    """Find a table's header. Return its line, the separator, and the columns of start and name."""
    for (number, line), separator in product(enumerate(lines[:10], 1), ",;\t|"):
        cells = [cell.strip('" ').lower() for cell in line.split(separator)]
        starts, names = (
            [cells.index(word) for word in words if word in cells]
            for words in (
                ("start", "start time", "time", "timestamp"),
                ("title", "name", "chapter"),
            )
        )
        if starts and names:
            return number, separator, starts[0], names[0]
    return None


def _table(lines: list[str], header: int, separator: str, start: int, name: int) -> _Found:
    rows = csv.reader(
        (f"{line}\n" for line in lines[header:]), delimiter=separator, skipinitialspace=True
    )
    try:
        for row in rows:
            number, cells = header + rows.line_num, dict(enumerate(row))
            if re.match(r"[^#]*\w", "".join(row)):
                yield number, _seconds(cells.get(start, ""), number), cells.get(name, "")
    except csv.Error as error:
        raise InputError(f"line {header + rows.line_num}: {error}") from None


def _ogm(lines: list[str]) -> _Found:
    fields: dict[str, dict[int, tuple[int, str]]] = {"": {}, "NAME": {}}
    for number, line in enumerate(lines, 1):
        if match := _OGM.match(line):
            own = fields.setdefault(match[2].upper(), {})
            if own.setdefault(int(match[1]), (number, match[3]))[0] != number:
                raise InputError(f"line {number}: CHAPTER{match[1]}{match[2]} is given twice")
        elif line.strip().upper().startswith("CHAPTER") and re.search(r"\d", line):
            raise InputError(f"line {number}: {quoted(line)} is not like CHAPTER01=00:00:00.000")
    for key in fields["NAME"].keys() - fields[""].keys():
        raise InputError(f"line {fields['NAME'][key][0]}: chapter {key} has a name, but no time")
    for key, (number, time) in fields[""].items():
        yield number, _seconds(time, number), fields["NAME"].get(key, (0, ""))[1]


def _ffmetadata(text: str) -> _Found:
    sections: list[tuple[int, dict[str, str]]] = []
    values: dict[str, str] = {}
    number = 1
    for line in re.findall(r"(?s)((?:\\.|[^\\\n])*)(?:\n|\\?\Z)", text):
        if line.strip().startswith("["):
            values = {}
            sections += [(number, values)] * (line.strip().upper() == "[CHAPTER]")
        key, _, value = line.partition("=")
        values[key.strip().lower()] = re.sub(r"(?s)\\(.)", r"\1", value).strip()
        number += 1 + line.count("\n")
    for number, values in sections:
        base = re.fullmatch(r"(\d{1,18})/([1-9]\d{0,17})", values.get("timebase", f"1/{10**9}"))
        if not base or not re.fullmatch(r"-?\d{1,20}", values.get("start", "")):
            raise InputError(
                f"line {number}: a chapter needs lines like TIMEBASE=1/1000 and START=0"
            )
        start = Fraction(int(values["start"]) * int(base[1]), int(base[2]))
        yield number, start, values.get("title", "")


def _matroska(text: str) -> _Found:
    """Take the first edition. An atom's own fields come before those of the atoms inside it."""
    text = re.sub(r"(?s)<!--.*?(-->|\Z)", lambda comment: "\n" * comment[0].count("\n"), text)
    head, *atoms = text.partition("</EditionEntry>")[0].split("<ChapterAtom")
    number, last = 1 + head.count("\n"), None
    for atom in atoms:
        values = dict(reversed(re.findall(r"<Chapter(\w+)>([^<]*)", atom)))
        start = _seconds(values.get("TimeStart", ""), number)
        if start != last and values.get("FlagHidden") != "1" and values.get("FlagEnabled") != "0":
            yield number, start, unescape(values.get("String", ""))
            last = start
        number += atom.count("\n")


def _cues(lines: list[str]) -> _Found:
    for number, line in enumerate(lines, 1):
        if timing := parse_timing(line):
            end = number
            while end < len(lines) and lines[end].strip() and not is_timing(lines[end]):
                end += 1
            runs = parse(" ".join(lines[number:end]))
            name = "".join(run.content for run in runs if isinstance(run.content, str))
            yield number, Fraction(timing.start, 1000), name
        elif is_timing(line):
            raise InputError(f"line {number}: {quoted(line)} is not like 00:00.000 --> 01:30.000")
