"""Changes a title in its sink, so that it is either as it was or as it is to be.

New media has new names, and so shows only once a manifest names it. A folder takes all at once.
Elsewhere the manifests go one by one, each of which plays before and after, and are put back if
one fails. The record that holds is that which fits the MPD, so the new one waits beside the old.
"""

from collections.abc import Iterable
from contextlib import suppress

from packager.engine.operations import STATE, Assemble, Put, SinkOperation
from packager.errors import OutputError, PackagerError
from packager.options.table import Settings
from packager.pipeline.loading import load, recording_of
from packager.pipeline.publisher import Publisher, earlier_files
from packager.presentation.model import Presentation
from packager.presentation.names import NEXT_TITLE_NAME, TITLE_NAME, Naming
from packager.presentation.title import title_files
from packager.sinks.base import Backend, Item, sink_errors
from packager.sinks.choose import Target
from packager.worker import Worker, to_the_end


class Amender(Publisher):
    """`open` it, `read` the title, `submit` any media, and `commit`. Always `close` it."""

    def __init__(self, sink: Backend) -> None:
        super().__init__(sink)
        self._uploaded: set[str] = set()  # media that no manifest names yet
        self._source: tuple[str, Naming] = ("", Naming())

    async def open(self) -> None:
        await super().open()
        if self.sink.folder:
            self.sink.stage()

    async def read(self, target: Target, settings: Settings, worker: Worker) -> Presentation:
        """Return the title. A channel that has ended becomes one."""
        self._source = (target.name, settings.naming)
        with sink_errors():
            found = await load(self.sink, *self._source)
            title = await recording_of(found, self.sink, target.name) if found.timing else found
            self._stale = await worker.run(title_files, title)
            if found.timing:  # its parts, and what has left its window
                self._stale |= await earlier_files(self.sink, worker, found.naming)
        return title

    async def was_cut_off(self) -> bool:
        """Say whether an earlier run has left its manifests half changed."""
        with sink_errors():
            return bool(await self.sink.get(NEXT_TITLE_NAME))

    def submit(self, operations: Iterable[SinkOperation]) -> None:
        operations = list(operations)
        self._uploaded.update(each.name for each in operations if isinstance(each, Put | Assemble))
        super().submit(operations)

    async def commit(self, title: Presentation, documents: list[Put], worker: Worker) -> None:
        """Store those of a title's manifests that differ, and remove the files that it has lost."""
        await self.wait_for_room(0)
        with sink_errors():
            stale = self._stale - await worker.run(title_files, title)
            stale.update([NEXT_TITLE_NAME] * await self.was_cut_off())
            before = {put.name: await self.sink.get(put.name) for put in documents}
            changed = [put for put in documents if before[put.name] != put.parts[0]]
            if self.sink.folder:
                await self.sink.put_all([Item(put.name, put.parts) for put in changed])
                if changed or stale or self._uploaded:
                    await to_the_end(self.sink.switch(stale, amends=True))
            else:
                await to_the_end(self._overwrite(changed, before, stale))

    async def close(self) -> None:
        await self.stop()
        if self._uploaded and not self.sink.folder:
            with suppress(PackagerError), sink_errors():
                # Another run may have added a track of the same name.
                named = title_files(await load(self.sink, *self._source))
                await self.sink.delete_all(sorted(self._uploaded - named))
        await super().close()

    async def _overwrite(
        self, changed: list[Put], before: dict[str, bytes | None], stale: set[str]
    ) -> None:
        record = [Item(put.name, put.parts) for put in changed if put.rank == STATE]
        waiting = [Item(NEXT_TITLE_NAME, item.parts) for item in record if before[TITLE_NAME]]
        listings = [put for put in changed if put.rank != STATE]
        tried: list[str] = []
        try:
            for item in (*waiting, *(Item(put.name, put.parts) for put in listings)):
                tried.append(item.name)
                await self.sink.put_all([item])
            tried.append(TITLE_NAME)
            await (self.sink.put_all(record) if waiting else self._put_record(record))
        except OutputError:
            for name in reversed(tried):
                with suppress(OutputError):
                    old = before.get(name)
                    await (self.sink.delete(name) if old is None else self.sink.put(name, [old]))
            raise
        self._uploaded.clear()
        await self._clear_away(sorted(stale.union(item.name for item in waiting)))
