"""From a TTML document to cues: one for each stretch in which a paragraph stays the same."""

import re
import zlib
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Final
from xml.etree.ElementTree import Element

from packager.codecs.text.markup import CueTag, TextRun, render
from packager.codecs.text.model import Cue, Faults, Paragraph, Subtitles, clock
from packager.codecs.text.styles import RunStyle
from packager.codecs.text.ttml.profile import profile
from packager.codecs.text.ttml.styles import Styling, restyle
from packager.codecs.text.ttml.times import NEVER, ElementTimes
from packager.codecs.text.ttml.tree import parse
from packager.errors import BitstreamError, UnsupportedError

#: Text with no end lasts until the last time in its file, and at least this many milliseconds.
_OPEN_END: Final = 10_000
# Each change inside a paragraph copies all of it. These bound the copies, counted in characters.
_ELEMENT_COST: Final = 64
_GROWTH: Final = 32
_ALLOWANCE: Final = 1 << 22
_ROOT_KEPT: Final[tuple[str, ...]] = (
    "tts:extent",
    "ttp:cellResolution",
    "ttp:displayAspectRatio",
    "ittp:aspectRatio",
    "ittp:activeArea",
)
_RUBY: Final = {"container": (CueTag("ruby"),), "text": (CueTag("rt"),)}
_SPACES: Final = re.compile(r"[ \t\r\n]+")


def read(text: str, subtitles: Subtitles, faults: Faults) -> None:
    """Read a file."""
    cues = _Document(text, subtitles, faults).cues()
    last = max((cue.start if cue.end == NEVER else cue.end for cue in cues), default=0)
    for cue in cues:
        if cue.end == NEVER:
            cue = cue._replace(end=max(last, cue.start + _OPEN_END))
            faults.diagnostics.warn(
                f"the text at {clock(cue.start)} has no end; it is shown until {clock(cue.end)}",
                kind="open end",
            )
        subtitles.add(cue)


class SampleReader:
    """Reads the samples of a track, each of which is a document."""

    def __init__(self, subtitles: Subtitles, faults: Faults) -> None:
        self._subtitles = subtitles
        self._faults = faults
        subtitles.document = Element("tt")  # a track is TTML even before its first sample

    def convert(self, text: str, start: int, end: int) -> list[Cue]:
        """Return what a document shows in the time of its sample."""
        cues = _Document(text, self._subtitles, self._faults).cues() if text.strip() else []
        # 14496-30 counts times from the start of the track; Smooth Streaming, from the sample's.
        if all(cue.end <= min(start, end - start) for cue in cues):
            cues = [cue.shifted(start) for cue in cues]
        if end <= start:  # the container gave no duration
            end = max((cue.end for cue in cues if cue.end < NEVER), default=start + _OPEN_END)
        clipped = (cue._replace(start=max(cue.start, start), end=min(cue.end, end)) for cue in cues)
        return sorted((cue for cue in clipped if cue.start < cue.end), key=lambda cue: cue.start)


