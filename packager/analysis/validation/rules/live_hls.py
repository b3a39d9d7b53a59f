"""Live HLS: the playlists of a ladder, and their updates"""

from bisect import bisect_right
from collections.abc import Iterator
from fractions import Fraction
from itertools import groupby, pairwise, takewhile
from typing import Final

from packager.analysis.validation.dates import date, dated, length
from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.rules.delivery import seconds
from packager.analysis.validation.subjects import Directed, PlaylistUpdate
from packager.sources.manifests.model import ListedSegment, ListedTrack, Manifest, Resource

_CHANGES: Final = "RFC 8216bis 6.2.1"
_LOST: Final = "Players lose their place, and skip or stop."
_FIXED: Final = ("EXT-X-TARGETDURATION", "EXT-X-PLAYLIST-TYPE", "EXT-X-I-FRAMES-ONLY")
#: Audio and video are cut less than this many seconds apart.
_SLACK: Final = Fraction(1, 2)
_NEVER: Final = Fraction(1 << 64)
_PRINTED: Final = Fraction(2, 1000)


def _ladder(manifest: Manifest) -> list[ListedTrack]:
    """Return the playlists of audio and video that have dates."""
    return [t for t in manifest.tracks if t.kind != "text" and not t.trick and dated(t)]


def _target(track: ListedTrack) -> int:
    return (track.playlist and track.playlist.target_duration) or 1


@shall(_CHANGES, "Players that go by dates jump, or play a part twice.")
def date_order(track: ListedTrack) -> Breaches:
    """Each EXT-X-PROGRAM-DATE-TIME of a live playlist is a date, and goes back by under 1 s."""
    for segment in track.segments if track.live and track.playlist else ():
        if segment.date and date(segment.date[:64]) is None:
            yield f"segment {segment.number} has the date {segment.date[:64]!r}"
    for before, after in pairwise(dated(track) if track.live else ()):
        if after.start < before.end and before.end - after.start >= 1:
            overlap = seconds(before.end - after.start)
            yield f"segment {after.segment.number} is dated {overlap} before the last one ends"


def _holes(track: ListedTrack) -> Iterator[tuple[Fraction, Fraction, ListedSegment]]:
    for before, after in pairwise(dated(track)):
        if after.start > before.end and after.start - before.end > _SLACK:
            yield before.end, after.start, after.segment


@should("RFC 8216bis 4.4.4.3, 4.4.4.7", "Players stall at the hole, or lose their dates.")
def date_jump(track: ListedTrack) -> Breaches:
    """Where the dates of a live playlist jump, there is a discontinuity or an EXT-X-GAP."""
    for start, end, segment in _holes(track) if track.live else ():
        if not segment.discontinuity:
            yield f"{seconds(end - start)} are missing before segment {segment.number}"


def _most_media(tracks: list[ListedTrack], start: Fraction, end: Fraction = _NEVER) -> Fraction:
    """Return the most seconds that any playlist has between two dates."""
    most = Fraction(0)
    for listed in map(dated, tracks):
        later = listed[bisect_right(listed, start, key=lambda each: each.end) :]
        real = (d for d in takewhile(lambda d: d.start < end, later) if not d.segment.gap)
        most = max(most, sum((min(d.end, end) - max(d.start, start) for d in real), Fraction(0)))
    return most


@shall("RFC 8216bis 6.2.4, 4.4.4.7", "Players on that track stall, and do not try another.")
def rendition_hole(manifest: Manifest) -> Breaches:
    """What other playlists have is listed, if only as EXT-X-GAP, but for a little at the ends."""
    tracks = _ladder(manifest)
    for track in tracks:
        for start, end, segment in _holes(track):
            if _most_media(tracks, start, end) > _target(track) + _SLACK:
                what = f"{seconds(end - start)} before segment {segment.number}"
                yield f"{track.name} lacks {what}, with no EXT-X-GAP, and others go on"
        # One target duration is allowed, and the playlists were not read at one moment.
        if track.live and _most_media(tracks, dated(track)[-1].end) > 3 * _target(track):
            yield f"{track.name} has stopped, with no EXT-X-GAP, and others go on"


def _sequences(track: ListedTrack) -> list[tuple[Fraction, Fraction, int]]:
    runs = (list(run) for _, run in groupby(dated(track), lambda each: each.sequence))
    return [(run[0].start, run[-1].end, run[0].sequence) for run in runs]


