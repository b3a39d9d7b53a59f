"""Stores a live channel. An outage is waited out, and a file that is refused is given up."""

import asyncio
import logging
import random
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Final

from packager.diagnostics import Diagnostics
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
from packager.events import Outage, OutageOver
from packager.pipeline.event_hub import EventHub
from packager.pipeline.live_cache import LiveCache
from packager.pipeline.publisher import OVERHEAD, QUEUE_BYTES, Publisher
from packager.pipeline.refusals import Refusals, is_init, track_of
from packager.sinks.base import Backend, Item, Refused, TakenOver, sink_errors

logger = logging.getLogger("packager")

#: Bytes that may wait out an outage. Beyond that, new segments are dropped.
OUTAGE_BYTES: Final = 128 << 20
#: Seconds between tries, at first and at most, and for which a channel that ends goes on trying.
FIRST_PAUSE = 0.1
LONGEST_PAUSE = 2.0
_LAST_CHANCE: Final = 15.0
#: Times in a row that refusals outdate the manifests, before a track's queue is given up too.
_MOST_RESTARTS: Final = 3


class _Batch:
    """Files that may be stored rank by rank. A newer version of one replaces the older."""

    def __init__(self) -> None:
        self.puts: dict[str, Put] = {}
        self.deletes: dict[str, None] = {}
        self.fenced = False

    def fence(self) -> None:
        """Hear that the media of the next batch needs the state of this one."""
        self.fenced = True


