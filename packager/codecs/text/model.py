"""Cues, and what the cues of one source share."""

import re
from copy import copy
from typing import TYPE_CHECKING, Final, Literal, NamedTuple

from packager.diagnostics import Diagnostics
from packager.errors import InputError
from packager.limits import SEGMENT_BYTES, SEGMENT_PARTS, in_mib

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

TIMESCALE: Final = 1000

Entry = Literal["wvtt", "stpp", "tx3g", "stxt", "sbtt"]

_MOST_CLASSES: Final = 256
_MOST_WARNINGS: Final = 20
_INNER_TIME: Final = r"<(\d+):(\d\d):(\d\d)\.(\d{3})>"


class Paragraph(NamedTuple):
    """A TTML paragraph as it stands for the length of one cue, with no timing left in it."""

    element: "Element"
    ancestors: "tuple[Element, ...]"  # the body and the divisions around it, without children
    order: int  # its place in the document, which decides its place on the screen
    regions: "tuple[Element, ...]" = ()  # those that it refers to, the nearest first


class Cue(NamedTuple):
    """Text that is shown from `start` until `end`, in milliseconds."""

    start: int
    end: int
    text: str  # well-formed WebVTT cue text; inner timestamps count from `start`
    settings: str = ""  # valid WebVTT cue settings
    identifier: str = ""
    number: int = 0  # tells it from the other cues of its source
    paragraph: Paragraph | None = None  # the original, if that is TTML

    def shifted(self, offset: int) -> "Cue":
        """Return the cue moved in time. What would precede time 0 is cut off."""
        start = self.start + offset
        text = self.text_from(start) if start < 0 else self.text
        return self._replace(start=max(start, 0), end=max(self.end + offset, 0), text=text)

    def text_from(self, origin: int) -> str:
        """Return the text with its inner timestamps on a clock where the cue starts at `origin`."""

        def move(match: re.Match[str]) -> str:
            hours, minutes, seconds, thousandths = map(int, match.groups())
            time = origin + ((hours * 60 + minutes) * 60 + seconds) * 1000 + thousandths
            return f"<{clock(time)}>" if time > 0 else ""

        return re.sub(_INNER_TIME, move, self.text) if "<" in self.text else self.text

    @property
    def has_inner_times(self) -> bool:
        """Whether the text holds timestamps, as karaoke does."""
        return re.search(_INNER_TIME, self.text) is not None


class Subtitles:
    """The cues of one source. Those of a file are in order of their start."""

    def __init__(self) -> None:
        self.cues: list[Cue] = []
        self.language = ""
        self.styles: list[str] = []  # the CSS of WebVTT STYLE blocks
        self.regions: dict[str, dict[str, str]] = {}  # the settings of REGION blocks, by id
        self.classes: dict[str, str] = {}  # CSS declarations for the classes that readers made up
        self.document: Element | None = None  # a TTML source's root, with no children
        self.profile = "im1t"  # the IMSC profile that its stpp samples meet, or ""
        self.fonts: list[str] = []  # of an ASS script's styles, the main one first
        self.names_fonts = False  # the main one is asked for, and is not left to the player
        self._count = 0

    @property
    def native_entry(self) -> Entry:
        """The sample entry that keeps the most of the source."""
        return "wvtt" if self.document is None else "stpp"

    @property
    def style_sheets(self) -> list[str]:
        """All the CSS, as the bodies of STYLE blocks."""
        rules = [f"::cue(.{name}) {{ {css}; }}" for name, css in self.classes.items()]
        return [*self.styles, "\n".join(rules)] if rules else self.styles

    def add(self, cue: Cue) -> None:
        """Number and keep a cue, unless it shows nothing."""
        if cue.start < 0:
            cue = cue.shifted(0)
        if cue.text and cue.end > cue.start:
            self._count += 1
            self.cues.append(cue._replace(number=self._count))

    def settle(self, start: int = 0, end: int | None = None) -> None:
        """Add the cues of a time that is about to be written, if they have no ends of their own."""

    def shift(self, offset: int) -> None:
        """Move all cues by some milliseconds. Those that then end by time 0 are dropped."""
        moved = (cue.shifted(offset) for cue in self.cues)
        self.cues = [cue for cue in moved if cue.end > cue.start]

    def without_cues(self) -> "Subtitles":
        """Return others with the same language and styles."""
        other = copy(self)
        other.cues = []
        return other

    def adopt_styles(self, other: "Subtitles") -> None:
        """Add what the cues of another part of the same track refer to."""
        self.styles += [css for css in other.styles if css not in self.styles]
        self.fonts = self.fonts or other.fonts
        self.regions |= other.regions
        self.classes |= other.classes
        if self.document is not None and other.document is not None:
            self.document = self.document if self.document.attrib else other.document
            self.profile = self.profile if other.profile == "im1t" else other.profile

    def define_class(self, name: str, declaration: str) -> str:
        """Give a class a style. Return its name, or "" if there are too many classes."""
        if name not in self.classes and len(self.classes) >= _MOST_CLASSES:
            return ""
        self.classes[name] = declaration
        return name


class Faults:
    """Reports what is malformed, by line in a file and by time in a stream of packets."""

    def __init__(self, diagnostics: Diagnostics) -> None:
        self.diagnostics = diagnostics
        self.place = ""  # stands in for line numbers
        self._count = 0

    def report(self, line: int, problem: str, outcome: str = "the cue is left out") -> None:
        """Warn of a fault and what was done about it. In strict mode, raise instead."""
        place = self.place or f"line {line}"
        if self.diagnostics.strict:
            raise InputError(f"{place}: {problem} (refused by --strict)")
        self._count += 1
        if self._count <= _MOST_WARNINGS:
            self.diagnostics.loss(f"{place}: {problem}; {outcome}")
        else:
            self.diagnostics.warn(f"more faults, from {place} on, are not listed", kind="faults")

    def check_times(self, line: int, start: int, end: int) -> bool:
        """Say whether a cue lasts any time, and report it if not."""
        if end <= start:
            self.report(line, f"a cue ends at {clock(end)}, not after its start at {clock(start)}")
        elif end <= 0:
            self.report(line, "a cue ends before time 0")
        return end > max(start, 0)


def clock(time: int) -> str:
    """Spell milliseconds as a time of WebVTT and TTML."""
    if time < 0:
        return "-" + clock(-time)
    seconds, thousandths = divmod(time, 1000)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{thousandths:03}"


def is_language(text: str) -> bool:
    """Say whether text has the form of a language tag."""
    return re.fullmatch(r"[A-Za-z]{2,3}(?:-[A-Za-z0-9]{1,8}){0,6}", text) is not None


def too_crowded(time: int) -> InputError:
    """Return the error for a segment that would pass its limits."""
    return InputError(
        f"so many cues overlap near {clock(time)} that one segment would pass "
        f"{in_mib(SEGMENT_BYTES)} or {SEGMENT_PARTS} cues; remove animated effects"
    )


def quoted(text: str) -> str:
    """Spell a piece of the input for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
