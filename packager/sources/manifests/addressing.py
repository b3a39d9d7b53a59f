"""The segments of a Representation: by template, by list, or as one file (23009-1 5.3.9)."""

import re
from bisect import bisect_right
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from itertools import accumulate
from math import ceil, floor
from typing import Any, Final, NamedTuple
from xml.etree.ElementTree import Element

from packager.errors import InputError
from packager.sources.manifests import values
from packager.sources.manifests.model import (
    ListedSegment,
    ListedTrack,
    Manifest,
    Resource,
    SegmentRow,
)

#: Segments of a live track that are listed when a rule, and not the MPD, gives them.
MAX_LIVE_SEGMENTS: Final = 4096
_KINDS: Final = ("SegmentTemplate", "SegmentList", "SegmentBase")
_IDENTIFIER: Final = re.compile(r"\$([^$]*)(\$?)")
_FORMAT: Final = re.compile(r"(\w+)(?:%(0?[0-9]{0,2})([diuxXo]))?")
_LONGEST_TEMPLATE: Final = 4096
_ROW_BYTES: Final = 200
_ROLE: Final = "urn:mpeg:dash:role:2011"
_AUDIO_PURPOSE: Final = "urn:tva:metadata:cs:AudioPurposeCS:2007"
_PURPOSES: Final = {"1": "description", "2": "caption"}
_SWITCHING: Final = (
    "urn:mpeg:dash:adaptation-set-switching:2016",
    "http://dashif.org/guidelines/AdaptationSetSwitching",
)


class MpdLevel:
    """An element from which those inside it inherit."""

    def __init__(self, element: Element, base: str) -> None:
        self.element = element
        self.first = {child.tag: child for child in reversed(element)}
        self.essential = {e.get("schemeIdUri") for e in element.findall("EssentialProperty")}
        self.switches = any(child.get("schemeIdUri") in _SWITCHING for child in element)
        self.purpose = frozenset(
            (child.tag, child.get("schemeIdUri", ""), child.get("value", child.text or ""))
            for child in element
            if _tells_apart(child, element)
        )
        named = (e for e in element if e.tag in ("Role", "Accessibility"))
        schemes = ((e.get("schemeIdUri"), e.get("value", "")) for e in named)
        self.roles = [
            value if scheme == _ROLE else _PURPOSES.get(value, "")
            for scheme, value in dict.fromkeys(schemes)
            if scheme in (_ROLE, _AUDIO_PURPOSE)
        ][:16]
        label = self.first.get("Label")
        self.label = element.get("label", "") if label is None else (label.text or "").strip()
        self.weight = 8 * sum(len(name) + len(value) for name, value in element.items())
        self.weight += _ROW_BYTES * len(self.purpose)
        own = self.first.get("BaseURL")
        self.base = base if own is None else values.resolve(base, own.text or "")


def _tells_apart(child: Element, parent: Element) -> bool:
    """Say whether an element gives a reason to choose a track, other than its bit rate."""
    scheme, value = child.get("schemeIdUri", ""), child.get("value")
    if ":cicp:" in scheme:  # rungs may differ in colour, but not in being PQ or HLG
        return scheme.endswith("TransferCharacteristics") and value in ("16", "18")
    if child.tag == "Role":
        return value != "main"
    if child.tag == "Label":
        return parent.tag == "AdaptationSet"
    return child.tag in ("Viewpoint", "EssentialProperty", "FramePacking") or ":srd:" in scheme


class PeriodTimes(NamedTuple):
    """How much of a Period there is, in seconds."""

    duration: Fraction | None
    elapsed: Fraction | None  # since a live Period began
    depth: Fraction | None  # of the time shift buffer


class _RowSegments(Sequence[ListedSegment]):
    """The segments of some rows, each made when it is asked for."""

    def __init__(
        self, rows: list[SegmentRow], make: Callable[[int, int, int], ListedSegment]
    ) -> None:
        self._rows, self._make = rows, make
        self.starts = list(accumulate((row.segments for row in rows), initial=0))

    def __len__(self) -> int:
        return self.starts[-1]

    def __getitem__(self, index: Any) -> Any:
        at = range(len(self))[index]
        if isinstance(at, range):
            return [self[one] for one in at]
        place = bisect_right(self.starts, at) - 1
        row, step = self._rows[place], at - self.starts[place]
        return self._make(row.number + step, row.start + step * row.length, row.length)