@shall("RFC 8216bis 6.2.4", "Players that switch, or join audio to video, lose their place.")
def discontinuity_match(manifest: Manifest) -> Breaches:
    """Segments of the same date have the same discontinuity sequence number in all playlists."""
    tracks = [track for track in manifest.tracks if dated(track)]
    runs = sorted((*run, track.name) for track in tracks for run in _sequences(track))
    reach, number, name = Fraction(0), 0, ""  # of the run so far that reaches furthest
    for start, end, own, other in runs:
        if own != number and name != other and min(reach, end) - start > _SLACK:
            yield " and ".join(sorted((f"{name} has {number}", f"{other} has {own}")))
        if end > reach:
            reach, number, name = end, own, other


@should("RFC 8216bis 6.2.4", "Players behave differently after a switch.")
def playlists_differ(manifest: Manifest) -> Breaches:
    """All live playlists have the same type and server control, and all or none have dates."""
    playlists = [t.playlist for t in manifest.tracks if t.playlist and t.live and t.segments]
    facts: dict[str, set[object]] = {
        "EXT-X-PLAYLIST-TYPE": {p.tags.get("EXT-X-PLAYLIST-TYPE") for p in playlists},
        "EXT-X-SERVER-CONTROL": {frozenset(p.control.items()) for p in playlists},
        "EXT-X-PROGRAM-DATE-TIME": {"EXT-X-PROGRAM-DATE-TIME" in p.tags for p in playlists},
    }
    for tag, stated in facts.items():
        if len(stated) > 1:
            yield f"the playlists differ in {tag}"


@shall(_CHANGES, "Apple's players stop with an error.")
def playlist_changed(update: PlaylistUpdate) -> Breaches:
    """The target duration, the part target and the type of a playlist do not change."""
    before, after = update.before, update.after
    for tag in _FIXED:
        if before.tags.get(tag) != after.tags.get(tag):
            yield f"{tag} went from {before.tags.get(tag)} to {after.tags.get(tag)}"
    if before.part_target and after.part_target and before.part_target != after.part_target:
        yield f"PART-TARGET went from {seconds(before.part_target)} to {seconds(after.part_target)}"


@shall("RFC 8216bis 6.2.1, 6.2.2", _LOST)
def media_sequence(update: PlaylistUpdate) -> Breaches:
    """Segments leave only at the front, not at all from an EVENT, and their numbers go on."""
    old, new = update.before.sequence, update.after.sequence
    if new < old:
        yield f"EXT-X-MEDIA-SEQUENCE went back from {old} to {new}"
    elif new + len(update.new.segments) < old + len(update.old.segments):
        yield f"segment {old + len(update.old.segments) - 1} was taken from the end"
    elif new > old and "EXT-X-PLAYLIST-TYPE" in update.after.tags:
        yield "segments leave a playlist that has an EXT-X-PLAYLIST-TYPE"


@should("RFC 8216bis 6.2.2", "Players run out of segments, and stall.")
def window_shortened(update: PlaylistUpdate) -> Breaches:
    """A live playlist drops no segment that it needs to last three target durations."""
    new = update.new
    if new.live and update.after.sequence > update.before.sequence:
        lasts = sum((segment.duration for segment in new.segments), Fraction(0))
        if lasts < 3 * _target(new) - _PRINTED:
            yield f"it lasts {seconds(lasts)}, with a target duration of {_target(new)} s"


def _named(resource: Resource | None, track: ListedTrack) -> Resource | None:
    """A redirect may change the host between reloads, and a token the query."""
    folder = track.location.partition("?")[0].rpartition("/")[0] + "/"
    name = resource and resource.location.partition("?")[0].removeprefix(folder)
    return resource and resource._replace(location=name or "")


def _differences(update: PlaylistUpdate, old: ListedSegment, new: ListedSegment) -> Iterator[str]:
    for what, a, b in (("URI", old.resource, new.resource), ("EXT-X-MAP", old.init, new.init)):
        if a != b and _named(a, update.old) != _named(b, update.new):
            yield what
    if old.duration != new.duration and abs(old.duration - new.duration) > _PRINTED:
        yield "EXTINF"
    if old.keys != new.keys:
        yield "EXT-X-KEY"
    if old.gap != new.gap:
        yield "EXT-X-GAP"


