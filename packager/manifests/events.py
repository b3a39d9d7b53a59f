"""Events as MPD events, and as the tags of a playlist."""

from base64 import b64encode
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import Final

from packager.manifests.hls_tags import quoted, tag
from packager.manifests.xml import Element
from packager.presentation.events import TIMESCALE, AdBreak, Event, ad_breaks, period_starts
from packager.presentation.model import Presentation
from packager.presentation.periods import SAME_MOMENT

_EPOCH: Final = datetime(1970, 1, 1, tzinfo=UTC)
#: The start of 2000, which dates a title with date ranges. Players take a date of 0 for none.
_TITLE_START: Final = Fraction(946_684_800)
_NEVER: Final = Fraction(1 << 62)


def iso_time(seconds: Fraction | float) -> str:
    """Spell seconds since 1970 as a date, to the millisecond."""
    moment = _EPOCH + timedelta(milliseconds=round(seconds * 1000))
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def date_tag(time: Fraction) -> str:
    """Return the line that dates a segment."""
    return f"#EXT-X-PROGRAM-DATE-TIME:{iso_time(time)}\n"


def add_event_stream(
    period: Element, events: Sequence[Event], start: Fraction, end: Fraction | None, first: bool
) -> None:
    """Add the sections that fall in a Period, as SCTE 214-1 spells them.

    The `first` Period also takes the earlier ones, whose breaks reach into it.
    """
    own: dict[int, tuple[Fraction, Event]] = {}
    if end is None:  # a break's Period may not be shown yet
        end = next((cut for cut in period_starts(events) if cut > start + SAME_MOMENT), _NEVER)
    for event in sorted(events, key=_longest_first):
        # A break that gets a Period is signalled at the start of that.
        time = event.cut if event.style == "periods" else event.time
        if event.data and time is not None and (first or start <= time) and time < end:
            own.setdefault(event.id, (time, event))
    timed = sorted(own.values(), key=lambda pair: pair[0])
    if earlier := [pair for pair in timed if pair[0] < start]:
        # They need an offset, and adding that to the Period's own stream would change its events.
        offset = round(start * TIMESCALE)
        _add_stream(period, earlier, 0, value="earlier", presentationTimeOffset=offset)
    if later := timed[len(earlier) :]:
        _add_stream(period, later, start)


def _add_stream(
    period: Element, timed: list[tuple[Fraction, Event]], origin: Fraction | int, **more: object
) -> None:
    scheme = "urn:scte:scte35:2014:xml+bin"
    stream = period.add("EventStream", schemeIdUri=scheme, timescale=TIMESCALE, **more)
    for time, event in timed:
        element = stream.add(
            "Event",
            presentationTime=round((time - origin) * TIMESCALE),
            duration=None if event.duration is None else round(event.duration * TIMESCALE),
            id=event.id,
        )
        signal = element.add("Signal", xmlns="http://www.scte.org/schemas/35/2016")
        signal.add("Binary", b64encode(event.data).decode())


def _longest_first(event: Event) -> tuple[Fraction, Fraction]:
    return event.time, Fraction(1) if event.duration is None else -event.duration


class Markers:
    """The tags of a presentation's splices. Each goes before the segment that its cut starts.

    A segment is given as the `reach` of the one before it, if there was one, and its own.
    """

    def __init__(self, presentation: Presentation) -> None:
        events = presentation.events
        # The end of a break is not stated until it is certain, since it could not be taken back.
        ranged = [
            event
            for event in events
            if event.style != "cue-out" and (event.cut is not None or event.since is None)
        ]
        self._ranged = sorted(ranged, key=_in_order)
        self._cuts = [_in_order(event)[0] for event in self._ranged]
        self._breaks = [each for each in ad_breaks(events) if each.out.style == "cue-out"]
        self._ends = [_NEVER if each.end is None else each.end for each in self._breaks]
        self.start_time = presentation.start_time
        if ranged and self.start_time is None:
            self.start_time = _TITLE_START

    def date_ranges(self, low: Fraction | None, high: Fraction | None) -> str:
        """Return those of the cuts between two times. With no `high`, pending ones follow."""
        first = 0 if low is None else bisect_left(self._cuts, low)
        end = None if high is None else bisect_left(self._cuts, high)
        return "".join([self._date_range(event) for event in self._ranged[first:end]])

    def cue_tags(self, low: Fraction | None, high: Fraction, start: Fraction) -> str:
        """Return the CUE-OUT, CUE-OUT-CONT and CUE-IN of the segment with a start."""
        lines: list[str] = []
        for each in self._breaks[0 if low is None else bisect_left(self._ends, low) :]:
            if each.start >= high:
                break
            lines += _cue_lines(each, low is not None and each.start < low, high, start)
        return "".join([f"{line}\n" for line in lines])

    def _date_range(self, event: Event) -> str:
        """Return a tag of RFC 8216bis 4.4.5.1.1. An "in" completes the range of its "out"."""
        assert self.start_time is not None
        begins = event.time if event.since is None else event.since
        kind = event.action.upper() if event.action in ("out", "in") else "CMD"
        attributes = {
            "ID": quoted(event.name),
            "START_DATE": quoted(iso_time(self.start_time + begins)),
            "DURATION": None if event.since is None else _seconds(event.time - begins),
            "PLANNED_DURATION": None if event.duration is None else _seconds(event.duration),
            f"SCTE35_{kind}": "0x" + event.data.hex().upper() if event.data else None,
        }
        return tag("DATERANGE", **attributes) + "\n"


def _in_order(event: Event) -> tuple[Fraction, Fraction, int]:
    """At one cut, a break ends before the next begins, but after its own beginning."""
    cut = _NEVER if event.cut is None else event.cut
    if event.since is not None:
        return cut, event.since, 3 if event.data else 2
    return cut, event.time, event.action != "in"


def _cue_lines(each: AdBreak, begun: bool, high: Fraction, start: Fraction) -> Iterator[str]:
    """No standard has these tags. They are spelt as insertion services read them."""
    out, over = each.out, each.end is not None and each.end < high
    assert out.cut is not None
    section, elapsed = b64encode(out.data).decode(), start - out.cut
    if begun and not over:
        planned = f",Duration={_seconds(out.duration)}" if out.duration else ""
        yield f"#EXT-X-CUE-OUT-CONT:ElapsedTime={_seconds(elapsed)}{planned},SCTE35={section}"
    elif begun:
        yield "#EXT-X-CUE-IN"
    elif not over or elapsed <= SAME_MOMENT:  # or else all of it fell in a gap
        left = out.duration
        if left and elapsed > SAME_MOMENT:
            left = max(left - elapsed, Fraction(0))
        yield f"#EXT-OATCLS-SCTE35:{section}"
        yield "#EXT-X-CUE-OUT" + ("" if left is None else f":{_seconds(left)}")
        yield from ["#EXT-X-CUE-IN"] * over


def _seconds(time: Fraction) -> str:
    return f"{float(time):.3f}"
