"""HLS"""

from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import pairwise
from typing import Final

from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.rules.delivery import seconds
from packager.analysis.validation.subjects import DeliveredManifest, DeliveredTrack
from packager.presentation.bitrates import measure
from packager.sources.manifests.model import (
    KEY_VERSIONS,
    ListedTrack,
    Manifest,
    Playlist,
    Resource,
    Variant,
)

_REFUSED: Final = "Players refuse the playlist."
_ONCE: Final = tuple(
    f"EXT-X-{name}"
    for name in (
        *("VERSION", "TARGETDURATION", "MEDIA-SEQUENCE", "DISCONTINUITY-SEQUENCE", "ENDLIST"),
        *("PLAYLIST-TYPE", "I-FRAMES-ONLY", "PART-INF", "SERVER-CONTROL"),
    )
)
#: What Apple's authoring specification allows between a stated and a measured bit rate.
_RATE_MARGIN: Final = Fraction(11, 10)
_TIME_MARGIN: Final = Fraction(1, 10)
_PRINTED: Final = Fraction(1, 1000)


@shall("RFC 8216 4.1", "Strict players refuse the playlist, and names that look alike differ.")
def playlist_text(manifest: Manifest) -> Breaches:
    """A playlist is in Unicode's normal form NFC, with no control character but CR and LF."""
    for location, number in manifest.odd_lines.items():
        yield Resource(location), f"line {number} has a control character, or is not in NFC"


@shall("RFC 8216 4.3.3", _REFUSED)
def playlist_tags(track: ListedTrack) -> Breaches:
    """A media playlist has a target duration, and no playlist tag twice."""
    if playlist := track.playlist:
        if playlist.target_duration is None:
            yield "there is no EXT-X-TARGETDURATION"
        yield from (f"{tag} comes twice" for tag in _ONCE if tag in playlist.repeated)


@shall("RFC 8216 7", _REFUSED)
def playlist_version(track: ListedTrack) -> Breaches:
    """EXT-X-VERSION covers the tags and attributes of a media playlist."""
    if playlist := track.playlist:
        needs = {"EXT-X-BYTERANGE": 4, "EXT-X-I-FRAMES-ONLY": 4, "EXT-X-MAP": 6 - track.trick}
        used = {tag: version for tag, version in needs.items() if tag in playlist.tags}
        used |= {f"a key's {name}": KEY_VERSIONS[name] for name in sorted(playlist.key_attributes)}
        if any(segment.duration.denominator > 1 for segment in track.segments):
            used["a decimal EXTINF"] = 3
        for what, version in used.items():
            if playlist.version < version:
                yield f"{what} needs version {version}, and the playlist has {playlist.version}"


@shall("RFC 8216 4.3.3.1", "Players stall, or refuse the playlist.")
def target_duration(track: ListedTrack) -> Breaches:
    """No EXTINF, rounded to the nearest second, is above the target duration."""
    target = track.playlist.target_duration if track.playlist else None
    most = (target or 0) + Fraction(1, 2)
    for segment in track.segments if target is not None else ():
        if segment.duration > most:
            yield f"segment {segment.number} lasts {seconds(segment.duration)}, past {target} s"


@should("RFC 8216 4.3.2.1", "Seeking is off, by more with each segment.")
def extinf(track: DeliveredTrack) -> Breaches:
    """An EXTINF is the duration of its segment."""
    for this, after in pairwise([*track.segments, None] if track.listed.playlist else ()):
        if this and (span := this.span):
            answers = [span.duration, span.end - span.start]
            if after and after.follows and after.span:
                answers.append(after.span.start - span.start)
            if all(abs(this.segment.duration - answer) > _TIME_MARGIN for answer in answers):
                lengths = f"{seconds(this.segment.duration)}, and lasts {seconds(span.duration)}"
                yield this.segment.resource, f"it is listed with {lengths}"


@shall("RFC 8216 4.3.4.2", "Players find no audio or subtitles, or refuse the playlist.")
def variant_attributes(manifest: Manifest) -> Breaches:
    """A variant has a BANDWIDTH, and names only groups that exist."""
    for variant in manifest.variants:
        if variant.bandwidth is None:
            yield f"{variant.track.name} has no BANDWIDTH"
        for kind, name in variant.groups.items():
            if (kind, name) not in manifest.groups:
                yield f"{variant.track.name} names the {kind} group {name}, which has no rendition"


@should("RFC 8216 4.3.4.2", "Players must fetch media to learn whether they can play it.")
def variant_codecs(manifest: Manifest) -> Breaches:
    """A variant has CODECS."""
    yield from (f"{v.track.name} has no CODECS" for v in manifest.variants if not v.codecs)


def _rates(track: DeliveredTrack | None) -> tuple[int, int]:
    """Return the peak and average bit rate, or zeros if they are not known."""
    if track is None or not track.whole or track.listed.playlist is None:
        return 0, 0
    rows = [(m.size, float(m.segment.duration)) for m in track.segments if m.segment.duration]
    if not rows:
        return 0, 0
    # A target far above every segment would make each run as long as the track.
    most = 16 * sum(length for _, length in rows) / len(rows)
    return measure(rows, min(track.listed.playlist.target_duration or 1, int(most) + 1))


def _understated(
    delivery: DeliveredManifest, which: int, stated: Callable[[Variant], int | None]
) -> Iterator[str]:
    rates = {listed: _rates(track)[which] for listed, track in delivery.tracks.items()}
    for variant in delivery.manifest.variants:
        own, others = rates.get(variant.track, 0), 0
        for key in variant.groups.items():
            members = delivery.manifest.groups.get(key, [])
            most = max((rates.get(member, 0) for member in members), default=0)
            if key[0] == "VIDEO" or variant.track in members:
                own = max(own, most)
            else:
                others += most
        if (rate := stated(variant)) and own + others > rate * _RATE_MARGIN:
            yield f"{variant.track.name} is listed with {rate} bit/s, and needs {own + others}"


