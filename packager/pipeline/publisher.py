"""Carries out sink operations, in order, through a queue that is bounded in bytes."""

import asyncio
import logging
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Final

from packager.engine.operations import (
    MANIFEST,
    MEDIA,
    STATE,
    Assemble,
    Put,
    SetAside,
    SinkOperation,
)
from packager.errors import OutputError, PackagerError
from packager.presentation.names import RECORDS, Naming
from packager.presentation.stored import naming_in
from packager.sinks.base import Backend, Item, TakenOver, sink_errors
from packager.worker import Worker, to_the_end

if TYPE_CHECKING:
    from packager.pipeline.spool import Spool

logger = logging.getLogger("packager")

#: Bytes that may wait for the sink before writers are held back.
QUEUE_BYTES: Final = 10 << 20
#: The same across a network, where there must be enough segments to send several at once.
_REMOTE_BYTES: Final = 32 << 20
#: What an operation costs beside its bytes, so that many tiny ones are bounded too.
OVERHEAD: Final = 4096

#: The key in the spool of files that wait for a whole presentation. Layouts count from 0.
_POSTPONED: Final = -1

_Stored = Put | SetAside | Assemble


async def top_files(sink: Backend, given: Naming) -> dict[str, bytes]:
    """Return the records that the sink holds, and its manifests under any name that is known."""
    found = {n: data for n in RECORDS if (data := await sink.get(n)) is not None}
    namings = (Naming(), given, naming_in(*found.values()) or given)
    names = dict.fromkeys(name for naming in namings for name in naming.at_the_top)
    return found | {name: data for name in names if (data := await sink.get(name)) is not None}


async def earlier_files(sink: Backend, worker: Worker, given: Naming) -> set[str]:
    """Return the files of the presentation that the sink holds, if it holds one."""
    found = await top_files(sink, given)
    if not found:
        return set()
    loading = await worker.run(import_module, "packager.pipeline.loading")
    names: set[str] = await loading.stored_files(sink, found, worker)
    return names


