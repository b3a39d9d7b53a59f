"""Playback from start to end, for DASH and HLS"""

from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import Final

from packager.analysis.validation.coverage import Cover, covers
from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.rules.delivery import seconds
from packager.analysis.validation.subjects import DeliveredManifest, DeliveredTrack
from packager.sources.manifests.model import ListedTrack, Manifest

_COVERAGE: Final = "DASH-IF timing model; RFC 8216 6.2.4"
_ACCESS: Final = "23009-1 4.5.2; MSE, coded frame processing"
#: Tracks differ by less than this for their priming, reordering and lengths of frame.
_SLACK: Final = Fraction(1, 2)
#: Skipping more seconds than this is an error.
_SKIPPED: Final = 1
#: A player passes the end of a short track only once it has fetched the end of the others.
_BUFFERED: Final = 10
#: How long before a Period players open their append window, which cannot open before time 0.
_APPEND_MARGIN: Final = Fraction(1, 10)
#: How the codecs parameters begin that at most one of Chrome, Firefox and Safari decodes.
_RARE: Final = (
    *("ac-3", "ec-3", "ac-4", "mp4a.a5", "mp4a.a6", "mlpa", "dts", "mha", "mhm", "alac"),
    *("mp4a.40.23", "mp4a.40.39"),
    *("vvc", "vvi", "evc", "dvh", "dva", "dav1", "mp4v"),
)
_MOST_BASES: Final = 256
_SAME_CODEC: Final = {"avc3": "avc1", "hev1": "hvc1", "vvi1": "vvc1"}
#: Which field of a codecs parameter tells 8 bits from 10.
_DEPTH_FIELD: Final = {"hvc1": 1, "av01": 3, "vp09": 3}

#: Whether it is an error, and the message.
_Faults = Iterator[tuple[bool, str]]


def _place(cover: Cover) -> str:
    if cover.track.playlist:
        return f"{cover.track.name}, in discontinuity sequence {cover.period},"
    return f"{cover.track.name}, in Period {cover.period + 1},"


def _uncovered(delivery: DeliveredManifest) -> _Faults:
    manifest, periods = delivery.manifest, covers(delivery)
    dash, numbers = manifest.format == "dash", sorted(periods)
    static_mpd = dash and not manifest.live
    for number, tracks in periods.items():
        placed = [cover for cover in tracks if cover.placed] or tracks
        start = min(cover.ranges[0][0] for cover in placed)
        ends = [cover.ranges[-1][1] + (0 if cover.placed else start) for cover in tracks]
        end, last = max(ends), number == numbers[-1]
        if dash:
            start, end = max(start, Fraction(0)), min(end, manifest.periods[number].duration or end)
        # In a live track, two more segments may be on their way.
        due = 2 * max(s.duration for cover in tracks for s in cover.track.segments[-3:])
        slides = not static_mpd or all(cover.evicted for cover in tracks)
        for cover, own_end in zip(tracks, ends, strict=True):
            if cover.placed and not (cover.evicted and slides):
                late = cover.ranges[0][0] - (0 if static_mpd else start)
                # A recording often has sound before its first key frame, which few will miss.
                # Times may run on through a discontinuity, and then nothing is skipped there.
                most = _SKIPPED if cover.track.kind == "audio" else _BUFFERED
                skips = cover.ranges[0][0] - start > most and (dash or number == numbers[0])
                if late > _SLACK:
                    yield skips, f"{_place(cover)} starts {seconds(late)} late"
            for (_, before), (after, _) in pairwise(cover.ranges):
                if after - before > _SLACK:
                    yield False, f"{_place(cover)} has nothing for {seconds(after - before)}"
            at_edge = cover.track.live and number >= numbers[-2:][0]
            early = end - own_end - (due if at_edge else 0)
            if early > _SLACK:
                stalls = early > _BUFFERED if last else dash and early > _SKIPPED
                yield stalls, f"{_place(cover)} ends {seconds(end - own_end)} before another track"


@shall(_COVERAGE, "Players skip what the other tracks have there, or freeze.")
def period_uncovered(delivery: DeliveredManifest) -> Breaches:
    """No track starts or ends so far inside its Period that players lose the others' media."""
    yield from (message for grave, message in _uncovered(delivery) if grave)


@should(_COVERAGE, "Some players skip or stall there.")
def period_gap(delivery: DeliveredManifest) -> Breaches:
    """No audio or video track misses over 0.5 s anywhere in its Period."""
    yield from (message for grave, message in _uncovered(delivery) if not grave)


def _inaccessible(delivery: DeliveredManifest) -> _Faults:
    for number, tracks in covers(delivery).items():
        for cover in tracks:
            handler = cover.spans[0].first.track.handler if cover.spans else ""
            if handler == "soun" and cover.spans[0].first.sap != 1 and not cover.evicted:
                yield False, f"{_place(cover)} starts with a frame that is no sync sample"
            if handler != "vide":
                continue
            listed, first = cover.track, cover.spans[0]
            if cover.evicted and first.start > listed.time_offset:
                continue
            start, end = max(first.start, listed.time_offset), cover.spans[-1].end
            opens = start - _APPEND_MARGIN
            if not listed.playlist:
                period = delivery.manifest.periods[number]
                opens = max(opens, listed.time_offset - (period.start or 0))
                end = min(end, listed.time_offset + (period.duration or end))
            scale = first.first.track.timescale
            least = max(opens, Fraction(0)) * scale - 1  # an offset may have been rounded
            key = first.first.first_pts + first.first.track.edit_offset
            if first.first.sap and key >= least:
                continue
            times = (time for span in cover.spans for time in span.access_times if time >= least)
            lost = min(Fraction(next(times, end * scale), scale), end) - start
            if lost > _APPEND_MARGIN:
                cause = "lies before the start" if first.first.sap else "is no key frame"
                wait = f"has no access point for {seconds(lost)}"
                yield lost > _SKIPPED, f"{_place(cover)} {wait}: its first picture {cause}"


