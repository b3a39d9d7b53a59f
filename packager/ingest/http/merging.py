"""Tracks that arrive apart, as one fragmented MP4 stream in the order of time. There is no I/O."""

from bisect import insort
from collections.abc import Callable
from enum import Enum, auto
from fractions import Fraction
from typing import Final

from packager.ingest.http.answers import Rejected
from packager.ingest.http.fragments import Fragment, Header, Run
from packager.ingest.http.movie import MovieWriter
from packager.ingest.http.paths import words
from packager.limits import MIB
from packager.mp4.tracks import StoredTrack

MOST_TRACKS: Final = 32
#: Seconds for which more headers may follow the first, before any media is passed on.
GATHER = 1.0
#: Seconds, beyond the length of a fragment, for which a track or a missing fragment is waited for.
PATIENCE = 3.0
#: Seconds of a track's past from which a fragment counts as sent again.
REPEATS: Final = 30
#: Bytes of one track that may wait before its sender is held back.
AHEAD = 4 * MIB
_LONGEST_FRAGMENT: Final = 20.0
#: Seconds that tracks may be apart. A gap so short may be the encoder's, and its wait is brief.
_SLACK: Final = Fraction(1, 10)
_BRIEF: Final = 1.0
_MEDIA: Final = ("vide", "soun")


class Fit(Enum):
    """How a fragment fits its track."""

    NEW = auto()
    EARLY = auto()  # it must wait for room
    REPEATED = auto()
    FOREIGN = auto()  # its encoder has started again, or is another one


class _Track:
    def __init__(self, name: str, stored: StoredTrack, now: float) -> None:
        self.name, self.stored, self.heard_at = name, stored, now
        self.is_media = stored.handler in _MEDIA
        self.queue: list[tuple[Run, float]] = []  # each with when it came
        self.size = 0
        self.first: tuple[Fraction, int] | None = None  # the earliest fragment's time and checksum
        self.reached: Fraction | None = None  # by what has been passed on
        self.ended = False

    def add(self, fragment: Fragment, now: float) -> None:
        first = (fragment.runs[0].start, fragment.checksum)
        self.first, self.heard_at = min(first, self.first or first), now
        for run in fragment.runs:
            insort(self.queue, (run, now), key=lambda entry: entry[0].start)
            self.size += run.size

    def end(self) -> None:
        self.ended = True

    def pop(self) -> Run:
        """Take the next run, without the samples that have been passed on before."""
        run, reached = self.queue.pop(0)[0], self.reached
        self.size -= run.size
        self.reached = run.end if reached is None else max(run.end, reached)
        if reached is None or run.start >= reached:
            return run
        twice = 2 * (reached * run.track.timescale - run.track.edit_offset)
        return run._replace(samples=[s for s in run.samples if 2 * s.dts + s.duration >= twice])

    @property
    def gap(self) -> Fraction:
        """Seconds that are missing before the next run. Less than half a sample is rounding."""
        run = self.queue[0][0]
        if not self.is_media or self.reached is None or run.start <= self.reached:
            return Fraction(0)
        gap = run.start - self.reached
        return gap * (2 * gap * run.track.timescale > run.samples[0].duration)

    def is_ready(self, now: float, patience: float) -> bool:
        """Say whether it has a run, and nothing before that is waited for."""
        if not (self.queue and (gap := self.gap)):
            return bool(self.queue)
        return now - self.queue[0][1] >= (patience if gap > _SLACK else _BRIEF)


