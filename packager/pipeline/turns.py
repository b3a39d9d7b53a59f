"""How long work has kept an event loop from its other tasks."""

import asyncio
from time import perf_counter
from weakref import WeakKeyDictionary


class Turn:
    """One pass of a loop."""

    def __init__(self) -> None:
        self.number = 0
        self._began = 0.0

    def lasted(self) -> float:
        """Return the seconds since the first call in this pass."""
        if self._began:
            return perf_counter() - self._began
        self._began = perf_counter()
        asyncio.get_running_loop().call_soon(self._end)
        return 0.0

    def _end(self) -> None:
        self._began = 0.0
        self.number += 1


_TURNS: WeakKeyDictionary[asyncio.AbstractEventLoop, Turn] = WeakKeyDictionary()


def current_turn() -> Turn:
    """Return the one that all runs on this loop share."""
    return _TURNS.setdefault(asyncio.get_running_loop(), Turn())
