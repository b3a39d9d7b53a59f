"""WebVTT cue text (WebVTT 4.2.2 and 6.4). All text that reaches an output passes through here."""

import re
from collections.abc import Iterable, Iterator
from html import escape, unescape
from typing import Final, NamedTuple

from packager.codecs.text.model import clock
from packager.codecs.text.timing import parse_time

#: Deeper tags are left out, so that nothing downstream recurses without bound.
_DEEPEST: Final = 32
_TAGS: Final = frozenset({"b", "i", "u", "c", "v", "lang", "ruby", "rt"})
_BREAKS: Final = re.compile("\r\n|[\r\x0b\x0c\x85\u2028\u2029]")
# Controls, and what XML 1.0 2.2 cannot hold.
_UNPRINTABLE: Final = re.compile("[\0-\x08\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufeff\ufffe\uffff]")
_TOKEN: Final = re.compile(r"<(/?[A-Za-z][^<>]*|\d[\d:.,]*)>")
_TAG: Final = re.compile(r"(/?)([^\s.]*)(\S*)(.*)", re.DOTALL)
_REFERENCE: Final = re.compile(r"&[#\w]{1,32};?", re.ASCII)


class CueTag(NamedTuple):
    """The start of a span."""

    name: str
    classes: tuple[str, ...] = ()
    annotation: str = ""  # the voice or the language

    def __str__(self) -> str:
        inside = ".".join((self.name, *self.classes))
        if self.annotation:
            inside += " " + escape(self.annotation, quote=False)
        return f"<{inside} >" if inside.endswith("--") else f"<{inside}>"  # never an arrow


class TextRun(NamedTuple):
    """Plain text, or a time from the start of the cue, and the spans that it is inside."""

    content: str | int
    tags: tuple[CueTag, ...] = ()


def printable(text: str) -> str:
    """Return text with one kind of line break, and without control characters."""
    return _UNPRINTABLE.sub("", _BREAKS.sub("\n", text))


def one_line(text: str) -> str:
    """Return printable text with single spaces and no line break."""
    return " ".join(printable(text).split())


def tokens(text: str) -> Iterator[tuple[str, str]]:
    """Yield each piece of text with the inside of the tag after it, which at the end is ""."""
    parts = _TOKEN.split(text)
    return zip(parts[::2], [*parts[1::2], ""], strict=True)


def parse(text: str, start: int = 0, unknown: set[str] | None = None) -> Iterator[TextRun]:
    """Read the text of a cue that begins at `start`, adding what is no WebVTT tag to `unknown`.

    Unlike in a browser, a `<` that opens no tag is text, and does not swallow what follows.
    """
    stack: tuple[CueTag, ...] = ()
    for plain, inside in tokens(text):
        if plain:
            yield TextRun(_dereference(plain), stack)
        if inside[:1].isdigit():
            time = parse_time(inside)
            yield TextRun(f"<{inside}>" if time is None else time - start, stack)
        elif inside and (match := _TAG.match(inside)):
            closing, name, classes, annotation = match.groups()
            if name not in _TAGS:
                if unknown is not None:
                    unknown.add(name)
            elif closing:
                stack = _close(stack, name)
            elif len(stack) < _DEEPEST and (name != "rt" or _names(stack[-1:]) == ["ruby"]):
                stack += (_tag(name, classes, annotation),)


def _dereference(text: str) -> str:
    return _REFERENCE.sub(lambda match: unescape(match[0]), text)


def _names(tags: tuple[CueTag, ...]) -> list[str]:
    return [tag.name for tag in tags]


def _tag(name: str, classes: str, annotation: str) -> CueTag:
    annotation = one_line(_dereference(annotation))[:256] if name in ("v", "lang") else ""
    names = printable(classes[:256]).replace("&", "").split(".")
    return CueTag(name, tuple(filter(None, names)), annotation)


def _close(stack: tuple[CueTag, ...], name: str) -> tuple[CueTag, ...]:
    if _names(stack[-1:]) == [name]:
        return stack[:-1]
    return stack[:-2] if name == "ruby" and _names(stack[-1:]) == ["rt"] else stack


def render(runs: Iterable[TextRun], duration: int = 0) -> str:
    """Write cue text that is balanced and has no blank line, or "" if there is nothing to see.

    Times are kept if they rise and are inside the duration, as WebVTT 4.2.2 demands.
    """
    out: list[str] = []
    stack: tuple[CueTag, ...] = ()
    latest = 0
    for content, tags in _tidy(runs):
        if isinstance(content, int):
            if not latest < content < duration:
                continue
            latest = content
        if tags is not stack:
            kept = _shared(stack, tags)
            out += [f"</{tag.name}>" for tag in reversed(stack[kept:])]
            out += map(str, tags[kept:])
            stack = tags
        out.append(f"<{clock(content)}>" if isinstance(content, int) else escape(content, False))
    out += [f"</{tag.name}>" for tag in reversed(stack)]
    return "".join(out)


def _shared(old: tuple[CueTag, ...], new: tuple[CueTag, ...]) -> int:
    pairs = enumerate(zip(old, new, strict=False))
    return next((index for index, (a, b) in pairs if a != b), min(len(old), len(new)))


def _tidy(runs: Iterable[TextRun]) -> list[TextRun]:
    """Trim each line, and drop blank ones at either end. Those between get a no-break space."""
    out: list[TextRun] = []
    gap: list[TextRun] = []  # the spaces, breaks and times since the last visible text
    for run in runs:
        if isinstance(run.content, int):
            gap.append(run)
            continue
        for index, line in enumerate(printable(run.content).split("\n")):
            if index:
                gap.append(TextRun("\n", run.tags))
            if words := line.strip(" \t"):
                gap.append(TextRun(line[: line.index(words)], run.tags))
                out += _close_gap(gap, first=not out)
                out.append(TextRun(words, run.tags))
                gap = []
                line = line[line.index(words) + len(words) :]
            gap.append(TextRun(line, run.tags))
    return out


def _close_gap(gap: list[TextRun], *, first: bool) -> Iterator[TextRun]:
    spaces = not first and all(run.content != "\n" for run in gap)
    broken = False
    for run in gap:
        if run.content == "\n" and not first:
            yield TextRun("\xa0\n", run.tags) if broken else run
            broken = True
        elif isinstance(run.content, int) or (spaces and run.content):
            yield run
