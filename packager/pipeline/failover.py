"""An input with a backup. Both stay connected, so that either can go on air at a key frame."""

import asyncio
from collections import deque
from fractions import Fraction
from itertools import chain
from time import monotonic
from typing import Final

from packager import codecs, events
from packager.codecs.base import Parser, ParserOptions
from packager.diagnostics import Unheard, logger
from packager.errors import PackagerError, UsageError
from packager.limits import MIB
from packager.pipeline.link import Link, Reading
from packager.pipeline.live_run import LiveRun
from packager.pipeline.reader import named_errors
from packager.sources.base import CHANGE, Packet, Source, SourceTrack
from packager.worker import all_of, to_the_end

#: Seconds between looks at the two inputs.
_LOOK: Final = 0.05
#: Seconds from the start for which a backup waits for the main input, whose probing may take two.
_HEAD_START: Final = 3.0
#: Segment durations for which the main input must send without a stall, to go back on air.
_STEADY: Final = 5
#: What arrives within so many seconds is one burst.
_BURST: Final = 0.2
_KEPT_BYTES: Final = 32 * MIB


class _Relay(Source):
    """A connection, from one of its key frames on, for as long as it is on air."""

    def __init__(self, source: Source, packets: list[Packet]) -> None:
        super().__init__()
        self.tracks, self.size = source.tracks, source.size
        self.has_programmes, self.may_jump = source.has_programmes, source.may_jump
        self.released = asyncio.Event()
        self.failure: PackagerError | None = None  # that the channel found in it
        self.played = Fraction(0)
        self._packets = packets
        self._ended = False
        self._moved = asyncio.Event()

    async def read(self) -> list[Packet]:
        while not (self._packets or self._ended):
            await self._wait()
        packets, self._packets = self._packets, []
        self.position += sum(len(packet.data) for packet in packets)
        self._moved.set()
        return packets

    async def close(self) -> None:
        """The connection is its link's, and goes on."""

    async def put(self, packets: list[Packet], changes: list[SourceTrack]) -> None:
        self._packets += packets
        self.changes += changes
        self._moved.set()
        while self._packets and not self.released.is_set():
            await self._wait()

    def end(self) -> None:
        self._ended = True
        self._moved.set()

    def release(self, failure: PackagerError | None, played: Fraction) -> None:
        self.failure, self.played = failure, played
        self.released.set()
        self._moved.set()

    async def _wait(self) -> None:
        self._moved.clear()
        await self._moved.wait()


class _Gop:
    """The packets of a connection since its newest key frame, and when that came."""

    def __init__(self, lead: SourceTrack) -> None:
        self.packets: list[Packet] = []
        self.began: float | None = None
        self._lead = lead
        self._size = 0
        self._next = 0  # the first packet that the next picture may begin in
        self._parser: Parser | None = None
        if lead.kind == "video":
            self._parser = codecs.require(lead.codec).parser()(ParserOptions(), Unheard())
            if lead.extradata and not lead.raw:
                self._parser.configure(lead.extradata)

    def add(self, packet: Packet, now: float) -> None:
        self.packets.append(packet)
        self._size += len(packet.data) + 200
        if self._size > _KEPT_BYTES:
            self._keep(len(self.packets), None)
        if packet.track != self._lead.number:
            return
        if (parser := self._parser) is None:
            self._keep(len(self.packets) - 1, now)
            return
        raw = self._lead.raw
        for sample in (
            parser.feed(packet.data) if raw else parser.feed_packet(packet.data, packet.stamp)
        ):
            if sample.sap:
                stamped = (
                    index
                    for index, each in enumerate(self.packets if sample.stamp else ())
                    if each.stamp == sample.stamp and each.track == packet.track
                )
                self._keep(next(stamped, self._next), now)
            self._next = max(len(self.packets) - 2, 0)

    def _keep(self, start: int, began: float | None) -> None:
        self.packets, self.began, self._next = self.packets[start:], began, 0
        self._size = sum(len(packet.data) + 200 for packet in self.packets)


