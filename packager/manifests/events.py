"""Events as MPD events and HLS date ranges."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import Final

from packager.manifests.hls_tags import quoted, tag
from packager.manifests.xml import Element
from packager.presentation.events import TIMESCALE, Event

_EPOCH: Final = datetime(1970, 1, 1, tzinfo=UTC)


def iso_time(seconds: Fraction | float) -> str:
    """Spell seconds since 1970 as a date, to the millisecond."""
    moment = _EPOCH + timedelta(milliseconds=round(seconds * 1000))
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def add_event_stream(
    period: Element, events: Iterable[Event], start: Fraction, end: Fraction | None
) -> None:
    """Add the events that fall in a Period, as SCTE 214-1 spells them."""
    own = [event for event in events if start <= event.time and (end is None or event.time < end)]
    if own:
        scheme = "urn:scte:scte35:2014:xml+bin"
        stream = period.add("EventStream", schemeIdUri=scheme, timescale=TIMESCALE)
        for event in own:
            element = stream.add(
                "Event",
                presentationTime=round((event.time - start) * TIMESCALE),
                duration=round(event.duration * TIMESCALE) if event.duration else None,
                id=event.id,
            )
            signal = element.add("Signal", xmlns="http://www.scte.org/schemas/35/2016")
            signal.add("Binary", b64encode(event.data).decode())


def date_ranges(events: Sequence[Event], start_time: Fraction) -> bytes:
    """Return the tags of RFC 8216bis 4.4.5.1.1. An "in" completes the range of its "out"."""
    lines = []
    for event in events:
        begins = event.time if event.since is None else event.since
        kind = event.action.upper() if event.action in ("out", "in") else "CMD"
        name = (
            f"{event.splice_id}-{round(begins * 1000)}" if kind != "CMD" else f"signal-{event.id}"
        )
        planned = event.duration if kind != "IN" else None
        attributes = {
            "ID": quoted(name),
            "START_DATE": quoted(iso_time(start_time + begins)),
            "DURATION": None if event.since is None else f"{float(event.time - begins):.3f}",
            "PLANNED_DURATION": f"{float(planned):.3f}" if planned else None,
            f"SCTE35_{kind}": "0x" + event.data.hex().upper(),
        }
        lines.append(tag("DATERANGE", **attributes) + "\n")
    return "".join(lines).encode()
