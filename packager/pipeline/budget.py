"""Sharing the event loop: how long a run may work before other tasks get a turn."""

import asyncio
from collections.abc import Iterator
from time import perf_counter
from typing import Final
from weakref import WeakKeyDictionary

from packager.bitstream import Buffer

#: Seconds, in a program that has other tasks.
SHARED_LOOP: Final = 0.0015


class _Iteration:
    """One iteration of a loop, which all runs on it share."""

    def __init__(self) -> None:
        self.number = 0
        self._began = 0.0

    def lasted(self) -> float:
        """Return the seconds since the first call in this iteration."""
        if self._began:
            return perf_counter() - self._began
        self._began = perf_counter()
        asyncio.get_running_loop().call_soon(self._end)
        return 0.0

    def _end(self) -> None:
        self._began = 0.0
        self.number += 1


_ITERATIONS: WeakKeyDictionary[asyncio.AbstractEventLoop, _Iteration] = WeakKeyDictionary()


class LoopBudget:
    """Yields to the loop when an iteration has lasted so many seconds."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._slice = 1 << 14  # bytes that take about half of that
        self._spent = 0.0  # on the last slice, as the next may take too
        self._iteration: _Iteration | None = None
        self._last = -1

    def slices(self, data: Buffer) -> Iterator[memoryview]:
        """Cut a raw stream into pieces that each fit the budget."""
        view = memoryview(data)
        while view:
            piece, view = view[: self._slice], view[self._slice :]
            yield piece

    def spent(self, seconds: float, size: int) -> None:
        """Hear how long a slice took."""
        self._spent = seconds
        if seconds > self._seconds:
            self._slice = max(self._slice * 3 // 4, 1 << 10)
        elif seconds < self._seconds / 2 and size == self._slice:
            self._slice = min(self._slice * 2, 2 << 20)

    def is_spent(self) -> bool:
        """Say whether other tasks should now get a turn."""
        iteration = self._iteration = self._iteration or _ITERATIONS.setdefault(
            asyncio.get_running_loop(), _Iteration()
        )
        spent, self._spent = self._spent, 0.0
        # A writer that is paced by its source has just yielded, and need not do so again.
        paced = iteration.number != self._last and 4 * spent < self._seconds
        self._last = iteration.number
        return iteration.lasted() + spent > self._seconds and not paced

    async def give_way(self) -> None:
        """Let other tasks run."""
        await asyncio.sleep(0)
        if self._iteration:
            self._iteration.lasted()
            self._last = self._iteration.number