@shall(f"{_CHANGES}, 6.2.3; DASH-IF ingest 7.1", "Players stop, or fetch the wrong segment.")
def segment_changed(update: PlaylistUpdate) -> Breaches:
    """A media sequence number keeps its URI, duration, init segment, keys and EXT-X-GAP."""
    for old, new in update.segments():
        for what in _differences(update, old, new) if old != new else ():
            yield f"the {what} of segment {old.number} changed"
            return  # after a shift, all of them differ


@should(_CHANGES, "Players that go by dates jump.")
def date_changed(update: PlaylistUpdate) -> Breaches:
    """A segment keeps its EXT-X-PROGRAM-DATE-TIME."""
    for old, new in update.segments():
        a, b = date(old.date[:64]), date(new.date[:64])
        if old.date != new.date and a and b and abs(b - a) > _PRINTED:
            yield f"the date of segment {old.number} moved by {seconds(b - a)}"
            return


@shall("RFC 8216bis 6.2.2", _LOST)
def discontinuity_sequence(update: PlaylistUpdate) -> Breaches:
    """A segment keeps its discontinuity sequence number, and those numbers do not go back."""
    old, new = update.before.discontinuity_sequence, update.after.discontinuity_sequence
    if new < old:
        yield f"EXT-X-DISCONTINUITY-SEQUENCE went back from {old} to {new}"
        return
    old += sum(s.discontinuity for s in update.old.segments if s.number < update.after.sequence)
    new += sum(s.discontinuity for s in update.new.segments if s.number < update.before.sequence)
    for before, after in update.segments():
        old, new = old + before.discontinuity, new + after.discontinuity
        if old != new:
            yield f"that of segment {before.number} went from {old} to {new}"
            return


@shall("RFC 8216bis 6.2.1, 6.2.2", "Low-latency players repeat or skip media.")
def parts_changed(update: PlaylistUpdate) -> Breaches:
    """A part stays as it is until its segment is whole, and parts leave in their order."""
    number = update.before.sequence + len(update.old.segments)
    at, segments = number - update.after.sequence, update.new.segments
    lists = [(a.number, a.parts, b.parts) for a, b in update.segments() if a.parts != b.parts]
    if at == len(segments):
        had = update.before.open_parts
        if len(update.after.open_parts) < len(had) and update.new.live:
            yield f"segment {number} lost parts before it was whole"
        lists.append((number, had, update.after.open_parts[: len(had)]))
    elif 0 <= at < len(segments):
        had, parts = update.before.open_parts, segments[at].parts
        # Unless its first parts have left already.
        if sum(part.duration for part in parts) > segments[at].duration - _PRINTED * len(parts):
            lists.append((number, had, parts[: len(had)]))
    for own, old, new in lists:
        for a, b in zip(reversed(old), reversed(new), strict=False):
            same = a == b or _named(a.resource, update.old) == _named(b.resource, update.new)
            if not same or a[1:] != b[1:]:
                yield f"the parts of segment {own} changed"
                break


@shall("RFC 8216bis 6.2.5.2", "Low-latency players reload in a tight loop, or fall behind.")
def blocking_reload(answer: Directed) -> Breaches:
    """Under CAN-BLOCK-RELOAD, the answer to _HLS_msn waits until it has what was asked for."""
    new, playlist = answer.update.new, answer.update.after
    reached = playlist.sequence + len(new.segments), len(playlist.open_parts)
    if answer.wanted and new.live and reached <= answer.wanted:
        yield "a blocking reload was answered without the segment or part that it asked for"


@shall("RFC 8216bis 6.2.5.1", "Players cannot join the update to the playlist that they have.")
def delta_update(answer: Directed) -> Breaches:
    """A delta update numbers its segments as the playlist does."""
    update = answer.update
    pairs = update.segments() if "EXT-X-SKIP" in update.after.tags else ()
    if any("URI" in _differences(update, old, new) for old, new in pairs):
        yield "SKIPPED-SEGMENTS is not the number of segments that were skipped"


@should("RFC 8216bis 6.2.5.1", "A player that reloads late has to ask for the whole playlist.")
def delta_boundary(answer: Directed) -> Breaches:
    """A delta update keeps the segments that are within CAN-SKIP-UNTIL of the end."""
    new, playlist = answer.update.new, answer.update.after
    boundary = length(playlist.control.get("CAN-SKIP-UNTIL", ""))
    kept = sum(segment.duration for segment in new.segments)
    if "EXT-X-SKIP" in playlist.tags and boundary and kept + _target(new) + _SLACK < boundary:
        yield f"it skips segments that are within {seconds(boundary)} of the end"
