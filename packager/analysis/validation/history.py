"""Takes successive versions of a live presentation's manifests past the rules. It does no I/O."""

from fractions import Fraction

from packager.analysis.validation.delivery import place_of
from packager.analysis.validation.findings import Findings
from packager.analysis.validation.subjects import Clocked, MpdUpdate, PlaylistUpdate, Reopened
from packager.sources.manifests.model import ListedTrack, Manifest
from packager.urls import public_name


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
            check(MpdUpdate(old, new, now - (old.start_time or 0)), name)
        if grew and new.live:
            check(Clocked(new, now), name)

    def add_playlist(self, key: str, new: ListedTrack) -> None:
        """Take a media playlist. The rules about a whole ladder are for the caller to run."""
        old, self.playlists[key] = self.playlists.get(key), new
        check, name = self._findings.check, public_name(new.location)
        check(new, name)
        if old and old.playlist and new.playlist:
            if not old.live and (new.live or newest(new) != newest(old)):
                check(Reopened("EXT-X-ENDLIST"), name)
            check(PlaylistUpdate(old, new, old.playlist, new.playlist), name)
