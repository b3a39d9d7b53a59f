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
from packager.engine.report import Report
from packager.errors import InputError, OutputError, PackagerError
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


class LiveRun(Run):
    """Publishes as it goes, and carries on from the state of an earlier process."""

    engine: LiveSynchronizer
    publisher: LivePublisher
    engine_type = LiveSynchronizer

    reconnects = 0
    _stopped = False  # before its inputs had ended
    _on_air = False

    def __init__(self, target: Target, layout: LiveLayout, log: RunLog, budget: LoopBudget) -> None:
        self._delivery = log.new()
        self.refused: Counter[str] = Counter()  # segments of each track
        refusals = Refusals(target.sink, layout.time.now, float(layout.timing.segment))
        self.publisher_type = lambda sink: LivePublisher(
            sink, refusals, self._delivery, self._note_missing
        )
        super().__init__(target, layout, log, budget)

    def count_reconnect(self) -> None:
        """Hear that an input was lost."""
        self.reconnects += 1

    def step(self, call: Callable[[*Arguments], object], *arguments: *Arguments) -> None:
        layout, publisher = self.engine.layout, self.publisher
        streams = publisher.cache.watched or publisher.sink.streams
        layout.hear_of_sink(publisher.queued_bytes < OUTAGE_BYTES, streams)
        if publisher.deleted:
            layout.presentation.deleted(publisher.take_deleted())
        Run.step(self, call, *arguments)
        if not self._on_air and layout.presentation.target:
            self._on_air = True
            self._warn_of_removal([track.name for track in self.engine.tracks])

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
            self.step(self.engine.layout.finish)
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
            self.refused[track_of(file.name)] += file.name.endswith(".m4s") and not file.is_part
        self._flush()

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
        if (presentation.start_time == 0) != timing.epoch:
            promise = "another timing"
        elif 0 < presentation.target < timing.segment:
            promise = f"segments of at most {presentation.target} s"
        elif 0 < presentation.part_target < timing.part:
            promise = f"parts of at most {float(presentation.part_target)} s"
        else:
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
