"""The MPD of a finished presentation."""

from collections.abc import Callable
from fractions import Fraction
from itertools import pairwise
from math import ceil

from packager.manifests.dash_period import Decorate, add_adaptation_sets, excerpts
from packager.manifests.model import Rendition
from packager.manifests.xml import Element


def duration(seconds: Fraction) -> str:
    """Spell an xs:duration. GPAC takes the digits after the point for milliseconds."""
    whole, micros = divmod(round(seconds * 1_000_000), 1_000_000)
    return f"PT{whole}.{micros:06}".removesuffix("000").removesuffix(".000") + "S"


def root(renditions: list[Rendition], **attributes: object) -> Element:
    """Return an MPD element with no Periods."""
    stretches = [stretch for rendition in renditions for stretch in rendition.stretches]
    indexed = any(stretch.index for stretch in stretches)
    enhanced = any(s.format.supplemental_codecs or s.format.supplemental_brands for s in stretches)
    return Element(
        "MPD",
        xmlns="urn:mpeg:dash:schema:mpd:2011",
        xmlns__scte214="urn:scte:dash:scte214-extensions" if enhanced else None,
        profiles=f"urn:mpeg:dash:profile:isoff-{'on-demand' if indexed else 'live'}:2011",
        **attributes,
    )


def numbered(renditions: list[Rendition]) -> dict[str, int]:
    """Return ids for adaptation sets that stay the same from Period to Period."""
    return {rendition.name: number for number, rendition in enumerate(renditions, 1)}


def static_mpd(
    renditions: list[Rendition],
    periods: list[tuple[int, Fraction]],
    add_events: Callable[[Element, Fraction, Fraction | None], None] | None = None,
    decorate: Decorate | None = None,
) -> bytes:
    """Return the MPD. `periods` holds the id of each Period and the media time where it starts."""
    stretches = [s for r in renditions if r.kind != "text" for s in r.stretches if s.runs]
    stretches = stretches or [s for r in renditions for s in r.stretches if s.runs]
    longest = max(
        Fraction(max(run.duration for run in stretch.runs), stretch.format.timescale)
        for stretch in stretches
    )
    mpd = root(renditions, type="static")
    elapsed = Fraction(0)
    ends = [*(start for _, start in periods), max(stretch.end for stretch in stretches)]
    for (number, _), (start, end) in zip(periods, pairwise(ends), strict=True):
        found = excerpts(renditions, start, end)
        media = [e for e in found if e.rendition.kind != "text"] or found
        if not media:
            continue
        # A Period that an outage cut short is played for only as long as it has media.
        last = max(Fraction(e.runs[-1].end, e.stretch.format.timescale) for e in media)
        length = min(end, last) - start
        period = mpd.add("Period", id=number, start=duration(elapsed), duration=duration(length))
        elapsed += Fraction(round(length * 1_000_000), 1_000_000)
        if add_events:
            add_events(period, start, end)
        add_adaptation_sets(period, found, start, numbered(renditions), decorate)
    mpd.attributes |= {
        "mediaPresentationDuration": duration(elapsed),
        "minBufferTime": duration(Fraction(ceil(longest * 1000), 1000)),
    }
    return mpd.document()
