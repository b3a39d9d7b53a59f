"""A live channel that reads its own inputs, and outlasts their faults."""

import asyncio
import logging
import os
from collections import deque
from fractions import Fraction
from typing import Final

from packager import codecs
from packager.cmaf.pictures import DEFAULT_RATE
from packager.cmaf.track import StreamTrack
from packager.errors import InputError, UsageError
from packager.media import FRAME, Sample
from packager.options.inputs import Input
from packager.pipeline.feed import Feed
from packager.pipeline.live.clock import WallClock
from packager.pipeline.live.run import LiveRun
from packager.pipeline.overwriting import Confirm
from packager.pipeline.package import add_tracks, all_of, close_feeds, protect_inputs
from packager.pipeline.report import Report
from packager.sources.base import Source
from packager.urls import scheme_of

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
        run: LiveRun,
        *,
        realtime: bool = False,
        loop: bool = False,
        confirm: Confirm | None = None,
    ) -> None:
        if loop and any(spec.location == "-" for spec in specs):
            raise UsageError("standard input cannot be looped")
        self.live_run = run
        self._confirm = confirm
        self._inputs = [_LiveInput(Feed(spec, run), run, realtime, loop) for spec in specs]
        self._task: asyncio.Task[None] | None = None

    def stop(self) -> None:
        """End the channel as if its inputs had ended."""
        self.live_run.stopping = True
        if self._task is not None:
            self._task.cancel()

    async def run(self) -> Report:
        """Run the channel."""
        run, feeds = self.live_run, [each.feed for each in self._inputs]
        try:
            await protect_inputs(feeds, run)
            await run.open()
            self._task = asyncio.create_task(self._read_all())
            if run.stopping:
                self._task.cancel()
            try:
                await self._task
            except BaseException as error:
                current = asyncio.current_task()
                stopped = isinstance(error, asyncio.CancelledError) and run.stopping
                for each in self._inputs:
                    each.stop()
                if not stopped or (current is not None and current.cancelling()):
                    await run.abandon()
                    raise
                run.end_tracks()
                if not run.layout.outputs and not run.live_layout.window.target:
                    return run.report()
            return await run.finish()
        finally:
            await close_feeds(feeds, run)

    async def _read_all(self) -> None:
        await all_of([each.connect() for each in self._inputs])
        feeds = [each.feed for each in self._inputs]
        await self.live_run.worker.run(add_tracks, feeds, self.live_run)
        await self.live_run.confirm_removal(self._confirm)
        await all_of([each.read() for each in self._inputs])