class Addressing:
    """The segment information that one Representation has or inherits."""

    def __init__(
        self, levels: list[MpdLevel], track: ListedTrack, manifest: Manifest, window: PeriodTimes
    ) -> None:
        self._track, self._manifest, self._window = track, manifest, window
        self._base = levels[-1].base
        inward = levels[::-1]
        self._kind = next((k for level in inward for k in _KINDS if k in level.first), _KINDS[2])
        self._elements = [level.first[self._kind] for level in inward if self._kind in level.first]
        # Rows and URLs may be inherited, and are then gone through for each Representation.
        manifest.spend(_ROW_BYTES * sum(map(len, self._elements)))
        self._stated = ChainMap(*(element.attrib for element in self._elements))
        track.timescale = self._number("timescale", 1, least=1)
        self._offset = self._number("presentationTimeOffset", 0)
        self._first = self._number("startNumber", 1)
        track.time_offset = Fraction(self._offset, track.timescale)
        track.chunked = self._stated.get("availabilityTimeComplete") in ("false", "0")
        track.templates = self._stated.get("media", ""), self._stated.get("initialization", "")

    def list_segments(self) -> None:
        """Fill in the track's segments."""
        track, init = self._track, self._init()
        urls = self._children("SegmentURL")
        timeline = self._children("SegmentTimeline")
        if timeline:
            track.addressing, rows = "timeline", self._timeline(timeline[0])
        elif "duration" in self._stated and self._kind != "SegmentBase":
            track.addressing, rows = "duration", iter([self._regular(len(urls))])
        else:
            self._single(init, urls)
            return
        end = self._number("endNumber", 1 << 64) + 1
        if self._kind == "SegmentList":
            end = min(end, self._first + len(urls))
        kept = [
            row._replace(segments=count)
            for row in rows
            if (count := min(row.segments, end - row.number)) > 0
        ]
        count = sum(row.segments for row in kept)
        self._manifest.count_template_segments(count)

        def make(number: int, start: int, length: int) -> ListedSegment:
            resource = self._media(urls, number - self._first, number, start)
            seconds = Fraction(length, track.timescale), Fraction(start, track.timescale)
            return ListedSegment(resource, init, number, *seconds)

        segments = _RowSegments(kept, make)
        track.segments, track.row_starts = segments, segments.starts[:-1]
        # A faulty template shows at its ends. One that names a single file must not do so for ever.
        if self._kind == "SegmentList":
            track.segments = [
                s._replace(resource=self._manifest.claim(s.resource)) for s in segments
            ]
        elif count and segments[0].resource == segments[-1].resource:
            self._manifest.claim(segments[0].resource, count)

    def _single(self, init: Resource | None, urls: list[Element]) -> None:
        track = self._track
        if len(urls) > 1 or re.search(r"\$(Number|Time)", self._stated.get("media", "")):
            raise InputError(f"the {self._kind} has neither @duration nor a SegmentTimeline")
        whole = Resource(self._base)
        if urls or self._kind == "SegmentTemplate":
            whole = self._media(urls, 0, 1, 0)
        if whole.location == self._manifest.location:
            raise InputError("there is no BaseURL, SegmentTemplate or SegmentList to name media")
        if init and init.location == whole.location and whole.end is None:
            whole = whole._replace(start=init.end or 0)
        if "indexRange" in self._stated:
            track.index = self._ranged(whole.location, self._stated["indexRange"])
        track.addressing = "base"
        length = self._window.duration or Fraction(0)
        track.segments = [
            ListedSegment(self._manifest.claim(whole), init, 1, length, track.time_offset)
        ]

    def _timeline(self, timeline: Element) -> Iterator[SegmentRow]:
        """5.3.9.6."""
        self._manifest.spend(_ROW_BYTES * len(timeline))
        rows = timeline.findall("S")
        number, time = self._first, 0
        self._track.rows = stated = list[SegmentRow]()
        for row, following in zip(rows, [*rows[1:], None], strict=False):
            time = values.integer(row.get("t", str(time)), "S@t")
            length = values.integer(row.get("d", ""), "S@d", 1)
            count = values.integer(row.get("r", "0"), "S@r", -(1 << 31)) + 1
            if "n" in row.attrib:
                number = values.integer(row.attrib["n"], "S@n")
            if count <= 0 and following is not None and "t" in following.attrib:
                count = -((time - values.integer(following.attrib["t"], "S@t")) // length)
            elif count <= 0:
                count = self._until_the_end(time, length)
            listed = row.get("r", "0")[:1] != "-"
            self._track.open_ended = not listed
            stated.append(SegmentRow(number, time, length, count))
            yield self._available(stated[-1], listed=listed)
            number, time = number + count, time + count * length

    def _regular(self, listed: int) -> SegmentRow:
        length, start = self._number("duration", 0, least=1), self._offset
        if self._kind == "SegmentList":
            skipped = self._first - 1 if self._track.live else 0
            return SegmentRow(self._first, start + skipped * length, length, listed)
        if "endNumber" in self._stated:
            count = self._number("endNumber", 0) - self._first + 1
        else:
            count = self._until_the_end(start, length)
        return self._available(SegmentRow(self._first, start, length, count), listed=False)

    def _until_the_end(self, start: int, length: int) -> int:
        end = self._window.elapsed if self._window.duration is None else self._window.duration
        if end is None:
            raise InputError("the Period has no duration, so its segments cannot be counted")
        return max(0, ceil((self._ticks(end) - start) / length))

    def _available(self, row: SegmentRow, *, listed: bool) -> SegmentRow:
        """5.3.9.5.3: a live segment is there from its end, for the depth of the buffer."""
        _, elapsed, depth = self._window
        if elapsed is None:
            return row
        number, start, length, count = row
        stop = min(count, floor((self._ticks(elapsed) - start) / length))
        oldest = 0 if depth is None else (self._ticks(elapsed - depth) - start) // length
        first = 0 if listed else max(0, oldest, stop - MAX_LIVE_SEGMENTS)
        return SegmentRow(number + first, start + first * length, length, stop - first)

    def _ticks(self, seconds: Fraction) -> Fraction:
        return self._offset + seconds * self._track.timescale

    def _media(self, urls: list[Element], index: int, number: int, time: int) -> Resource:
        if self._kind == "SegmentTemplate":
            if "media" not in self._stated:
                raise InputError("the SegmentTemplate has no @media")
            return self._filled(self._stated["media"], Number=number, Time=time)
        if not 0 <= index < len(urls):
            raise InputError(f"there is no SegmentURL for segment {number}")
        location = values.resolve(self._base, urls[index].get("media", ""))
        return self._ranged(location, urls[index].get("mediaRange"))

    def _init(self) -> Resource | None:
        if "initialization" in self._stated:
            return self._filled(self._stated["initialization"])
        for element in self._children("Initialization"):
            location = values.resolve(self._base, element.get("sourceURL", ""))
            return self._ranged(location, element.get("range"))
        return None

    def _filled(self, template: str, **numbers: int) -> Resource:
        """5.3.9.4.4."""
        numbers["Bandwidth"] = self._track.bandwidth or 0

        def fill(found: re.Match[str]) -> str:
            if found[0] in ("$$", "$RepresentationID$"):
                return self._track.name[:_LONGEST_TEMPLATE] if found[1] else "$"
            match = _FORMAT.fullmatch(found[1])
            if not match or match[1] not in numbers or not found[2]:
                raise values.wrong("a template's identifier", found[0], "one that can be filled")
            return f"%{match[2] or ''}{match[3] or 'd'}" % numbers[match[1]]

        if len(template) > _LONGEST_TEMPLATE:
            raise InputError(f"a template is past the limit of {_LONGEST_TEMPLATE} characters")
        return Resource(values.resolve(self._base, _IDENTIFIER.sub(fill, template)))

    @staticmethod
    def _ranged(location: str, text: str | None) -> Resource:
        if text is None:
            return Resource(location)
        first, _, last = text.partition("-")
        start = values.integer(first, "the start of a byte range")
        end = values.integer(last, "the end of a byte range", start) + 1 if last else None
        return Resource(location, start, end)

    def _children(self, tag: str) -> list[Element]:
        return next((found for element in self._elements if (found := element.findall(tag))), [])

    def _number(self, name: str, default: int, least: int = 0) -> int:
        return values.integer(self._stated.get(name, str(default)), f"@{name}", least)
