"""The segments of each track, through all Periods and through the updates of a live manifest."""

import time
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import groupby, product
from typing import Final, NamedTuple

from packager.diagnostics import Diagnostics
from packager.errors import InputError
from packager.sources.base import Request
from packager.sources.manifests.fetch import Fetcher
from packager.sources.manifests.model import ListedSegment, ListedTrack, Manifest
from packager.sources.manifests.reader import read_manifest
from packager.urls import scheme_of

#: A channel begins so many segments before the newest (RFC 8216 6.3.3).
_FROM_THE_END: Final = 3
#: Seconds by which media may pass the end of a Period and yet be kept whole: where the next goes
#: on with the same clock, and at the end, whose time is often rounded.
_OVERLAP: Final = Fraction(1, 4)
_OVERHANG: Final = Fraction(1)


class Window(NamedTuple):
    """The part of some media that a Period shows, in seconds of the presentation."""

    offset: Fraction  # from media time
    start: Fraction
    end: Fraction | None
    slack: Fraction


class SegmentRun(NamedTuple):
    """Segments with one init segment, whose times follow each other."""

    track: ListedTrack
    segments: Iterator[ListedSegment]
    window: Window | None  # a playlist has none, and its runs follow each other
    skipped: Fraction  # seconds that the playlist lists before it, and that are not there


class Listing:
    """A media playlist, or the Representations that carry one track on."""

    def __init__(self, manifest: Manifest, tracks: list[ListedTrack], main: ListedTrack) -> None:
        self.main = main  # has the labels
        self._manifest, self._tracks = manifest, tracks

    @property
    def size(self) -> int:
        """About how many bytes it has, by the bit rate that is stated."""
        seconds = [period.duration or 0 for period in self._manifest.periods]
        seconds = seconds or [segment.duration for segment in self.main.segments]
        return int(sum(seconds) * (self.main.bandwidth or 0) / 8)

    def runs(
        self, request: Request, fetcher: Fetcher, stopping: Callable[[], bool]
    ) -> Iterator[SegmentRun]:
        """Yield the runs. That of a live manifest ends only once the next has been listed."""
        listed = self._followed(request, fetcher, stopping)
        for (window, _, _, skipped), group in groupby(listed, lambda each: each[0]):
            _, track, first = next(group)
            yield SegmentRun(track, _segments(first, group), window, skipped)  # noqa: B031

    def _followed(
        self, request: Request, fetcher: Fetcher, stopping: Callable[[], bool]
    ) -> Iterator[tuple[tuple[Window | None, object, int, Fraction], ListedTrack, ListedSegment]]:
        """Yield each segment once, after what tells its run from the others."""
        diagnostics = request.diagnostics or Diagnostics()
        last: tuple[Fraction, Fraction | int] | None = None
        breaks, skipped, absent = 0, Fraction(0), Fraction(0)
        grown, longest = time.monotonic(), 1.0
        while True:
            live = any(track.live for track in self._tracks) or not self._tracks
            listed = self._listed()
            if live and request.live and last is None:
                listed = iter([*listed][-_FROM_THE_END:])
            for place, window, track, segment in listed:
                if last is not None and place <= last:
                    continue
                if track.playlist and last is not None and place[1] > last[1] + 1:
                    diagnostics.loss(f"segments of {track.name} left it before they could be read")
                    absent += (place[1] - last[1] - 1) * segment.duration
                last, longest = place, max(longest, float(segment.duration))
                if segment.gap:
                    diagnostics.warn(f"{track.name} marks some segments as gaps")
                    absent += segment.duration
                    continue
                if absent or segment.discontinuity:
                    breaks, skipped, absent = breaks + 1, absent, Fraction(0)
                yield (window, segment.init, breaks, skipped), track, segment
                grown = time.monotonic()
            if not live:
                return
            patience = 3 * longest  # RFC 8216 6.3.4 allows half of that
            if scheme_of(self.main.location) or request.live:
                patience = max(patience, request.timeout)
            if not self._reload(fetcher, stopping, min(longest / 2, 1), grown + patience):
                if not stopping():
                    stalled = f"{self.main.name} is live, and has not grown in {patience:g} s"
                    if request.live and self.main.kind != "text":
                        raise InputError(stalled)
                    diagnostics.loss(f"{stalled}, so it is taken to have ended")
                return

    def _reload(
        self, fetcher: Fetcher, stopping: Callable[[], bool], pause: float, deadline: float
    ) -> bool:
        """Read the manifest again. A failure counts only if it lasts until the deadline."""
        due = time.monotonic() + pause
        while time.monotonic() < due and not stopping():
            time.sleep(0.02)
        if stopping():
            return False
        try:
            manifest = read_manifest(self.main.location, fetcher)
            tracks = manifest.tracks[:1]
            if manifest.format == "dash":
                nearest = (_nearest(self.main, period) for period in _periods(manifest))
                tracks = [track for track in nearest if track]
            for track in tracks:
                _refuse_faulty(track)
        except InputError:
            if due > deadline:
                raise
            return True
        known = [(t.live, t.segments[-1:]) for t in self._tracks[-1:]]
        self._manifest, self._tracks = manifest, tracks
        return due <= deadline or known != [(t.live, t.segments[-1:]) for t in tracks[-1:]]

    def _listed(
        self,
    ) -> Iterator[
        tuple[tuple[Fraction, Fraction | int], Window | None, ListedTrack, ListedSegment]
    ]:
        """Yield the segments that are listed now, each after what puts them in order."""
        tracks, periods = self._tracks, self._manifest.periods
        if self._manifest.format == "hls":
            yield from (((Fraction(0), s.number), None, t, s) for t in tracks for s in t.segments)
            return
        starts = [periods[track.period].start or Fraction(0) for track in tracks]
        offsets = [start - track.time_offset for start, track in zip(starts, tracks, strict=True)]
        # One that goes on within the last segment of the Period before does not read it again.
        goes_on = [n > 0 and abs(offsets[n] - offsets[n - 1]) < 0.001 for n in range(len(tracks))]
        repeats = [on and _repeats(*tracks[n - 1 : n + 1]) for n, on in enumerate(goes_on)]
        for n, track in enumerate(tracks):
            last = n
            while last + 1 < len(tracks) and repeats[last + 1]:
                last += 1
            length = periods[tracks[last].period].duration
            end = None if length is None else starts[last] + length
            slack = _OVERHANG if last + 1 == len(tracks) else _OVERLAP * goes_on[last + 1]
            if not repeats[n]:
                window = Window(offsets[n], starts[n] - _OVERLAP * goes_on[n], end, slack)
            for index, segment in enumerate(track.segments):
                if index or not repeats[n]:
                    yield (starts[n], segment.start or 0), window, track, segment