class _LiveInput:
    """One input, through all its connections."""

    def __init__(self, feed: Feed, run: LiveRun, realtime: bool, loop: bool) -> None:
        self.feed = feed
        self._run = run
        self._realtime = realtime
        self._loop = loop
        self._is_network = scheme_of(os.fspath(feed.spec.location)) not in ("", "file")
        self._pause = _FIRST_PAUSE
        self._furthest: dict[StreamTrack, int] = {}  # in display order, of the paced pictures

    async def connect(self) -> Source:
        """Open the input. A network one is tried until it answers."""
        while True:
            try:
                with self.feed.named_errors():
                    return await self.feed.open()
            except InputError as error:
                if not self._is_network:
                    raise
                await self._back_off(str(error))

    async def read(self) -> None:
        """Read until the input is over for good."""
        feed = self.feed
        source = feed.source
        assert source is not None
        while True:
            before = feed.reached
            try:
                with feed.named_errors():
                    await self._read_connection(source)
                cause = f"{feed.name}: the stream has ended"
            except InputError as error:
                if not self._is_network or self._run.settings.strict:
                    raise
                cause = str(error)
            else:
                if source.size or not self._is_network:  # a file, wherever it is
                    cause = ""
                    if self._loop:
                        self._interrupt()
                    if not self._loop or feed.reached <= before:
                        break
            source = await self._reconnect(cause, feed.reached > before + 5)
        with feed.named_errors():
            feed.end()

    def stop(self) -> None:
        """Of what was read ahead, pass on only the pictures shown before one already in."""
        for stream in self.feed.streams.values() if self._realtime else ():
            held, stream.held = stream.held or (), deque()
            for sample in held if stream in self._furthest else ():
                if sample.restart or sample.order > self._furthest[stream]:
                    break
                stream.held.append(sample)
        self.release()

    def release(self) -> None:
        """Pass on the samples that were held."""
        for stream in self.feed.streams.values():
            held, stream.held = stream.held, None
            if held:
                self._run.emit(stream, stream.time(list(held)))

    def _interrupt(self) -> None:
        self.release()
        for stream in self.feed.streams.values():
            self._run.emit(stream, stream.interrupt())

    async def _reconnect(self, cause: str, was_steady: bool) -> Source:
        feed = self.feed
        self._interrupt()
        await feed.close()
        if cause:
            self._run.reconnects += 1
            if was_steady:
                self._pause = _FIRST_PAUSE
            await self._back_off(cause)
        streams = list(feed.streams.values())
        source = await self.connect()
        feed.streams.clear()
        for track in source.tracks:
            stream = next((s for s in streams if s.kind == track.kind), None)
            if stream is not None:
                streams.remove(stream)
                if (codec := codecs.require(track.codec)) is not stream.codec:
                    self._run.emit(stream, stream.interrupt(codec))
                feed.attach(track, stream)
            elif track.kind in ("video", "audio"):
                feed.diagnostics.warn("a track that the first connection lacked is skipped")
        feed.streams |= {
            -1 - index: stream for index, stream in enumerate(streams)
        }  # they may return
        if cause and isinstance(feed.clock, WallClock):
            feed.clock.reconnected()
        return source

    async def _back_off(self, cause: str) -> None:
        logger.warning("%s; connecting again in %.2g s", cause, self._pause)
        await asyncio.sleep(self._pause)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    async def _read_connection(self, source: Source) -> None:
        feed, clock = self.feed, self.feed.clock
        assert isinstance(clock, WallClock)
        if source.size or self._realtime:  # its pace is ours to set, so it cannot drift
            clock.steers = False
        if self._realtime:
            await self._read_paced(source, clock)
            return
        if not source.size and not await self._catch_up(source, clock):
            return
        while packets := await source.read():
            await feed.take(packets)

    async def _catch_up(self, source: Source, clock: WallClock) -> bool:
        """Measure what piled up while we started, so that the newest of it counts as now."""
        streams = self.feed.streams.values()
        for stream in streams:
            stream.held = deque()
        packets, limit = None, source.position + _CATCH_UP_BYTES
        try:
            async with asyncio.timeout(None) as timeout:
                while source.position < limit and (packets := await source.read()):
                    # The timeout must not strike in the middle of a batch.
                    deadline = timeout.when()
                    timeout.reschedule(None)
                    await self.feed.take(packets)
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
            clock.backlog = _length(first, first.held)
            held, first.held = first.held, None
            self._run.emit(first, first.time(list(held)))
        self.release()
        return packets != []

    async def _read_paced(self, source: Source, clock: WallClock) -> None:
        """Give each sample to its track when the wall clock reaches it."""
        streams = list(self.feed.streams.values())
        for stream in streams:
            stream.held = deque()
        more = True
        while more or any(stream.held for stream in streams):
            starved = not all(stream.held for stream in streams) or not streams
            if more and starved and all(len(s.held or ()) < _READ_AHEAD for s in streams):
                packets = await source.read()
                more = bool(packets)
                if packets:
                    await self.feed.take(packets)
                continue
            stream = min((s for s in streams if s.held), key=lambda s: s.reached or Fraction(0))
            assert stream.held is not None
            if stream.reached is not None:
                await asyncio.sleep(max(0.0, float(stream.reached) - clock.present()))
            sample = stream.held.popleft()
            further = sample.restart or sample.order >= self._furthest.get(stream, sample.order)
            if stream.kind == "video" and further:
                self._furthest[stream] = sample.order
            self._run.emit(stream, stream.time([sample]))
            await self._run.breathe()
        self.release()


def _length(stream: StreamTrack, samples: deque[Sample]) -> float:
    times = [s.stamp.pts * s.stamp.time_base for s in samples if s.stamp is not None]
    description = samples[-1].description
    rate = FRAME * (stream.options.frame_rate or description.frame_rate or DEFAULT_RATE)
    counted = sum(s.length for s in samples) / (
        description.audio.sample_rate if description.audio else rate
    )
    stamped = max(times) - min(times) if times else counted
    return float(stamped if stamped < 4 * counted + 1 else counted)
