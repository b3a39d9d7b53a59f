"""The tracks of a file or a manifest, one Period after another. These calls block."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack
from fractions import Fraction
from itertools import groupby, islice
from typing import Final

from packager.analysis.extraction.streams import (
    PlainText,
    Stream,
    file_streams,
    read_movie,
    related,
)
from packager.diagnostics import Diagnostics
from packager.errors import InputError, PackagerError, UnsupportedError
from packager.mp4.files import MediaFile
from packager.sources.manifests.fetch import Fetcher
from packager.sources.manifests.model import ListedSegment, ListedTrack, Manifest, Resource
from packager.sources.manifests.reader import manifest_format, read_manifest

#: Transport streams, packed audio and WebM.
_OTHER_CONTAINERS: Final = (b"\x47", b"ID3", b"\xff", b"\x1a\x45")


class StreamFinder:
    """A file or a presentation. Only the init segments of one Period are open at a time."""

    def __init__(
        self,
        location: str,
        fetcher: Fetcher,
        diagnostics: Diagnostics,
        spare: Callable[[Iterable[str]], None],
    ) -> None:
        """`spare` is called with the files of a presentation, and raises if one is the output."""
        self._spare = spare
        self._location = location
        self._fetcher = fetcher
        self._diagnostics = diagnostics
        self._skipped: list[tuple[ListedTrack, PackagerError]] = []
        self._repeating: set[ListedTrack] = set()  # their first segment has been read already

    def chosen(
        self, choose: Callable[[Sequence[Stream]], Stream], name: str
    ) -> Generator[Stream, None, None]:
        """Yield one track for each Period, and for each init segment of a playlist."""
        with self._fetcher.open(Resource(self._location)) as file:
            if not manifest_format(file.read(0, min(file.size, 1024))):
                yield choose(file_streams(file))
                return
        manifest = read_manifest(self._location, self._fetcher)
        self._spare(_locations(manifest))
        if manifest.live:
            self._diagnostics.warn("the presentation is live; only what it lists now is extracted")
        first: Stream | None = None
        last: ListedTrack | None = None
        before: dict[str, ListedTrack] = {}
        periods = [list(tracks) for _, tracks in groupby(manifest.tracks, lambda t: t.period)]
        for listed in periods or [[]]:
            repeats = {
                t.name: t for t in listed if t.name in before and _repeats(before[t.name], t)
            }
            before = {track.name: track for track in listed}
            same = repeats.get(last.name) if last else None
            if same and len(same.segments) == 1:
                continue
            self._repeating = set(repeats.values()) if same else set()
            with ExitStack() as files:
                streams = self._streams(manifest, listed, files)
                if first is None:
                    first = self._choose(choose, streams, name)
                if found := self._following(first, streams):
                    yield found
                    last = next(track for track in listed if track.name == found.name)
                    yield from self._later_runs(last, found)

    def _choose(
        self, choose: Callable[[Sequence[Stream]], Stream], streams: list[Stream], name: str
    ) -> Stream:
        """A track that cannot be read must not make another one be taken in its place."""
        for track, error in self._skipped:
            if track.name == name:
                raise error
        try:
            found = choose(streams)
        except PackagerError:
            if self._skipped:
                raise self._skipped[0][1] from None
            raise
        for track, error in self._skipped:
            if found.name != name:
                if track.kind == found.kind:
                    raise error
                self._diagnostics.warn(f"track {track.name} cannot be read: {error}")
        return found

    def _following(self, first: Stream, streams: list[Stream]) -> Stream | None:
        """Return the track that goes on with one of the first Period."""
        if first in streams:
            return first
        for track, error in self._skipped:
            if track.name == first.name or track.kind == first.kind:
                raise error
        alike = [stream for stream in streams if stream.kind == first.kind]
        if same := [stream for stream in alike if stream.name == first.name]:
            return same[0]
        alike = [s for s in alike if s.track.language == first.track.language] or alike
        if not alike:
            self._diagnostics.warn(f"a Period has no {first.kind} track, and is left out")
            return None
        found = next((stream for stream in alike if stream.format == first.format), alike[0])
        self._diagnostics.warn(f"a Period lacks track {first.name}; {found.name} takes its place")
        return found

    def _streams(
        self, manifest: Manifest, listed: list[ListedTrack], files: ExitStack
    ) -> list[Stream]:
        streams: list[Stream] = []
        self._skipped = []
        for track in listed:
            if track.trick or track.kind == "image" or not (track.segments or track.fault):
                continue
            start = manifest.periods[track.period].start if manifest.periods else None
            try:
                if track.fault:
                    raise InputError(f"track {track.name}: {track.fault}")
                origin = (start or Fraction(0)) - track.time_offset
                streams += self._open(track, _runs(track)[0], origin, files)
            except PackagerError as error:
                self._skipped.append((track, error))
        return related(streams)

    def _later_runs(self, track: ListedTrack, first: Stream) -> Iterator[Stream]:
        for run in _runs(track)[1:]:
            with ExitStack() as files:
                streams = related(self._open(track, run, first.start, files))
                yield from [stream for stream in streams if stream.kind == first.kind][:1]

    def _open(
        self, track: ListedTrack, run: Sequence[ListedSegment], start: Fraction, files: ExitStack
    ) -> list[Stream]:
        """Return the tracks of some segments that share an init segment."""
        if track.playlist and any(segment.sealed for segment in run):
            raise UnsupportedError(f"the segments of track {track.name} are encrypted whole")
        init, repeated = run[0].init, int(track in self._repeating)

        def files_from(first: int) -> Callable[[], Iterator[MediaFile]]:
            return lambda: self._files(islice(run, max(first, repeated), None))

        head = files.enter_context(self._fetcher.open(init or run[0].resource))
        magic = head.read(head.start, min(head.size - head.start, 16))
        if magic.removeprefix(b"\xef\xbb\xbf").startswith((b"WEBVTT", b"<")):
            entry = "wvtt" if b"WEBVTT" in magic else "stpp"
            text = PlainText(track.name, head, entry, files_from(0), start)
            text.track.language = "" if track.language == "und" else track.language
            return [text]
        if magic.startswith(_OTHER_CONTAINERS):
            raise UnsupportedError(f"the segments of track {track.name} are not MP4")
        movie = read_movie(head)
        streams = []
        for stored in movie.tracks.values():
            stream = Stream(track.name, movie, stored, files_from(0 if init else 1), start)
            stream.needs = track.depends_on
            streams.append(stream)
        return streams

    def _files(self, segments: Iterable[ListedSegment]) -> Iterator[MediaFile]:
        for segment in segments:
            if segment.gap:
                self._diagnostics.warn("the playlist marks some segments as gaps")
                continue
            with self._fetcher.open(segment.resource) as file:
                yield file


def _runs(track: ListedTrack) -> list[Sequence[ListedSegment]]:
    if track.playlist is None:  # a Representation has one init segment
        return [track.segments]
    return [list(run) for _, run in groupby(track.segments, lambda segment: segment.init)]


def _repeats(before: ListedTrack, track: ListedTrack) -> bool:
    """Say whether a Period begins within the segment, or the one file, that ended the last."""
    if not (before.segments and track.segments and track.time_offset > before.time_offset):
        return False
    return before.segments[-1].resource == track.segments[0].resource


def _locations(manifest: Manifest) -> Iterator[str]:
    for track in manifest.tracks:
        yield track.location
        for run in _runs(track):
            yield from (segment.init.location for segment in run[:1] if segment.init)
            yield from (place for place, _ in groupby(s.resource.location for s in run))
