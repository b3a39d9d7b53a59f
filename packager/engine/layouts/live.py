"""A live channel's files: segments as they end, then its state, then its manifests."""

from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import TYPE_CHECKING, Final

from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import MediaTrack, StreamTrack
from packager.diagnostics import Diagnostics
from packager.engine.clock import ChannelTime
from packager.engine.layouts.base import Layout
from packager.engine.layouts.live_output import LiveOutput
from packager.engine.operations import MANIFEST, PLAYLIST, STATE, Delete, Fence, Put, SinkOperation
from packager.errors import InputError
from packager.manifests.dash import mpd
from packager.manifests.hls import PlaylistCache, media_playlist
from packager.manifests.hls_master import master_playlist
from packager.options.table import Settings
from packager.presentation.events import ID3, Event
from packager.presentation.live_state import write_page, write_state
from packager.presentation.model import Presentation
from packager.presentation.names import PLAYLIST_NAME, STATE_NAME, page_name
from packager.presentation.periods import SAME_MOMENT
from packager.presentation.timing import LiveTiming

if TYPE_CHECKING:
    from packager.cmaf.tags import Tags

#: Segments of one track after which the first manifests no longer wait for the others.
_PATIENCE: Final = 3
#: Seconds after which a rung that owes a segment and sends nothing counts as lost.
_SILENCE: Final = 1.5


