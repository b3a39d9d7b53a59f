"""Live DASH: a dynamic MPD, and its updates"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from typing import Final
from xml.etree.ElementTree import Element

from packager.analysis.validation.dates import date, length
from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.rules.delivery import seconds
from packager.analysis.validation.subjects import Clocked, MpdUpdate
from packager.sources.manifests import values
from packager.sources.manifests.model import ListedTrack, Manifest

_UPDATES: Final = "23009-1 5.4.1; DASH-IF timing model, MPD updates"
_REMOVAL: Final = "DASH-IF timing model, removing content"
_LOST: Final = "Players lose their place, and skip or freeze."
_CLOCKS: Final = [
    f"urn:mpeg:dash:utc:{way}:2014" for way in ("direct", "http-xsdate", "http-iso", "http-head")
]
#: Times in an MPD are often rounded to the millisecond.
_ROUNDING: Final = Fraction(1, 100)


def _all(manifest: Manifest, path: str) -> list[Element]:
    return [] if manifest.root is None else manifest.root.findall(path)


def _longest(manifest: Manifest) -> Fraction:
    rows = (Fraction(row.length, t.timescale) for t in manifest.tracks for row in t.rows[-3:])
    return max(rows, default=manifest.max_segment_duration or Fraction(0))


def _holes(manifest: Manifest) -> Iterator[tuple[str, Fraction]]:
    """Yield each Period that states its duration, and the time from its end to the next one."""
    for element, period in zip(_all(manifest, "Period")[:-1], manifest.periods, strict=False):
        if period.duration is not None and "duration" in element.attrib:
            yield period.name, period.duration - values.duration(element.attrib["duration"], "")


@shall("DASH-IF timing model, period timing", "Players stall in the hole, or hang there.")
def period_consecutive(manifest: Manifest) -> Breaches:
    """Each Period of a dynamic MPD has some length, and ends where the next one starts."""
    for name, hole in _holes(manifest):
        if abs(hole) > _ROUNDING:
            side = "before" if hole > 0 else "after"
            yield f"Period {name} ends {seconds(abs(hole))} {side} the next one starts"
    for period in manifest.periods if manifest.live else ():
        if period.duration == 0:
            yield f"Period {period.name} has no length"


@should("23009-1 K.3.2", "A player that has stalled seeks into the hole, and may hang there.")
def latency_max(manifest: Manifest) -> Breaches:
    """Latency@max lets a player wait for the first segment after a hole between Periods."""
    for latency in _all(manifest, "ServiceDescription/Latency"):
        target, most = (length(latency.get(name, "")) for name in ("target", "max"))
        for name, hole in _holes(manifest) if most else ():
            room = ((most or 0) - (target or 0)) / Fraction(1000)
            if hole > _ROUNDING and room < hole + (manifest.max_segment_duration or 0):
                yield f"@max is {most} ms, and {seconds(hole)} are missing after Period {name}"


@shall("DASH-IF timing model, presentation delay", "Players find nothing that they may play.")
def presentation_delay(manifest: Manifest) -> Breaches:
    """The suggested delay and the target latency are less than the time shift buffer."""
    delays = {"@suggestedPresentationDelay": manifest.delay or Fraction(0)}
    for latency in _all(manifest, "ServiceDescription/Latency"):
        delays["Latency@target"] = (length(latency.get("target", "")) or 0) / Fraction(1000)
    for name, delay in delays.items():
        if manifest.live and manifest.depth and delay >= manifest.depth:
            yield f"{name} is {seconds(delay)}, and the buffer {seconds(manifest.depth)}"


@should("DASH-IF timing model, clock synchronization", "Players with a wrong clock do not start.")
def utc_timing(manifest: Manifest) -> Breaches:
    """A dynamic MPD has a UTCTiming that gives the time directly or by HTTP."""
    schemes = [element.get("schemeIdUri") for element in _all(manifest, "UTCTiming")]
    if manifest.root is not None and not any(scheme in _CLOCKS for scheme in schemes):
        yield f"UTCTiming has only {schemes[0]}" if schemes else "there is no UTCTiming"


@should("23009-1 5.12.2", "Shaka Player takes the time for NTP, and dates the channel in 1900.")
def producer_reference_time(manifest: Manifest) -> Breaches:
    """A ProducerReferenceTime names its clock, by a UTCTiming of a scheme that the MPD has too."""
    schemes = {element.get("schemeIdUri") for element in _all(manifest, "UTCTiming")}
    clocks = [element.find("UTCTiming") for element in _all(manifest, ".//ProducerReferenceTime")]
    if None in clocks:
        yield "a ProducerReferenceTime has no UTCTiming"
    elif any(clock is not None and clock.get("schemeIdUri") not in schemes for clock in clocks):
        yield "a ProducerReferenceTime has a UTCTiming that the MPD lacks"


@should("DASH-IF timing model, MPD updates", "Players cannot tell the sets apart in an update.")
def adaptation_set_id(manifest: Manifest) -> Breaches:
    """Each Adaptation Set of a dynamic MPD has an id."""
    if any("id" not in element.attrib for element in _all(manifest, "Period/AdaptationSet")):
        yield "an Adaptation Set has no @id"


@should("DASH-IF timing model, clock drift", "Players wait for segments, or stay far behind.")
def live_edge(clocked: Clocked) -> Breaches:
    """A timeline that grows does not stay over three segments away from the clock."""
    leads, far = clocked.leads, 3 * max(_longest(clocked.manifest), Fraction(2))
    if len(leads) > 3 and (min(leads) > far or max(leads) < -far):
        yield f"the newest segment stays far {'ahead of' if leads[0] > 0 else 'behind'} the clock"


@should(_REMOVAL, "The MPD grows, and players ask for segments that are gone.")
def timeline_expired(clocked: Clocked) -> Breaches:
    """A timeline does not outgrow the time shift buffer by three segments that have left it."""
    manifest, listed = clocked.manifest, Counter[str]()
    most = manifest.depth and manifest.depth + 3 * _longest(manifest)
    for track in reversed(manifest.tracks if most else ()):
        # An S element may stay until the last of its segments has expired.
        ticks = sum(row.length * row.segments for row in track.rows[1:])
        listed[track.name] += ticks // track.timescale
        if most and listed[track.name] > most:
            end = manifest.time_of(track, track.rows[0].end) if track.rows else clocked.now
            if end < clocked.now - (manifest.start_time or 0) - most:
                yield f"{track.name} lists segments that left the buffer long ago"


@shall(_UPDATES, _LOST)
def mpd_identity(update: MpdUpdate) -> Breaches:
    """MPD@id and @availabilityStartTime do not change."""
    old, new = update.old, update.new
    if old.attributes.get("id") != new.attributes.get("id"):
        yield f"@id went from {old.attributes.get('id')} to {new.attributes.get('id')}"
    if new.live and old.start_time != new.start_time:
        moved = (new.start_time or Fraction(0)) - (old.start_time or 0)
        yield f"@availabilityStartTime moved by {seconds(moved)}"


@should("23009-1 5.3.1.2, 5.4.1", "Players take the update for an old one, and pass over it.")
def publish_time(update: MpdUpdate) -> Breaches:
    """@publishTime does not go back, and goes on when a timeline does."""
    old, new = (date(each.attributes.get("publishTime", "")[:64]) for each in update[:2])
    if old is not None and new is not None and update.new.live:
        if new < old:
            yield f"it went back by {seconds(old - new)}"
        # One that is to the second cannot tell all updates apart.
        elif (
            new == old
            and "." in update.new.attributes["publishTime"]
            and any(_listed(b) and a.rows != b.rows for _, a, b in update.tracks())
        ):
            yield "a timeline changed, and @publishTime did not"


def _listed(track: ListedTrack) -> bool:
    return bool(track.rows) and not track.open_ended


def _in_buffer(update: MpdUpdate, end: Fraction) -> bool:
    """Say whether players may still be before a time. Clocks may differ by a segment."""
    depth = update.new.depth if update.new.live else update.old.depth
    return depth is None or end > update.edge - depth + _longest(update.old)


@shall(_UPDATES, _LOST)
def period_changed(update: MpdUpdate) -> Breaches:
    """A Period keeps its id and start while it is in the buffer. Only the last may be shortened."""
    periods = {period.name: period for period in update.new.periods}
    for old in update.old.periods:
        if old.start is None:
            continue
        if (new := periods.get(old.name)) is None:
            stated = update.now if old.duration is None else old.start + old.duration
            if old.start < update.now and _in_buffer(update, _end(update.old, old.name) or stated):
                yield f"Period {old.name} left the MPD while it was in the time shift buffer"
        elif new.start is None or abs(new.start - old.start) > _ROUNDING:
            yield f"Period {old.name} moved by {seconds((new.start or Fraction(0)) - old.start)}"
        elif old.duration is not None and old.start < update.now:
            growth = None if new.duration is None else new.duration - old.duration
            may_shrink = new is update.new.periods[-1] or old is update.old.periods[-1]
            if growth is None or growth > _ROUNDING or (growth < -_ROUNDING and not may_shrink):
                yield f"Period {old.name} no longer lasts {seconds(old.duration)}"


def _end(manifest: Manifest, period: str) -> Fraction | None:
    """Return where the timelines of a Period end, if it has any."""
    own = (t for t in manifest.tracks if t.rows and manifest.periods[t.period].name == period)
    return max((manifest.time_of(track, track.rows[-1].end) for track in own), default=None)


def _members(manifest: Manifest) -> dict[str, dict[tuple[str, str], ListedTrack]]:
    periods: dict[str, dict[tuple[str, str], ListedTrack]] = {}
    for track in manifest.tracks:
        name = manifest.periods[track.period].name
        periods.setdefault(name, {})[track.set_id, track.name] = track
    return periods


@shall(_UPDATES, "Players that are on the track stall.")
def representation_removed(update: MpdUpdate) -> Breaches:
    """A Representation stays in its Adaptation Set while it has segments in the buffer."""
    periods = _members(update.new)
    for period, tracks in _members(update.old).items():
        for key, track in tracks.items() if period in periods else ():
            end = update.old.time_of(track, track.rows[-1].end) if track.rows else update.now
            if key not in periods[period] and _in_buffer(update, end):
                yield f"{track.name} left Adaptation Set {track.set_id} of Period {period}"


@should("DASH-IF timing model, MPD updates", "Players miss the track, or take it for another.")
def representation_added(update: MpdUpdate) -> Breaches:
    """A Period gains no Representation, and keeps them in their order."""
    periods = _members(update.old)
    for period, tracks in _members(update.new).items():
        if old := periods.get(period):
            yield from (f"{key[1]} joined Period {period}" for key in tracks if key not in old)
            if [key for key in tracks if key in old] != [key for key in old if key in tracks]:
                yield f"the Representations of Period {period} changed their order"


def _facts(track: ListedTrack) -> dict[str, object]:
    return {
        "@presentationTimeOffset": seconds(track.time_offset),
        "@timescale": track.timescale,
        "@media": track.templates[0].partition("?")[0],
        "@initialization": track.templates[1].partition("?")[0],
        "@mimeType": track.mime_type,
        "@codecs": track.codecs,
        "@lang": track.language,
        "the size": f"{track.width}x{track.height}",
        "@audioSamplingRate": track.sample_rate,
    }


@shall(_UPDATES, _LOST)
def representation_changed(update: MpdUpdate) -> Breaches:
    """In a Period, a Representation keeps its offset, timescale, templates and format."""
    for name, old, new in update.tracks():
        before = _facts(old)
        for what, value in _facts(new).items():
            if value != before[what]:
                yield f"{what} of {name} went from {before[what]} to {value}"
        if old.addressing == new.addressing == "duration" and old.segments and new.segments:
            a, b = old.segments[-1], new.segments[-1]
            if (b.start or 0) - (a.start or 0) != (b.number - a.number) * a.duration:
                yield f"@duration or @startNumber of {name} changed"


def _changes(old: ListedTrack, new: ListedTrack) -> Iterator[int]:
    """Yield the times from which the new timeline, once it has begun, differs from the old."""
    starts, numbered = [row.start for row in new.rows], "$Number" in new.templates[0]
    for row in old.rows:
        time = row.start + max(0, (starts[0] - row.start) // row.length) * row.length
        while time < row.end:
            other = new.rows[max(0, bisect_right(starts, time) - 1)]
            steps, rest = divmod(time - other.start, other.length)
            renumbered = other.number + steps != row.number + (time - row.start) // row.length
            if rest or time >= other.end or other.length != row.length or (numbered and renumbered):
                yield time
                break
            time = other.end


@shall(f"{_UPDATES}; DASH-IF ingest 7.1", "Players fetch the wrong segment, or one twice.")
def timeline_changed(update: MpdUpdate) -> Breaches:
    """A segment that has begun keeps its time, length and number, and leaves only at the front."""
    for name, old, new in update.tracks():
        if _listed(old) and _listed(new) and old.timescale == new.timescale:
            time = next(_changes(old, new), None)
            # The length of a segment that is still being sent is only a forecast.
            whole = old.rows[-1].end - old.chunked * old.rows[-1].length
            if time is not None and time < whole and update.old.time_of(old, time) < update.now:
                at = seconds(Fraction(time, old.timescale))
                yield f"the segment of {name} at {at} has changed, or is gone"


@should(_REMOVAL, "Players that are far back in the buffer have to skip.")
def timeline_shortened(update: MpdUpdate) -> Breaches:
    """A segment stays in the timeline while it is in the time shift buffer."""
    for name, old, new in update.tracks():
        if old.rows and new.rows and new.rows[0].start > old.rows[0].start:  # noqa: SIM102
            if _in_buffer(update, update.new.time_of(new, new.rows[0].start)):
                yield f"{name} drops segments that are in the time shift buffer"


@should("DASH-IF timing model, adding content", "Players that have moved on miss the segment.")
def period_extended(update: MpdUpdate) -> Breaches:
    """Segments are added only to what was the last Period."""
    for name, old, new in update.tracks():
        closed = old.period < sum(period.start is not None for period in update.old.periods) - 1
        if closed and _listed(old) and _listed(new) and new.rows[-1].end > old.rows[-1].end:
            yield f"{name} gained a segment after the next Period had begun"


def _events(manifest: Manifest) -> dict[str, tuple[Fraction, Fraction]]:
    """Return the start and the end of each Event that has an id, on the MPD's timeline."""
    found = {}
    for element, period in zip(_all(manifest, "Period"), manifest.periods, strict=False):
        for stream in element.findall("EventStream"):
            scale = length(stream.get("timescale", "")) or Fraction(1)
            offset = length(stream.get("presentationTimeOffset", "")) or 0
            for event in stream.findall("Event[@id]"):
                time, lasts = (
                    length(event.get(n, "")) or 0 for n in ("presentationTime", "duration")
                )
                start = (period.start or 0) + (time - offset) / scale
                name = f"{event.get('id')} of {stream.get('schemeIdUri')} {stream.get('value', '')}"
                found[name.strip()] = start, start + lasts / scale
    return found


@should("23009-1 5.10.2", "Players that join miss an ad break, or meet it at another time.")
def event_changed(update: MpdUpdate) -> Breaches:
    """An Event that has begun keeps its time, and stays while any of it is in the buffer."""
    old, new = _events(update.old), _events(update.new)
    starts = sorted(start for start, _ in old.values())
    for name, (start, end) in old.items() if update.new.live else ():
        # A later Event may have ended it before its time.
        end = min([end, *starts[(at := bisect_right(starts, start)) : at + 1]])
        # When its Period leaves, a stream of another value may take it over.
        twins = (at for other, (at, _) in new.items() if other.split()[:2] == name.split()[:2])
        kept = name in new or any(abs(at - start) <= _ROUNDING for at in twins)
        if start < update.now and not kept and _in_buffer(update, end):
            yield f"Event {name} left the MPD while it was in the time shift buffer"
        elif start < update.now and name in new and abs(new[name][0] - start) > _ROUNDING:
            yield f"Event {name} moved by {seconds(new[name][0] - start)}"
