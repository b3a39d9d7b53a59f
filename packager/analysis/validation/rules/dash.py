"""DASH"""

from collections import Counter
from fractions import Fraction
from typing import Final

from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.rules.delivery import seconds
from packager.analysis.validation.subjects import DeliveredManifest, DeliveredTrack
from packager.sources.manifests.model import ListedTrack, Manifest

_REFUSED: Final = "Players refuse the MPD, or pass over the track."
#: MPDs commonly give durations to a tenth of a second.
_ROUNDING: Final = Fraction(1, 10)


@shall("23009-1 5.3.1.2", _REFUSED)
def mpd_attributes(manifest: Manifest) -> Breaches:
    """An MPD has a Period, and the attributes that its type needs."""
    if manifest.format != "dash":
        return
    live = ("availabilityStartTime", "publishTime") if manifest.live else ()
    for name in ("profiles", "minBufferTime", *live):
        if name not in manifest.attributes:
            yield f"there is no @{name}"
    if not manifest.periods:
        yield "there is no Period"
    elif manifest.periods[-1].duration is None and "minimumUpdatePeriod" not in manifest.attributes:
        yield "there is no @mediaPresentationDuration, Period@duration or @minimumUpdatePeriod"
    if not manifest.live and "minimumUpdatePeriod" in manifest.attributes:
        yield "a static MPD has @minimumUpdatePeriod"


@shall("23009-1 5.3.2", "Players lose their place between Periods.")
def period_order(manifest: Manifest) -> Breaches:
    """Periods are in order of time, with different ids, which a dynamic MPD must give."""
    for number, period in enumerate(manifest.periods, 1):
        if period.duration is not None and period.duration < 0:
            yield f"Period {number} ends before it starts"
        if manifest.live and not period.name:
            yield f"Period {number} of a dynamic MPD has no @id"
    for name, count in Counter(period.name for period in manifest.periods).items():
        if name and count > 1:
            yield f"{count} Periods have the id {name}"


@shall("23009-1 5.3.5.2, 5.3.7.2", _REFUSED)
def representation_attributes(manifest: Manifest) -> Breaches:
    """A Representation has its own id, a bandwidth, a MIME type, codecs, and its dependencies."""
    tracks = manifest.tracks if manifest.format == "dash" else []
    firsts = {(track.period, track.name): track for track in reversed(tracks)}
    for track in tracks:
        stated = {"id": track.name, "bandwidth": track.bandwidth, "mimeType": track.mime_type}
        if track.mime_type.endswith("/mp4"):
            stated["codecs"] = track.codecs
        for name in (name for name, value in stated.items() if value in (None, "")):
            yield f"Representation {track.name} has no @{name}"
        # Representations that are functionally identical may share an id.
        if firsts[track.period, track.name].segments[:1] != track.segments[:1]:
            yield f"two Representations have the id {track.name}"
        for name in track.depends_on:
            if (track.period, name) not in firsts:
                yield f"Representation {track.name} depends on {name}, which is not in its Period"


@shall("23009-1 5.3.9.6", "Players fetch the same time twice, or the wrong segment.")
def timeline_overlap(track: ListedTrack) -> Breaches:
    """No segment of a SegmentTimeline starts before the last one ends."""
    for at in track.row_starts[1:]:
        before, after = track.segments[at - 1 : at + 1]
        end = (before.start or 0) + before.duration
        if after.start is not None and after.start < end:
            yield f"segment {after.number} starts {seconds(end - after.start)} before the last ends"


@shall("23009-1 5.3.9.6, 7.2.1", "Seeking is off, and players leave holes or overlaps.")
def timeline_time(track: DeliveredTrack) -> Breaches:
    """A segment starts at its time in the timeline, or within half a @duration of its place."""
    exact, tick = track.listed.addressing == "timeline", Fraction(1, track.listed.timescale)
    for segment, _, span, _ in track.segments if track.listed.addressing != "base" else ():
        if span and segment.start is not None:
            # Media before the Period's start is not presented, whether or not it is listed.
            stated, true = (max(t, track.listed.time_offset) for t in (segment.start, span.start))
            if abs(stated - true) >= (tick if exact else segment.duration / 2 + tick):
                times = f"{seconds(segment.start)}, and starts at {seconds(span.start)}"
                yield segment.resource, f"it is listed at {times}"


@should("23009-1 5.3.9.6", "Players wait for media that never comes, or stop early.")
def timeline_end(track: DeliveredTrack) -> Breaches:
    """The last segment of a timeline lasts as long as it is listed to, within a sample."""
    for segment, _, span, _ in track.segments[-1:] if track.listed.addressing == "timeline" else ():
        if span and segment.start is not None:
            sample = span.duration / span.first.count if span.first.count else 0
            slack = max(sample, _ROUNDING, abs(span.end - span.start - span.duration))
            if abs((end := segment.start + segment.duration) - span.end) > slack:
                yield (
                    segment.resource,
                    f"it is listed to {seconds(end)}, and ends at {seconds(span.end)}",
                )


