"""Takes successive versions of a live presentation's manifests past the rules. It does no I/O."""

from collections import deque
from fractions import Fraction
from typing import Final

from packager.analysis.validation.delivery import place_of
from packager.analysis.validation.findings import Findings
from packager.analysis.validation.subjects import Clocked, MpdUpdate, PlaylistUpdate, Reopened
from packager.sources.manifests.model import ListedTrack, Manifest
from packager.urls import public_name

#: Updates over which the distance of the live edge from the clock is judged.
_LEADS: Final = 4


def newest(track: ListedTrack) -> tuple[int, ...]:
    """Return how far a track has got: its next media sequence number, or its timeline's end."""
    if track.playlist:
        return (track.playlist.sequence + len(track.segments),)
    return tuple(row.end for row in track.rows[-1:])


def is_final(manifest: Manifest) -> bool:
    """Say whether an MPD will not be updated."""
    return manifest.update_period is None


class History:
    """Holds the latest version of each manifest, and no other."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        findings.skipped.add("live-window")  # it guesses what window-shortened sees
        self._leads: deque[Fraction] = deque(maxlen=_LEADS)
        self._sampled = Fraction(0)
        self.mpd: Manifest | None = None
        self.playlists: dict[str, ListedTrack] = {}  # by name

    def add_mpd(self, new: Manifest, now: Fraction) -> None:
        """Take an MPD that was read at a time on its server's clock."""
        old, self.mpd = self.mpd, new
        check, name = self._findings.check, public_name(new.location)
        check(new, name)
        for track in new.tracks:
            check(track, place_of(track, new))
        if old is None:
            return
        grew = {*map(newest, new.tracks)} - {*map(newest, old.tracks)}
        if is_final(old) and (not is_final(new) or (grew and not old.live)):
            check(Reopened("an MPD without @minimumUpdatePeriod"), name)
        elif old.live:
            # Media that is ahead of the clock moves the window too; live-edge is about that.
            time = now - (old.start_time or 0)
            check(MpdUpdate(old, new, time, max(time, new.edge or time)), name)
        if grew and new.live and new.edge is not None:
            if abs(now - self._sampled) >= 1:  # a burst of segments counts once
                self._leads.append(new.edge + (new.start_time or 0) - now)
                self._sampled = now
            check(Clocked(new, now, tuple(self._leads)), name)

    def add_playlist(self, key: str, new: ListedTrack) -> None:
        """Take a media playlist. The rules about a whole ladder are for the caller to run."""
        old, self.playlists[key] = self.playlists.get(key), new
        check, name = self._findings.check, public_name(new.location)
        check(new, name)
        if old and old.playlist and new.playlist:
            if not old.live and (new.live or newest(new) != newest(old)):
                check(Reopened("EXT-X-ENDLIST"), name)
            check(PlaylistUpdate(old, new, old.playlist, new.playlist), name)
