"""What a user's sink must do, and what a publisher may ask of any."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TypeVar

from packager.bitstream import Buffer
from packager.errors import OutputError, PackagerError
from packager.worker import all_of

T = TypeVar("T")
#: Yields the bytes of a large file, from its start each time that it is called.
Blocks = Callable[[], AsyncIterator[bytes]]


class Item(NamedTuple):
    """One file to store."""

    name: str
    parts: Sequence[Buffer]
    sync: bool = False  # it must survive a power cut once it has its name


class TakenOver(OutputError):
    """Another process now owns the channel. Trying again would be wrong."""


class Refused(OutputError):
    """The receiver objects to this very request, and would do so again."""


class Congested(OutputError):
    """The receiver was too slow or too busy, which says nothing about the request."""


@contextmanager
def sink_errors() -> Iterator[None]:
    """Turn whatever a sink raises into an OutputError."""
    try:
        yield
    except PackagerError:
        raise
    except (Exception, asyncio.CancelledError) as error:
        task = asyncio.current_task()
        if isinstance(error, asyncio.CancelledError) and task and task.cancelling():
            raise  # it is our task that was cancelled, and not something inside the sink
        raise OutputError(f"the sink failed: {str(error) or type(error).__name__}") from error


async def in_parallel(call: Callable[[T], Awaitable[None]], values: Sequence[T], most: int) -> None:
    """Make a call for each value, so many at once. The first failure stops the others."""
    waiting = iter(values)

    async def work() -> None:
        for value in waiting:
            await call(value)

    count = min(most, len(values))
    await (all_of(work() for _ in range(count)) if count > 1 else work())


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


class Backend(Sink):
    """A sink as a publisher uses it. It declares what it can do, and may improve on defaults."""

    #: The local folder that holds its files. Only such a sink can `begin`, `stage` and `switch`.
    folder: Path | None = None
    #: Reading a file back is about as quick as keeping it in memory.
    near = False
    #: Each call crosses a network, and may be slow or be refused.
    remote = False
    #: It passes on the chunks that `grow` is given.
    streams = False

    async def claim(self, name: str) -> bytes | None:
        """Return a live channel's state, and take over from whoever wrote it."""
        return await self.get(name)

    async def get_range(self, name: str, start: int, end: int) -> bytes | None:
        """Return some bytes of a file, or None if there is none."""
        data = await self.get(name)
        return data and data[start:end]

    async def size(self, name: str) -> int | None:
        """Return the size of a file, or None if there is none."""
        data = await self.get(name)
        return None if data is None else len(data)

    def leave_open(self) -> None:
        """Hear that a live channel which is ending will be started again."""

    def expect(self, name: str) -> None:
        """Hear that a file of a live channel has been queued."""

    def grow(self, name: str, parts: Sequence[Buffer], first: bool, last: bool) -> None:
        """Take a chunk of a segment that will be put whole after its last. This must not wait."""

    def begin(self, items: Sequence[Item]) -> "asyncio.Future[None]":
        """Start to store files, after all that was begun before. Do not cancel the future."""
        raise NotImplementedError

    async def put_all(self, items: Sequence[Item]) -> None:
        """Store files in any order."""
        await in_parallel(lambda item: self.put(item.name, item.parts), items, self.parallel)

    async def put_large(self, name: str, size: int, blocks: Blocks) -> None:
        """Store a file that may be larger than memory."""
        await self.put(name, [block async for block in blocks()])

    async def delete_all(self, names: Sequence[str]) -> None:
        """Remove files in any order."""
        for name in names:
            await self.delete(name)

    def stage(self) -> None:
        """Keep what is put from now on out of sight until `switch`."""
        raise NotImplementedError

    async def switch(self, stale: Collection[str], amends: bool = False) -> None:
        """Show what was staged, in place of a presentation or, if it `amends` that, within it."""
        raise NotImplementedError

    async def end(self) -> None:
        """Hear that a live channel has put its last file."""
