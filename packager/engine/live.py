"""The tracks of a channel, which must also keep up with the wall clock."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from fractions import Fraction
from math import ceil
from typing import TYPE_CHECKING, Final

from packager.cmaf.clock import Clock
from packager.cmaf.segmenter import Chunk, Cutting, Limit
from packager.cmaf.track import MediaTrack, StreamTrack
from packager.codecs import Codec
from packager.diagnostics import RunLog
from packager.engine.arrival import Arrivals
from packager.engine.clock import EpochClock, WallClock
from packager.engine.layouts.live import LiveLayout
from packager.engine.synchronizer import TrackSynchronizer
from packager.errors import PackagerError
from packager.media import Sample
from packager.presentation.periods import SAME_MOMENT

if TYPE_CHECKING:
    from packager.engine.keys import KeyGate

#: Live clocks jitter, and a key frame on the very edge of a cell must not fall either way.
_SLACK: Final = Fraction(1, 50)
#: Seconds for which audio may send nothing, while video goes on, before silence stands in for it.
_STALL: Final = 3
#: Seconds between reports of damage.
_REPORT_EVERY: Final = 60
#: A segment may be longer than the target duration by what rounds away. Audio needs some slack.
_OVER_TARGET: Final = {"video": Fraction(40, 100), "audio": Fraction(499, 1000)}
#: Of that, this much is kept for finding a place that no reordering crosses.
_REORDERING: Final = Fraction(1, 4)


class LiveSynchronizer(TrackSynchronizer):
    """Bounds segments by the target duration, and covers stalls."""

    layout: LiveLayout

    def __init__(self, layout: LiveLayout, keys: "KeyGate | None", log: RunLog) -> None:
        super().__init__(layout, keys, log)
        self.clocks: list[WallClock] = []
        self._patience = 1 + layout.timing.segment
        self._now = layout.time.now
        self._heard: dict[MediaTrack, float] = {}  # when each track last had input
        self._away: set[StreamTrack] = set()  # whose inputs wait for another connection
        self._blind_since: float | None = None  # since then, only audio has come
        self._target: Fraction | int | None = None  # that the tracks have been limited to
        self._reported_at = self._now()
        self._reviewed: tuple[Fraction, Fraction] | None = None
        self._lead_end = 0

    @property
    def lag(self) -> float | None:
        """Seconds by which the lead's newest sample is behind the wall clock."""
        if self.lead is None or self.lead.reached is None:
            return None
        return self.layout.time.present() - float(self.lead.reached)

    def clock(self, origin: Fraction = Fraction(0), may_jump: bool = False) -> Clock:
        time, epoch = self.layout.time, self.layout.timing.epoch
        self.clocks.append(
            EpochClock(time, self.log.new()) if epoch else WallClock(time, self.clocks)
        )
        return self.clocks[-1]

    def emit(self, track: StreamTrack, chunks: list[Chunk]) -> None:
        now = self._now()
        if track is self.lead and now - (last := self._heard.get(track, now)) > 1:
            # What fell silent with the lead was held up with it, and gets a second to follow.
            held_up = (each for each, at in self._heard.items() if abs(at - last) < 1)
            self._heard |= dict.fromkeys(held_up, max(last, now - _STALL + 1))
        if track.kind == "video":
            self._blind_since = None
        else:  # its own chunks go first, as stills release those that follow them
            self._pass_on(track, chunks)
            self._cover_video(track, now)
            chunks = []
        self._heard[track] = now
        if track is self.lead:
            self._cover_stalls(track, now)
            self._review_pause()
        self._pass_on(track, chunks)
        self.layout.publish()
        if self._target is not (self.layout.presentation.target or self.settings.target_duration):
            self._limit_segments()
        if now - self._reported_at > _REPORT_EVERY:
            self._reported_at = now
            self.log.report()

    def disconnect(self, streams: Iterable[StreamTrack]) -> None:
        """Hear that an input is lost. With the last, publish the segments that are under way.

        Nothing else would end them before an input returns, which may be never.
        """
        self._away.update(streams)
        # A redundant packager may write the complete segments under these names.
        if self.layout.timing.epoch or not {*self._away, *self._ended} >= set(self.streams):
            return
        self._level_videos()
        end = self.lead.reached if self.lead else None
        for stream in sorted(self.streams, key=lambda each: each.follows is not None):
            if stream.follows and end is not None:  # or the next input would, in a tiny segment
                self._pass_on(stream, stream.pad(end, beyond=True))
            self._pass_on(stream, stream.leave())
        for clock in self.clocks:
            clock.begin_again()
        self._blind_since = None
        for stream, chunks in self._coverage.release() if self._coverage else ():
            self._hand_on(stream, chunks)
        self.layout.publish_all()

    def reconnect(self, streams: Iterable[StreamTrack]) -> None:
        """Hear that an input is back."""
        self._away.difference_update(streams)

    def cut_off(self) -> None:
        """End the tracks before their inputs have ended. Some may never have had a sample."""
        if self.layout.timing.epoch and not self.layout.timing.part:
            # A redundant packager writes the complete segment under this name, so do not publish
            # a short one.
            self.layout.refuse_more()
        for stream in self.streams:
            with suppress(PackagerError):
                self.end(stream)

    def _choose_cutting(self) -> Cutting:
        settings = self.settings
        part = settings.part_duration or None
        return Cutting(settings.segment_duration, part, settings.chunk_duration, _SLACK, live=True)

    def _cut_sparse(self, chunks: list[Chunk], timescale: int) -> None:
        """Subtitles and metadata get the very parts and segments of the lead."""
        for sparse in self._sparse:
            for chunk in chunks:
                if chunk.starts_segment:
                    sparse.begin(Fraction(chunk.samples[0].dts, timescale))
                if chunk.samples:
                    self._lead_end = chunk.samples[-1].dts + chunk.samples[-1].duration
                end = Fraction(self._lead_end, timescale)
                if chunk.ends_part and (share := sparse.share(end, chunk.ends_segment)):
                    self.layout.add(sparse, share)

    def _stamper(self, codec: Codec) -> Callable[[list[Sample]], list[Sample]] | None:
        by_arrival = self.settings.timing == "arrival" and codec.kind == "video"
        return Arrivals(self._now) if by_arrival else None

    def _add(self, track: MediaTrack) -> None:
        super()._add(track)
        self.layout.expect(track)
        self._target = None

    def _limit_segments(self) -> None:
        self._target = self.layout.presentation.target or self.settings.target_duration
        presentation = self.layout.presentation
        for stream in self.streams if self._target else ():
            if presentation.target and stream.name not in presentation.declared:
                stream.fill_start(None)  # a Period that players know cannot gain a track
            video = stream.kind == "video"
            longest = ceil(self._target) + _OVER_TARGET[stream.kind]
            # Foresight rests on earlier GOPs, which a redundant packager may not have seen.
            foresees = not self.layout.timing.epoch
            stream.limit(Limit(longest, _REORDERING * video, foresees))

    def _cover_stalls(self, lead: StreamTrack, now: float) -> None:
        for stream in self.streams:
            if stream.follows and now - self._heard.setdefault(stream, now) > _STALL:
                ahead, behind = lead.reached, stream.reached
                if ahead and behind is None and stream.timeline.clock is lead.timeline.clock:
                    self._pass_on(stream, stream.begin_silent(ahead - Fraction(1, 2)))
                elif ahead and behind is not None and ahead - behind > 1:
                    stream.diagnostics.warn("the audio has stalled, so silence stands in for it")
                    self._pass_on(stream, stream.pad(ahead - Fraction(1, 2)))

    def _cover_video(self, audio: StreamTrack, now: float) -> None:
        """While only audio comes, have each video repeat its last key frame."""
        if self._blind_since is None or now - self._heard.get(audio, now) > _STALL:
            self._blind_since = now
        # This is before the audio stops waiting for the video's cuts.
        stall = min(_STALL, float(self._patience) - 0.5)
        blind = now - self._blind_since > stall
        for stream in self._freezable() if blind or any(s.awaited for s in self.streams) else ():
            # A new connection's pictures may come, and be of no use before its first key frame.
            clock = stream.timeline.track_clock
            if not (blind or (clock and clock.returns)):
                continue
            ahead, since = audio.reached or Fraction(0), self._stills_from(stream, audio)
            least = 1 if blind or stream.is_frozen else stall
            # A rung that was lost before the others stays a gap.
            if least < ahead - since < 4 * _STALL:
                stream.diagnostics.warn(
                    "the video has stalled, so its last key frame stands in until the next one"
                )
                self._pass_on(stream, stream.freeze(ahead - Fraction(1, 2), since=since))

    def _level_videos(self) -> None:
        """Have stills bring each video to the end of the audio, so that both cover the Period."""
        audios = (stream for stream in self.streams if stream.kind == "audio")
        audio = max(audios, key=lambda each: each.reached or 0, default=None)
        if audio is None or (end := audio.reached) is None:
            return
        videos = self._freezable()
        furthest = max((video.reached or 0 for video in videos), default=0)
        for video in videos:
            since, lost = self._stills_from(video, audio), furthest - (video.reached or 0) > 1
            lacks = end - (video.reached or 0) > SAME_MOMENT
            if lacks and end - since < 4 * _STALL and not lost:
                self._pass_on(video, video.freeze(end, True, since))

    def _freezable(self) -> list[StreamTrack]:
        return (
            list(filter(self._coverage.filler.may_freeze, self.streams)) if self._coverage else []
        )

    def _stills_from(self, video: StreamTrack, audio: StreamTrack) -> Fraction:
        """Return where stills would begin. An outage that the audio has is the video's too."""
        return max(video.reached or Fraction(0), audio.timeline.resumed * video.awaited)

    def _review_pause(self) -> None:
        """Audio leaves out the lead's gap, unless another video has played through it."""
        if self.lead is None or self._cuts is None or self._cuts.pause is self._reviewed:
            return
        start, end = self._cuts.pause
        for other in self.streams:
            pause = other.segmenter and other.segmenter.pause
            if other.kind == "video" and pause and other.reached:
                resumed = Fraction(pause[1], other.timescale)
                if resumed <= start and 2 * other.reached > start + end:
                    self.lead.forget_pause()
        self._reviewed = self._cuts.pause