class Publisher:
    """Writes a title. The first failure ends it, and is raised to the writers.

    An earlier presentation stays until this one is whole: staged in a folder, or else spooled.
    """

    def __init__(self, sink: Backend) -> None:
        self.sink = sink
        self.queued_bytes = 0
        self.earlier: frozenset[str] = frozenset()  # the files of what this run replaces
        self._room = _REMOTE_BYTES if sink.remote else QUEUE_BYTES
        self._queue: deque[_Stored] = deque()
        self._task: asyncio.Task[None] | None = None
        self._begun: set[asyncio.Future[None]] = set()
        self._progress = asyncio.Event()
        self.failure: PackagerError | None = None
        self._stale: set[str] = set()
        self._spool: Spool | None = None
        self._postponed: list[tuple[Assemble, int | None]] | None = None  # with the ranks of Puts
        self._postponed_bytes = 0

    async def open(self) -> None:
        """Open the sink."""
        with sink_errors():
            await self.sink.open()

    async def replace_earlier(self, worker: Worker, naming: Naming) -> None:
        """Have this run take the place of the presentation that the sink holds, if there is one."""
        with sink_errors():
            self._stale = await earlier_files(self.sink, worker, naming)
        self.earlier = frozenset(self._stale)
        if self._stale and self.sink.folder:
            self.sink.stage()
        elif self._stale:
            self._postponed = []

    def submit(self, operations: Iterable[SinkOperation]) -> None:
        """Queue operations."""
        for operation in operations:
            assert isinstance(operation, _Stored)
            if self._postponed is not None and isinstance(operation, Assemble):
                self._postponed.append((operation, None))
                continue
            if self._postponed is not None and isinstance(operation, Put):
                extent = (_POSTPONED, self._postponed_bytes, operation.size)
                self._postponed.append((Assemble(operation.name, [extent]), operation.rank))
                self._postponed_bytes += operation.size
                operation = SetAside(_POSTPONED, operation.parts, operation.size)
            self._queue.append(operation)
            self.queued_bytes += operation.size + OVERHEAD
        if self._task is None and self._queue and self.failure is None:
            self._begin_at_once()
            if self._queue:
                self._task = asyncio.create_task(self._work(), name="cmafpack-publish")

    def _begin_at_once(self) -> None:
        """Give media straight to a folder's thread. By way of a task, which needs several turns
        of a busy loop, the thread would idle until writers were held back."""
        first = self._queue[0]
        if self.sink.folder and isinstance(first, Put) and first.rank == MEDIA:
            batch = self._next_batch()
            size = sum(operation.size + OVERHEAD for operation in batch)
            future = self.sink.begin(self._items(batch))
            self._begun.add(future)
            future.add_done_callback(partial(self._ended, size))

    def _ended(self, size: int, future: "asyncio.Future[None]") -> None:
        self._begun.remove(future)
        self.queued_bytes -= size
        try:
            with sink_errors():
                future.result()
        except PackagerError as error:
            self.failure = self.failure or error
        self._progress.set()

    @property
    def blocked(self) -> bool:
        """Whether `wait_for_room` would wait, or raise."""
        return self.queued_bytes > self._room or self.failure is not None

    async def wait_for_room(self, limit: int | None = None) -> None:
        """Wait until no more than `limit` bytes are queued."""
        limit = self._room if limit is None else limit
        while self.failure is None and self.queued_bytes > limit:
            self._progress.clear()
            await self._progress.wait()
        if self.failure is not None:
            raise self.failure

    async def finish(self) -> None:
        """Wait for all operations, and then remove what is left of an earlier presentation."""
        await self.wait_for_room(0)
        if self.earlier:
            with sink_errors():
                await (
                    to_the_end(self.sink.switch(self.earlier))
                    if self.sink.folder
                    else self._replace()
                )

    @property
    def busy(self) -> bool:
        """Whether it has yet to carry out some operations."""
        return self._task is not None or bool(self._begun)

    async def stop(self) -> None:
        """Write no more, whatever is left undone."""
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def close(self) -> None:
        """Stop, and let go of the sink."""
        await self.stop()
        try:
            if self._spool is not None:
                await self._spool.close()
        finally:
            with sink_errors():
                await self.sink.close()

    async def _replace(self) -> None:
        """Overwrite an earlier presentation file by file, while no manifest names any."""
        postponed, self._postponed = self._postponed or [], None
        await self._withdraw()
        for operation, rank in postponed:
            if rank is None:
                self.submit([operation])
            else:
                parts = await self._spooler().whole(operation)
                self.submit([Put(operation.name, parts, sum(map(len, parts)), rank)])
            await self.wait_for_room()
        await self.wait_for_room(0)
        await self._clear_away(sorted(self._stale))

    async def _withdraw(self) -> None:
        """Remove the earlier manifests, or empty them if the server allows only PUT."""
        listings = sorted(name for name in self._stale if name.endswith((".mpd", ".m3u8")))
        for names in ([n for n in listings if "/" not in n], [n for n in listings if "/" in n]):
            try:
                await self.sink.delete_all(names)
            except TakenOver:
                raise
            except OutputError:
                await self.sink.put_all([Item(name, [b""]) for name in names])

    async def _clear_away(self, names: list[str]) -> None:
        """Remove files of an earlier presentation. A server may allow PUT and nothing else."""
        try:
            await self.sink.delete_all(names)
        except OutputError as error:
            if not self.sink.remote or isinstance(error, TakenOver):
                raise
            logger.warning("%s, so files of an earlier presentation stay", error)

    async def _work(self) -> None:
        try:
            if self._begun:
                await asyncio.wait(self._begun)
            while self._queue and self.failure is None:
                batch = self._next_batch()
                with sink_errors():
                    await self._carry_out(batch)
                self.queued_bytes -= sum(operation.size + OVERHEAD for operation in batch)
                del batch
                self._progress.set()
        except PackagerError as error:
            self.failure = error
            self._queue.clear()
        except asyncio.CancelledError:  # by `close`, or by a sink that cancels its caller
            self.failure = self.failure or OutputError("the sink's call was cancelled")
            raise
        finally:
            self._task = None
            self._progress.set()

    def _next_batch(self) -> list[_Stored]:
        first = self._queue.popleft()
        batch = [first]
        while self._queue and isinstance(first, Put):
            following = self._queue[0]
            if not isinstance(following, Put) or following.rank != first.rank:
                break
            batch.append(self._queue.popleft())
        return batch

    async def _carry_out(self, batch: list[_Stored]) -> None:
        first = batch[0]
        if isinstance(first, SetAside):
            await self._spooler().add(first)
        elif isinstance(first, Assemble):
            spool = self._spooler()
            self._stale.discard(first.name)
            blocks = partial(spool.blocks, first)
            await self.sink.put_large(first.name, spool.size_of(first), blocks)
        elif first.rank == MANIFEST and not self.sink.folder:
            await self._put_manifests(self._items(batch))
        elif first.rank == STATE and self.sink.remote:
            await self._put_record(self._items(batch))
        else:
            await self.sink.put_all(self._items(batch))

    async def _put_record(self, items: list[Item]) -> None:
        """A server may take only media and manifests, and the title plays without its record."""
        try:
            await self.sink.put_all(items)
        except OutputError as error:
            logger.warning("%s; the title does not need it to play", error)

    async def _put_manifests(self, items: list[Item]) -> None:
        """If one fails, take back those that arrived: a failed run must not look finished."""
        try:
            await self.sink.put_all(items)
        except TakenOver:
            raise
        except OutputError:
            with suppress(OutputError):
                await self.sink.delete_all([item.name for item in items])
            raise

    def _items(self, batch: list[_Stored]) -> list[Item]:
        newest = {
            operation.name: operation.parts for operation in batch if isinstance(operation, Put)
        }
        self._stale.difference_update(newest)
        return [Item(*pair) for pair in newest.items()]

    def _spooler(self) -> "Spool":
        if self._spool is None:
            from packager.pipeline.spool import Spool

            self._spool = Spool(self.sink.folder)
        return self._spool
