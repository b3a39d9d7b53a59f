"""Stores a live channel. A sink that fails is tried again for as long as the channel runs."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Final

from packager.engine.operations import (
    MANIFEST,
    MEDIA,
    STATE,
    Delete,
    Fence,
    Grow,
    Put,
    SinkOperation,
)
from packager.errors import OutputError, PackagerError
from packager.pipeline.live_cache import LiveCache
from packager.pipeline.publisher import OVERHEAD, QUEUE_BYTES, Publisher
from packager.sinks.base import Backend, Item, TakenOver, sink_errors

logger = logging.getLogger("packager")

#: Bytes that may wait out an outage. Beyond that, new segments are dropped.
OUTAGE_BYTES: Final = 128 << 20
#: Seconds between tries, at first and at most, and for which a channel that ends goes on trying.
_FIRST_PAUSE: Final = 0.1
LONGEST_PAUSE = 2.0
_LAST_CHANCE: Final = 15.0


class _Batch:
    """Files that may be stored rank by rank. A newer version of one replaces the older."""

    def __init__(self) -> None:
        self.puts: dict[str, Put] = {}
        self.deletes: dict[str, None] = {}


class LivePublisher(Publisher):
    """Never holds a live source back, and never lets a manifest overtake what it names."""

    def __init__(self, sink: Backend) -> None:
        super().__init__(sink)
        self._room = QUEUE_BYTES
        self.cache = LiveCache(sink.near)
        self.failures = 0
        self.outage: PackagerError | None = None
        self.deleted: list[str] = []
        self._batches: list[_Batch] = []
        self._open_batch: _Batch | None = None
        self._pending_deletes: dict[str, None] = {}  # that wait for the sweeper
        self._sweeping: set[str] = set()
        self._sweeper: asyncio.Task[None] | None = None

    def take_deleted(self) -> list[str]:
        """Return the files that have been deleted since the last call."""
        deleted, self.deleted = self.deleted, []
        return deleted

    def submit(self, operations: Iterable[SinkOperation]) -> None:
        for operation in operations:
            if isinstance(operation, Grow):
                self.cache.grow(operation)
                self.sink.grow(*operation)
            elif isinstance(operation, Fence):
                self._open_batch = None
            elif isinstance(operation, Put):
                self.sink.expect(operation.name)
                self._forget(self._batch(), operation.name)
                self._batch().puts[operation.name] = operation
                self.queued_bytes += operation.size + OVERHEAD
            elif isinstance(operation, Delete):
                self._batch().deletes.update(dict.fromkeys(operation.names))
                for name in operation.names:  # it has left the window while the sink was away
                    self._forget(self._batch(), name)
        if self._task is None and self._batches and self.failure is None:
            self._task = asyncio.create_task(self._work(), name="cmafpack-publish")

    async def finish(self) -> None:
        try:
            async with asyncio.timeout(_LAST_CHANCE):
                while self._task is not None:
                    await asyncio.wait([self._task])
        except TimeoutError:
            raise self.outage or OutputError("the sink took too long to store the end") from None
        await self.wait_for_room(0)
        if self._sweeper is not None:
            await asyncio.wait([self._sweeper], timeout=_LAST_CHANCE / 3)
        await self.sink.end()

    async def close(self) -> None:
        self.cache.close()
        if self._task is not None:
            self._task.cancel()  # or it might start another sweeper
        if (sweeper := self._sweeper) is not None:
            sweeper.cancel()
            await asyncio.wait([sweeper])
        await super().close()

    def _batch(self) -> _Batch:
        if self._open_batch is None:
            self._open_batch = _Batch()
            self._batches.append(self._open_batch)
        return self._open_batch

    def _forget(self, batch: _Batch, name: str) -> None:
        if operation := batch.puts.pop(name, None):
            self.queued_bytes -= operation.size + OVERHEAD

    async def _work(self) -> None:
        try:
            if self._stale and not self.sink.folder:  # we are about to use its names
                await self._persist(self._withdraw)
                await self._persist(partial(self._clear_away, sorted(self._stale)))
                self._stale = set()
            while self._batches:
                batch = self._batches[0]
                if batch is self._open_batch:
                    self._open_batch = None
                with sink_errors():
                    await self._store(batch)
                del self._batches[0]
        except PackagerError as error:
            self.failure = error
        finally:
            self._task = None
            self._progress.set()

    async def _store(self, batch: _Batch) -> None:
        for name in batch.puts:  # an init segment can come back into use
            self._pending_deletes.pop(name, None)
        while self._sweeper is not None and not self._sweeping.isdisjoint(batch.puts):
            await asyncio.wait([self._sweeper])
        for rank in range(MEDIA, MANIFEST + 1):
            operations = [operation for operation in batch.puts.values() if operation.rank == rank]
            # In small groups, so that a sink that is unsteady still gets somewhere.
            for start in range(0, len(operations), 16):
                group = operations[start : start + 16]
                # The state and the segments that it names must outlast a power cut. Parts and
                # manifests need not, as a restart makes the manifests anew.
                items = [Item(o.name, o.parts, rank <= STATE and not o.is_part) for o in group]
                await self._persist(partial(self.sink.put_all, items))
                if self._stale and rank == MANIFEST:
                    await self._persist(partial(self.sink.switch, self._stale))
                    self._stale = set()
                for operation in group:
                    self._forget(batch, operation.name)
                    self.cache.stored(operation)
                self._progress.set()
        if batch.deletes and not self.sink.remote:
            await self._delete(list(batch.deletes))
        elif batch.deletes:  # beside the uploads, which must not wait for a DELETE that hangs
            self._pending_deletes |= {
                name: None for name in batch.deletes if name not in self._sweeping
            }
            self._sweeper = self._sweeper or asyncio.create_task(self._sweep())

    async def _sweep(self) -> None:
        try:
            while self._pending_deletes:
                names, self._pending_deletes = list(self._pending_deletes), {}
                self._sweeping = set(names)
                await self._delete(names)
        finally:
            self._sweeper, self._sweeping = None, set()

    async def _persist(self, call: Callable[[], Awaitable[None]]) -> None:
        pause = _FIRST_PAUSE
        while True:
            try:
                with sink_errors():
                    await call()
            except TakenOver:
                raise
            except PackagerError as failure:
                self.failures += 1
                if self.outage is None:
                    logger.warning("%s; trying again, and holding segments meanwhile", failure)
                self.outage = failure
                await asyncio.sleep(pause)
                pause = min(2 * pause, LONGEST_PAUSE)
            else:
                if self.outage is not None:
                    logger.warning("the output works again")
                self.outage = None
                return

    async def _delete(self, names: list[str]) -> None:
        """A file that stays is still on the channel's list, and so is deleted again."""
        self.cache.removed(names)
        try:
            await self.sink.delete_all(names)
        except TakenOver as error:
            self.failure = error
        except Exception:
            self.failures += 1
            for name in names[:64]:  # one that cannot go must not keep the others
                with suppress(Exception):
                    await self.sink.delete(name)
                    self.deleted.append(name)
        else:
            self.deleted += names
