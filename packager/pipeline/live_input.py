"""One input of a channel: its connections, and the pace at which their media is let in."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from itertools import takewhile
from typing import Final

from packager.cmaf.pictures import DEFAULT_RATE
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import StreamTrack
from packager.engine.clock import WallClock
from packager.errors import InputError, OutputError, PackagerError, UsageError
from packager.media import FRAME, Sample
from packager.options.inputs import Input, backup_of, name_of, url_of
from packager.pipeline.failover import Failover
from packager.pipeline.link import Link
from packager.pipeline.live_run import LiveRun
from packager.pipeline.reader import InputReader, named_errors
from packager.sources.base import TELETEXT, Packet, Source

#: For so many seconds, and up to so many bytes, what a source had piled up is let in at once.
_CATCH_UP: Final = 0.25
_CATCH_UP_BYTES: Final = 32 << 20
#: Samples that paced reading may hold of one track, to find the next of another.
_READ_AHEAD: Final = 600
#: Seconds that paced reading takes for a hole in a track.
_HOLE: Final = {"audio": 1, "video": 4}


class LiveInput:
    """`connect`, then add the reader's tracks, then `read`, and always `close`."""

    def __init__(self, spec: Input, run: LiveRun, realtime: bool, loop: bool) -> None:
        if loop and url_of(spec) in ("-", ""):
            raise UsageError(f"{name_of(spec)} cannot be looped")
        self.reader = InputReader(spec, run, self._take_up)
        self._run = run
        self._realtime = self._paced = realtime
        self._link: Link | Failover = Link(spec, run, loop)
        if backup := backup_of(spec):
            loops = url_of(backup) not in ("-", "")
            self._link = Failover(self._link, Link(backup, run, loops, True), run)
        self._holding: list[StreamTrack] = []  # the tracks whose samples we hold back
        self._furthest: dict[StreamTrack, int] = {}  # in display order, of the paced pictures

    async def connect(self) -> None:
        """Wait for the first connection."""
        await self._open(await self._link.connect())

    async def read(self) -> None:
        """Read until the input is over for good."""
        reader, feed, link = self.reader, self.reader.feed, self._link
        clock, again = feed.clock, False
        assert isinstance(clock, WallClock)
        while True:
            before, error = feed.reached, None
            try:
                with named_errors(link.name):
                    if again:
                        self._run.step(reader.reconnect)
                    await link.read(partial(self._read_connection, clock))
            except OutputError:
                raise
            except PackagerError as failure:
                error = failure
            if link.is_over(error):
                break
            self.stop()
            self._run.step(feed.interrupt)
            if not link.has_next(error):
                self._run.step(self._run.engine.disconnect, feed.streams.values())
            if (source := await link.reconnect(error, feed.reached - before)) is None:
                break
            self._run.engine.reconnect(feed.streams.values())
            await self._open(source)
            clock.reconnected()
            again = True
        with reader.named_errors():
            reader.end()

    async def close(self) -> None:
        """Leave no task, thread or socket."""
        await self._link.close()

    def stop(self) -> None:
        """Of what was read ahead, pass on only the pictures shown before one already in."""
        streams, self._holding = self._holding, []
        for stream in streams:
            if self._paced and stream.reached is not None:
                with suppress(InputError):  # what the parser has kept back is read ahead too
                    stream.take(stream.parser.flush())
            self._emit(stream, stream.release(self._still_due(stream) if self._paced else None))

    async def _open(self, source: Source) -> None:
        self.reader.rename(self._link.name)
        await self.reader.open(source)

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

    async def _read_connection(self, clock: WallClock) -> None:
        source, has_backup = self.reader.source, isinstance(self._link, Failover)
        self._paced = self._realtime or (has_backup and bool(source.size))
        if has_backup and self._paced:  # it covers the time that the other input left open
            clock.set_backlog(float(self._run.settings.segment_duration))
        elif self._paced or source.size:
            clock.stop_steering()
        if self._paced:
            await self._read_paced(clock)
        elif source.size or await self._catch_up(clock):
            while packets := await source.read():
                await self.reader.take(packets)

    async def _catch_up(self, clock: WallClock) -> bool:
        """Measure what piled up while we started, so that the newest of it counts as now."""
        source, streams = self.reader.source, self._hold()
        packets, limit = None, source.position + _CATCH_UP_BYTES
        sparse = {
            track.number
            for track in source.tracks
            if track.kind in ("text", "data") and track.codec != TELETEXT  # which waits by itself
        }
        cues: list[Packet] = []  # these must wait until the media has set the clock
        arrivals: list[int] = []
        try:
            async with asyncio.timeout(None) as timeout:
                while source.position < limit and (packets := await source.read()):
                    # The timeout must not strike in the middle of a batch.
                    deadline = timeout.when()
                    timeout.reschedule(None)
                    arrivals += [packet.track for packet in packets]
                    cues += [
                        packet for packet in packets if packet.track in sparse and packet.stamp
                    ]
                    await self.reader.take(
                        [p for p in packets if p.track not in sparse or not p.stamp]
                    )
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
            self._emit(first, first.release_one())
        await self.reader.take(cues)
        if first is not None:
            # Each track begins where it came, so on the right side of a jump of the clock.
            for stream in map(self.reader.feed.streams.get, arrivals):
                if stream and stream.held and (stream is first or stream.timeline.start is None):
                    self._emit(stream, stream.release_one())
                if all(each.timeline.start is not None for each in streams):
                    break
            self._emit(first, first.release())
        self._release()
        return packets != []

    async def _read_paced(self, clock: WallClock) -> None:
        """Give each sample to its track when the wall clock reaches it."""
        streams, more = self._hold(), True
        # A track that this connection adds takes its place from those that have a clock.
        known = [s for s in streams if s.reached is not None]
        anchors = known if len(known) < len(streams) else []
        last: dict[StreamTrack, float] = {}  # the stamp of the sample that each was last given
        while more or any(stream.held for stream in streams):
            starved = not all(stream.held for stream in streams) or not streams
            if more and starved and all(len(stream.held) < _READ_AHEAD for stream in streams):
                if packets := await self.reader.source.read():
                    await self.reader.take(packets)
                more = bool(packets)
                continue
            ready = [s for s in anchors if s.held] or [s for s in streams if s.held]
            stream, anchors = _next_due(ready, last), []
            # Samples that are due go out together: a busy loop has too few passes for one each.
            if stream.reached is not None and (wait := float(stream.reached) - clock.present()) > 0:
                await asyncio.sleep(wait)
            sample = stream.held[0]
            further = sample.restart or sample.order >= self._furthest.get(stream, sample.order)
            if stream.kind == "video" and further:
                self._furthest[stream] = sample.order
            self._emit(stream, stream.release_one())
            await self._run.pause()
        self._release()


def _next_due(streams: list[StreamTrack], last: dict[StreamTrack, float]) -> StreamTrack:
    """Choose the track that is furthest behind. One with a hole waits, so that it is filled."""
    stamps = {stream: stream.held[0].stamp for stream in streams}
    times = {s: stamp.pts * float(stamp.time_base) for s, stamp in stamps.items() if stamp}
    first = min(times.values(), default=0.0)
    holed = [s for s, time in times.items() if time - last.setdefault(s, first) > _HOLE[s.kind]]
    early = [stream for stream in holed if times[stream] > first]
    stream = min((s for s in streams if s not in early), key=lambda s: s.reached or Fraction(0))
    last[stream] = times.get(stream, first)
    return stream


def _length(stream: StreamTrack, samples: Sequence[Sample]) -> float:
    times = [s.stamp.pts * s.stamp.time_base for s in samples if s.stamp is not None]
    description = samples[-1].description
    rate = FRAME * (stream.options.frame_rate or description.frame_rate or DEFAULT_RATE)
    counted = sum(s.length for s in samples) / (
        description.audio.sample_rate if description.audio else rate
    )
    stamped = max(times) - min(times) if times else counted
    return float(stamped if stamped < 4 * counted + 1 else counted)