class Merger:
    """Takes headers and fragments, and gives bytes. Its owner tells it how time passes."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self.now = 0.0
        self.heard_at = 0.0  # when the last new fragment came
        self.fragments = 0  # that were new
        self.is_finished = False
        self._warn = warn
        self._tracks: dict[tuple[str, int], _Track] = {}
        self._writer: MovieWriter[_Track] = MovieWriter()
        self._began_at = self._longest = 0.0

    @property
    def patience(self) -> float:
        """Seconds of silence after which a sender may be gone."""
        return PATIENCE + self._longest

    @property
    def size(self) -> int:
        """Bytes that wait."""
        return sum(track.size for track in self._tracks.values())

    @property
    def has_ended(self) -> bool:
        """Whether each video and audio track has said that it ends."""
        media = [track.ended for track in self._tracks.values() if track.is_media]
        return bool(media) and all(media)

    def has_media(self, name: str) -> bool:
        """Say whether any fragment has come under a name."""
        return any(track.first for track in self._tracks.values() if track.name == name)

    def pass_time(self, seconds: float) -> None:
        """Go on by some seconds in which nothing could be given."""
        self.now += seconds

    def announce(self, name: str, header: Header) -> None:
        """Wait for the tracks of a header."""
        if not self._tracks:
            self._began_at = self.now
        for stored in header.tracks:
            self._track(name, stored)

    def fit(self, name: str, fragment: Fragment) -> Fit:
        """Say whether a fragment is one to `add`."""
        track = self._track(name, fragment.runs[0].track)
        start, end = fragment.runs[0].start, fragment.runs[-1].end
        if track.reached is not None and track.first and start < track.reached:
            again = start > track.first[0] or (start, fragment.checksum) == track.first
            if end <= track.reached or not again:
                recent = again and end > track.reached - REPEATS
                return Fit.REPEATED if recent or not track.is_media else Fit.FOREIGN
        return Fit.EARLY if track.size > AHEAD and start >= track.queue[0][0].start else Fit.NEW

    def add(self, name: str, fragment: Fragment) -> None:
        """Queue a fragment."""
        track = self._track(name, fragment.runs[0].track)
        track.add(fragment, self.now)
        self.heard_at, self.fragments = self.now, self.fragments + 1
        if track.is_media:
            length = float(fragment.runs[-1].end - fragment.runs[0].start)
            self._longest = min(max(self._longest, length), _LONGEST_FRAGMENT)

    def end(self, name: str) -> None:
        """Wait no longer for the tracks of a name."""
        for track in self._tracks.values():
            if track.name == name:
                track.end()

    def finish(self) -> None:
        """Wait for nothing more."""
        self.is_finished = True

    def take(self) -> bytes:
        """Return the next fragment, after a header if one is due, or nothing for now."""
        while track := self._next():
            if track.gap > _SLACK:
                self._warn("a track has a gap, as a fragment did not come in time")
            if not self._writer.has(track):
                present = (t for t in self._tracks.values() if t.queue or not t.is_media)
                for each in sorted(
                    present, key=lambda t: (t.stored.handler != "vide", words(t.name))
                ):
                    self._writer.declare(
                        each, each.queue[0][0].track if each.queue else each.stored
                    )
            if (run := track.pop()).samples:
                return self._writer.write(track, run)
        return b""

    def filler(self) -> bytes:
        """Return bytes that may stand between fragments, and say nothing."""
        return self._writer.filler()

    def _track(self, name: str, stored: StoredTrack) -> _Track:
        key = (name, stored.track_id)
        if key not in self._tracks:
            if len(self._tracks) >= MOST_TRACKS:
                raise Rejected(400, f"a publisher has {MOST_TRACKS} tracks at most")
            self._tracks[key] = _Track(name, stored, self.now)
        if self._tracks[key].stored.handler != stored.handler:
            raise Rejected(400, "a track has changed its kind")
        return self._tracks[key]

    def _next(self) -> _Track | None:
        """Choose the track with the earliest run, unless an earlier one may yet come."""
        tracks, now, patience = self._tracks.values(), self.now, self.patience
        ready = [track for track in tracks if track.queue]
        if not self.is_finished:
            if now - self._began_at < GATHER:
                return None
            ready = [t for t in ready if t.is_ready(now, patience)]
        first = min(ready, key=lambda track: track.queue[0][0].start, default=None)
        if first is None or self.is_finished:
            return first
        run, came_at = first.queue[0]
        for other in tracks:
            awaited = other.is_media and other not in ready and (other.queue or not other.ended)
            if awaited and (other.reached is None or other.reached + _SLACK < run.start):
                if now - other.heard_at < patience and now - came_at < 2 * patience:
                    return None
                self._warn("a track is late, and the others go on without it")
        return first