@shall("RFC 8216 4.3.4.2", "Players choose a variant that their link cannot carry, and stall.")
def variant_bandwidth(delivery: DeliveredManifest) -> Breaches:
    """BANDWIDTH is at least the peak segment bit rate with any renditions, within 10%."""
    yield from _understated(delivery, 0, lambda variant: variant.bandwidth)


@shall("RFC 8216 4.3.4.2", "Players choose a variant that their link cannot carry, and stall.")
def variant_average(delivery: DeliveredManifest) -> Breaches:
    """AVERAGE-BANDWIDTH is at least the average bit rate with any renditions, within 10%."""
    # What was live states it for a stretch other than the one that is left to measure.
    playlists = [track.playlist for track in delivery.tracks if track.playlist]
    kinds = [(p.tags.get("EXT-X-PLAYLIST-TYPE"), p.sequence) for p in playlists]
    if not any(kind == "EVENT" or (kind is None and first > 1) for kind, first in kinds):
        yield from _understated(delivery, 1, lambda variant: variant.average_bandwidth)


@shall("RFC 8216 6.2.4", "Players lose their place when they switch.")
def variant_targets(manifest: Manifest) -> Breaches:
    """All playlists have the same target duration, but for VOD subtitles and I-frames."""
    targets = set()
    for track in manifest.tracks:
        if (playlist := track.playlist) and playlist.target_duration is not None:
            fixed = playlist.tags.get("EXT-X-PLAYLIST-TYPE") == "VOD"
            if not (fixed and (track.trick or track.kind == "text")):
                targets.add(playlist.target_duration)
    if len(targets) > 1:
        yield f"the target durations are {sorted(targets)}"


@shall("RFC 8216 4.3.5.1", "Players switch or seek to a segment that they cannot decode.")
def independent_segments(track: DeliveredTrack) -> Breaches:
    """Under EXT-X-INDEPENDENT-SEGMENTS, each segment starts with a sample that needs no other."""
    playlist, tag = track.listed.playlist, "EXT-X-INDEPENDENT-SEGMENTS"
    if playlist and (tag in playlist.tags or tag in track.manifest.attributes):
        for segment, _, span, _ in track.segments:
            if span and span.first.sap not in (1, 2):
                yield segment.resource, "it does not start with a sync sample"


@should("RFC 8216 6.2.2", "Players run out of segments, and stall.")
def live_window(track: ListedTrack) -> Breaches:
    """A live playlist that has dropped segments still lasts three target durations."""
    # Only a warning: a channel that has just begun may start at any sequence number.
    if not track.live or not track.playlist or "EXT-X-PLAYLIST-TYPE" in track.playlist.tags:
        return
    if track.segments and track.segments[0].number > 1:
        length = sum((segment.duration for segment in track.segments), Fraction(0))
        if length < 3 * (target := track.playlist.target_duration or 0) - _PRINTED:
            yield f"it lasts {seconds(length)}, with a target duration of {target} s"


@shall("RFC 8216bis 4.4.3.7, 4.4.3.8", "Players refuse the playlist, or play too near its end.")
def hold_back(track: ListedTrack) -> Breaches:
    """Parts come with PART-TARGET and PART-HOLD-BACK, and each hold-back is long enough."""
    playlist = track.playlist or Playlist()
    if "EXT-X-PART" in playlist.tags and playlist.part_target is None:
        yield "there are parts, and no PART-TARGET"
    if playlist.part_target and (playlist.part_hold_back or 0) < 2 * playlist.part_target:
        yield "PART-HOLD-BACK is absent, or less than twice PART-TARGET"
    if playlist.hold_back and playlist.hold_back < 3 * (playlist.target_duration or 0):
        yield "HOLD-BACK is less than three target durations"


@shall("RFC 8216bis 4.4.4.9", "Low-latency players stall, or refuse the playlist.")
def part_duration(track: ListedTrack) -> Breaches:
    """A part lasts at most PART-TARGET, and at least 85% of it unless it is excused."""
    if not track.playlist or not (target := track.playlist.part_target):
        return
    least = target * 17 / 20
    for parts in (*(segment.parts for segment in track.segments), track.playlist.open_parts):
        for part, after in zip(parts, [*parts[1:], None], strict=False):
            excused = after is None or after.gap or part.gap or part.independent
            if part.duration > target or (not excused and part.duration < least):
                lengths = f"{seconds(part.duration)}, and PART-TARGET is {seconds(target)}"
                yield part.resource, f"it lasts {lengths}"


@shall("RFC 8216bis 4.4.4.9", "Low-latency players start at a part that they cannot decode.")
def part_media(track: DeliveredTrack) -> Breaches:
    """A part lasts as long as it is listed to, and if INDEPENDENT has an independent sample."""
    held = Fraction(0)
    for part, span in track.parts:
        # A part's last picture may be held past PART-TARGET, which counts towards the next.
        answers, before, held = (span.duration, span.end - span.start), held, span.end - span.last
        early, late = max(held, _TIME_MARGIN), max(before, _TIME_MARGIN)
        if not any(-early <= part.duration - answer <= late for answer in answers):
            lengths = f"{seconds(part.duration)}, and lasts {seconds(span.duration)}"
            yield part.resource, f"it is listed with {lengths}"
        if part.independent and not span.independent:
            yield part.resource, "it is listed as INDEPENDENT, and has no such sample"
