"""The MPD (ISO/IEC 23009-1), for titles and for channels."""

from fractions import Fraction
from math import ceil
from typing import Final

from packager.manifests.dash_period import add_adaptation_sets
from packager.manifests.events import add_event_stream, iso_time
from packager.manifests.excerpts import Excerpt, excerpts_by_period
from packager.manifests.xml import Element
from packager.presentation.model import Presentation
from packager.presentation.timing import LiveTiming

#: The MPD states the time itself. An origin puts in the time at which it answers.
DIRECT_TIME: Final = "urn:mpeg:dash:utc:direct:2014"
#: Milliseconds behind the encoder from which a player is to seek to the live edge. While a channel
#: is down there is no media at that edge, and dash.js never ends a seek to where there is none.
_MOST_LATENCY: Final = 30_000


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
    urls = presentation.naming.base_url
    for number, url in enumerate(urls, 1):  # players pass over a location that has failed
        root.add("BaseURL", url, serviceLocation=f"cdn{number}" if len(urls) > 1 else None)
    if timing:
        _describe_channel(root, presentation, timing)
    media = [r for r in renditions if r.kind != "text"] or renditions
    end = None if timing else max(r.end for r in media)
    if presentation.timing:
        elapsed = _add_live_periods(root, presentation, end)
    else:
        elapsed = _add_title_periods(root, presentation, end)
    if presentation.chapters or presentation.thumbnails:
        from packager.manifests.navigation import add_navigation

        add_navigation(root, presentation)
    if timing is None:
        longest = max(
            Fraction(max(run.duration for run in span.runs), span.format.timescale)
            for rendition in media
            for span in rendition.spans
            if span.runs
        )
        buffer = Fraction(ceil(longest * 1000), 1000)
        root.set(mediaPresentationDuration=_duration(elapsed), minBufferTime=_duration(buffer))
    else:
        root.children.append(_utc_timing(presentation))
    return root.document()


def _add_title_periods(
    root: Element, presentation: Presentation, last: Fraction | None
) -> Fraction:
    """Add them back to back from 0, each for as long as it has media. Return where they end."""
    periods, elapsed = presentation.periods, Fraction(0)
    starts = [period.start for period in periods]
    ends = [*starts[1:], last]
    # The ids of adaptation sets stay the same from Period to Period.
    ids = {rendition.name: number for number, rendition in enumerate(presentation.renditions, 1)}
    listed = excerpts_by_period(presentation, starts, ends)
    for (number, start), end, found in zip(periods, ends, listed, strict=True):
        if found and end is not None:
            length = min(end, _media_end(found)) - start
            period = root.add(
                "Period", id=number, start=_duration(elapsed), duration=_duration(length)
            )
            add_event_stream(period, presentation.events, start, end, not elapsed)
            elapsed += _rounded(length)
            add_adaptation_sets(period, presentation, found, start, ids)
    return elapsed


def _add_live_periods(root: Element, presentation: Presentation, last: Fraction | None) -> Fraction:
    """Add those that are shown, each lasting until the next. Return where they end, once closed.

    Closing moves nothing, since viewers find their place again by these times. A range that no
    viewer has had live is played as a title is: from 0, and without its holes.
    """
    periods = presentation.mpd_periods
    starts = [period.start for period in periods]
    shown, clock = [], None if presentation.ended else _utc_timing(presentation)
    listed = excerpts_by_period(presentation, starts, [*starts[1:], last])
    for period, found in zip(periods, listed, strict=True):
        if not period.bandwidths:
            break
        stated = [e._replace(bandwidth=period.bandwidths.get(e.rendition.name, 0)) for e in found]
        if found := [excerpt for excerpt in stated if excerpt.bandwidth]:
            shown.append((period, found))
    elapsed = Fraction(0) if presentation.is_range and not presentation.has_grown else None
    for index, ((number, start, bandwidths), found) in enumerate(shown, 1):
        end = shown[index][0].start if index < len(shown) else last
        element = root.add(
            "Period", id=number, start=_duration(start if elapsed is None else elapsed)
        )
        if end is not None and elapsed is not None:
            length = _rounded(min(end, _media_end(found)) - start)
            element.set(duration=_duration(length))
            elapsed += length
        elif end is not None:
            element.set(duration=_duration(_rounded(end) - _rounded(start)))
        add_event_stream(element, presentation.events, start, end, index == 1)
        ids = {name: place for place, name in enumerate(bandwidths, 1)}
        add_adaptation_sets(element, presentation, found, start, ids, clock)
    return elapsed or last or Fraction(0)


def _media_end(found: list[Excerpt]) -> Fraction:
    timed = [excerpt for excerpt in found if excerpt.rendition.kind != "text"] or found
    return max(Fraction(each.runs[-1].end, each.span.format.timescale) for each in timed)


def _utc_timing(presentation: Presentation) -> Element:
    if url := presentation.timing and presentation.timing.utc_url:
        return Element("UTCTiming", schemeIdUri="urn:mpeg:dash:utc:http-iso:2014", value=url)
    now = Fraction(presentation.published - presentation.published_early, 1000)
    return Element("UTCTiming", schemeIdUri=DIRECT_TIME, value=iso_time(now))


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
        most = max(3 * wanted, _MOST_LATENCY)
        service.add("Latency", referenceId=0, target=wanted, min=wanted // 2, max=most)
        service.add("PlaybackRate", min="0.95", max="1.1")


def _rounded(seconds: Fraction) -> Fraction:
    return Fraction(round(seconds * 1_000_000), 1_000_000)


def _duration(seconds: Fraction) -> str:
    """Spell an xs:duration. GPAC takes the digits after the point for milliseconds."""
    whole, micros = divmod(round(seconds * 1_000_000), 1_000_000)
    return f"PT{whole}.{micros:06}".removesuffix("000").removesuffix(".000") + "S"
