"""What a sink must do, and what it may do better than the defaults."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import NamedTuple

from packager.bitstream import Buffer
from packager.errors import OutputError


class Item(NamedTuple):
    """One file to store."""

    name: str
    parts: Sequence[Buffer]


class TakenOver(OutputError):
    """Another process now owns the channel. Trying again would be wrong."""


class Sink:
    """Stores the files of a presentation. Subclass it, and write `put` and `delete`.

    Names are relative paths with forward slashes. A failure is any exception.
    """

    #: Calls to `put` that may be under way at once.
    parallel = 8

    async def open(self) -> None:
        """Get ready. This is called once, before anything else."""

    async def put(self, name: str, parts: Sequence[Buffer]) -> None:
        """Store `b"".join(parts)` under a name, whole or not at all, and then return."""
        raise NotImplementedError

    async def delete(self, name: str) -> None:
        """Remove a file. It is no failure if there is none."""
        raise NotImplementedError

    async def get(self, name: str) -> bytes | None:
        """Return a file, or None if there is none.

        Without this, a run cannot clear away an earlier one, and a channel cannot resume.
        """
        return None

    async def close(self) -> None:
        """Let go of connections. This is called once, also after a failure."""

    # The rest is internal.

    #: A folder for large temporary files, if one is better than the system's.
    _scratch: Path | None = None

    #: Reading a file back is about as quick as keeping it in memory.
    _near = False
    #: It passes on the chunks that `_grow` is given.
    _streams = False

    async def _claim(self, name: str) -> bytes | None:
        """Return a live channel's state, and take over from whoever wrote it."""
        return await self.get(name)

    def _grow(self, name: str, parts: Sequence[Buffer], first: bool, last: bool) -> None:
        """Take a chunk of a segment that will be put whole after its last. This must not wait."""

    async def _put_all(self, items: Sequence[Item]) -> None:
        """Store files in any order."""
        waiting = iter(items)

        async def work() -> None:
            for item in waiting:
                await self.put(*item)

        if len(items) == 1 or self.parallel == 1:
            await work()
            return
        try:
            async with asyncio.TaskGroup() as group:
                for _ in range(min(self.parallel, len(items))):
                    group.create_task(work())
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None

    async def _put_large(self, name: str, size: int, blocks: AsyncIterator[bytes]) -> None:
        """Store a file that may be larger than memory."""
        await self.put(name, [block async for block in blocks])

    async def _delete_all(self, names: Sequence[str]) -> None:
        """Remove files in any order."""
        for name in names:
            await self.delete(name)

    def _hold(self) -> None:
        """Keep what is put from now on out of sight until `_commit`, if that can be done."""

    async def _commit(self) -> None:
        """Show what was held, in the order in which it was put."""
