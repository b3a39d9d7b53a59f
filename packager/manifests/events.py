"""SCTE-35 cues and timed ID3, as emsg boxes, MPD events and date ranges."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import Final, NamedTuple
from zlib import crc32

from packager.isobmff.segments import Emsg, EventScheme
from packager.manifests.hls_master import quoted, tag
from packager.manifests.xml import Element

SCTE35: Final = "urn:scte:scte35:2013:bin"
ID3: Final = "https://aomedia.org/emsg/ID3"

_TIMESCALE: Final = 90000
_EPOCH: Final = datetime(1970, 1, 1, tzinfo=UTC)


class Event(NamedTuple):
    """Something that happens at a time of the channel, in seconds."""

    scheme: str
    time: Fraction
    data: bytes
    duration: Fraction | None = None
    action: str = "signal"  # or "out" or "in"
    splice_id: int = 0
    since: Fraction | None = None  # of an "in": the time of its "out"

    @property
    def id(self) -> int:
        """Two packagers of one feed come to the same id, and players drop a repeated one."""
        return crc32(b"%d" % (self.time * _TIMESCALE) + self.data)


def iso_time(seconds: Fraction | float) -> str:
    """Spell seconds since 1970 as a date, to the millisecond."""
    moment = _EPOCH + timedelta(milliseconds=round(seconds * 1000))
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def emsg(event: Event, timescale: int) -> bytes:
    """Return the box for a track. CMAF wants its timescale to be that of the track."""
    unknown = event.duration is None
    duration = 0xFFFFFFFF if unknown else min(round((event.duration or 0) * timescale), 0xFFFFFFFE)
    return bytes(
        Emsg(
            timescale=timescale,
            presentation_time=round(event.time * timescale),
            event_duration=duration,
            id=event.id,
            scheme_v1=EventScheme(scheme_id_uri=event.scheme),
            message_data=event.data,
        )
    )


def add_event_stream(
    period: Element, cues: Iterable[Event], start: Fraction, end: Fraction | None
) -> None:
    """Add the cues that fall in a Period, as SCTE 214-1 spells them."""
    own = [cue for cue in cues if start <= cue.time and (end is None or cue.time < end)]
    if own:
        scheme = "urn:scte:scte35:2014:xml+bin"
        stream = period.add("EventStream", schemeIdUri=scheme, timescale=_TIMESCALE)
        for cue in own:
            event = stream.add(
                "Event",
                presentationTime=round((cue.time - start) * _TIMESCALE),
                duration=round(cue.duration * _TIMESCALE) if cue.duration else None,
                id=cue.id,
            )
            signal = event.add("Signal", xmlns="http://www.scte.org/schemas/35/2016")
            signal.add("Binary", b64encode(cue.data).decode())


def date_ranges(cues: Sequence[Event], start_time: Fraction) -> bytes:
    """Return the tags of RFC 8216bis 4.4.5.1.1. An "in" completes the range of its "out"."""
    lines = []
    for cue in cues:
        begins = cue.time if cue.since is None else cue.since
        kind = cue.action.upper() if cue.action in ("out", "in") else "CMD"
        name = f"{cue.splice_id}-{round(begins * 1000)}" if kind != "CMD" else f"signal-{cue.id}"
        planned = cue.duration if kind != "IN" else None
        attributes = {
            "ID": quoted(name),
            "START_DATE": quoted(iso_time(start_time + begins)),
            "DURATION": None if cue.since is None else f"{float(cue.time - begins):.3f}",
            "PLANNED_DURATION": f"{float(planned):.3f}" if planned else None,
            f"SCTE35_{kind}": "0x" + cue.data.hex().upper(),
        }
        lines.append(tag("DATERANGE", **attributes) + "\n")
    return "".join(lines).encode()
