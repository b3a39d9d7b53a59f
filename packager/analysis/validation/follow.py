"""Reloads a live manifest for a while, as a player does, and reads its new segments. It blocks."""

import re
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from fractions import Fraction
from typing import Final, NamedTuple

from packager.analysis.validation.delivery import LIVE_SEGMENTS, Following, check_media
from packager.analysis.validation.findings import Findings, StoppedError
from packager.analysis.validation.history import History, is_final, newest
from packager.analysis.validation.subjects import (
    Directed,
    Outage,
    PlaylistUpdate,
    Silence,
    Unreadable,
    Withdrawn,
)
from packager.errors import InputError
from packager.sources.manifests.dash import read_mpd
from packager.sources.manifests.fetch import Answer, Fetcher, UnreachableError
from packager.sources.manifests.hls import read_playlists
from packager.sources.manifests.model import (
    ListedSegment,
    ListedTrack,
    Manifest,
    Playlist,
    Resource,
)
from packager.sources.manifests.reader import manifest_format
from packager.sources.manifests.values import is_remote, moment, resolve
from packager.urls import public_name

#: Seconds between reloads, at least and at most.
_PAUSES: Final = Fraction(1, 4), Fraction(5)
#: A Date header is to the second, so the local clock is kept if it is this near to it.
_SAME_CLOCK: Final = 2
_QUERY: Final = re.compile(rb'\?[^"\n]*')


class Clock:
    """The time in seconds. Tests pass their own."""

    def elapsed(self) -> Fraction:
        """Return the monotonic time."""
        return Fraction(time.monotonic_ns(), 10**9)

    def wall(self) -> Fraction:
        """Return the time since 1970."""
        return Fraction(time.time_ns(), 10**9)

    def wait(self, seconds: Fraction, findings: Findings) -> None:
        """Let time pass, unless the result is no longer wanted."""
        if findings.stop.wait(float(seconds)):
            raise StoppedError


class _ServerDownError(Exception):
    """Ends the reading of media. It is no InputError, or each segment would count as missing."""


class _Reloader(Fetcher):
    """Tells a manifest that is away from one that is wrong, and a lost server from a lost file."""

    def __init__(self, ca_file: str) -> None:
        super().__init__(ca_file=ca_file)
        self.away: set[str] = set()

    def document(self, location: str) -> tuple[bytes, str]:
        try:
            return super().document(location)
        except (InputError, _ServerDownError) as error:
            self.away.add(location)
            raise InputError(str(error)) from None

    def get(self, url: str, span: str, most: int) -> Answer:
        try:
            return super().get(url, span, most)
        except UnreachableError as error:
            raise _ServerDownError(str(error)) from None


class _Progress(NamedTuple):
    """How far a manifest had got, and when that was first seen."""

    mark: str
    since: Fraction
    target: Fraction


def follow_manifest(
    location: str, seconds: Fraction, findings: Findings, ca_file: str, clock: Clock | None = None
) -> None:
    """Follow an MPD or a playlist until the time is up, or until Ctrl-C."""
    with _Reloader(ca_file) as fetcher:
        _Follower(location, fetcher, findings, clock or Clock()).run(seconds)


def _key(track: ListedTrack, manifest: Manifest) -> tuple[str, str]:
    return manifest.periods[track.period].name if manifest.periods else "", track.name


def _mark(segment: ListedSegment) -> int | Fraction:
    return segment.number if segment.start is None else segment.start


