"""When each element of a document is active (TTML1 10)."""

import re
from fractions import Fraction
from typing import Final
from xml.etree.ElementTree import Element

from packager.codecs.text.model import Faults, quoted
from packager.codecs.text.timing import parse_time
from packager.codecs.text.ttml.tree import LINE

#: Stands for an indefinite end, in milliseconds.
NEVER: Final = 1 << 46

_TIMED: Final = frozenset({"div", "p", "span", "br", "set"})
_OFFSET: Final = re.compile(r"(\d{1,20}(?:[.,]\d{1,20})?) ?(h|ms|m|s|f|t|)", re.ASCII)
_CLOCK: Final = re.compile(
    r"(\d{1,7}):([0-5]\d):([0-5]\d|60)(?:[.,](\d{1,20})|[:;](\d{1,4})(?:\.(\d{1,4}))?)?", re.ASCII
)


class ElementTimes:
    """Holds the active interval of each element that was given to `resolve`, in milliseconds."""

    def __init__(self, root: Element, faults: Faults) -> None:
        self.intervals: dict[Element, tuple[int, int]] = {}
        self._faults = faults
        self._frames = self._rate(root, "ttp:frameRate", 30)
        self._subframes = self._rate(root, "ttp:subFrameRate", 1)
        frame_rate = self._frames * self._rate(root, "ttp:frameRateMultiplier", 1)
        ticks = frame_rate * self._subframes if "ttp:frameRate" in root.attrib else 1  # 6.2.10
        self._frame = 1000 / frame_rate
        self._units: dict[str, int | Fraction] = {"h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}
        self._units |= {"": 1000, "f": self._frame}
        self._units["t"] = 1000 / self._rate(root, "ttp:tickRate", ticks)
        self._timecode = root.get("ttp:timeBase") == "smpte"
        self._drop = root.get("ttp:dropMode", "")
        if root.get("ttp:timeBase") == "clock":
            faults.diagnostics.warn("the TTML has times of day; midnight is taken to be time 0")

    def resolve(
        self, element: Element, base: Fraction = Fraction(0), *, in_sequence: bool = False
    ) -> Fraction:
        """Time an element and all inside it, from `base`. Return its end (10.4)."""
        try:
            offset, until, duration = (self._time(element, key) for key in ("begin", "end", "dur"))
        except ValueError as error:
            self._faults.report(int(element.attrib[LINE]), str(error), "the element is left out")
            return base
        begin = end = base + (offset or 0)
        sequence = element.get("timeContainer") == "seq"
        children = [child for child in element if child.tag in _TIMED]
        for child in children:
            end = max(end, self.resolve(child, end if sequence else begin, in_sequence=sequence))
        texts = [element.text, *(child.tail for child in element)]
        if element.tag == "region":
            end = Fraction(NEVER)
        elif element.tag in ("set", "br") or (element.tag == "span" and not children):
            end = begin if in_sequence else Fraction(NEVER)
        elif element.tag in ("p", "span") and not sequence and "".join(filter(None, texts)).strip():
            end = Fraction(NEVER)
        stated = [] if until is None else [base + until]
        stated += [] if duration is None else [begin + duration]
        end = min(stated, default=end)
        if element.tag == "p" and stated and end < begin:
            self._faults.check_times(int(element.attrib[LINE]), round(begin), round(end))
        self.intervals[element] = (min(round(begin), NEVER), min(round(end), NEVER))
        return max(begin, end)

    def active(self, element: Element, time: int) -> bool:
        """Say whether an element is active at a time, given that its parent is."""
        begin, end = self.intervals.get(element, (0, 0))
        return begin <= time < end

    def _rate(self, root: Element, name: str, default: int | Fraction) -> Fraction:
        text = root.get(name)
        if text is None:
            return Fraction(default)
        match = re.fullmatch(r"(\d{1,12}(?:\.\d{1,9})?)(?:[ :/]([1-9]\d{0,8}))?", text, re.ASCII)
        if match and Fraction(match[1]):
            return Fraction(match[1]) / int(match[2] or 1)
        problem = f"{name} cannot be {quoted(text)}"
        self._faults.report(int(root.attrib[LINE]), problem, f"{default} is assumed")
        return Fraction(default)

    def _time(self, element: Element, name: str) -> Fraction | None:
        """Read a time expression (10.3.1)."""
        text = element.get(name)
        if text is None or (text == "indefinite" and name != "begin"):
            return None
        if match := _OFFSET.fullmatch(text):
            return Fraction(match[1].replace(",", ".")) * self._units[match[2]]
        if match := _CLOCK.fullmatch(text):
            hours, minutes, seconds, _, whole, subframes = map(int, match.groups("0"))
            minutes += 60 * hours
            time = 60 * minutes + seconds + Fraction(f"0.{match[4] or 0}")
            frames = whole + subframes / self._subframes
            if not self._timecode:
                return 1000 * time + frames * self._frame
            if self._drop == "dropNTSC":  # 6.2.3
                frames -= 2 * (minutes - minutes // 10)
            elif self._drop == "dropPAL":
                frames -= 4 * (minutes // 2 - minutes // 20)
            return max(time * self._frames + frames, Fraction(0)) * self._frame
        loose = parse_time(text)
        if loose is None or loose < 0:
            raise ValueError(f"the time {name}={quoted(text)} cannot be read")
        return Fraction(loose)
