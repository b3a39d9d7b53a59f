"""What a sink must do, and what it may do better than the defaults."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from packager.bitstream import Buffer
from packager.errors import OutputError

T = TypeVar("T")
#: Yields the bytes of a large file, from its start each time that it is called.
Blocks = Callable[[], AsyncIterator[bytes]]


class Item(NamedTuple):
    """One file to store."""

    name: str
    parts: Sequence[Buffer]


class TakenOver(OutputError):
    """Another process now owns the channel. Trying again would be wrong."""


async def in_parallel(call: Callable[[T], Awaitable[None]], values: Sequence[T], most: int) -> None:
    """Make a call for each value, so many at once. The first failure stops the others."""
    waiting = iter(values)

    async def work() -> None:
        for value in waiting:
            await call(value)

    if len(values) == 1 or most <= 1:
        await work()
        return
    try:
        async with asyncio.TaskGroup() as group:
            for _ in range(min(most, len(values))):
                group.create_task(work())
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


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
    #: Each call crosses a network, and may be slow or be refused.
    _remote = False
    #: It passes on the chunks that `_grow` is given.
    _streams = False

    async def _claim(self, name: str) -> bytes | None:
        """Return a live channel's state, and take over from whoever wrote it."""
        return await self.get(name)

    async def _size(self, name: str) -> int | None:
        """Return the size of a file, or None if there is none."""
        data = await self.get(name)
        return None if data is None else len(data)

    def _expect(self, name: str) -> None:
        """Hear that a file of a live channel has been queued."""

    def _grow(self, name: str, parts: Sequence[Buffer], first: bool, last: bool) -> None:
        """Take a chunk of a segment that will be put whole after its last. This must not wait."""

    async def _put_all(self, items: Sequence[Item]) -> None:
        """Store files in any order."""
        await in_parallel(lambda item: self.put(*item), items, self.parallel)

    async def _put_large(self, name: str, size: int, blocks: Blocks) -> None:
        """Store a file that may be larger than memory."""
        await self.put(name, [block async for block in blocks()])

    async def _delete_all(self, names: Sequence[str]) -> None:
        """Remove files in any order."""
        for name in names:
            await self.delete(name)

    def _hold(self) -> None:
        """Keep what is put from now on out of sight until `_commit`, if that can be done."""

    async def _commit(self) -> None:
        """Hear that all is put. Show what was held, in the order in which it was put."""
