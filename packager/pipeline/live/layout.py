"""A live channel's files: segments as they end, then its state, then its manifests."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from math import ceil
from typing import Final

from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import MediaTrack, StreamTrack
from packager.diagnostics import Diagnostics
from packager.manifests.dash_live import Timing, closed_mpd, dynamic_mpd
from packager.manifests.events import date_ranges
from packager.manifests.hls_live import LivePlaylist, Rules
from packager.manifests.hls_master import master_playlist
from packager.manifests.model import MASTER_NAME, MPD_NAME, PLAYLIST_NAME, STATE_NAME, Rendition
from packager.manifests.window import Reel, Window
from packager.options.table import Settings
from packager.pipeline.layouts.base import Layout
from packager.pipeline.live.segments import LiveOutput
from packager.pipeline.live.state import dump_state
from packager.pipeline.orders import MANIFEST, PLAYLIST, STATE, Delete, Fence, Order, Put

#: Segments of one track after which the first manifests no longer wait for the others.
_PATIENCE: Final = 3
#: Seconds by which a first segment may pass the target duration, and later ones like it still fit.
_OVERHANG: Final = Fraction(1, 10)
#: Files that may wait to be deleted. If deleting fails for so long, the oldest are given up.
_MOST_DOOMED: Final = 20_000
#: When a part is to be deleted, while its playlist still lists it.
_LISTED: Final = 1 << 52


class LiveLayout(Layout):
    """Keeps the window. `publish` orders the manifests that have changed since its last call."""

    def __init__(
        self, settings: Settings, diagnostics: Diagnostics, now: Callable[[], float]
    ) -> None:
        super().__init__(settings, diagnostics)
        self.window = Window()
        self.tracks: Sequence[MediaTrack] = ()
        self.live_outputs: dict[MediaTrack, LiveOutput] = {}
        self.streams_chunks = False  # something serves segments while they are written
        self.accepting = True  # if not, new segments are left out
        self.last_segment_at = 0.0
        self._now = now
        self._playlists: dict[str, LivePlaylist] = {}
        self._changed: set[str] = set()  # renditions whose playlists are out of date
        self._window_changed = False
        self._master = b""
        self._ready_at = 0.0  # when the first segment was made
        self._epoch = settings.timing == "epoch"
        self._timing = Timing(
            settings.segment_duration,
            settings.window,
            settings.part_duration,
            settings.latency,
            settings.utc_timing,
        )

    def resume(self, window: Window) -> None:
        """Carry on from an earlier process."""
        assert window.start_time is not None
        vars(self.window).update(vars(window))  # the clocks already hold this object
        self._doom([name for name, time in window.doomed.items() if time == _LISTED], 30)
        for reel in window.reels.values():
            playlist = self._playlist(reel.rendition)
            for stretch, (number, start, length), period in reel.listed():
                scale = stretch.format.timescale
                time, keys = Fraction(start, scale), reel.rendition.key_tags(number)
                playlist.begin(time, window.start_time, period, stretch.init, keys)
                playlist.end(reel.rendition.stem(number, start), length / scale, window.target)
        self.touch()

    def touch(self) -> None:
        """Have all manifests written again."""
        self._changed.update(self.window.reels)
        self._window_changed = True

    def live_output(self, track: MediaTrack) -> LiveOutput:
        """Return the record of a track."""
        if track not in self.live_outputs:
            reel = self.window.reels.get(track.name)
            if reel is None:
                reel = Reel(Rendition(track.name, track.kind, track.labels))
                reel.rendition.named_by_time = self._epoch
            reel.rendition.labels = track.labels
            playlist = self._playlist(reel.rendition)
            output = LiveOutput(track, reel, playlist, self.window, self._order)
            self._outputs[track] = self.live_outputs[track] = output
            self.furnish(output)
        return self.live_outputs[track]

    def add(self, track: MediaTrack, chunk: Chunk) -> None:
        output = self.live_output(track)
        if chunk.starts_segment:
            self._begin(output, chunk)
        if output.skipping:
            return
        if self.settings.part_duration:
            output.add_chunk(chunk)
        else:
            output.add_whole(chunk.samples)
        if chunk.ends_part:
            self._changed.add(track.name)
        if chunk.ends_segment:
            self.window.doomed |= dict.fromkeys(output.end(), _LISTED)
            self.last_segment_at = self._now()
            self._window_changed = True

    def publish(self, ended: bool = False) -> None:
        """Order the state and the manifests that are out of date."""
        window = self.window
        if not (self._changed or self._window_changed) or not (window.target or self._start(ended)):
            return
        if not window.renditions:
            return
        if self._window_changed:
            self._slide()
            self._retire_parts()
            window.published = max(round(1000 * self._now()), window.published + 1)
            self._order(Put.of(STATE_NAME, dump_state(window), STATE))
        self._publish_playlists(ended)
        if self._window_changed:
            self._window_changed = False
            self._publish_manifests(ended)
            now = int(1000 * window.end)
            if due := [name for name, time in window.doomed.items() if time <= now]:
                self._order(Delete(due))

    def finish(self) -> None:
        for output in self.live_outputs.values():
            output.playlist.abandon()
            output.reel.upcoming = None
        self.touch()
        if self.settings.leave_open:
            self._start(True)
        else:  # no player holds the closed MPD to what the live one said
            for rendition in self.window.renditions:
                for stretch in rendition.stretches:
                    stretch.bandwidth = max(stretch.bandwidth, rendition.peak)
        self.publish(ended=not self.settings.leave_open)

    def deleted(self, names: Sequence[str]) -> None:
        """Hear that files are gone."""
        for name in names:
            self.window.doomed.pop(name, None)

    def _order(self, order: Order) -> None:
        self.outbox.append(order)

    def _playlist(self, rendition: Rendition) -> LivePlaylist:
        if rendition.name not in self._playlists:
            extension = "vtt" if rendition.kind == "text" else "m4s"
            self._playlists[rendition.name] = LivePlaylist(rendition.name, extension)
        return self._playlists[rendition.name]

    def _begin(self, output: LiveOutput, chunk: Chunk) -> None:
        first, reel = chunk.samples[0], output.reel
        start = Fraction(first.dts, output.track.timescale)
        earlier = next((s for s in reversed(reel.rendition.stretches) if s.count), None)
        output.skipping = (
            not self.accepting
            or start < 0
            or (earlier is not None and start < earlier.end)
            or (output.skipping and not first.sap)
            # A packager that has run for longer may have begun this first segment elsewhere.
            or (self._epoch and not output.segments and not output.skipped)
        )
        if output.skipping:
            output.skipped += 1
            return
        if output.track.name not in self.window.reels:
            self.window.reels[output.track.name] = reel
            if self._epoch:
                reel.sequence = int(start / self.settings.segment_duration + Fraction(1, 2))
        if output.begin(chunk.samples):
            # See recovery.py: what follows may be taken in only if the state knows of the break.
            self.outbox += [Put.of(STATE_NAME, dump_state(self.window), STATE), Fence()]
        if self.settings.part_duration and self.streams_chunks:
            output.announce(self.settings.segment_duration)
            self._window_changed = True

    def _start(self, ended: bool) -> bool:
        """Settle the target durations, once there is enough for the first manifests."""
        window, settings = self.window, self.settings
        done = {o.track.name: o.segments for o in self.live_outputs.values() if o.segments}
        waiting = any(track.name not in done for track in self.tracks if track.kind != "text")
        if window.target or not done:
            return bool(window.target)
        self._ready_at = self._ready_at or self._now()
        overdue = max(done.values()) >= _PATIENCE and self._now() - self._ready_at > 1
        if waiting and not ended and not overdue and max(done.values()) < 20 * _PATIENCE:
            return False
        lengths = [
            Fraction(run.duration, stretch.format.timescale)
            for rendition in window.renditions
            for stretch in rendition.stretches
            for run in stretch.runs
        ]
        streams = (track for track in self.tracks if isinstance(track, StreamTrack))
        lengths += (stream.segmenter.under_way for stream in streams if stream.segmenter)
        least = settings.target_duration or settings.segment_duration * Fraction(3, 2)
        window.target = max(ceil(least), ceil(max(lengths) - _OVERHANG))
        if settings.part_duration:
            parts = (output.longest_part for output in self.live_outputs.values())
            window.part_target = Fraction(ceil(1000 * max(settings.part_duration, *parts)), 1000)
        self.touch()
        return True

    def _slide(self) -> None:
        window, settings = self.window, self.settings
        if depth := self._timing.depth(window.target):
            horizon = float(window.end - depth)
            grace = settings.grace or max(ceil(depth), 3 * window.target) + window.target
            for name, reel in list(window.reels.items()):
                playlist = self._playlists[name]
                if not self._is_current(name):
                    self._drop_if_past(reel, horizon, grace)
                    continue
                while (oldest := playlist.oldest) and oldest[0] <= horizon:
                    if playlist.seconds - oldest[1] < 3 * window.target:  # RFC 8216bis 6.2.2
                        break
                    playlist.pop()
                    self._doom(reel.pop(), grace)
                    self._changed.add(name)
            window.prune()

    def _drop_if_past(self, reel: Reel, horizon: float, grace: Fraction | int) -> None:
        """A track that this run does not have goes once the window has passed all of it."""
        name, stretches = reel.rendition.name, reel.rendition.stretches
        if all(stretch.end <= horizon for stretch in stretches if stretch.count):
            files = [f"{name}/{PLAYLIST_NAME}", f"{name}/{stretches[-1].init}"]
            while any(stretch.count for stretch in stretches):
                files += reel.pop()
            self._doom(files, grace)
            del self.window.reels[name], self._playlists[name]

    def _retire_parts(self) -> None:
        for name, playlist in self._playlists.items():
            self._doom([f"{name}/{part}" for part in playlist.retired], 3 * self.window.target)
            playlist.retired = []

    def _is_current(self, name: str) -> bool:
        stem = name.partition("-")[0]
        return not self.live_outputs or any(track.name == stem for track in self.tracks)

    def _doom(self, names: list[str], seconds: Fraction | int) -> None:
        if names:
            doomed = self.window.doomed
            doomed |= dict.fromkeys(names, int(1000 * (self.window.end + seconds)))
            while len(doomed) > _MOST_DOOMED:
                del doomed[next(iter(doomed))]

    def _in_hls(self) -> list[Rendition]:
        renditions = self.window.renditions
        return [r for r in renditions if r.format.playable and not r.format.needs]

    def _publish_playlists(self, ended: bool) -> None:
        window, settings = self.window, self.settings
        assert window.start_time is not None
        part_target = window.part_target if settings.part_duration else Fraction(0)
        rules = Rules(window.target, part_target, settings.latency, not settings.window)
        ranges = date_ranges(window.cues, window.start_time)
        sequences = {r.name: window.reels[r.name].sequence for r in self._in_hls()}
        reports = {n: self._playlists[n].report(s) for n, s in sequences.items() if part_target}
        for name, sequence in sequences.items():
            if name in self._changed:
                others = b"".join(report for other, report in reports.items() if other != name)
                version = self._playlists[name].render(rules, sequence, ranges, others, ended)
                size = sum(map(len, version.full))
                self._order(Put(f"{name}/{PLAYLIST_NAME}", version.full, size, PLAYLIST, version))
        self._changed.clear()

    def _publish_manifests(self, ended: bool) -> None:
        current = [r for r in self._in_hls() if self._is_current(r.name)] or self._in_hls()
        master = master_playlist(current, {})
        if master != self._master and any(r.kind != "text" for r in current):  # else no variant
            self._master = master
            self._order(Put.of(MASTER_NAME, master, MANIFEST))
        mpd = closed_mpd(self.window) if ended else dynamic_mpd(self.window, self._timing)
        self._order(Put.of(MPD_NAME, mpd, MANIFEST))