def _segments(
    first: ListedSegment, rest: Iterator[tuple[object, ListedTrack, ListedSegment]]
) -> Iterator[ListedSegment]:
    yield first
    yield from (segment for _, _, segment in rest)


def _repeats(before: ListedTrack, track: ListedTrack) -> bool:
    last, first = before.segments[-1:], track.segments[:1]
    return bool(last and first) and last[0].resource == first[0].resource


def _refuse_faulty(track: ListedTrack) -> None:
    if track.fault:
        raise InputError(f"track {track.name}: {track.fault}")


def _periods(manifest: Manifest) -> list[list[ListedTrack]]:
    """Trick play and thumbnails are made from the other tracks, and add nothing to them."""
    tracks = (t for t in manifest.tracks if not t.trick and t.kind != "image")
    played = (t for t in tracks if not t.playlist or t.segments or t.live)
    return [list(period) for _, period in groupby(played, lambda track: track.period)]


def _likeness(one: ListedTrack, other: ListedTrack) -> tuple[float, ...]:
    """Ids count only after the format, as Periods from two encoders may use them differently."""
    same = (one.language == other.language, one.role == other.role, one.label == other.label)
    named = one.name == other.name
    kin = named and one.bandwidth == other.bandwidth
    apart = abs((one.height or 0) - (other.height or 0))
    rates = abs((one.bandwidth or 0) - (other.bandwidth or 0))
    return (kin, *same, one.codecs[:3] == other.codecs[:3], -apart, named, -rates)


def _may_follow(one: ListedTrack, other: ListedTrack) -> bool:
    languages = {one.language, other.language} - {"", "und"}
    return one.kind == other.kind and len(languages) < 2


def _nearest(main: ListedTrack, period: list[ListedTrack]) -> ListedTrack | None:
    """Return what a player of one track would play in a Period."""
    fitting = (t for t in period if t.kind == main.kind != "text" or _may_follow(main, t))
    return max(fitting, key=lambda track: _likeness(main, track), default=None)


def listings_of(manifest: Manifest, request: Request) -> list[Listing]:
    """Return a listing for each track of the output."""
    diagnostics = request.diagnostics or Diagnostics()
    for unread in manifest.unread:
        diagnostics.loss(f"it has {unread}, which is left out")
    periods = _periods(manifest)
    for period in periods:
        for track in period[:]:
            if track.fault and request.live and not all(other.fault for other in period):
                diagnostics.loss(f"track {track.name} is left out: {track.fault}")
                period.remove(track)
            else:
                _refuse_faulty(track)
    chains: list[list[ListedTrack]] = []
    for period in periods:
        pairs = [pair for pair in product(chains, period) if _may_follow(pair[0][-1], pair[1])]
        free = list(period)
        for chain, track in sorted(pairs, key=lambda p: _likeness(p[0][-1], p[1]), reverse=True):
            if track in free and chain[-1].period != track.period:
                chain.append(track)
                free.remove(track)
        chains += [[track] for track in free]

    def length(track: ListedTrack) -> Fraction:
        return (manifest.periods and manifest.periods[track.period].duration) or Fraction(0)

    listings = []
    for chain in chains:
        main, own = max(chain, key=length), {track.period: track for track in chain}
        tracks = [own.get(period[0].period) or _nearest(main, period) for period in periods]
        for other in (track for track in tracks if track and track not in chain):
            if main.kind == "text":
                tracks[tracks.index(other)] = None
                continue
            diagnostics.warn(
                f"a Period lacks track {main.name}, so {other.name} takes its place there",
                kind=f"lacks {main.name}",
            )
        listings.append(Listing(manifest, [track for track in tracks if track], main))
    return listings
