"""A thread for blocking calls, which never outlives its owner."""

import asyncio
import os
import sys
from collections.abc import AsyncIterable, Awaitable, Callable, Coroutine, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from importlib import import_module
from typing import Any, Self, TypeVar, TypeVarTuple

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")
_Job = Coroutine[Any, Any, object]


async def to_the_end(work: Awaitable[T]) -> T:
    """Wait for something that must not be left half done. A cancellation takes effect after it."""
    future = asyncio.ensure_future(work)
    cancelled = None
    while not future.done():
        try:
            await asyncio.wait([future])
        except asyncio.CancelledError as error:
            cancelled = error
    if cancelled is not None:
        if not future.cancelled():
            future.exception()  # it has been seen, and need not be logged
        raise cancelled
    return future.result()


async def all_of(jobs: Iterable[_Job], beside: Iterable[_Job] = ()) -> None:
    """Run jobs together. The first failure stops the others, and is raised as it is.

    Those `beside` them are cancelled when the jobs have ended.
    """
    try:
        async with asyncio.TaskGroup() as group:
            tasks, others = ([group.create_task(job) for job in each] for each in (jobs, beside))
            if tasks and others:
                await asyncio.wait(tasks)
            for task in others:
                task.cancel()
    except BaseExceptionGroup as failures:
        raise failures.exceptions[0] from failures.exceptions[0].__cause__


class Worker:
    """Runs calls one after another. asyncio's own pool would keep its threads after we are done."""

    def __init__(self, name: str) -> None:
        self._executor = ThreadPoolExecutor(1, f"cmafpack-{name}")
        self._last: asyncio.Future[object] | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def start(self, call: Callable[[*Arguments], T], *arguments: *Arguments) -> "asyncio.Future[T]":
        """Begin a call. Its future must not be cancelled."""
        context, loop = copy_context(), asyncio.get_running_loop()  # it names the channel in logs
        future = loop.run_in_executor(self._executor, lambda: context.run(call, *arguments))
        self._last = future  # type: ignore[assignment]
        return future

    async def run(self, call: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """Make a call. If the task is cancelled, the call still ends first."""
        return await to_the_end(self.start(call, *arguments))

    async def read_file(
        self, path: str | os.PathLike[str], most: int = -1, start: int = 0
    ) -> bytes:
        """Return a file's bytes, or some of them."""
        await self._load_aiofiles()
        import aiofiles

        async def read() -> bytes:
            async with aiofiles.open(path, "rb", executor=self._executor) as file:
                if start:
                    await file.seek(start)
                return await file.read(most)

        return await to_the_end(read())

    async def write_file(self, path: str, blocks: AsyncIterable[bytes]) -> None:
        """Create a file. It is closed however the call ends."""
        await self._load_aiofiles()
        import aiofiles

        opening = asyncio.ensure_future(aiofiles.open(path, "wb", executor=self._executor))
        try:
            file = await to_the_end(opening)
            async for block in blocks:
                await to_the_end(file.write(block))
        finally:
            if opening.exception() is None:
                await to_the_end(opening.result().close())

    async def stat(self, path: str | os.PathLike[str]) -> os.stat_result:
        """Return a file's status."""
        await self._load_aiofiles()
        import aiofiles.os

        return await to_the_end(aiofiles.os.stat(path, executor=self._executor))

    async def _load_aiofiles(self) -> None:
        """The import takes 10 ms, which a run into a new folder saves and no loop waits for."""
        if "aiofiles.os" not in sys.modules:
            await self.run(import_module, "aiofiles.os")

    async def close(self) -> None:
        """Wait for the calls that were begun, and end the thread."""
        last, self._last = self._last, None
        try:
            if last is not None:
                await to_the_end(asyncio.gather(last, return_exceptions=True))
        finally:
            self._executor.shutdown()
