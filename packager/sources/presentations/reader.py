"""The tracks of a presentation side by side, each through all its pieces. These calls block."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from fractions import Fraction
from itertools import chain
from typing import TYPE_CHECKING, Final

from packager.cmaf.tags import Tags
from packager.diagnostics import Diagnostics
from packager.errors import InputError, UnsupportedError
from packager.sources.base import CHANGE, Packet, Request, Source, SourceTrack
from packager.sources.continuation import Continuation, for_pieces, tracks_of
from packager.sources.input_io import InputIO
from packager.sources.manifests.fetch import MAX_DOCUMENT_BYTES
from packager.sources.manifests.model import ListedTrack, Manifest
from packager.sources.manifests.reader import read_manifest
from packager.sources.presentations.chapters import listed_chapters
from packager.sources.presentations.fetching import InputFetcher
from packager.sources.presentations.listings import SegmentRun, Window, listings_of
from packager.sources.presentations.pieces import WRAP, MoviePiece, Piece, SegmentPiece
from packager.sources.sniff import is_manifest
from packager.sources.stream_reader import StreamReader
from packager.urls import STORES, scheme_of

if TYPE_CHECKING:
    from packager.sources.cues import CueJoiner

_MEDIA: Final = ("video", "audio")
#: Seconds by which the times after a discontinuity may be off, and yet be the same clock's.
_CONTINUOUS: Final = Fraction(1, 4)
#: Seconds between two playlists' discontinuities for them to be one, and between their clocks.
_TOGETHER, _UNRELATED = 3, 60
#: Names that packagers make up for tracks that were given none.
_MADE_UP: Final = re.compile(r"(?:audio|video|text|stream|subtitle)[_ ]?\d*", re.IGNORECASE)


class _Cursor:
    """A place in the runs of one listing."""

    tracks: Continuation

    def __init__(self, runs: Iterator[SegmentRun], piece: Piece) -> None:
        self.runs, self.piece = runs, piece
        self.run: SegmentRun | None = None
        self.packets: Iterator[Packet] = iter(())
        self.time = -float("inf")  # that its packets have reached; it only puts them in order
        self.has_media = False

    @property
    def end(self) -> Fraction:
        """Where its next piece belongs. A PES packet of audio does not tell its own end."""
        stamps = (stamp for own in self.tracks.last.values() for stamp in own)
        known = self.tracks.end("video")
        if known is None and any(stamp.duration for stamp in stamps):
            known = self.tracks.end("audio")
        return self.piece.start + self.piece.listed if known is None else known


class PresentationReader:
    """Reads an MPD, an HLS playlist, or an MP4 file that FFmpeg cannot, as one segment."""

    def __init__(self, request: Request, input_io: InputIO, stopping: Callable[[], bool]) -> None:
        self.is_live = False
        self._request, self._input, self._stopping = request, input_io, stopping
        self._diagnostics = request.diagnostics or Diagnostics()
        self._stack = ExitStack()
        self._cursors: list[_Cursor] = []
        self._found: list[SourceTrack] = []
        self._offsets = [Fraction(0)]  # of the clocks that a playlist has had, the newest first
        self._origin: Fraction | None = None
        self._joiner: CueJoiner | None = None
        self._chapters: list[tuple[Fraction, str]] = []

    def open(self, source: Source) -> None:
        """Open the first piece of each track, and tell the source what there is."""
        self._source, request, found = source, self._request, self._found
        owned = []
        for cursor, listed in self._listed():
            tracks = [_labelled(track, listed) for track in tracks_of(cursor.piece.source)]
            owned.append(range(len(found), len(found) + len(tracks)))
            found += [track._replace(number=n) for n, track in zip(owned[-1], tracks, strict=True)]
            cursor.has_media = any(track.kind in _MEDIA for track in cursor.piece.source.tracks)
            source.has_programmes |= cursor.piece.source.has_programmes
        if not found:
            raise InputError("it lists no segments that can be read")
        source.take(found[:], request.choose_present(found) or request.choose(found))
        for cursor, own in zip(self._cursors, owned, strict=True):
            cursor.tracks = Continuation(source, request, found, own)
        wanted = [c for c in self._cursors if not c.tracks.chosen.isdisjoint(c.tracks.own)]
        if source.may_jump and not any(cursor.has_media for cursor in wanted):
            wanted += [cursor for cursor in self._cursors if cursor.has_media][:1]  # for its clock
        for cursor in set(self._cursors) - set(wanted):
            cursor.piece.stack.close()
        self._cursors = wanted
        self._find_start()
        if self._chapters:
            start = (source.start or 0) if source.may_jump else 0  # a playlist's count from there
            source.tags = Tags(chapters=tuple((start + t, name) for t, name in self._chapters))

    def close(self) -> None:
        """Close all that is open."""
        with self._stack:
            for cursor in self._cursors:
                cursor.piece.stack.close()

    def packets(self) -> Iterator[Packet]:
        """Yield the packets of all tracks, about in the order of their times."""
        active, waiting = list(self._cursors), list[_Cursor]()
        stride = 0 if self._request.live else 0.25
        while (active or waiting) and not self._stopping():
            active.sort(key=lambda cursor: cursor.time)
            due = min((cursor.time + _TOGETHER for cursor in waiting), default=float("inf"))
            if not active or active[0].time > due:
                self._place(waiting)
                active, waiting = active + waiting, []
                continue
            cursor, source = active[0], self._source
            source.size = source.size and max(source.size, source.position)  # it was a guess
            until = min(active[1].time + stride, due) if active[1:] else due
            for packet in cursor.packets:
                yield from self._passed(cursor, packet)
                if cursor.time > until or self._stopping():
                    break
            else:
                active.remove(cursor)
                if self._advance(cursor):
                    waiting.append(cursor)
                    if cursor.run and cursor.run.window:  # its place depends on no other
                        self._place([cursor])
                        active.append(waiting.pop())
        yield from self._joiner.flush() if self._joiner else ()
        if not self._stopping() and not self._request.live:
            self._request.choose(self._found)  # refuses a choice that never matched

    def _listed(self) -> Iterator[tuple[_Cursor, ListedTrack | None]]:
        request, source, target = self._request, self._source, self._input.target
        location, documents = request.location.removeprefix("file://"), {}
        manifest_given = is_manifest(self._input.head)
        by_name = scheme_of(location) in ("http", "https", *STORES) or self._input.is_seekable
        if manifest_given and not by_name and isinstance(target, StreamReader):
            location = "-" if request.fetch else "pipe://"  # only whole URLs lead from a pipe
            documents[location] = target.peek(MAX_DOCUMENT_BYTES)
        self._fetcher = self._stack.enter_context(InputFetcher(request, documents))
        if not manifest_given:
            self._cursors.append(_Cursor(iter(()), piece := MoviePiece(for_pieces(request))))
            piece.open(self._input, self._fetcher)
            source.tags, source.size = piece.source.tags, source.size or self._input.size
            yield self._cursors[0], None
            return
        self._input.close()
        manifest = read_manifest(location, self._fetcher)
        self.is_live, source.may_jump = manifest.live, manifest.format == "hls"
        source.size = 1  # with none, a channel would take its end for a lost connection
        source.lists_ad_breaks = manifest.has_ad_breaks
        if not request.live and not manifest.live:
            try:
                self._chapters = listed_chapters(manifest, self._fetcher)
            except InputError as error:
                self._diagnostics.warn(f"its chapters are left out: {error}")
        if request.protect and not request.fetch:
            for place in _first_files(manifest):
                request.protect(place)
        for listing in listings_of(manifest, request):
            main = listing.main
            if main.depends_on and not main.codecs.startswith(("lvc", "dv")):
                raise UnsupportedError(
                    f"track {main.name} is a part of a stream that was split; join the parts "
                    "with `cmafpack extract`, and package what that writes"
                )
            cursor = _Cursor(listing.runs(request, self._fetcher, self._stopping), Piece(request))
            self._cursors.append(cursor)
            if self._advance(cursor):
                source.size += listing.size
                yield cursor, main
            else:
                self._cursors.pop()

    def _advance(self, cursor: _Cursor) -> bool:
        """Open the next piece that has any segment. Say whether there is one."""
        before, run = cursor.piece, cursor.run
        end = cursor.end if run else Fraction(0)
        before.stack.close()
        runs = cursor.runs
        if run and (segment := next(before.rest, None)):
            rest = run._replace(segments=chain([segment], before.rest), skipped=Fraction(0))
            runs = chain([rest], runs)
        for run in runs:
            end += run.skipped
            piece = SegmentPiece(for_pieces(self._request), run, self._fetcher)
            cursor.run, cursor.piece, piece.start = run, piece, end
            if piece.open():
                return True
        return False

    def _find_start(self) -> None:
        """The first pieces of a playlist keep their times, as other inputs may share the clock."""
        firsts = {cursor: cursor.piece.first_times() for cursor in self._cursors}
        timed = [times for cursor, times in firsts.items() if times and cursor.piece.is_timed]
        lead = next((times for times in timed if "video" in times), timed[0] if timed else {})
        start = lead.get("video", lead.get("audio", Fraction(0)))
        for cursor, times in firsts.items():
            cursor.piece.start = times.get("video", times.get("audio", start))
        self._origin = None if self.is_live or not timed else start
        self._place(self._cursors, start)
        placed = [
            (kind, max(time + cursor.piece.offset, _earliest(cursor)))
            for cursor, times in firsts.items()
            for kind, time in times.items()
        ]
        if placed and not self._request.live:
            self._source.start = min(time for _, time in placed)
            self._source.video_start = min((t for k, t in placed if k == "video"), default=None)
            if self._cursors[0].run is None and self._source.start < 10:  # as for any MP4 file
                self._source.start = Fraction(0)

    def _place(self, cursors: list[_Cursor], start: Fraction | None = None) -> None:
        """Put pieces that begin together on the timeline, and start their packets."""
        windows = {cursor: cursor.run.window if cursor.run else None for cursor in cursors}
        firsts = {c: c.piece.first_times() for c in cursors if not windows[c]}
        order = sorted(cursors, key=lambda c: ("video" not in firsts.get(c, ()), not c.has_media))
        shared: Fraction | None = None
        for cursor in order:
            piece, window, times = cursor.piece, windows[cursor], firsts.get(cursor, {})
            first = times.get("video", times.get("audio"))
            due = piece.start if start is None else start
            if window:
                piece.offset, piece.start = window.offset, window.start
            elif first is None:
                piece.offset = self._offsets[0]
            elif shared is None and piece.is_timed:
                fits = (known for known in self._offsets if abs(first + known - due) < _CONTINUOUS)
                shared = piece.offset = next(fits, due - first)
                self._offsets = [shared, *(known for known in self._offsets if known != shared)][:4]
            else:
                piece.offset = (shared or 0) + WRAP * round((due - first - (shared or 0)) / WRAP)
                if not piece.is_timed or abs(first + piece.offset - due) > _UNRELATED:
                    piece.offset = due - first
                    if piece.is_timed:
                        self._diagnostics.warn(
                            "its playlists have unrelated clocks, and are made to start together"
                        )
            piece.origin = self._origin
            cursor.time = float(piece.start)
            moved = _moved(piece.packets, piece.offset)
            if window or start is None:
                heard = cursor.tracks.end("audio")
                moved = _within(moved, piece.source, window, heard, is_first=start is not None)
            cursor.packets = cursor.tracks.follow(piece.source, moved)

    def _passed(self, cursor: _Cursor, packet: Packet) -> Iterator[Packet] | tuple[Packet, ...]:
        """Note how far a track has got, and return what is to be passed on."""
        if packet is CHANGE:
            return (packet,)
        stamp, is_cue = packet.stamp, len(packet.cue) > 2
        if stamp and not is_cue and (not packet.data or self._found[packet.track].kind in _MEDIA):
            if packet.data or not cursor.has_media:
                base = stamp.time_base
                cursor.time = stamp.pts * base.numerator / base.denominator
            cursor.tracks.note(packet)
        if packet.track not in cursor.tracks.chosen:
            return ()
        if is_cue or not packet.data:
            from packager.sources.cues import CueJoiner

            self._joiner = self._joiner or CueJoiner(self._request.live)
            return self._joiner.take(packet)
        return (packet,)


def _first_files(manifest: Manifest) -> set[str]:
    """Return each track's playlist and first segments, which tell where its files lie."""
    firsts = [segment for track in manifest.tracks for segment in track.segments[:1]]
    files = {each.location for s in firsts for each in (s.resource, s.init) if each}
    return files | {track.location for track in manifest.tracks if track.playlist}