class LivePublisher(Publisher):
    """Never holds a live source back, and never lets a manifest overtake what it names."""

    def __init__(
        self,
        sink: Backend,
        refusals: Refusals,
        diagnostics: Diagnostics,
        on_missing: Callable[[list[Put]], None],
    ) -> None:
        """`on_missing` hears of media that is given up, and must submit all manifests anew."""
        super().__init__(sink)
        self._refusals = refusals
        self._diagnostics = diagnostics
        self._on_missing = on_missing
        self._missing: list[Put] = []  # that it has yet to hear of
        self._owed: dict[str, Put] = {}  # refused init segments by track, and manifests by name
        self._restarts = 0  # of the listings, since one was stored
        self._announced = False  # the outage has been logged
        self._room = QUEUE_BYTES
        self.cache = LiveCache(sink.near)
        self.events = EventHub()
        self._outage_told = False
        self._failed = asyncio.Event()
        self.failures = 0
        self.outage: PackagerError | None = None
        self.deleted: list[str] = []
        self._batches: list[_Batch] = []
        self._open_batch: _Batch | None = None
        self._pending_deletes: dict[str, None] = {}  # that wait for the sweeper
        self._sweeping: set[str] = set()
        self._sweeper: asyncio.Task[None] | None = None

    @property
    def failing(self) -> bool:
        """Whether the sink is away, or lacks some of the newest files."""
        return bool(self.outage or self._owed or self._refusals.recent)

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
                self._batch().fence()
                self._open_batch = None
            elif isinstance(operation, Put):
                self.sink.expect(operation.name)
                if is_init(operation):
                    self._refusals.inits.setdefault(track_of(operation.name), operation)
                self._forget(self._batch(), operation.name)
                self._batch().deletes.pop(operation.name, None)  # an init segment is back in use
                self._batch().puts[operation.name] = operation
                self.queued_bytes += operation.size + OVERHEAD
            elif isinstance(operation, Delete):
                self._batch().deletes.update(dict.fromkeys(operation.names))
                for name in operation.names:  # it has left the window while the sink was away
                    self._forget(self._batch(), name)
        if self._task is None and self._batches and self.failure is None:
            self._task = asyncio.create_task(self._work(), name="cmafpack-publish")

    async def finish(self) -> None:
        self._refusals.hurry()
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
        if owed := [each.name for each in self._owed.values() if each.rank > STATE]:
            raise OutputError(f"the output refuses {', '.join(owed)}, so the end is not published")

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

    async def raise_failure(self) -> None:
        """Wait for a failure that no retry mends, as when the channel is taken over."""
        await self._failed.wait()
        await self.wait_for_room()

    def _fail(self, error: PackagerError) -> None:
        self.failure = error
        self._failed.set()

    async def _work(self) -> None:
        try:
            if self._stale and not self.sink.folder:  # we are about to use its names
                await self._persist(self._withdraw_if_allowed)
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
            self._fail(error)
        finally:
            self._task = None
            self._progress.set()

    async def _withdraw_if_allowed(self) -> None:
        try:
            await self._withdraw()
        except Refused as error:
            self._diagnostics.warn(f"{error}, so the earlier manifests stay until ours are stored")

    async def _store(self, batch: _Batch) -> None:
        for name in batch.puts:  # an init segment can come back into use
            self._pending_deletes.pop(name, None)
        while self._sweeper is not None and not self._sweeping.isdisjoint(batch.puts):
            await asyncio.wait([self._sweeper])
        for rank in range(MEDIA, MANIFEST + 1):
            operations = self._due(batch, rank)
            # In small groups, so that a sink that is unsteady still gets somewhere.
            for start in range(0, len(operations), 16):
                group = operations[start : start + 16]
                await self._store_group(group)
                if self._stale and rank == MANIFEST:
                    await self._persist(partial(self.sink.switch, self._stale))
                    self._stale = set()
                for operation in group:
                    self._forget(batch, operation.name)
                self._progress.set()
            if self._missing:
                self._start_listings_anew()
        if not self._owed.keys().isdisjoint({*self.cache.manifests, *self.cache.playlists}):
            return  # the sink has an older manifest, which may name what is to be deleted
        if batch.deletes and not self.sink.remote:
            await self._delete(list(batch.deletes))
        elif batch.deletes:  # beside the uploads, which must not wait for a DELETE that hangs
            self._pending_deletes |= {
                name: None for name in batch.deletes if name not in self._sweeping
            }
            self._sweeper = self._sweeper or asyncio.create_task(self._sweep())

    def _due(self, batch: _Batch, rank: int) -> list[Put]:
        """Return a batch's files of one rank, after those that are owed and get another try."""
        own = [operation for operation in batch.puts.values() if operation.rank == rank]
        tracks = {track_of(operation.name) for operation in own}
        owed = [
            operation
            for key, operation in self._owed.items()
            if operation.rank == rank and operation.name not in batch.puts
            if (key in tracks if rank == MEDIA else own)
        ]
        return owed + own

    async def _store_group(self, group: list[Put]) -> None:
        """Store files together or, if that fails, one by one to find which is at fault."""
        # The state and the segments that it names must outlast a power cut. Parts and manifests
        # need not, as a restart makes the manifests anew.
        items = [Item(o.name, o.parts, o.rank <= STATE and not o.is_part) for o in group]
        together = len(group) > 1 and not self._owed
        together = together and not await self._attempt(partial(self.sink.put_all, items))
        for file, item in zip(group, items, strict=True):
            if together or (
                not self._lacks_basis(file)
                and await self._persist(partial(self.sink.put_all, [item]), file)
            ):
                self._stored(file)
            elif file.rank == MEDIA:
                self._missing.append(file)
            elif file.rank > STATE:
                self._owed[file.name] = file

    def _lacks_basis(self, file: Put) -> bool:
        """Say whether it is of no use without a file that was refused."""
        if file.rank == MANIFEST and file.name.endswith(".m3u8"):
            return any(o.playlist and n not in self.cache.playlists for n, o in self._owed.items())
        return file.rank == MEDIA and not is_init(file) and track_of(file.name) in self._owed

    def _stored(self, file: Put) -> None:
        self.cache.stored(file)
        if file.event:
            self.events.put(file.event)
        self._owed.pop(file.name, None)
        if file.rank > STATE:
            self._restarts = 0
        if is_init(file):
            self._refusals.inits[track_of(file.name)] = file
            self._owed.pop(track_of(file.name), None)

    def _start_listings_anew(self) -> None:
        """Those that are queued name what has since been given up."""
        missing, self._missing = self._missing, []
        self._restarts += 1
        # If each new version names a file that is refused in its turn, none is ever stored.
        hopeless = {track_of(file.name) for file in missing if self._restarts >= _MOST_RESTARTS}
        for batch in self._batches:
            batch.deletes.clear()
            for file in list(batch.puts.values()):
                if file.rank > (STATE if batch.fenced else MEDIA):
                    self._forget(batch, file.name)
                elif track_of(file.name) in hopeless and not is_init(file):
                    self._forget(batch, file.name)
                    missing.append(file)
        self.cache.removed([file.name for file in missing])
        self._on_missing(missing)
        self._open_batch = None

    async def _sweep(self) -> None:
        try:
            while self._pending_deletes:
                names, self._pending_deletes = list(self._pending_deletes), {}
                self._sweeping = set(names)
                await self._delete(names)
        finally:
            self._sweeper, self._sweeping = None, set()

    async def _persist(self, call: Callable[[], Awaitable[None]], file: Put | None = None) -> bool:
        """Make a call until it succeeds. Return False if the file that it stores is given up."""
        refusals, pause, since, waited = self._refusals, FIRST_PAUSE, None, 0.0
        while failure := await self._attempt(call):
            patience = refusals.patience(file) if file else _LAST_CHANCE
            if not self._announced and patience:
                self._announced = True
                logger.warning("%s; trying again, and holding segments meanwhile", failure)
                self._tell_outage(failure)
            # An outage that ends in time must cost nothing, so both ends of the wait are judged.
            if file and (since is None or max(refusals.now() - since, waited) >= patience):
                if not await refusals.is_refusal(file, failure):
                    since = None
                elif since is None and (patience or not isinstance(failure, Refused)):
                    since, waited = refusals.now(), 0.0
                else:
                    self._give_up(file, failure)
                    return False
            if since is not None:
                pause = max(FIRST_PAUSE, min(pause, patience - waited))
            await asyncio.sleep(pause)
            waited, pause = waited + pause, min(2 * pause, LONGEST_PAUSE)
        return True

    async def _attempt(self, call: Callable[[], Awaitable[None]]) -> PackagerError | None:
        try:
            with sink_errors():
                await call()
        except TakenOver:
            raise
        except PackagerError as failure:
            self.failures += 1
            self.outage = failure
        else:
            if self._announced:
                logger.warning("the output works again")
            self.outage, self._announced = None, False
            self._tell_outage(None)
        return self.outage

    def _tell_outage(self, failure: PackagerError | None) -> None:
        if self._outage_told != bool(failure):
            self._outage_told = bool(failure)
            self.events.put(Outage(cause=str(failure)) if failure else OutageOver())

    def _give_up(self, file: Put, failure: PackagerError) -> None:
        self._refusals.give_up(file)
        self.outage, self._announced = None, False
        if is_init(file):
            self._owed[track_of(file.name)] = file
            result = "the track has a gap until that is taken"
        elif file.rank == MEDIA:
            result = "it is given up, and the manifests mark the gap"
        elif file.rank == STATE:
            result = "the channel goes on, but a restart cannot resume it rightly"
        else:
            self._owed[file.name] = file
            result = "players lack what it lists until it is taken"
        kind = f"{result} {track_of(file.name)}"
        self._diagnostics.warn(f"{failure}; {result}", kind=kind)

    async def _delete(self, names: list[str]) -> None:
        """A file that stays is deleted again later, unless the sink has refused that."""
        self.cache.removed(names)
        inits = self._refusals.inits
        for track in [track for track, init in inits.items() if init.name in names]:
            del inits[track]
        try:
            await self.sink.delete_all(names)
        except TakenOver as error:
            self._fail(error)
        except Exception:
            self.failures += 1
            # Some that cannot go must not keep the others.
            for name in random.sample(names, min(64, len(names))):
                try:
                    await self.sink.delete(name)
                except Refused as error:
                    self._diagnostics.warn(f"{error}, so old files stay", kind="refused delete")
                except Exception:
                    continue
                self.deleted.append(name)
        else:
            self.deleted += names