def _room(track: ListedTrack) -> int:
    """Return how many segments to read at once. The oldest may be about to go."""
    return max(2, min(LIVE_SEGMENTS, len(track.segments) * 2 // 3))


class _Follower:
    def __init__(self, location: str, fetcher: _Reloader, findings: Findings, clock: Clock) -> None:
        self._location, self._fetcher, self._findings = location, fetcher, findings
        self._clock = clock
        self._history = History(findings)
        self._master: tuple[bytes, str] | None = None  # a multivariant playlist, and its base
        self._progress: dict[str, _Progress] = {}  # of the manifests that are live
        self._read: dict[
            tuple[str, str], int | Fraction
        ] = {}  # the last segment read of each track
        self._began = self._last_began = clock.elapsed()  # this reload, and the one before
        self._rested = self._began
        self._stated: Fraction | None = None  # the MPD's own time, less the monotonic one
        self._rounds = self._turns = 0

    def run(self, seconds: Fraction) -> None:
        findings, clock = self._findings, self._clock
        began = clock.elapsed()
        try:
            while True:
                manifest, last = self._reload(), self._began >= began + seconds
                if manifest and not last:
                    self._directives(manifest)
                if manifest:
                    self._media(manifest, last)
                if last:
                    break
                wait = min(self._due(), began + seconds) - clock.elapsed()
                clock.wait(max(wait, Fraction(0)), findings)
        except KeyboardInterrupt:
            findings.note("following was interrupted")
            self._began = self._last_began  # the reload that was under way tells nothing
        findings.checked |= {"reloads": self._rounds, "seconds": round(clock.elapsed() - began)}
        for name, (mark, since, target) in self._progress.items():
            findings.check(Silence(self._began - since, target, mark, final=True), name)

    def _due(self) -> Fraction:
        """Return when to reload."""
        shortest = min((each.target for each in self._progress.values()), default=1)
        return self._began + min(max(Fraction(shortest, 2), _PAUSES[0]), _PAUSES[1])

    def _reload_if_due(self) -> None:
        """Reading media may be slow, and must not hide versions of the manifest."""
        if self._clock.elapsed() >= max(self._due(), self._rested):
            self._reload()
            self._rested = 2 * self._clock.elapsed() - self._began  # nor the other way round

    def _reload(self) -> Manifest | None:
        self._last_began, self._began = self._began, self._clock.elapsed()
        self._findings.time = self._clock.wall()
        self._fetcher.away.clear()
        try:
            data, base = self._master or self._fetcher.document(self._location)
            is_mpd = manifest_format(data[:1024]) == "dash"
            manifest = self._mpd(data, base) if is_mpd else self._playlists(data, base)
        except InputError as error:
            self._failed(self._location, str(error))
            return None
        self._rounds += 1
        return manifest

    def _failed(self, location: str, cause: str) -> None:
        name = public_name(location)
        if location not in self._fetcher.away:
            self._findings.check(Unreadable(cause, "manifest"), name)
        elif self._progress or not self._rounds:  # what has ended may be taken away
            self._findings.check(Outage(cause), name)

    def _playlists(self, data: bytes, base: str) -> Manifest:
        manifest = read_playlists(data, base, self._fetcher)
        names = [track.name for track in manifest.tracks]
        if manifest.attributes:
            self._master = data, base
        # Names lack their queries, and so may be alike.
        keys = names if len({*names}) == len(names) else [f"{n} {at}" for at, n in enumerate(names)]
        history, before, self._progress = self._history, self._progress, {}
        history.playlists = {k: history.playlists[k] for k in keys if k in history.playlists}
        for key, track in zip(keys, manifest.tracks, strict=True):
            old, name = history.playlists.get(key), public_name(track.location)
            if track.playlist:
                history.add_playlist(key, track)
                if track.live:
                    target = Fraction(track.playlist.target_duration or 1)
                    self._grew(name, before, f"number {newest(track)[0] - 1}", target)
                if old:
                    self._withdrawn(old, track.playlist)
            elif old is None or old.live:
                name = public_name(old.location) if old else name
                self._progress[name] = before.get(name, _Progress("", self._began, _PAUSES[1]))
                self._failed(track.location, track.fault)
        self._findings.check(manifest, public_name(base))
        if any(track.fault for track in manifest.tracks):
            self._renew_master(anyway=True)
        return manifest

    def _renew_master(self, *, anyway: bool = False) -> bool:
        """A server may begin a session at each request, so new queries alone are not taken."""
        if self._master:
            with suppress(InputError):
                new = self._fetcher.document(self._location)
                if anyway or _QUERY.sub(b"", new[0]) != _QUERY.sub(b"", self._master[0]):
                    read_playlists(*new, None)
                    self._master = new
                    return True
        return False

    def _mpd(self, data: bytes, base: str) -> Manifest:
        now = self._server_time() if is_remote(base) else self._clock.wall()
        manifest = read_mpd(data, base, now)
        if abs((stated := self._stated_time(manifest) or now) - now) > 2 * _SAME_CLOCK:
            now, manifest = stated, read_mpd(data, base, stated)
        self._history.add_mpd(manifest, now)
        for track in (track for track in manifest.tracks if track.fault):
            self._findings.check(Unreadable(track.fault, "manifest"), public_name(base))
        before, self._progress = self._progress, {}
        timed = [track for track in manifest.tracks if track.rows and not track.open_ended]
        if not is_final(manifest):
            rows = (Fraction(row.length, t.timescale) for t in timed for row in t.rows)
            target = max(*rows, manifest.update_period or 0, _PAUSES[0])
            # Without a timeline, it need not change to go on.
            mark = str(self._rounds) if manifest.edge is None else f"{float(manifest.edge):.3f} s"
            self._grew(public_name(self._location), before, mark, Fraction(target))
        if manifest.root is not None and (moved := manifest.root.findtext("Location")):
            self._location = resolve(base, moved)
        return manifest

    def _stated_time(self, manifest: Manifest) -> Fraction | None:
        """Return the time by the freshest `utc:direct` so far, which is what players go by."""
        now = self._clock.elapsed()
        for timing in () if manifest.root is None else manifest.root.findall("UTCTiming")[:1]:
            if ":utc:direct:" in timing.get("schemeIdUri", ""):
                with suppress(InputError):
                    offset = moment(timing.get("value", ""), "UTCTiming") - now
                    self._stated = max(offset, self._stated or offset)
        return self._stated and now + self._stated

    def _server_time(self) -> Fraction:
        """Return the local time, or that of the latest answer if it differs. No other is asked."""
        now, (date, age) = self._clock.wall(), self._fetcher.dated
        with suppress(ValueError, OverflowError):
            stated = int(parsedate_to_datetime(date).timestamp()) + Fraction(1, 2)
            # A cache either keeps the origin's Date or gives its own.
            if all(abs(stated + more - now) > _SAME_CLOCK for more in (0, int(age or 0))):
                return stated + int(age or 0)
        return now

    def _grew(self, name: str, before: dict[str, _Progress], mark: str, target: Fraction) -> None:
        """Count from the end of one reload to the start of another, so no delay of ours counts."""
        old = before.get(name)
        since = old.since if old and old.mark == mark else self._clock.elapsed()
        self._progress[name] = _Progress(mark, since, target)
        self._findings.check(Silence(self._began - since, target, mark, final=False), name)

    def _withdrawn(self, old: ListedTrack, new: Playlist) -> None:
        """Ask for the newest of the segments that have just left a playlist."""
        gone = [segment for segment in old.segments if segment.number < new.sequence]
        for segment in (segment for segment in gone[-1:] if not segment.gap):
            try:
                with (
                    suppress(_ServerDownError),
                    self._fetcher.open(Resource(segment.resource.location, 0, 1)),
                ):
                    pass
            except InputError as error:
                if self._clock.elapsed() - self._last_began < segment.duration:
                    self._findings.check(Withdrawn(str(error)), public_name(old.location))

    def _media(self, manifest: Manifest, last: bool) -> None:
        """Read new segments once there is a run of them, whose bit rate means something."""
        unread = {track: self._unread(track, manifest) for track in manifest.tracks}
        if not any(n and (last or n >= _room(t) or not t.live) for t, n in unread.items()):
            return
        if self._renew_master():  # its bit rates may have been raised
            manifest = self._reload() or manifest
        counts = {t: min(self._unread(t, manifest), _room(t)) for t in manifest.tracks}
        self._read = {
            _key(t, manifest): _mark(t.segments[-1])
            if t.segments
            else self._read.get(_key(t, manifest), -1)
            for t in manifest.tracks
        }
        following = Following(counts, self._reload_if_due, self._has_left)
        try:
            check_media(manifest, self._fetcher, self._findings, following)
        except _ServerDownError as error:
            if self._progress:
                self._findings.check(Outage(str(error)), public_name(self._location))

    def _has_left(self, resource: Resource) -> bool:
        """Say whether a segment or part that is missing is by now the oldest, or older still."""
        manifest, name = self._reload(), resource.location.partition("?")[0]
        for track in manifest.tracks if manifest else ():
            for segment in track.segments[
                max(int(track.live), len(track.segments) - 4 * LIVE_SEGMENTS) :
            ]:
                named = (segment.resource, *(part.resource for part in segment.parts))
                if any(each.location.partition("?")[0] == name for each in named):
                    return False
        return True

    def _unread(self, track: ListedTrack, manifest: Manifest) -> int:
        """Count the new segments, and the one before them, to see that they go on from it."""
        known = self._read.get(_key(track, manifest), -1)
        new = sum(_mark(segment) > known for segment in track.segments[-LIVE_SEGMENTS:])
        return new and new + 1

    def _directives(self, manifest: Manifest) -> None:
        """Try a blocking reload and a delta update, on each playlist in turn."""
        self._turns += 1
        track = manifest.tracks[self._turns % len(manifest.tracks)] if manifest.tracks else None
        if not (track and track.live and track.playlist and is_remote(track.location)):
            return
        playlist, asks = track.playlist, dict[str, tuple[int, int] | None]()
        if "CAN-SKIP-UNTIL" in playlist.control:
            asks["_HLS_skip=YES"] = None
        if playlist.control.get("CAN-BLOCK-RELOAD") == "YES":
            # The part after the next, which cannot be there by chance.
            number, part = newest(track)[0], len(playlist.open_parts) + 1
            if playlist.part_target:
                asks[f"_HLS_msn={number}&_HLS_part={part}"] = number, part
            else:
                asks[f"_HLS_msn={number}"] = number, 1 << 64
        for query, wanted in asks.items():
            url = f"{track.location}{'&' if '?' in track.location else '?'}{query}"
            with suppress(InputError):  # an error is an answer that the RFC allows
                for new in read_playlists(*self._fetcher.document(url), None).tracks[:1]:
                    if new.playlist:
                        update = PlaylistUpdate(track, new, playlist, new.playlist)
                        self._findings.check(Directed(update, wanted), public_name(url))