class _Path:
    """Reads one link at all times, and knows how well it does."""

    def __init__(self, link: Link, run: LiveRun, needed: asyncio.Event) -> None:
        """A new connection is left unread while an input is `needed`, as it may be the one."""
        self.link = link
        self.failure: PackagerError | None = None  # that has ended it for good
        self.heard = 0.0  # when its video, or else its audio, last came
        self.steady_since = 0.0
        self._run, self._needed = run, needed
        self._source: Source | None = None
        self._relay: _Relay | None = None
        self._gop: _Gop | None = None
        self._unread = self._held_up = False
        self._burst: deque[tuple[float, float]] = deque()  # of wall times and media times

    @property
    def silence(self) -> float:
        """Seconds for which it has stalled, or 0. A burst is good for as long as it plays."""
        quiet, burst = monotonic() - self.heard, self._burst
        covered = burst[-1][1] - burst[0][1] if burst else 0
        allowed = float(self._run.settings.segment_duration) / 2 + covered * (0 < covered < 30)
        is_read = self._source is not None and not (self._source.size or self._unread)
        return quiet if is_read and not self._held_up and quiet > allowed else 0

    def is_ready(self, since: float) -> bool:
        """Say whether it can go on air from its start, or from a key frame of after a time."""
        if self._source is None or self._relay is not None:
            return False
        began = self._gop.began if self._gop else None
        return self._unread or (began is not None and began >= since and not self.silence)

    def go_on_air(self) -> _Relay:
        assert self._source is not None
        self._relay = _Relay(self._source, self._gop.packets if self._gop else [])
        self._gop = None
        return self._relay

    async def follow(self) -> None:
        """Read one connection after another, until the link is over."""
        link = self.link
        try:
            source: Source | None = await link.connect()
            while source is not None:
                try:
                    with named_errors(link.name):
                        error = await self._read(source)
                except PackagerError as failure:
                    error = failure
                played = Fraction(monotonic() - self.steady_since)
                relay, self._source, self._relay, self._gop = self._relay, None, None, None
                if relay is not None:
                    relay.end()
                    if source.size:  # it plays on from what has been read ahead
                        await relay.released.wait()
                        error, played = error or relay.failure, relay.played
                if link.is_over(error):
                    break
                source = await link.reconnect(error, played)
        except PackagerError as failure:
            self.failure = failure
            settings, begun = self._run.settings, self._run.engine.streams
            if settings.strict or (isinstance(failure, UsageError) and not begun):
                raise
        cause = str(self.failure or f"{link.name}: the stream has ended")
        logger.warning("%s; it cannot be opened again", cause)
        link.lose(cause.removeprefix(f"{link.name}: "))

    async def _read(self, source: Source) -> PackagerError | None:
        """Return any fault that the channel found in what it was given."""
        self._source, self._unread = source, True
        self.heard = self.steady_since = monotonic()
        while self._relay is None and (source.size or self._needed.is_set()):  # noqa: ASYNC110
            await asyncio.sleep(_LOOK)
        self._unread, self.heard = False, monotonic()
        self._burst.clear()
        while packets := await source.read():
            changes = [source.next_change() for packet in packets if packet is CHANGE]
            configured = [packet for packet in packets if packet.extradata]
            for packet in configured:
                source.reconfigure(packet)
            lead = min(source.tracks, key=lambda t: (t.kind != "video", t.kind != "audio"))
            self._hear([packet for packet in packets if packet.track == lead.number])
            if (relay := self._relay) and relay.released.is_set():
                if source.size or relay.failure:
                    return relay.failure
                self._relay = None
            if self._relay:
                began, self._held_up = monotonic(), True
                await self._relay.put(packets, changes)
                self.heard, self._held_up = self.heard + monotonic() - began, False
            else:
                self._stand_by(packets, lead, afresh=bool(changes or configured))
        return None

    def _stand_by(self, packets: list[Packet], lead: SourceTrack, afresh: bool) -> None:
        if afresh:  # what came before does not fit the tracks as they are now
            last = max(
                i for i, packet in enumerate(packets) if packet is CHANGE or packet.extradata
            )
            packets = packets[last + (packets[last] is CHANGE) :]
        if afresh or self._gop is None:
            self._gop = _Gop(lead)
        for packet in packets:
            self._gop.add(packet, self.heard)

    def _hear(self, packets: list[Packet]) -> None:
        if not packets:
            return
        now, burst = monotonic(), self._burst
        if self.silence:
            self.steady_since = now
        self.heard = now
        if now - self.steady_since > _BURST:  # a connection's end lets out its last packets too
            self.link.regain()
        stamps = (packet.stamp for packet in chain(packets[:1], packets[-1:]))
        burst += ((now, float(stamp.pts * stamp.time_base)) for stamp in stamps if stamp)
        while burst and burst[0][0] < now - _BURST:
            burst.popleft()


