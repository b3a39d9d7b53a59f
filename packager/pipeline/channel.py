"""A live channel that reads its own inputs, and outlasts their faults."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import takewhile
from typing import Final

from packager.cmaf.pictures import DEFAULT_RATE
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import StreamTrack
from packager.engine.clock import WallClock
from packager.engine.report import Report
from packager.errors import InputError, UsageError
from packager.media import FRAME, Sample
from packager.options.inputs import Input
from packager.pipeline.live_run import LiveRun
from packager.pipeline.overwriting import Confirm
from packager.pipeline.reader import InputReader, add_tracks, close_all, protect_inputs
from packager.pipeline.run import Run
from packager.urls import scheme_of
from packager.worker import all_of

logger = logging.getLogger("packager")

#: Seconds between tries to connect, at first and at most.
_FIRST_PAUSE: Final = 0.25
_LONGEST_PAUSE: Final = 5.0
#: For so many seconds, and up to so many bytes, what a source had piled up is let in at once.
_CATCH_UP: Final = 0.25
_CATCH_UP_BYTES: Final = 32 << 20
#: Samples that paced reading may hold of one track, to find the next of another.
_READ_AHEAD: Final = 600


class Channel:
    """Feeds a live run until the inputs end, `stop` is called, or the task is cancelled."""

    def __init__(
        self,
        specs: list[Input],
        run: Run,
        *,
        realtime: bool = False,
        loop: bool = False,
        confirm: Confirm | None = None,
    ) -> None:
        if loop and any(spec.location == "-" for spec in specs):
            raise UsageError("standard input cannot be looped")
        assert isinstance(run, LiveRun)
        self.live_run = run
        self._confirm = confirm
        self._inputs = [_LiveInput(spec, run, realtime, loop) for spec in specs]
        self._readers = [each.reader for each in self._inputs]
        self._task: asyncio.Task[None] | None = None
        self._stopping = False

    def stop(self) -> None:
        """End the channel as if its inputs had ended."""
        self._stopping = True
        if self._task is not None:
            self._task.cancel()

    async def run(self) -> Report:
        """Run the channel."""
        run = self.live_run
        try:
            await protect_inputs(self._readers, run)
            await run.open()
            self._task = asyncio.create_task(self._read_all())
            if self._stopping:
                self._task.cancel()
            try:
                await self._task
            except BaseException as error:
                current = asyncio.current_task()
                stopped = isinstance(error, asyncio.CancelledError) and self._stopping
                for each in self._inputs:
                    each.stop()
                if not stopped or (current is not None and current.cancelling()):
                    await run.abandon()
                    raise
                return await run.stop()
            return await run.finish()
        finally:
            await close_all(self._readers, run)

    async def _read_all(self) -> None:
        await all_of([each.connect() for each in self._inputs])
        await self.live_run.worker.run(add_tracks, self._readers, self.live_run)
        await self.live_run.confirm_removal(self._confirm)
        await all_of([each.read() for each in self._inputs])


class _LiveInput:
    """One input, through all its connections."""

    def __init__(self, spec: Input, run: LiveRun, realtime: bool, loop: bool) -> None:
        self.reader = InputReader(spec, run, self._take_up)
        self._run = run
        self._realtime = realtime
        self._loop = loop
        self._is_network = scheme_of(self.reader.location) not in ("", "file")
        self._pause = _FIRST_PAUSE
        self._holding: list[StreamTrack] = []  # the tracks whose samples we hold back
        self._furthest: dict[StreamTrack, int] = {}  # in display order, of the paced pictures

    async def connect(self) -> None:
        """Open the input. A network one is tried until it answers."""
        while True:
            try:
                return await self.reader.open()
            except InputError as error:
                if not self._is_network:
                    raise
                await self._back_off(str(error))

    async def read(self) -> None:
        """Read until the input is over for good."""
        reader, feed = self.reader, self.reader.feed
        assert isinstance(feed.clock, WallClock)
        while True:
            before = feed.reached
            try:
                with reader.named_errors():
                    await self._read_connection(feed.clock)
                cause = f"{reader.name}: the stream has ended"
            except InputError as error:
                if not self._is_network or self._run.settings.strict:
                    raise
                cause = str(error)
            else:
                if reader.source.size or not self._is_network:  # a file, wherever it is
                    cause = ""
                    if self._loop:
                        self._run.step(feed.interrupt)
                    if not self._loop or feed.reached <= before:
                        break
            await self._reconnect(cause, feed.reached > before + 5)
            if cause:
                feed.clock.reconnected()
        with reader.named_errors():
            reader.end()

    def stop(self) -> None:
        """Of what was read ahead, pass on only the pictures shown before one already in."""
        for stream in self._holding:
            if self._realtime and stream.reached is not None:
                with suppress(InputError):  # what the parser has kept back is read ahead too
                    stream.take(stream.parser.flush())
            self._emit(stream, stream.release(self._still_due(stream) if self._realtime else None))

    def _still_due(self, stream: StreamTrack) -> int:
        if stream not in self._furthest:
            return 0
        furthest = self._furthest[stream]
        return len([*takewhile(lambda s: not s.restart and s.order <= furthest, stream.held)])

    def _hold(self) -> list[StreamTrack]:
        self._holding = list(self.reader.feed.streams.values())
        for stream in self._holding:
            stream.hold()
        return self._holding

    def _take_up(self, stream: StreamTrack) -> None:
        """A track that appears is held back while the others are."""
        if self._holding:
            stream.hold()
            self._holding.append(stream)
        stream.diagnostics.warn(
            f"this {stream.kind} track begins after the channel, so players that are already "
            "watching may have to load the channel again to get it"
        )

    def _release(self) -> None:
        streams, self._holding = self._holding, []
        for stream in streams:
            self._emit(stream, stream.release())

    def _emit(self, stream: StreamTrack, chunks: list[Chunk]) -> None:
        self._run.step(self._run.engine.emit, stream, chunks)

    async def _reconnect(self, cause: str, was_steady: bool) -> None:
        self._release()
        self._run.step(self.reader.feed.interrupt)
        await self.reader.close()
        if cause:
            self._run.count_reconnect()
            if was_steady:
                self._pause = _FIRST_PAUSE
            await self._back_off(cause)
        await self.connect()
        self._run.step(self.reader.feed.reconnect, self.reader.source.tracks)

    async def _back_off(self, cause: str) -> None:
        logger.warning("%s; connecting again in %.2g s", cause, self._pause)
        await asyncio.sleep(self._pause)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    async def _read_connection(self, clock: WallClock) -> None:
        source = self.reader.source
        if source.size or self._realtime:
            clock.stop_steering()
        if self._realtime:
            await self._read_paced(clock)
        elif source.size or await self._catch_up(clock):
            while packets := await source.read():
                await self.reader.take(packets)

    async def _catch_up(self, clock: WallClock) -> bool:
        """Measure what piled up while we started, so that the newest of it counts as now."""
        source, streams = self.reader.source, self._hold()
        packets, limit = None, source.position + _CATCH_UP_BYTES
        try:
            async with asyncio.timeout(None) as timeout:
                while source.position < limit and (packets := await source.read()):
                    # The timeout must not strike in the middle of a batch.
                    deadline = timeout.when()
                    timeout.reschedule(None)
                    await self.reader.take(packets)
                    if deadline is None and any(stream.held for stream in streams):
                        deadline = asyncio.get_running_loop().time() + _CATCH_UP
                    timeout.reschedule(deadline)
                    await asyncio.sleep(0)
        except TimeoutError:
            pass
        first = min(
            streams, key=lambda stream: (not stream.held, stream.kind != "video"), default=None
        )
        if first is not None and first.held:
            clock.set_backlog(_length(first, first.held))
            self._emit(first, first.release())
        self._release()
        return packets != []

    async def _read_paced(self, clock: WallClock) -> None:
        """Give each sample to its track when the wall clock reaches it."""
        streams, more = self._hold(), True
        while more or any(stream.held for stream in streams):
            starved = not all(stream.held for stream in streams) or not streams
            if more and starved and all(len(stream.held) < _READ_AHEAD for stream in streams):
                if packets := await self.reader.source.read():
                    await self.reader.take(packets)
                more = bool(packets)
                continue
            stream = min((s for s in streams if s.held), key=lambda s: s.reached or Fraction(0))
            if stream.reached is not None:
                await asyncio.sleep(max(0.0, float(stream.reached) - clock.present()))
            sample = stream.held[0]
            further = sample.restart or sample.order >= self._furthest.get(stream, sample.order)
            if stream.kind == "video" and further:
                self._furthest[stream] = sample.order
            self._emit(stream, stream.release_one())
            await self._run.pause()
        self._release()


def _length(stream: StreamTrack, samples: Sequence[Sample]) -> float:
    times = [s.stamp.pts * s.stamp.time_base for s in samples if s.stamp is not None]
    description = samples[-1].description
    rate = FRAME * (stream.options.frame_rate or description.frame_rate or DEFAULT_RATE)
    counted = sum(s.length for s in samples) / (
        description.audio.sample_rate if description.audio else rate
    )
    stamped = max(times) - min(times) if times else counted
    return float(stamped if stamped < 4 * counted + 1 else counted)