@should("23009-1 5.3.2, 7.2.1", "Players stall at the end, waiting for media.")
def period_unfilled(delivery: DeliveredManifest) -> Breaches:
    """Some track of a static Period lasts to its end."""
    ends: dict[int, list[Fraction]] = {}
    for listed, track in delivery.tracks.items():
        end = track.spans[-1].end - listed.time_offset if track.spans and track.whole else None
        ends.setdefault(listed.period, []).append(Fraction(1 << 64) if end is None else end)
    for number, period in enumerate(delivery.manifest.periods):
        if (
            period.duration
            and number in ends
            and period.duration - max(ends[number]) > 5 * _ROUNDING
        ):
            lengths = f"{seconds(period.duration)}, and its media {seconds(max(ends[number]))}"
            yield f"Period {number + 1} lasts {lengths}"


@shall("23009-1 5.3.1.2", "Players size their buffers too small.")
def max_segment_duration(track: DeliveredTrack) -> Breaches:
    """No segment is longer than @maxSegmentDuration."""
    most = track.manifest.max_segment_duration
    for segment, _, span, _ in track.segments if track.listed.addressing != "base" else ():
        if most and span and min(span.duration, span.end - span.start) > most + _ROUNDING:
            yield segment.resource, f"it lasts {seconds(span.duration)}, past {seconds(most)}"


@shall("23009-1 5.3.9.2", "Players cannot seek, or cannot play the track at all.")
def index_range(track: DeliveredTrack) -> Breaches:
    """@indexRange starts at the file's first sidx, and holds it whole."""
    stated, init = track.listed.index, track.segments[0].segment.init if track.segments else None
    if stated is None or not track.coded or (init and (init.end or 0) > stated.start):
        return
    true = track.indexes[0] if track.indexes else None
    if true is None:
        yield "there is an @indexRange, and the file has no sidx"
    elif stated.start > true.start or (stated.end or 1 << 64) < (true.end or 0):
        yield stated, f"the sidx is at bytes {true.start}-{(true.end or 0) - 1}"


@shall("23009-1 5.3.5.2", "On a link of the listed bandwidth, playback stalls.")
def bandwidth_low(track: DeliveredTrack) -> Breaches:
    """At @bandwidth and after @minBufferTime, media arrives in time from any segment on."""
    rate, buffer = track.listed.bandwidth, track.manifest.min_buffer_time
    if not rate or buffer is None:
        return
    # Each segment is given until its end, which is the most that any of its samples has.
    late = worst = Fraction(0)
    for span in track.spans:
        late = max(late, Fraction(0)) + Fraction(8 * span.size, rate) - span.duration
        worst = max(worst, late)
    if worst > buffer + _ROUNDING:
        yield f"at {rate} bit/s it needs {seconds(worst)} of buffer, and has {seconds(buffer)}"


@shall("23009-1 5.3.7.2, 5.3.3.2", "Players switch or seek to a segment that they cannot decode.")
def start_with_sap(track: DeliveredTrack) -> Breaches:
    """Each segment or subsegment starts with a SAP no worse than is listed."""
    stated = track.listed.starts_with_sap
    for span in track.spans if stated and not track.listed.depends_on else ():
        # Nothing in the boxes has to mark a SAP of type 3 or above.
        if stated < (span.first.sap or 3):
            found = f"type {span.first.sap}" if span.first.sap else "a sample that is not sync"
            yield f"SAP type {stated} is listed, and {seconds(span.start)} starts with {found}"


@shall("23009-1 5.3.3.2, 4.5.3", "Players repeat or skip pictures when they switch.")
def segment_alignment(delivery: DeliveredManifest) -> Breaches:
    """In a set that claims alignment, no segment overlaps a later one of another track."""
    firsts: dict[tuple[int, str], DeliveredTrack] = {}
    for listed, track in delivery.tracks.items():
        if not listed.aligned or not track.whole or not track.spans:
            continue
        first = firsts.setdefault((listed.period, listed.group), track)
        for early, late in ((first, track), (track, first)) if first is not track else ():
            shift = early.listed.time_offset - late.listed.time_offset
            for before, after in zip(early.spans, late.spans[1:], strict=False):
                if before.last - shift >= after.start:
                    names = (
                        f"{early.listed.name} runs past the start of the next in {late.listed.name}"
                    )
                    yield f"the segment at {seconds(before.start)} of {names}"
                    break


@should("23009-1 5.8.4.1", "Players do not ask for a key, and fail at the first protected sample.")
def protection_unlisted(track: DeliveredTrack) -> Breaches:
    """A protected track has a ContentProtection element, or an EXT-X-KEY."""
    if not track.listed.protected and any(coded.entry.protected for coded in track.coded):
        yield "the track is protected, and the manifest does not say so"
