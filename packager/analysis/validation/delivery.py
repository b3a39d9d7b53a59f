"""Reads the media of a manifest's tracks, and takes both past the rules."""

from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Final, NamedTuple

from packager.analysis.validation.findings import Findings
from packager.analysis.validation.spans import span_of, subsegments
from packager.analysis.validation.subjects import (
    DeliveredManifest,
    DeliveredTrack,
    File,
    Measured,
    MediaSpan,
    Unreadable,
)
from packager.analysis.validation.walk import MovieWalk, has_boxes
from packager.errors import InputError
from packager.isobmff.fragments import Sidx
from packager.mp4.files import MediaFile
from packager.sources.manifests.fetch import Fetcher
from packager.sources.manifests.model import ListedSegment, ListedTrack, Manifest, Resource
from packager.urls import public_name

#: The newest segments of a live track that are read. Older ones may vanish while we work.
LIVE_SEGMENTS: Final = 6
#: After this many in a row that cannot be read, a track is given up.
MOST_MISSING: Final = 10
#: A subsegment that reaches less far into a Period, in seconds, belongs to the one before.
_OVERLAP: Final = Fraction(1, 10)


class Following(NamedTuple):
    """How the media of a presentation is read while its manifest is being reloaded."""

    newest: Mapping[ListedTrack, int]  # how many segments to read from the end of each track
    before_segment: Callable[[], None]
    has_left: Callable[[Resource], bool]  # the manifest, since it was read


def check_manifest(manifest: Manifest, fetcher: Fetcher, findings: Findings) -> None:
    """Check a manifest and its media."""
    findings.check(manifest, public_name(manifest.location))
    for listed in manifest.tracks:
        subject = Unreadable(listed.fault, "manifest") if listed.fault else listed
        findings.check(subject, place_of(listed, manifest))
    check_media(manifest, fetcher, findings)


def place_of(listed: ListedTrack, manifest: Manifest) -> str:
    """Name a track in a finding."""
    name = public_name(listed.location)
    return f"{name}, Representation {listed.name}" if manifest.format == "dash" else name


def check_media(
    manifest: Manifest, fetcher: Fetcher, findings: Findings, following: Following | None = None
) -> None:
    """Check the media that a manifest lists."""
    for what in manifest.unread:
        findings.note(f"{what} was not read")
    tracks = {}
    files: dict[tuple[Resource, Resource | None], DeliveredTrack] = {}
    for listed in (listed for listed in manifest.tracks if not listed.fault):
        # Each Period may name the same file, which is read once.
        file = listed.segments[0][:2] if listed.addressing == "base" else None
        if file and file in files:
            tracks[listed] = _in_period(files[file], listed)
        else:
            tracks[listed] = _TrackReader(listed, manifest, fetcher, findings).read(following)
            if file:
                files[file] = tracks[listed]
        findings.check(tracks[listed], place_of(listed, manifest))
    findings.check(DeliveredManifest(manifest, tracks), public_name(manifest.location))


def _is_last(listed: ListedTrack) -> bool:
    """Say whether the newest segment that is due is the last of its timeline."""
    end = (listed.segments[-1].start or 0) + listed.segments[-1].duration if listed.segments else 0
    return any(row.end == end * listed.timescale for row in listed.rows[-1:])


def _in_period(read: DeliveredTrack, listed: ListedTrack) -> DeliveredTrack:
    """Return a file that was read before, with the subsegments that a Period presents."""
    spans, start = read.spans, listed.time_offset
    first = bisect_left(spans, start + _OVERLAP, key=lambda span: span.end)
    first, last = min(first, len(spans) - 1), len(spans)
    if duration := read.manifest.periods[listed.period].duration:
        last = bisect_left(spans, start + duration, key=lambda span: span.end)
    return replace(read, listed=listed, spans=spans[first : max(first, last) + 1])


