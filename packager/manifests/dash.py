"""The MPD (ISO/IEC 23009-1), for titles and for channels."""

from fractions import Fraction
from math import ceil
from typing import Final

from packager.manifests.dash_period import add_adaptation_sets
from packager.manifests.events import add_event_stream, iso_time
from packager.manifests.excerpts import excerpts_by_period
from packager.manifests.xml import Element
from packager.presentation.model import Presentation
from packager.presentation.periods import Period
from packager.presentation.timing import LiveTiming

#: The MPD states the time itself. An origin puts in the time at which it answers.
DIRECT_TIME: Final = "urn:mpeg:dash:utc:direct:2014"


def mpd(presentation: Presentation) -> bytes:
    """Return a dynamic MPD as of the publish time or, once the presentation ends, a static one."""
    renditions, timing = (
        presentation.renditions,
        None if presentation.ended else presentation.timing,
    )
    spans = [span for rendition in renditions for span in rendition.spans]
    enhanced = any(s.format.supplemental_codecs or s.format.supplemental_brands for s in spans)
    root = Element(
        "MPD",
        xmlns="urn:mpeg:dash:schema:mpd:2011",
        xmlns__scte214="urn:scte:dash:scte214-extensions" if enhanced else None,
        profiles=f"urn:mpeg:dash:profile:isoff-{'on-demand' if spans[0].index else 'live'}:2011",
        type="dynamic" if timing else "static",
    )
    if timing:
        _describe_channel(root, presentation, timing)
    media = [r for r in renditions if r.kind != "text"] or renditions
    periods = _periods(presentation)
    ends = [
        *(period.start for period in periods[1:]),
        None if timing else max(r.end for r in media),
    ]
    # The ids of adaptation sets stay the same from Period to Period.
    names = presentation.declared if timing else [rendition.name for rendition in renditions]
    ids = {name: number for number, name in enumerate(names, 1)}
    elapsed = Fraction(0)
    listed = excerpts_by_period(presentation, periods, ends)
    for (number, start), end, found in zip(periods, ends, listed, strict=True):
        if not found:
            continue
        first = all(child.tag != "Period" for child in root.children)
        period = root.add("Period", id=number, start=_duration(start if timing else elapsed))
        if end is not None:
            # A Period that an outage cut short is played for only as long as it has media.
            timed = [e for e in found if timing or e.rendition.kind != "text"] or found
            last = max(Fraction(e.runs[-1].end, e.span.format.timescale) for e in timed)
            length = min(end, last) - start
            period.set(duration=_duration(length))
            elapsed += Fraction(round(length * 1_000_000), 1_000_000)
        add_event_stream(period, presentation.events, start, end, first)
        add_adaptation_sets(period, presentation, found, start, ids)
    if timing is None:
        longest = max(
            Fraction(max(run.duration for run in span.runs), span.format.timescale)
            for rendition in media
            for span in rendition.spans
            if span.runs
        )
        buffer = Fraction(ceil(longest * 1000), 1000)
        root.set(mediaPresentationDuration=_duration(elapsed), minBufferTime=_duration(buffer))
    elif timing.utc_url:
        root.add("UTCTiming", schemeIdUri="urn:mpeg:dash:utc:http-iso:2014", value=timing.utc_url)
    else:
        now = Fraction(presentation.published - presentation.published_early, 1000)
        root.add("UTCTiming", schemeIdUri=DIRECT_TIME, value=iso_time(now))
    return root.document()


def _periods(presentation: Presentation) -> list[Period]:
    """A channel that has ended begins with the oldest segment that its leading kind has left."""
    periods, renditions = presentation.periods, presentation.renditions
    if presentation.timing is None or not presentation.ended:
        return periods
    oldest = min(r.start for r in renditions if r.kind == renditions[0].kind)
    passed = sum(period.start <= oldest for period in periods[1:])
    return [Period(period.id, max(period.start, oldest)) for period in periods[passed:]]


def _describe_channel(root: Element, presentation: Presentation, timing: LiveTiming) -> None:
    assert presentation.start_time is not None
    target = presentation.target
    latency = timing.delay(target)
    update = min(timing.segment, max(timing.part, Fraction(1, 2)))
    root.set(
        availabilityStartTime=iso_time(presentation.start_time),
        publishTime=iso_time(Fraction(presentation.published, 1000)),
        minimumUpdatePeriod=_duration(update if timing.part else timing.segment),
        minBufferTime=_duration(latency / 2 if timing.part else Fraction(target)),
        timeShiftBufferDepth=_duration(timing.depth(target)) if timing.window else None,
        suggestedPresentationDelay=None if timing.part else _duration(latency),
        maxSegmentDuration=_duration(target + Fraction(1, 2)),
    )
    if timing.part:
        service = root.add("ServiceDescription", id=0)
        wanted = round(1000 * latency)
        service.add("Latency", referenceId=0, target=wanted, min=wanted // 2, max=3 * wanted)
        service.add("PlaybackRate", min="0.95", max="1.1")


def _duration(seconds: Fraction) -> str:
    """Spell an xs:duration. GPAC takes the digits after the point for milliseconds."""
    whole, micros = divmod(round(seconds * 1_000_000), 1_000_000)
    return f"PT{whole}.{micros:06}".removesuffix("000").removesuffix(".000") + "S"
