"""SCTE-35 splices and timed ID3 tags, and the ad breaks that they make.

A splice has the `time` that its section states. It takes effect at its `cut`, the first access
point from then on, and is pending until that is known. After that it never changes.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Final, NamedTuple
from zlib import crc32

from packager.presentation.format import Format

SCTE35: Final = "urn:scte:scte35:2013:bin"
ID3: Final = "https://aomedia.org/emsg/ID3"
TIMESCALE: Final = 90000
#: Splice times are often rounded to a clock other than the pictures'.
ROUNDING: Final = Fraction(1, 200)
#: segmentation_type_ids of single advertisements, and of overlays, which replace no programme.
_ADS: Final = (0x30, 0x32)
_OVERLAYS: Final = (0x38, 0x3A)


class Event(NamedTuple):
    """Something that happens at a time of the presentation, in seconds."""

    scheme: str
    time: Fraction
    data: bytes  # empty for the return of a break that ends by itself
    duration: Fraction | None = None
    action: str = "signal"  # or "out" or "in"
    splice_id: int = 0
    since: Fraction | None = None  # of an "in": the time of its "out"
    name: str = ""  # of its date range, which an "in" shares with its "out"
    kind: int = 0  # the segmentation_type_id that begins its segment, or 0 for a splice_insert
    auto_return: bool = False
    style: str = "daterange"  # the value of `ad_markers` that it is shown by
    source_time: Fraction | None = None  # on the clock of the lead's input
    cut: Fraction | None = None

    @property
    def id(self) -> int:
        """Two packagers of one feed come to the same id, and players drop a repeated one."""
        return crc32(b"%d" % (self.time * TIMESCALE) + self.data)


class AdBreak(NamedTuple):
    """A stretch that an insertion service may replace. With no length, it is a place to insert."""

    out: Event
    start: Fraction
    end: Fraction | None


def ad_breaks(events: Sequence[Event]) -> list[AdBreak]:
    """Return those that have begun, in order. One that lies inside another is part of it."""
    ends: dict[str, Fraction] = {}
    for event in events:
        if event.action == "in" and event.cut is not None:
            ends[event.name] = min(event.cut, ends.get(event.name, event.cut))
    outs = [
        (event.cut, event.kind in _ADS, -(event.duration or 0), event.name, event)
        for event in events
        if event.action == "out" and event.cut is not None and event.kind not in _OVERLAYS
    ]
    breaks: list[AdBreak] = []
    for cut, *_, out in sorted(outs):
        free, end = breaks[-1].end if breaks else cut, ends.get(out.name)
        if free is not None and (cut >= free or end is None or end > free):
            breaks.append(AdBreak(out, max(cut, free), end))
    return breaks


def period_starts(events: Sequence[Event]) -> list[Fraction]:
    """Return where breaks begin and end, if they are to have Periods."""
    own = [each for each in ad_breaks(events) if each.out.style == "periods"]
    return sorted({time for each in own for time in (each.start, each.end) if time is not None})


def reach(start: Fraction, facts: Format) -> Fraction:
    """Return the time before which cuts belong to the segment with a start, or an earlier one.

    Audio is cut at the nearest frame, and so may be half a frame early.
    """
    if not facts.sample_rate:
        return start + ROUNDING
    return start + (Fraction(1024, facts.sample_rate) if facts.codec == "aac" else Fraction(1, 15))


def still_needed(events: Iterable[Event], shown_from: Fraction) -> list[Event]:
    """Return those with a tag from a time on, and all of each break that is open or has one."""
    events = list(events)
    ended = {event.name for event in events if event.action == "in"}
    names = {
        event.name
        for event in events
        if event.cut is None
        or event.cut >= shown_from
        or (event.action == "out" and event.name not in ended)
        or event.time + (event.duration or 0) >= shown_from
    }
    return [event for event in events if event.name in names]
