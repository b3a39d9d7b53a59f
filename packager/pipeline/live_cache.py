"""The newest things of a channel, held in memory for an origin, and a way to wait for more."""

import asyncio
from collections.abc import Sequence
from typing import Final

from packager.bitstream import Buffer
from packager.engine.operations import MEDIA, STATE, Grow, Put
from packager.manifests.hls import MediaPlaylist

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

    def add(self, chunk: bytes, last: bool) -> None:
        """Take a chunk, which may be empty."""
        self.chunks += [chunk] if chunk else []
        self.complete = last
        self.changed.fire()

    def abandon(self) -> None:
        """Hear that no more will come."""
        self.abandoned = not self.complete
        self.changed.fire()


class LiveCache:
    """A manifest appears here once the sink has it, and so has all that it names."""

    def __init__(self, sink_is_near: bool) -> None:
        self.watched = False  # an origin serves it; otherwise no media is held
        self.closed = False
        self.resuming = True  # an earlier process may have had manifests, and none is here yet
        self._sink_is_near = sink_is_near  # it is quick to read segments back from
        self.manifests: dict[str, bytes] = {}
        self.state: bytes | None = None  # from which ranges are made
        self.playlists: dict[str, MediaPlaylist] = {}
        self.growing: dict[str, Growing] = {}
        self.recent: dict[str, bytes] = {}
        self._recent_bytes = 0
        self._signals: dict[str, Signal] = {}

    def signal(self, folder: str) -> Signal:
        """Return what fires when a rendition gets a new playlist."""
        if folder not in self._signals:
            self._signals[folder] = Signal()
        return self._signals[folder]

    def grow(self, operation: Grow) -> None:
        """Take a chunk, at once."""
        if not self.watched:
            return
        growing = self.growing.get(operation.name)
        if growing is None:
            if not operation.first:
                return
            growing = self.growing[operation.name] = Growing()
        growing.add(b"".join(operation.parts), operation.last)

    def stored(self, operation: Put) -> None:
        """Hear that the sink has a file."""
        if operation.playlist:
            self.playlists[operation.name] = operation.playlist
            self.signal(operation.name.partition("/")[0]).fire()
        elif operation.is_listed:
            self.state = b"".join(operation.parts)
        elif operation.rank > STATE:
            self.manifests[operation.name] = b"".join(operation.parts)
            self.end_resuming()
        elif operation.rank == MEDIA and self.watched:
            self.growing.pop(operation.name, None)
            if operation.is_part or not self._sink_is_near:
                self._keep(operation.name, operation.parts)

    def end_resuming(self) -> None:
        """Hear that a manifest which is not here does not exist."""
        self.resuming = False
        self.signal("").fire()

    def removed(self, names: Sequence[str]) -> None:
        """Hear that files are gone."""
        for name in names:
            self._recent_bytes -= len(self.recent.pop(name, b""))
            self.growing.pop(name, None)
            self.playlists.pop(name, None)

    def close(self) -> None:
        """Hear that the channel has ended."""
        self.closed, self.resuming = True, False
        self.unwatch()

    def watch(self) -> None:
        """Begin to hold media."""
        self.watched = True

    def unwatch(self) -> None:
        """End all waiting."""
        self.watched = False
        for growing in self.growing.values():
            growing.abandon()
        self.growing.clear()
        for signal in self._signals.values():
            signal.fire()

    def _keep(self, name: str, parts: Sequence[Buffer]) -> None:
        self.removed([name])
        self.recent[name] = b"".join(parts)
        self._recent_bytes += len(self.recent[name])
        while self._recent_bytes > _RECENT_BYTES or len(self.recent) > _RECENT_FILES:
            self.removed([next(iter(self.recent))])
