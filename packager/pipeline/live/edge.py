"""The newest things of a channel, held in memory for an origin, and a way to wait for more."""

import asyncio
from collections.abc import Sequence
from typing import Final

from packager.bitstream import Buffer
from packager.manifests.hls_live import Version
from packager.pipeline.orders import MEDIA, STATE, Grow, Put

#: Bytes of the newest parts and segments that are served without asking the sink.
_RECENT_BYTES: Final = 8 << 20
_RECENT_FILES: Final = 256


class Signal:
    """Wakes all who wait for something to change."""

    def __init__(self) -> None:
        self._waiters: set[asyncio.Future[None]] = set()

    async def wait(self) -> None:
        """Wait for the next change."""
        future = asyncio.get_running_loop().create_future()
        self._waiters.add(future)
        try:
            await future
        finally:
            self._waiters.discard(future)

    def fire(self) -> None:
        """Tell of a change."""
        for future in self._waiters:
            if not future.done():
                future.set_result(None)


class Growing:
    """A segment that is being written. Each reader keeps its own place in `chunks`."""

    def __init__(self) -> None:
        self.chunks: list[bytes] = []
        self.complete = False
        self.abandoned = False
        self.changed = Signal()


class Edge:
    """A manifest appears here once the sink has it, and so has all that it names."""

    def __init__(self) -> None:
        self.watched = False  # an origin serves it; otherwise no media is held
        self.closed = False
        self.sink_is_near = True  # it is quick to read segments back from
        self.manifests: dict[str, bytes] = {}
        self.playlists: dict[str, Version] = {}
        self.growing: dict[str, Growing] = {}
        self.recent: dict[str, bytes] = {}
        self._recent_bytes = 0
        self._signals: dict[str, Signal] = {}

    def signal(self, folder: str) -> Signal:
        """Return what fires when a rendition gets a new playlist."""
        if folder not in self._signals:
            self._signals[folder] = Signal()
        return self._signals[folder]

    def grow(self, order: Grow) -> None:
        """Take a chunk, at once."""
        if not self.watched:
            return
        growing = self.growing.get(order.name)
        if growing is None:
            if not order.first:
                return
            growing = self.growing[order.name] = Growing()
        if order.parts:
            growing.chunks.append(b"".join(order.parts))
        growing.complete = order.last
        growing.changed.fire()

    def stored(self, order: Put) -> None:
        """Hear that the sink has a file."""
        if isinstance(order.note, Version):
            self.playlists[order.name] = order.note
            self.signal(order.name.partition("/")[0]).fire()
        elif order.rank > STATE:
            self.manifests[order.name] = b"".join(order.parts)
        elif order.rank == MEDIA and self.watched:
            self.growing.pop(order.name, None)
            if order.note or not self.sink_is_near:
                self._keep(order.name, order.parts)

    def removed(self, names: Sequence[str]) -> None:
        """Hear that files are gone."""
        for name in names:
            self._recent_bytes -= len(self.recent.pop(name, b""))
            self.growing.pop(name, None)
            self.playlists.pop(name, None)

    def close(self) -> None:
        """Hear that the channel has ended."""
        self.closed = True
        self.unwatch()

    def unwatch(self) -> None:
        """End all waiting."""
        self.watched = False
        for growing in self.growing.values():
            growing.abandoned = not growing.complete
            growing.changed.fire()
        self.growing.clear()
        for signal in self._signals.values():
            signal.fire()

    def _keep(self, name: str, parts: Sequence[Buffer]) -> None:
        self.removed([name])
        self.recent[name] = b"".join(parts)
        self._recent_bytes += len(self.recent[name])
        while self._recent_bytes > _RECENT_BYTES or len(self.recent) > _RECENT_FILES:
            self.removed([next(iter(self.recent))])
