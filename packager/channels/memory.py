"""Giving back the memory of publishers that have left.

A demuxer is a cycle of a few objects that hold large buffers. They are old when the connection
ends, so Python would seldom look at them, and glibc keeps what their threads have freed.
"""

import asyncio
import ctypes
import gc
from contextlib import suppress
from time import thread_time
from typing import Final

#: Seconds from a departure to the collection, at least.
DELAY = 10.0
#: A collection stops the event loop, so it may take only this share of the time.
_SHARE: Final = 0.002


class Reclaimer:
    """Collects once for all the departures of a while."""

    def __init__(self) -> None:
        self._due = False
        self._cost = 0.0

    def soon(self) -> None:
        """Note that a publisher has left."""
        if not self._due:
            self._due = True
            asyncio.get_running_loop().call_later(max(DELAY, self._cost / _SHARE), self._collect)

    def _collect(self) -> None:
        began = thread_time()
        gc.collect()
        with suppress(AttributeError, OSError, TypeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
        self._due, self._cost = False, thread_time() - began