class LiveLayout(Layout):
    """Decides what a channel publishes, and when."""

    name = "a live channel"
    lacks = ("ssix", "trep", "stz2", "alst", "strk", "scnm", "aSEI")

    def __init__(
        self,
        settings: Settings,
        diagnostics: Diagnostics,
        tags: "Tags | None",
        now: Callable[[], float],
        wall: Callable[[], float],
    ) -> None:
        super().__init__(settings, diagnostics, tags)
        self.timing = LiveTiming(
            settings.segment_duration,
            settings.window,
            settings.part_duration,
            settings.latency,
            settings.grace,
            settings.utc_timing,
            settings.timing == "epoch",
            settings.retain,
        )
        self.presentation = Presentation(self.timing, settings.naming)
        start_time = Fraction(0) if self.timing.epoch else None
        self.time = ChannelTime(now, wall, start_time, lambda: self.presentation.end, diagnostics)
        self.live_outputs: dict[str, LiveOutput] = {}
        self.last_segment_at = 0.0
        self.cues: list[Event] = []  # that the run has yet to tell of
        self._tracks: list[MediaTrack] = []
        self._accepting = True
        self._refusing = self._streams_chunks = False
        self._caches: dict[str, PlaylistCache] = {}
        self._changed: set[str] = set()  # renditions whose playlists are out of date
        self._window_changed = False
        self._awaited: set[str] = set()  # tracks that are about to end the segment that one has
        self._awaited_until = 0.0
        self._master: bytes | None = None
        self._ready_at = 0.0  # when the first segment was made
        # For each video that owes a segment: how far it has got, and since when.
        self._owing: dict[StreamTrack, tuple[Fraction | None, float]] = {}

    def resume(self, presentation: Presentation) -> None:
        """Carry on from an earlier process. This comes before any track or clock."""
        self.presentation = presentation
        self.time.resume(presentation.start_time, presentation.published / 1000)
        self._touch()

    def expect(self, track: MediaTrack) -> None:
        """Hear of a track before its first chunk."""
        self._tracks.append(track)

    def hear_of_sink(self, accepting: bool, streams_chunks: bool) -> None:
        """Hear whether it has room, and whether it streams segments as they grow."""
        self._accepting, self._streams_chunks = accepting and not self._refusing, streams_chunks

    def refuse_more(self) -> None:
        """Leave out every segment that has not yet begun."""
        self._accepting, self._refusing = False, True

    def give_up(self, path: str) -> None:
        """Hear that the sink has refused a media file, which no stored manifest names.

        The manifests that are queued do name it, so all are made again.
        """
        if rendition := self.presentation.mark_gap(path):
            self._caches.pop(rendition.name, None)
        self._master = None
        self._touch()

    def add_event(self, event: Event) -> None:
        super().add_event(event)
        if event.data:
            self.cues.append(event)

    def settle_event(self, event: Event, cut: Fraction) -> None:
        super().settle_event(event, cut)
        if not event.data:  # until now, an end that the source states could have replaced it
            self.cues.append(event._replace(time=cut))

    def add_message(self, event: Event, tracks: Iterable[str]) -> None:
        super().add_message(event, tracks)
        if event.scheme == ID3:  # a splice is an event too
            self.cues.append(event)

    def add(self, track: MediaTrack, chunk: Chunk) -> None:
        output = self.live_outputs.get(track.name) or self._live_output(track)
        if chunk.starts_segment:
            self._begin(output, chunk)
        if output.skipping:
            return
        if self.timing.part:
            output.add_chunk(chunk)
        else:
            output.add_whole(chunk.samples)
        if chunk.ends_part:
            self._changed.add(track.name)
        if chunk.ends_segment:
            output.end_segment()
            self.last_segment_at = self.time.now()
            self._await_others(output)

    def publish(self) -> None:
        """Queue the state and the manifests that are out of date."""
        presentation, naming = self.presentation, self.presentation.naming
        if presentation.target and (self._awaited or self._window_changed or self._owing):
            self._find_lost_rungs()
        if self._awaited and (self._window_changed or self.time.now() > self._awaited_until):
            self._awaited, self._window_changed = set(), True
        if not (self._changed or self._window_changed) or (self._awaited and not self.timing.part):
            return
        if not (presentation.target or self._go_on_air(False)) or not presentation.renditions:
            return
        if self._window_changed:
            if self.live_outputs:  # the tracks of this run are known, and have begun
                presentation.feed_only(
                    [t.name for t in self._tracks], self.settings.split != "none"
                )
            self._changed.update(cut.name for cut in presentation.advance(self.time.date()))
            presentation.refer_to_clock("" if self.time.is_off else self.timing.utc_url)
            self._caches = {n: c for n, c in self._caches.items() if n in presentation.declared}
            for page in presentation.take_sealed():
                self._queue(Put.of(page_name(page.number), write_page(page)))
            state = Put.of(STATE_NAME, write_state(presentation), STATE)
            self._queue(state._replace(is_listed=True))
        for rendition in presentation.renditions:
            if rendition.name in self._changed and rendition.in_hls and naming.master:
                cache = self._caches.get(rendition.name) or PlaylistCache()
                self._caches[rendition.name] = cache
                playlist = media_playlist(presentation, rendition, cache)
                name, size = f"{rendition.name}/{PLAYLIST_NAME}", sum(map(len, playlist.full))
                self._queue(Put(name, playlist.full, size, PLAYLIST, playlist=playlist))
        self._changed.clear()
        if self._window_changed:
            self._window_changed = False
            master = master_playlist(presentation) if naming.master else None
            if master and master != self._master:
                self._master = master
                self._queue(Put.of(naming.master, master, MANIFEST))
            if naming.mpd:
                self._queue(Put.of(naming.mpd, mpd(presentation), MANIFEST))
            if due := presentation.due_deletes():
                self._queue(Delete(due))

    def publish_all(self) -> None:
        """Wait for no track, as none has any input."""
        self._touch()
        self.publish()
        self._owing.clear()

    def finish(self, leave_open: bool = False) -> None:
        if not self.presentation.target:
            self._go_on_air(True)
        self.presentation.finish(leave_open or self.settings.leave_open)
        self._touch()

    def take_operations(self) -> list[SinkOperation]:
        if self._changed or self._window_changed:
            self.publish()
        return Layout.take_operations(self) if self.operations else []

    def _touch(self) -> None:
        """Have all manifests written again."""
        self._changed.update(self.presentation.declared)
        self._window_changed = True

    def _await_others(self, output: LiveOutput) -> None:
        """The state and the MPD are written once for all the tracks that end a segment together."""
        name, slack = output.track.name, self.timing.segment / 4
        if name in self._awaited:
            self._awaited.remove(name)
        elif self._awaited or (self.timing.part and self._streams_chunks):
            self._window_changed = True  # the wait is in vain, or players need the next segment
        else:
            start = output.rendition.end - Fraction(
                output.span.runs[-1].duration, output.track.timescale
            )
            self._awaited_until = self.last_segment_at + float(2 * slack)
            self._awaited = {
                other.name
                for other in self.presentation.renditions
                if other.name != name and abs(other.end - start) < slack
            }
        self._window_changed |= not self._awaited

    def _queue(self, operation: SinkOperation) -> None:
        self.operations.append(operation)

    def _live_output(self, track: MediaTrack) -> LiveOutput:
        messages = self._messages[track.name]
        output = LiveOutput(self._writer(track), self.presentation, self._queue, messages)
        self._outputs[track.name] = self.live_outputs[track.name] = output
        return output

    def _begin(self, output: LiveOutput, chunk: Chunk) -> None:
        if self.time.start_time is None:
            raise InputError("a live channel needs audio or video, to take its time from")
        self.presentation.anchor(self.time.start_time)
        if not output.admit(chunk.samples[0], self._accepting):
            return
        bridged = self._bridge(output.track, Fraction(chunk.samples[0].dts, output.track.timescale))
        self._fit_parts(output.track)
        if output.begin(chunk.samples, chunk.breaks and not bridged):
            # A restart may take in the segments that follow only if the state knows of the break.
            self.operations += [Put.of(STATE_NAME, write_state(self.presentation), STATE), Fence()]
        if self.timing.part and self._streams_chunks and not output.rendition.lacks_init:
            self.presentation.expect_segment(output.rendition)
            self._window_changed = True

    def _fit_parts(self, track: MediaTrack) -> None:
        rendition = self.presentation.declared.get(track.name)
        target = (rendition and rendition.part_target) or self.presentation.part_target
        if self.timing.part and target and isinstance(track, StreamTrack) and track.segmenter:
            track.segmenter.fit_parts(target)

    def _bridge(self, track: MediaTrack, start: Fraction) -> bool:
        """List as gaps what a track has missed before a segment, and other tracks have not.

        Say whether that is all there is to it, as those have had no break.
        """
        rendition = self.presentation.declared.get(track.name)
        if not (rendition and rendition.count):
            return False
        if start <= (since := rendition.end):
            return rendition.in_gap
        others = [
            (other.kind, other.segmenter)
            for other in self._tracks
            if isinstance(other, StreamTrack) and other.segmenter and other is not track
        ]
        reach = max((since + start) / 2, start - self.timing.segment * 3 / 2)
        unbroken = (start - since > SAME_MOMENT or rendition.in_gap) and any(
            kind in ("video", track.kind) and other.has_covered(since + SAME_MOMENT, reach)
            for kind, other in others
        )
        # Audio goes on for a while without any video, and then has a break of its own.
        went_on = start > since + 1 and any(
            other.has_covered(since + SAME_MOMENT, since + 1)
            for kind, other in others
            if kind == "audio"
        )
        self.presentation.fill_gaps(rendition, start, unbroken or went_on)
        self._changed.add(track.name)
        return unbroken

    def _find_lost_rungs(self) -> None:
        """List gaps for each video that is behind another, and has fallen silent."""
        declared = self.presentation.declared  # one may not have come back after a restart
        videos = [
            (track, rendition)
            for track in self._tracks
            if isinstance(track, StreamTrack) and track.kind == "video"
            if (rendition := declared.get(track.name)) and rendition.count
        ]
        ends = (each.end for track, each in videos if track.name in self.live_outputs)
        now, newest = self.time.now(), max(ends, default=Fraction(0))
        for track, rendition in videos if len(videos) > 1 else ():
            behind = rendition.end < newest - SAME_MOMENT
            reached, since = self._owing.pop(track, (None, now))
            since = since if reached == track.reached else now
            if behind or rendition.in_gap:
                self._owing[track] = (track.reached, since)
            lost_at = since + _SILENCE + 2 / (rendition.format.frame_rate or 25)
            if behind and now > lost_at:
                self._lose(track, newest)
            elif behind and track.name in self._awaited and now - since > _SILENCE / 3:
                # The Period that lacks it can begin where it ends, if no MPD goes out meanwhile.
                self._awaited_until = max(self._awaited_until, min(lost_at, now + 1))

    def _lose(self, track: StreamTrack, until: Fraction) -> None:
        """List gaps up to a time. Subtitles and metadata are cut by the lead, and go with it."""
        track.diagnostics.warn(
            f"{track.name} has stalled while other video goes on, so it has a gap"
        )
        track.fill_start(None)
        if leads := track.leads:
            leads.lose()
        for each in self._tracks:
            if each is track or (leads and not isinstance(each, StreamTrack)):
                if output := self.live_outputs.get(each.name):
                    output.cut_short()
                if (rendition := self.presentation.declared.get(each.name)) and rendition.count:
                    self.presentation.fill_gaps(rendition, until, True)
                self._changed.add(each.name)
                self._awaited.discard(each.name)
        # With parts, the playlist goes out at once, and the state must know of its gaps.
        self._window_changed |= not self._awaited or bool(self.timing.part)

    def _go_on_air(self, ending: bool) -> bool:
        """Settle the target durations, once there is enough for the first manifests."""
        done = {name: each.segments for name, each in self.live_outputs.items() if each.segments}
        if not done:
            return False
        now, most = self.time.now(), max(done.values())
        self._ready_at = self._ready_at or now
        waiting = any(track.name not in done for track in self._tracks if track.kind != "text")
        overdue = (most >= _PATIENCE and now - self._ready_at > 1) or most >= 20 * _PATIENCE
        if waiting and not ending and not overdue:
            return False
        streams = [track for track in self._tracks if isinstance(track, StreamTrack)]
        under_way = [stream.segmenter.under_way for stream in streams if stream.segmenter]
        least = self.settings.target_duration or self.timing.segment * Fraction(3, 2)
        self.presentation.fix_targets(least, under_way)
        for stream in streams:
            self._fit_parts(stream)
        self._touch()
        return True
