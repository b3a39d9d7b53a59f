"""Which times of each Period a track has media for. In HLS, discontinuities divide Periods."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from packager.analysis.validation.subjects import DeliveredManifest, DeliveredTrack, MediaSpan
from packager.sources.manifests.model import ListedSegment, ListedTrack


class Cover(NamedTuple):
    """One track in one Period. In DASH, times count from the Period's start."""

    track: ListedTrack
    period: int
    ranges: list[tuple[Fraction, Fraction]]
    spans: list[MediaSpan]  # those that were read, if the first listed is among them
    evicted: bool  # earlier segments may have left the manifest
    placed: bool = True  # if not, only its length is known


def covers(delivery: DeliveredManifest) -> dict[int, list[Cover]]:
    """Return the audio and video of each Period, but for trick play and enhancement layers."""
    periods: dict[int, list[Cover]] = {}
    known: set[str] = set()
    for listed, track in delivery.tracks.items():
        if listed.kind not in ("video", "audio", "") or listed.trick or listed.depends_on:
            continue
        if listed.playlist:
            found = list(_hls(track))
        else:
            oldest = listed.name not in known if listed.live else not listed.period
            found = list(_dash(track, oldest))
        known.add(listed.name)
        for cover in found:
            periods.setdefault(cover.period, []).append(cover)
    return periods


def _dash(track: DeliveredTrack, oldest: bool) -> Iterator[Cover]:
    listed, segments = track.listed, track.listed.segments
    read = track.spans or [each.span for each in track.segments if each.span]
    read = (
        read if track.whole or (listed.live and all(m.follows for m in track.segments[1:])) else []
    )
    if listed.addressing == "timeline":  # which other rules compare with the media
        edges = pairwise([*listed.row_starts, len(segments)])
        rows = ((segments[first], segments[end - 1]) for first, end in edges)
        ranges = [(a.start or Fraction(0), (b.start or 0) + b.duration) for a, b in rows]
    else:
        ranges = [(span.start, _end(span)) for span in read]
    if ranges:
        from_first = bool(track.segments) and track.segments[0].segment == segments[0]
        partial = listed.addressing != "timeline" and not from_first
        ranges = [(start - listed.time_offset, end - listed.time_offset) for start, end in ranges]
        evicted = partial or (oldest and segments[0].number > 1)
        yield Cover(listed, listed.period, ranges, read if from_first else [], evicted)


def _hls(track: DeliveredTrack) -> Iterator[Cover]:
    listed, playlist = track.listed, track.listed.playlist
    assert playlist is not None
    read = {each.segment.number: each.span for each in track.segments if each.span}
    periods: dict[int, list[ListedSegment]] = {}
    period = playlist.discontinuity_sequence
    for segment in listed.segments:
        period += segment.discontinuity
        periods.setdefault(period, []).append(segment)
    for period, segments in periods.items():
        first = segments[0]
        slides = "EXT-X-PLAYLIST-TYPE" not in playlist.tags
        evicted = slides and first.number > 0 and first is listed.segments[0]
        # What was not read, or is a declared gap, lasts as long as it is listed to.
        ranges: list[tuple[Fraction, Fraction]] = []
        unread = Fraction(0)
        for segment in segments:
            if span := read.get(segment.number):
                ranges.append((span.start - unread, _end(span)))
            unread = Fraction(0) if span else unread + segment.duration
        if ranges:
            ranges[-1] = ranges[-1][0], ranges[-1][1] + unread
            spans = [read[each.number] for each in segments if each.number in read]
            yield Cover(listed, period, ranges, spans if first.number in read else [], evicted)
        elif not (evicted or listed.live):
            yield Cover(listed, period, [(Fraction(0), unread)], [], False, placed=False)


def _end(span: MediaSpan) -> Fraction:
    """With reordering at a variable rate, a long duration may be on any of the samples."""
    hidden = span.first.first_pts + span.first.track.edit_offset < span.first.first_time
    return span.end if hidden else max(span.end, span.start + span.duration)
