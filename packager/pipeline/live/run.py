"""The run of a live channel."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from math import ceil
from typing import Final

from packager.cmaf.clock import Clock
from packager.cmaf.segmenter import Chunk, Limit
from packager.cmaf.track import MediaTrack, StreamTrack
from packager.diagnostics import Diagnostics
from packager.errors import InputError, PackagerError
from packager.manifests.model import STATE_NAME
from packager.manifests.window import Window
from packager.options.table import Settings
from packager.pipeline.layouts.base import Layout
from packager.pipeline.live.arrival import Arrivals
from packager.pipeline.live.clock import EpochClock, WallClock
from packager.pipeline.live.cues import Cues
from packager.pipeline.live.layout import LiveLayout
from packager.pipeline.live.publisher import OUTAGE_BYTES, LivePublisher
from packager.pipeline.live.recovery import recover
from packager.pipeline.live.state import load_state
from packager.pipeline.publisher import QUEUE_BYTES, Publisher
from packager.pipeline.report import Report
from packager.pipeline.run import Run
from packager.sinks.base import sink_errors
from packager.sinks.choose import Target
from packager.worker import to_the_end

#: Seconds for which audio may send nothing, while video goes on, before silence stands in for it.
_STALL: Final = 3
#: Seconds between reports of damage.
_REPORT_EVERY: Final = 60
#: A segment may be longer than the target duration by what rounds away. Audio needs some slack.
_OVER_TARGET: Final = {"video": Fraction(40, 100), "audio": Fraction(499, 1000)}
#: Of that, this much is kept for finding a place that no reordering crosses.
_REORDERING: Final = Fraction(1, 4)


class LiveRun(Run):
    """Publishes as it goes. `now` is the wall clock, in seconds since 1970."""

    def __init__(
        self, target: Target, settings: Settings, now: Callable[[], float] = time.time
    ) -> None:
        self.now = now
        self.live_layout = LiveLayout(settings, Diagnostics(), now)
        self.live_publisher = LivePublisher(target.sink, self.live_layout.deleted)
        super().__init__(target, settings)
        self.live_layout.tracks = self.conductor.tracks
        self.cues = Cues(self.conductor, self.live_layout)
        self.clocks: list[WallClock] = []
        self.reconnects = 0
        self.stopping = False  # it was told to stop, and its input has not ended
        self._heard: dict[MediaTrack, float] = {}  # when each track last had input
        self._target: Fraction | int | None = None  # that the tracks have been limited to
        self._reported_at = now()
        self._reviewed: tuple[Fraction, Fraction] | None = None

    @property
    def lag(self) -> float | None:
        """Seconds by which the lead's newest sample is behind the wall clock."""
        lead, start = self.conductor.lead, self.live_layout.window.start_time
        if lead is None or lead.reached is None or start is None:
            return None
        return self.now() - float(start + lead.reached)

    def clock(self, origin: Fraction = Fraction(0), may_jump: bool = False) -> Clock:
        window = self.live_layout.window
        if self.settings.timing == "epoch":
            self.clocks.append(EpochClock(window, self.now, self.diagnostics("")))
        else:
            self.clocks.append(WallClock(window, self.now, self.clocks))
        return self.clocks[-1]

    def added(self, stream: StreamTrack) -> None:
        if self.settings.timing == "arrival" and stream.kind == "video":
            stream.stamper = Arrivals(self.now)
        self._target = None

    def add_cue(self, clock: Clock, codec: str, data: bytes, time: Fraction | None) -> None:
        if codec == "scte_35":
            self.cues.add_scte35(clock, data, time)
        else:
            self.cues.add_id3(clock, data, time)
        self.send()

    async def _take_over(self) -> None:
        sink, publisher = self.target.sink, self.live_publisher
        with sink_errors():
            if sink.remote and (stored := await sink.get(STATE_NAME)) is not None:
                self._load(stored)  # a process that cannot carry on must not stop the owner
            stored = await sink.claim(STATE_NAME)
            if stored is None:
                await publisher.replace_earlier(self.worker)
                return
            window = self._load(stored)
            low_latency = bool(self.settings.part_duration or window.part_target)
            await recover(window, sink, low_latency, self.layout.diagnostics)
        if self.settings.part_duration and not window.part_target and window.target:
            window.part_target = self.settings.part_duration
        await self.worker.run(self.live_layout.resume, window)
        self.send()

    def emit(self, track: MediaTrack, chunks: list[Chunk]) -> None:
        layout = self.live_layout
        now = self._heard[track] = self.now()
        if self.cues.waiting:
            self.cues.place_waiting()
        if chunks:
            layout.accepting = self.publisher.queued_bytes < OUTAGE_BYTES
            layout.streams_chunks = self.live_publisher.edge.watched or self.target.sink.streams
        if track is self.conductor.lead:
            self._cover_stalls(now)
            self._review_pause()
        self.conductor.emit(track, chunks)
        layout.publish()
        if self._target is not (layout.window.target or self.settings.target_duration):
            self.warn_of_removal([track.name for track in self.conductor.tracks])
            self._limit_segments()
        if now - self._reported_at > _REPORT_EVERY:
            self._reported_at = now
            self.report_damage()
        Run.send(self)

    def send(self) -> None:
        self.live_layout.publish()
        super().send()

    def must_wait(self) -> bool:
        """Only a source that is ahead of the wall clock can afford to wait for the sink."""
        publisher = self.live_publisher
        if publisher.fatal is not None:
            return True
        return (
            publisher.queued_bytes > QUEUE_BYTES and (self.lag or 0) < -1 and not publisher.outage
        )

    async def wait_for_sink(self) -> None:
        while self.must_wait():
            with suppress(TimeoutError):
                async with asyncio.timeout(0.1):
                    await self.publisher.wait_for_room()

    def end_tracks(self) -> None:
        """End the tracks before their inputs have ended. Some may never have had a sample."""
        if self.settings.timing == "epoch" and not self.settings.part_duration:
            self.live_layout.accepting = False  # a twin gives that name to the whole segment
        for stream in self.conductor.streams:
            with suppress(PackagerError):
                self.conductor.end(stream)

    async def finish(self, check: Callable[[], None] = lambda: None) -> Report:
        """The manifests are closed even if a track fails at its very end."""
        try:
            if self.layout.outputs or not self.stopping:
                await self.fetch_last_keys()
                self.conductor.finish()
        finally:
            self.layout.finish()
            Run.send(self)
            await self.publisher.finish()
        return self.report()

    async def abandon(self) -> None:
        """What has come is not lost: the channel is ended as it would be at the end of input."""
        self.stopping = True
        self.end_tracks()
        with suppress(PackagerError):
            await to_the_end(self.finish())

    def _load(self, stored: bytes) -> Window:
        window = load_state(stored, self.target.name)
        settings = self.settings
        if (window.start_time == 0) != (settings.timing == "epoch"):
            promise = "another timing"
        elif 0 < window.target < settings.segment_duration:
            promise = f"segments of at most {window.target} s"
        elif 0 < window.part_target < settings.part_duration:
            promise = f"parts of at most {float(window.part_target)} s"
        else:
            return window
        raise InputError(
            f"the channel in {self.target.name} was started with {promise}; "
            f"use that, or remove {STATE_NAME} to start afresh"
        )

    def _limit_segments(self) -> None:
        self._target = self.live_layout.window.target or self.settings.target_duration
        for stream in self.conductor.streams if self._target else ():
            video = stream.kind == "video"
            longest = ceil(self._target) + _OVER_TARGET[stream.kind]
            # Foresight rests on earlier GOPs, which a twin that started later has not seen.
            foresees = video and self.settings.timing != "epoch"
            stream.limit(Limit(longest, _REORDERING * video, foresees))

    def _cover_stalls(self, now: float) -> None:
        lead = self.conductor.lead
        for stream in self.conductor.streams:
            if lead and stream.follows and now - self._heard.get(stream, now) > _STALL:
                ahead, behind = lead.reached, stream.reached
                if ahead and behind is not None and ahead - behind > 1:
                    stream.diagnostics.warn("the audio has stalled, so silence stands in for it")
                    self.conductor.emit(stream, stream.pad(ahead - Fraction(1, 2)))

    def _review_pause(self) -> None:
        """Audio leaves out the lead's gap, unless another video has played through it."""
        lead = self.conductor.lead
        if lead is None or lead.leads is None or lead.leads.pause is self._reviewed:
            return
        start, end = lead.leads.pause
        for other in self.conductor.streams:
            pause = other.segmenter and other.segmenter.pause
            if other.kind == "video" and pause and other.reached:
                resumed = Fraction(pause[1], other.timescale)
                if resumed <= start and 2 * other.reached > start + end:
                    lead.leads.pause = (end, end)
        self._reviewed = lead.leads.pause

    def _make_publisher(self) -> Publisher:
        return self.live_publisher

    def _make_layout(self, diagnostics: Diagnostics) -> Layout:
        self.live_layout.diagnostics = diagnostics
        return self.live_layout