class _Document:
    def __init__(self, text: str, subtitles: Subtitles, faults: Faults) -> None:
        self._root = root = parse(text)
        self._subtitles = subtitles
        self._faults = faults
        self._budget = _ALLOWANCE + _GROWTH * len(text)
        self._timeline = ElementTimes(root, faults)
        self._styling = Styling(root)
        self._specified = cache(self._styling.specified)
        self._sets = {parent: parent.findall("set") for parent in root.iterfind(".//set/..")}
        self._regions: dict[str, Element] = {}
        for region in root.iterfind("head/layout/region"):
            self._regions[region.get("xml:id") or region.get("id", "")] = region
            self._timeline.resolve(region)
        areas = [self._styling.area(self._specified(r)) for r in self._regions.values()]
        found = profile(root, areas)
        if subtitles.profile and found != "im1t":  # each sample of a track must meet its profile
            subtitles.profile = found
        if subtitles.document is None or not subtitles.document.attrib:
            kept = {name: root.attrib[name][:256] for name in _ROOT_KEPT if name in root.attrib}
            subtitles.document = Element("tt", kept)
        subtitles.language = subtitles.language or root.get("xml:lang", "")

    def cues(self) -> list[Cue]:
        cues: list[Cue] = []
        for body in self._root.findall("body"):
            self._timeline.resolve(body)
            for order, path in enumerate(self._paths([body])):
                cues += self._paragraph(path, order)
        if any(e.tag == "image" or e.get("foreign:backgroundImage") for e in self._root.iter()):
            if not cues:
                raise UnsupportedError("the TTML holds images, and only text can be packaged")
            self._faults.diagnostics.warn("the TTML's images are left out")
        return cues

    def _paths(self, path: list[Element]) -> Iterator[list[Element]]:
        """Yield each paragraph, after the elements around it."""
        for child in path[-1]:
            if child in self._timeline.intervals and child.tag == "p":
                yield [*path, child]
            elif child in self._timeline.intervals and child.tag == "div":
                yield from self._paths([*path, child])

    def _paragraph(self, path: list[Element], order: int) -> list[Cue]:
        intervals = self._timeline.intervals
        begin = max(intervals[element][0] for element in path)
        end = min(intervals[element][1] for element in path)
        if end <= begin:
            return []
        inside = list(path[-1].iter())
        names = dict.fromkeys(element.get("region", "") for element in (*path[::-1], *inside))
        regions = [self._regions[name] for name in names if name in self._regions]
        timed = [*inside, *regions]
        timed += [change for outer in (*path, *regions) for change in self._sets.get(outer, ())]
        edges = {time for element in timed for time in intervals.get(element, ())}
        times = sorted({begin, end} | {time for time in edges if begin < time < end})
        size = sum(len(element.text or "") + len(element.tail or "") for element in inside)
        self._spend((len(times) - 1) * (_ELEMENT_COST * len(timed) + size))
        cues = []
        for start, until in pairwise(times):
            shown = [self._copy(r, start) for r in regions if self._timeline.active(r, start)]
            if regions and not shown:
                continue
            *outer, element = [self._copy(element, start) for element in path]
            if any(e.get("tts:display") == "none" for e in (*shown[:1], *outer, element)):
                continue
            self._fill(element, path[-1], start)
            paragraph = Paragraph(element, tuple(outer), order, tuple(shown))
            cues.append(Cue(start, until, *self._webvtt(paragraph), paragraph=paragraph))
        return [cue for cue in cues if cue.text]

    def _spend(self, cost: int) -> None:
        self._budget -= cost
        if self._budget < 0:
            raise BitstreamError("the TTML changes too often inside long paragraphs; split them")

    def _copy(self, element: Element, time: int) -> Element:
        """Return an element with no content, timing or references to styles, as it is at a time."""
        # Initial values are inherited from the region, or from the body where there is none.
        top = element.tag == ("region" if self._regions else "body")
        styles = (self._styling.initial if top else {}) | self._specified(element)
        for change in self._sets.get(element, ()):
            self._spend(1)
            if self._timeline.active(change, time):
                styles |= self._specified(change)
        if element.tag == "body" and self._root.get("xml:space") == "preserve":
            styles.setdefault("xml:space", "preserve")
        if element.tag == "region":
            # Samples may give one name to different regions, and a region may be animated.
            name = element.get("xml:id") or element.get("id")
            styles["xml:id"] = f"r{zlib.crc32(repr((name, sorted(styles.items()))).encode()):08x}"
        elif (region := self._regions.get(element.get("region", "#"))) is not None:
            styles["region"] = self._copy(region, time).attrib["xml:id"]
        self._spend(sum(len(name) + len(value) for name, value in styles.items()))
        return Element(element.tag, styles)

    def _fill(self, copy: Element, element: Element, time: int) -> None:
        """Copy the content that is shown at a time. Bare text in a sequence lasts no time."""
        bare = element.get("timeContainer") != "seq"
        texts = [[element.text or ""]]
        for child in element:
            region = self._regions.get(child.get("region", "#"))
            parts = (child,) if region is None else (child, region)
            if child.tag in ("span", "br") and all(self._timeline.active(e, time) for e in parts):
                inner = self._copy(child, time)
                if inner.get("tts:display") != "none":
                    if child.tag == "span":
                        self._fill(inner, child, time)
                    copy.append(inner)
                    texts.append([])
            texts[-1].append(child.tail or "")
        if bare:
            copy.text, *tails = map("".join, texts)
            for inner, tail in zip(copy, tails, strict=True):
                inner.tail = tail

    def _webvtt(self, paragraph: Paragraph) -> tuple[str, str]:
        run_style = RunStyle()
        styles: dict[str, str] = {}
        for element in (*paragraph.regions[:1], *paragraph.ancestors):
            run_style = restyle(run_style, element)
            styles |= element.attrib
        runs: list[TextRun] = []
        self._collect(runs, paragraph.element, run_style, (), styles)
        return render(runs), self._styling.settings(styles | paragraph.element.attrib)

    def _collect(
        self,
        runs: list[TextRun],
        element: Element,
        run_style: RunStyle,
        outer: tuple[CueTag, ...],
        styles: dict[str, str],
    ) -> None:
        run_style = restyle(run_style, element)
        styles = styles | element.attrib
        role = element.get("tts:ruby", "")
        if role == "delimiter":
            return
        if len(outer) == (role == "text"):  # <rt> goes only inside <ruby>, and neither nests
            outer += _RUBY.get(role, ())

        def add(text: str | None) -> None:
            if not text or styles.get("tts:visibility") == "hidden" or role.endswith("ontainer"):
                return
            if styles.get("xml:space") != "preserve":  # 7.2.3
                text = _SPACES.sub(" ", text)
                if runs and str(runs[-1].content).endswith(" "):
                    text = text.lstrip(" ")
            if text:
                runs.append(TextRun(text, outer + run_style.tags(self._subtitles)))

        add(element.text)
        for child in element:
            if child.tag == "br":
                runs.append(TextRun("\n", outer + run_style.tags(self._subtitles)))
            else:
                self._collect(runs, child, run_style, outer, styles)
            add(child.tail)