class Failover:
    """Stands for a `Link`. Each of its connections is one turn of an input on air."""

    def __init__(self, main: Link, backup: Link, run: LiveRun) -> None:
        self._run = run
        self._needed = asyncio.Event()
        self._paths = [_Path(link, run, self._needed) for link in (main, backup)]
        self._main, self._backup = self._paths
        self._active = self._main
        self._relay: _Relay | None = None
        self._tasks: list[asyncio.Task[None]] = []
        segment = float(run.settings.segment_duration)
        self._steady = _STEADY * segment
        # Showing a moment twice is better than a gap. But epoch timestamps cannot be moved.
        self._overlap = segment / 2 * (run.settings.timing != "epoch")

    @property
    def name(self) -> str:
        """That of the input on air."""
        return self._active.link.name

    async def connect(self) -> Source:
        """Return whichever answers."""
        self._tasks = [asyncio.create_task(path.follow()) for path in self._paths]
        source = await self._next(_HEAD_START)
        assert source is not None  # both have failed, or one has been on air
        return source

    async def read(self, reading: Reading) -> None:
        """Have the input on air read, until it ends or the other is to take over."""
        task, stalled, looked_at = asyncio.create_task(reading()), False, monotonic()
        try:
            while not (await asyncio.wait([task], timeout=_LOOK))[0]:
                self._check()
                active = self._active
                # It must be seen twice, as the event loop may have stood still, and not the input.
                if stalled and (silence := active.silence):
                    active.link.lose(f"it has sent nothing for {silence:.1f} s", logged=False)
                    if self._other().is_ready(active.heard - self._overlap):
                        break
                stalled = bool(active.silence)
                if self._is_steady() and self._main.is_ready(looked_at):
                    break
                looked_at = monotonic()
        finally:
            task.cancel()
            await to_the_end(asyncio.wait([task]))
            error = None if task.cancelled() else task.exception()
        if error is not None:
            raise error

    def is_over(self, error: PackagerError | None) -> bool:
        """Neither input's end is the end. That is known only once both are over."""
        if error is not None and (isinstance(error, UsageError) or self._run.settings.strict):
            raise error
        return False

    def has_next(self, error: PackagerError | None) -> bool:
        """Say whether the next turn is at hand, or will be at a key frame."""
        loops = self._active.link.has_next(error)
        return loops or not self._other().link.is_lost

    async def reconnect(self, error: PackagerError | None, played: Fraction) -> Source | None:
        """Return the next turn, or None if both inputs are over."""
        assert self._relay is not None
        self._relay.release(error, played)
        return await self._next(0)

    async def close(self) -> None:
        """Leave no task, thread or socket."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await all_of([path.link.close() for path in self._paths])

    def _other(self) -> _Path:
        return self._backup if self._active is self._main else self._main

    def _is_steady(self) -> bool:
        return monotonic() - self._main.steady_since > self._steady

    def _check(self) -> None:
        for task in self._tasks:
            if task.done():
                task.result()

    async def _next(self, head_start: float) -> Source | None:
        self._needed.set()
        since, began = self._active.heard - self._overlap, monotonic()
        # The end of a backup's file is no reason to return to an input that is not yet steady.
        loops = self._active is self._backup and self._relay and self._relay.size
        loops = loops and not (self._is_steady() and self._main.is_ready(0))
        while True:
            self._check()
            ready = [path for path in self._paths if path.is_ready(since)]
            if loops and not self._tasks[1].done():
                ready = [path for path in ready if path is self._backup]
            given_up = self._main.link.is_lost or monotonic() - began >= head_start
            if ready and (ready[0] is self._main or given_up):
                break
            if all(task.done() for task in self._tasks):
                if failure := self._main.failure or (not self._relay and self._backup.failure):
                    raise failure
                return None
            await asyncio.sleep(_LOOK)
        path, self._relay = ready[0], ready[0].go_on_air()
        self._needed.clear()
        if path is not self._active:
            self._active, link = path, path.link
            which = "the backup" if link.is_backup else "the main input"
            logger.warning("%s, %s, is now on air", which, link.name)
            self._run.tell(events.Failover(input=link.name, backup=link.is_backup))
        return self._relay
