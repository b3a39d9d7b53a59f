"""A thread for blocking calls, which never outlives its owner."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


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


class Worker:
    """Runs calls one after another. asyncio's own pool would keep its threads after we are done."""

    def __init__(self, name: str) -> None:
        self._executor = ThreadPoolExecutor(1, f"cmafpack-{name}")
        self._last: asyncio.Future[object] | None = None

    def start(self, call: Callable[[*Arguments], T], *arguments: *Arguments) -> "asyncio.Future[T]":
        """Begin a call. Its future must not be cancelled."""
        future = asyncio.get_running_loop().run_in_executor(self._executor, call, *arguments)
        self._last = future  # type: ignore[assignment]
        return future

    async def run(self, call: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """Make a call. If the task is cancelled, the call still ends first."""
        return await to_the_end(self.start(call, *arguments))

    async def close(self) -> None:
        """Wait for the calls that were begun, and end the thread."""
        last, self._last = self._last, None
        try:
            if last is not None:
                await to_the_end(asyncio.gather(last, return_exceptions=True))
        finally:
            self._executor.shutdown()