@shall(_ACCESS, "Browsers drop every picture up to the next key frame.")
def period_access_point(delivery: DeliveredManifest) -> Breaches:
    """Video has an access point in the first second of its Period. A hidden one does not count."""
    yield from (message for grave, message in _inaccessible(delivery) if grave)


@should(_ACCESS, "Browsers drop the first few frames.")
def period_access_late(delivery: DeliveredManifest) -> Breaches:
    """That access point is within 0.1 s of the start, and audio starts with a sync sample."""
    yield from (message for grave, message in _inaccessible(delivery) if not grave)


@should("RFC 8216 4.3.4.2; 23009-1 5.3.7.2", "Most browsers refuse it, or play it without a track.")
def codec_unsupported(manifest: Manifest) -> Breaches:
    """Some variant, or some audio and some video of each Period, needs no rare codec."""
    choices: dict[str, list[list[str]]] = {}
    for variant in manifest.variants:
        if not variant.track.trick:
            choices.setdefault("variant", []).append(list(variant.codecs))
    for track in manifest.tracks if manifest.format == "dash" else ():
        if track.kind in ("video", "audio") and not track.trick:
            what = f"{track.kind} Representation of Period {track.period + 1}"
            choices.setdefault(what, []).append(track.codecs.split(","))
    for what, lists in choices.items():
        rare = [{c for c in codecs if c.strip().lower().startswith(_RARE)} for codecs in lists]
        if all(rare):
            yield f"every {what} names {' or '.join(sorted(set().union(*rare)))}"


@should("23009-1 5.3.3.1", "Players stay in one Adaptation Set, and cannot adapt to the others.")
def ladder_split(manifest: Manifest) -> Breaches:
    """Video of one codec and purpose is in one Adaptation Set, or in sets that allow switching."""
    firsts: dict[object, ListedTrack] = {}
    told: set[tuple[int, str]] = set()
    linked = {(t.period, t.group) for t in manifest.tracks if t.switches}
    for track in manifest.tracks if manifest.format == "dash" else ():
        if track.kind != "video" or track.trick or track.depends_on:
            continue
        fields = track.codecs.split(".")
        codec = _SAME_CODEC.get(fields[0], fields[0])
        depth = fields[_DEPTH_FIELD.get(codec, len(fields)) :][:1]
        key = (track.period, codec, *depth, track.language, track.protected, track.purpose)
        first = firsts.setdefault(key, track)
        own, other = (track.period, track.group), (first.period, first.group)
        # Two sets of one size and entry type are more likely two views than two rungs.
        rungs = len({(t.width, t.height, t.codecs.partition(".")[0]) for t in (first, track)}) > 1
        if rungs and own != other and own not in told and not {own, other} <= linked:
            told.add(own)
            names = (f"{each.name} ({each.codecs})" for each in (first, track))
            yield f"{' and '.join(names)} are in different Adaptation Sets"


def _mean_rate(track: DeliveredTrack) -> int:
    rows = [(span.size, span.duration) for span in track.spans]
    rows = rows or [(each.size, each.segment.duration) for each in track.segments]
    length = sum(duration for _, duration in rows)
    if not length or track.listed.kind == "text" or track.listed.trick:
        return 0
    # The key frame outweighs the rest of a short piece, and a buffer takes that up.
    return int(8 * sum(size for size, _ in rows) / max(Fraction(length), Fraction(2)))


@should("23009-1 5.3.5.2; RFC 8216 4.3.4.2", "Players choose what their link cannot carry.")
def bandwidth_understated(delivery: DeliveredManifest) -> Breaches:
    """The mean rate is at most 1.5 times the bandwidth; with the tracks depended on, 1.1 times."""
    manifest = delivery.manifest
    rates = {listed: _mean_rate(track) for listed, track in delivery.tracks.items()}
    for variant in manifest.variants:
        own, stated = variant.track, variant.bandwidth
        group = manifest.groups.get(("AUDIO", variant.groups.get("AUDIO", "")), [])
        audio = 0 if own in group else max((rates.get(each, 0) for each in group), default=0)
        rate = rates.get(own, 0) + audio
        if own.live and stated and 2 * rate > 3 * stated:  # if it has ended, stricter rules apply
            yield f"{own.name} is listed with {stated} bit/s, and averages {rate}"
    by_name = {(track.period, track.name): track for track in rates if not track.playlist}
    for own in by_name.values():
        needed, waiting = {own}, [own]
        while waiting and len(needed) < _MOST_BASES:
            bases = (by_name.get((own.period, name)) for name in waiting.pop().depends_on)
            waiting += (new := {base for base in bases if base and base not in needed})
            needed |= new
        rate, stated = sum(rates[each] for each in needed), own.bandwidth
        if stated and 10 * rate > (11 if own.depends_on else 15) * stated:
            total = f"{rate} with its base" if own.depends_on else rate
            yield f"{own.name} is listed with {stated} bit/s, and averages {total}"