class _TrackReader:
    def __init__(
        self, listed: ListedTrack, manifest: Manifest, fetcher: Fetcher, findings: Findings
    ) -> None:
        self._listed, self._fetcher, self._findings = listed, fetcher, findings
        self._result = DeliveredTrack(listed, manifest)
        self._walk: MovieWalk | None = None
        self._init: Resource | None = None
        self._following: Following | None = None
        self._follows = self._partial = False

    def read(self, following: Following | None) -> DeliveredTrack:
        listed, segments = self._listed, self._listed.segments
        self._following, newest = following, following and following.newest
        if listed.live or newest:
            # Without a timeline, only a clock says that the last is due, and clocks differ.
            doubtful = listed.addressing == "duration" or (listed.chunked and _is_last(listed))
            due = max(0, len(segments) - (listed.live and doubtful))
            if due > LIVE_SEGMENTS and not newest:
                self._findings.note(
                    f"of a live track, the newest {LIVE_SEGMENTS} segments were read"
                )
            segments = segments[max(0, due - (newest[listed] if newest else LIVE_SEGMENTS)) : due]
            self._result.whole, self._partial = False, True
        if not segments and not newest:
            self._findings.note(f"{listed.name} has no segments, or none that is due yet")
        missing = 0
        for segment in segments:
            if segment.gap or segment.discontinuity:
                self._interrupt()
            if segment.gap:
                continue
            if following:
                following.before_segment()
            try:
                self._segment(segment)
                missing, self._follows = 0, True
            except InputError as error:
                self._missing(segment.resource, error)
                self._interrupt()
                self._result.whole = False
                if (missing := missing + 1) >= MOST_MISSING:
                    self._findings.note(f"a track was left after {missing} missing segments")
                    break
        self._close()
        return self._result

    def _missing(self, resource: Resource, error: InputError) -> None:
        if self._following and self._following.has_left(resource):
            self._findings.note("some segments or parts left the window before they could be read")
        else:
            self._findings.check(Unreadable(str(error), "segment"), str(resource))

    def _segment(self, segment: ListedSegment) -> None:
        # The ranges of an I-frame playlist end inside their mdat (RFC 8216 4.3.3.6).
        opaque = segment.sealed or (self._listed.trick and self._listed.playlist is not None)
        if segment.init != self._init and not opaque:
            self._start(segment.init)
        span = None
        with self._fetcher.open(segment.resource) as file:
            size = file.size - file.start
            if not size:
                raise InputError("the segment is empty")
            if segment.sealed:
                self._findings.note("segments that are encrypted whole were not read")
            elif opaque:
                pass
            elif self._walk and segment.init:
                seen = self._walk.read(file, "segment")
                span = self._measure(segment, seen)
            elif has_boxes(file):
                self._close()
                self._walk = self._new_walk(file)
                span = self._measure(segment, self._walk.read(file, "file"))
            else:
                self._findings.note("segments that are not MP4 were only checked to be there")
        self._result.segments.append(Measured(segment, size, span, self._follows))

    def _new_walk(self, file: MediaFile) -> MovieWalk:
        listed, manifest = self._listed, self._result.manifest
        whole = not (self._partial or listed.trick or len(manifest.periods) > 1)
        return MovieWalk(file, self._findings, whole=whole, sparse=listed.trick)

    def _start(self, init: Resource | None) -> None:
        self._interrupt()
        self._close()
        if init is not None:
            with self._fetcher.open(init) as file:
                if has_boxes(file) or "mp4" in self._listed.mime_type:
                    self._walk = self._new_walk(file)
                    self._walk.read(file, "init")
        self._init = init

    def _measure(self, segment: ListedSegment, seen: File) -> MediaSpan | None:
        result, location = self._result, segment.resource.location
        span = span_of(seen.pieces, seen.file.size - seen.file.start)
        result.headless |= seen.movie.moov is None and segment.init is None
        if self._listed.addressing == "base":
            result.indexes = [Resource(location, s.span.offset, s.span.end) for s in seen.all(Sidx)]
            result.spans += subsegments(seen)
        elif span:
            result.spans.append(span)
        self._parts(segment, seen)
        return span

    def _parts(self, segment: ListedSegment, seen: File) -> None:
        """A part has the same samples as its share of the segment, so its size locates them."""
        at = seen.file.start
        offsets = [piece.offset for piece in seen.pieces]
        shares = []
        for part in segment.parts:
            if part.gap:
                return
            try:
                with self._fetcher.open(part.resource) as file:
                    size = file.size - file.start
            except InputError as error:
                self._missing(part.resource, error)
                return
            if part.resource.location == segment.resource.location:
                at = part.resource.start
            pieces = seen.pieces[bisect_left(offsets, at) : bisect_left(offsets, at + size)]
            if span := span_of(pieces, size):
                shares.append((part, span))
            at += size
        if at == seen.file.size:
            self._result.parts += shares

    def _interrupt(self) -> None:
        self._follows = False
        if self._walk:
            self._walk.interrupt()

    def _close(self) -> None:
        if self._walk:
            self._result.coded += [coded for coded in self._walk.close() if coded.first]
        self._walk = None
