"""The run of a live channel."""

import asyncio
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Final

from packager.diagnostics import RunLog
from packager.engine.layouts.live import LiveLayout
from packager.engine.live import LiveSynchronizer
from packager.engine.operations import Put
from packager.engine.report import Report, Stats, TrackStats
from packager.errors import InputError, OutputError, PackagerError
from packager.events import Cue, Event, Failover, InputLost, Segment
from packager.pipeline.budget import LoopBudget
from packager.pipeline.live_publisher import OUTAGE_BYTES, LivePublisher
from packager.pipeline.publisher import QUEUE_BYTES
from packager.pipeline.recovery import recover
from packager.pipeline.refusals import Refusals, track_of
from packager.pipeline.run import Arguments, Run
from packager.presentation.live_state import read_state
from packager.presentation.model import Presentation
from packager.presentation.names import STATE_NAME
from packager.sinks.base import sink_errors
from packager.sinks.choose import Target
from packager.worker import to_the_end

#: Seconds between looks at whether a source is still ahead of the wall clock.
_RECHECK: Final = 0.1
#: Seconds from its start in which a channel with no segment yet is not unwell.
STARTING: Final = 30


class LiveRun(Run):
    """Publishes as it goes, and carries on from the state of an earlier process."""

    engine: LiveSynchronizer
    publisher: LivePublisher
    engine_type = LiveSynchronizer

    name = ""
    _reconnects = _failovers = 0
    _stopped = False  # before its inputs had ended
    _restart_expected = False
    _on_air = False

    def __init__(self, target: Target, layout: LiveLayout, log: RunLog, budget: LoopBudget) -> None:
        self._delivery = log.new()
        self.refused: Counter[str] = Counter()  # segments of each track
        refusals = Refusals(target.sink, layout.time.now, float(layout.timing.segment))
        self.publisher_type = lambda sink: LivePublisher(
            sink, refusals, self._delivery, self._note_missing
        )
        super().__init__(target, layout, log, budget)
        self._began = layout.time.now()
        self._backups = 0  # that are on air

    @property
    def health(self) -> str:
        """One of starting, ok, stalled, outage and ended."""
        layout = self.engine.layout
        if self.publisher.cache.closed:
            return "ended"
        if self.publisher.failing:
            return "outage"
        if not layout.last_segment_at:
            return "starting" if layout.time.now() - self._began < STARTING else "stalled"
        quiet = layout.time.now() - layout.last_segment_at
        return "ok" if quiet < 3 * (layout.presentation.target or 3) else "stalled"

    def stats(self) -> Stats:
        """Read the figures off the engine and the publisher. They cost nothing otherwise."""
        engine, publisher = self.engine, self.publisher
        drops = {stream.name: stream.drops for stream in engine.streams}
        reached = engine.lead.reached if engine.lead else None
        outputs = engine.layout.live_outputs
        return Stats(
            health=self.health,
            time=None if reached is None else float(reached),
            lag=engine.lag,
            drift=max((clock.drift for clock in engine.clocks), key=abs, default=0.0),
            queue_bytes=publisher.queued_bytes,
            sink_outage=publisher.outage is not None,
            sink_failures=publisher.failures,
            reconnects=self._reconnects,
            failovers=self._failovers,
            on_backup=self._backups > 0,
            damage=engine.log.total,
            tracks=tuple(
                TrackStats(
                    name=name,
                    bitrate=output.bitrate if (output := outputs.get(name)) else 0,
                    segments=output.segments if output else 0,
                    dropped_segments=output.skipped + self.refused[name] if output else 0,
                    dropped_samples=drops.get(name, 0),
                )
                for name in {**drops, **outputs}
            ),
        )

    def set_name(self, name: str) -> None:
        """Name the channel."""
        self.name = name

    def expect_restart(self, expected: bool) -> None:
        """Say whether a stop or a failure is to leave the manifests live."""
        self._restart_expected = expected

    def tell(self, event: Event, counted: bool = True) -> None:
        """Pass on what has happened to an input."""
        self._reconnects += counted and isinstance(event, InputLost)
        if isinstance(event, Failover):
            self._failovers += event.backup
            self._backups += 1 if event.backup else -1
        self.publisher.events.put(event)

    def step(self, call: Callable[[*Arguments], object], *arguments: *Arguments) -> None:
        layout, publisher = self.engine.layout, self.publisher
        streams = publisher.cache.watched or publisher.sink.streams
        layout.hear_of_sink(has_room := publisher.queued_bytes < OUTAGE_BYTES, streams)
        if not has_room:
            self._delivery.warn("the output is too far behind, so new segments are dropped")
        if publisher.deleted:
            layout.presentation.deleted(publisher.take_deleted())
        Run.step(self, call, *arguments)
        while layout.cues:
            cue = layout.cues.pop(0)
            time, duration = float(cue.time), float(cue.duration) if cue.duration else None
            self.tell(
                Cue(
                    scheme=cue.scheme,
                    action=cue.action,
                    time=time,
                    duration=duration,
                    data=cue.data,
                )
            )
        if not self._on_air and layout.presentation.target:
            self._on_air = True
            self._warn_of_removal([track.name for track in self.engine.tracks])

    async def open(self) -> None:
        await super().open()
        if not self.engine.layout.presentation.renditions or not self.publisher.busy:
            self.publisher.cache.end_resuming()

    async def stop(self) -> Report:
        """End the channel before its inputs have ended."""
        self._stopped = True
        self.step(self.engine.cut_off)
        if not self.engine.layout.outputs and not self.engine.layout.presentation.target:
            return self.report()
        return await self.finish()

    async def finish(self, check: Callable[[], None] = lambda: None) -> Report:
        """The manifests are closed even if a track fails at its very end."""
        try:
            if self.engine.layout.outputs or not self._stopped:
                await self._fetch_last_keys()
                self.engine.end_tracks()
        finally:
            if leave_open := self._stopped and self._restart_expected:
                self.target.sink.leave_open()
            self.step(self.engine.layout.finish, leave_open)
            await self.publisher.finish()
        if lost := [f"{count} of {track}" for track, count in self.refused.items() if count]:
            message = f"the output refused segments, which are lost: {', '.join(lost)}"
            if self.settings.strict:
                raise OutputError(message)
            self._delivery.loss(message)
        return self.report()

    async def abandon(self) -> None:
        """What has come is not lost: the channel is ended as it would be at the end of input."""
        with suppress(PackagerError):
            await to_the_end(self.stop())
        self._finished = False

    def _note_missing(self, files: list[Put]) -> None:
        for file in files:
            self.engine.layout.give_up(file.name)
            self.refused[track_of(file.name)] += isinstance(file.event, Segment)
        self._flush()

    async def _close(self) -> None:
        try:
            await super()._close()
        finally:
            self.publisher.cache.close()  # even if it was never opened
            self.publisher.events.close()

    async def _take_over(self) -> None:
        sink = self.target.sink
        with sink_errors():
            if sink.remote and (stored := await sink.get(STATE_NAME)) is not None:
                self._load(stored)  # a process that cannot carry on must not stop the owner
            stored = await sink.claim(STATE_NAME)
            if stored is None:
                await super()._take_over()
                return
            presentation = self._load(stored)
            await recover(presentation, sink, self.engine.layout.diagnostics)
        self.engine.layout.resume(presentation)
        await self.worker.run(self.engine.layout.publish)
        self._flush()

    def _load(self, stored: bytes) -> Presentation:
        timing = self.engine.layout.timing
        presentation = read_state(stored, self.target.name, timing)
        was, now = presentation.naming, self.settings.naming
        fixed = (key for key in was._fields if key not in ("base_url", "session_keys"))
        changed = [key for key in fixed if getattr(was, key) != getattr(now, key)]
        if (presentation.start_time == 0) != timing.epoch:
            promise = "another timing"
        elif changed:
            value = getattr(was, changed[0])
            promise = f"{changed[0]} {value if isinstance(value, str) else ','.join(value)!r}"
        elif 0 < presentation.target < timing.segment:
            promise = f"segments of at most {presentation.target} s"
        elif 0 < presentation.part_target < timing.part:
            promise = f"parts of at most {float(presentation.part_target)} s"
        else:
            presentation.rename(now)
            return presentation
        raise InputError(
            f"the channel in {self.target.name} was started with {promise}; "
            f"use that, or remove {STATE_NAME} to start afresh"
        )

    def _must_wait(self) -> bool:
        """Only a source that is ahead of the wall clock can afford to wait for the sink."""
        publisher = self.publisher
        full = publisher.queued_bytes > QUEUE_BYTES and not publisher.outage
        return publisher.failure is not None or (full and (self.engine.lag or 0) < -1)

    async def _wait_for_sink(self) -> None:
        while self._must_wait():
            with suppress(TimeoutError):
                async with asyncio.timeout(_RECHECK):
                    await self.publisher.wait_for_room()
