"""One channel of the file, through all its starts."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from time import monotonic
from typing import Final, NamedTuple

from packager.channels.file import ChannelSpec
from packager.diagnostics import in_channel, logger
from packager.engine.report import Stats
from packager.errors import InputError, PackagerError
from packager.origin.live import Origin
from packager.pipeline.channel import Channel, expect_restart
from packager.pipeline.inlet import Inlet
from packager.pipeline.live_run import STARTING
from packager.sinks.base import TakenOver
from packager.sinks.memory import MemorySink
from packager.sources.base import Stream
from packager.worker import to_the_end

#: Seconds before another start, at first and at most. A run as long as that was a good one.
_FIRST_PAUSE: Final = 0.5
_LONGEST_PAUSE: Final = 30.0
#: Seconds that a publisher or a viewer waits for a channel that is being started.
_OPENING: Final = 10.0
NOT_RUNNING: Final = "the server is not running this channel now"
_NO_STATS: Final = Stats(
    health="starting",
    time=None,
    lag=None,
    drift=0.0,
    queue_bytes=0,
    sink_outage=False,
    sink_failures=0,
    reconnects=0,
    failovers=0,
    on_backup=False,
    damage=0,
    tracks=(),
)


class BackOff:
    """The pauses between the starts of something that keeps failing."""

    def __init__(self) -> None:
        self._pause, self._started_at = 0.0, monotonic()

    def next(self) -> float:
        """Return the seconds to wait, now that it has failed."""
        steady = monotonic() - self._started_at > _LONGEST_PAUSE
        self._pause = min(max(0 if steady else 2 * self._pause, _FIRST_PAUSE), _LONGEST_PAUSE)
        self._started_at = monotonic() + self._pause
        return self._pause


class ChannelState(NamedTuple):
    """A channel at one moment."""

    health: str  # waiting, failed, or one of a Channel's
    error: str | None = None  # why it has failed
    restarts: int = 0
    stats: Stats = _NO_STATS


class Slot:
    """Runs a channel on an origin, and starts it again when it fails."""

    def __init__(self, spec: ChannelSpec, origin: Origin, after: Sequence["Slot"]) -> None:
        """It starts `after` those that have had its name or its output."""
        self.spec = spec
        self.ended_badly = False  # when it was stopped
        self._origin = origin
        self._memory = MemorySink()
        self._channel: Channel | None = None  # while it is open
        self._stats = _NO_STATS  # at its end
        self._inlet = Inlet()
        self._settled = asyncio.Event()  # it has opened, or failed to
        self._error: str | None = None
        self._restarts = self._publishers = 0
        self._pushed_at = 0.0
        self._stopping = False
        self._given_up: asyncio.Future[None] | None = None  # to another server, until a publisher
        self.task = asyncio.create_task(self._keep(list(after)), name="cmafpack-slot")

    def stop(self, for_good: bool) -> None:
        """Have `task` end. Unless it is for good, the manifests stay live for the next start."""
        if self._channel is not None:
            expect_restart(self._channel, not for_good)
            self._channel.stop()
        elif not self._stopping:
            self.task.cancel()
        self._stopping = True

    async def is_served(self) -> bool:
        """Say whether the origin has it, once that is known. It stays there when its inputs end."""
        if not self._settled.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(_OPENING):
                    await self._settled.wait()
        return self._settled.is_set() and not self._error

    async def feed(self, stream: Stream) -> None:
        """Give it a publisher, and return when that has left."""
        if self._given_up and not self._given_up.done():
            self._settled.clear()
            self._given_up.set_result(None)
        if not await self.is_served() or self._channel is None:
            raise InputError(NOT_RUNNING)
        self._pushed_at = self._pushed_at if self._publishers else monotonic()
        self._publishers += 1
        try:
            await self._inlet.feed(stream)
        finally:
            self._publishers -= 1

    def state(self) -> ChannelState:
        """Say how it is."""
        stats = self._channel.stats if self._channel else self._stats
        health = "failed" if self._error else stats.health
        if self.spec.publisher and health in ("starting", "stalled"):
            late = monotonic() - self._pushed_at > STARTING
            health = "waiting" if not self._publishers else "stalled" if late else "starting"
        return ChannelState(health, self._error, self._restarts, stats)

    async def _keep(self, after: list["Slot"]) -> None:
        name, back_off = self.spec.name, BackOff()
        while after:
            before = after.pop()
            await to_the_end(asyncio.wait([before.task]))
            if before.spec.name == name and not (before.spec.output or self.spec.output):
                self._memory = before._memory
            del before
        while True:
            try:
                return await self._run()
            except Exception as error:
                is_known = isinstance(error, PackagerError)
                cause = str(error) if is_known else f"an internal error ({type(error).__name__})"
                self._error, self.ended_badly = cause.removeprefix(f"{name}: "), self._stopping
                self._settled.set()
                # The process that started last wins an output in a store, so two would take turns.
                pause = 0 if self._stopping or isinstance(error, TakenOver) else back_off.next()
                plan = f"; starting it again in {pause:g} s" if pause else ""
                with in_channel(name):
                    logger.error("%s%s", self._error, plan, exc_info=not is_known)
            if self._stopping:
                return None
            if pause:
                await asyncio.sleep(pause)
            else:  # but a channel belongs where its encoder pushes
                self._given_up = asyncio.get_running_loop().create_future()
                await self._given_up
            self._restarts += 1

    async def _run(self) -> None:
        memory, self._memory = self._memory, MemorySink()  # it is dropped if it cannot be resumed
        self._inlet = Inlet()
        channel = self.spec.channel(self._inlet, memory)
        expect_restart(channel, True)
        self._origin.add(self.spec.name, channel)
        async with channel:
            self._channel, self._memory, self._error = channel, memory, None
            self._settled.set()
            try:
                await channel.wait()
            finally:
                self._channel, self._stats = None, channel.stats
        if not self._stopping:
            with in_channel(self.spec.name):
                logger.info("its inputs have ended")