def _labelled(track: SourceTrack, listed: ListedTrack | None) -> SourceTrack:
    """What a manifest says of a track goes before what its container says."""
    if listed is None or listed.kind not in (track.kind, ""):
        return track
    language = listed.language if listed.language != "und" else ""
    return track._replace(
        language=language or track.language,
        role=listed.role or track.role,
        label=track.label if _MADE_UP.fullmatch(listed.label or "text") else listed.label,
        default=listed.default,
    )


def _earliest(cursor: _Cursor) -> Fraction:
    """Return the time before which there is only priming, or what an edit hides."""
    return cursor.run.window.start if cursor.run and cursor.run.window else Fraction(0)


def _moved(packets: Iterator[Packet], offset: Fraction) -> Iterator[Packet]:
    return (packet.shifted(offset) for packet in packets) if offset else packets


def _within(
    packets: Iterator[Packet],
    piece: Source,
    window: Window | None,
    heard: Fraction | None,
    is_first: bool,
) -> Iterator[Packet]:
    """Leave out what lies outside a Period, and audio before the time that it has been `heard` to.

    A frame belongs where its middle is. Pictures that others may need are only marked as hidden.
    """
    start = float(window.start) if window else -float("inf")
    end = float(window.end) if window and window.end is not None else float("inf")
    sound = start - 1 if is_first else max(start, float(heard or start))  # with its priming
    kinds = {track.number: track.kind for track in piece.tracks}
    held: list[Packet] = []
    over = 0.0

    def cut(packet: Packet) -> list[Packet]:
        stamp, kind = packet.stamp, kinds.get(packet.track)
        if stamp is None or not packet.data or kind not in (*_MEDIA, "text"):
            return [packet]
        tick = float(stamp.time_base)
        if kind == "text" and window:
            first = max(stamp.pts, round(start / tick))
            length = round(min(stamp.pts + stamp.duration, end / tick)) - first
            clipped = stamp._replace(pts=first, duration=length)
            return [packet._replace(stamp=clipped)] if length > 0 else []
        middle = (stamp.pts + stamp.duration / 2) * tick
        if kind == "audio" and (stamp.duration or window):
            return [packet] if sound <= middle < end else []
        if start <= middle < end:
            return [packet]
        time = stamp.pts if is_first else max(stamp.pts, 0)
        return [packet._replace(stamp=stamp._replace(pts=time, discard=True))]

    for packet in packets:
        stamp, is_cue = packet.stamp, len(packet.cue) > 2
        time = stamp.pts * stamp.time_base.numerator / stamp.time_base.denominator if stamp else 0
        if is_cue or (not held and (stamp is None or not packet.data)):
            yield from cut(packet)
        elif not held and max(start, sound) <= time < end - 1:
            yield packet
        elif not held and time < end - 1:
            yield from cut(packet)
        else:
            held.append(packet)
            over = max(over, time - end if stamp else 0)
            if over > 2:  # not even reordering leads back from here
                break
    whole = window is not None and window.slack and over < window.slack
    end = float("inf") if whole else end
    for packet in held:
        yield from cut(packet)
