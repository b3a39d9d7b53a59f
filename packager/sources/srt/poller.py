"""One thread that waits for all the SRT sockets of an event loop."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from contextvars import Context
from ctypes import byref, c_int32, c_uint32
from time import monotonic
from typing import Final

from packager.sources.srt.library import EPOLL_ENABLE_EMPTY, EPOLL_ERR, EPOLL_ET, Library, load
from packager.worker import Worker, to_the_end

#: Milliseconds of one wait, which nothing can interrupt.
_WAIT: Final = 100
#: Seconds between waits, in which packets gather. A turn of the loop for each would cost far more.
_GATHER: Final = 0.01
_MOST_EVENTS: Final = 256


class Poller:
    """Sets a socket's event when it may have news. libsrt runs for as long as this does."""

    def __init__(self, library: Library) -> None:
        self.library = library
        self.users = 0
        self._events: dict[int, asyncio.Event] = {}
        self._worker = Worker("srt")
        library.c.srt_startup()
        self._epoll = library.c.srt_epoll_create()
        library.c.srt_epoll_set(self._epoll, EPOLL_ENABLE_EMPTY)
        self._task = asyncio.create_task(self._run(), name="cmafpack-srt", context=Context())

    def watch(self, handle: int, kinds: int) -> asyncio.Event:
        """Return the event for these kinds of news, and for errors."""
        flags = c_uint32(kinds | EPOLL_ERR | EPOLL_ET)
        self.library.c.srt_epoll_update_usock(self._epoll, handle, byref(flags))
        return self._events.setdefault(handle, asyncio.Event())

    def close_socket(self, handle: int) -> None:
        """Close a socket, and wake whoever waits for it."""
        if event := self._events.pop(handle, None):
            self.library.c.srt_epoll_remove_usock(self._epoll, handle)
            self.library.c.srt_close(handle)
            event.set()

    async def close(self) -> None:
        """End our thread and libsrt's, which frees the ports."""
        self._task.cancel()
        await asyncio.wait([self._task])
        for handle in list(self._events):
            self.close_socket(handle)
        self.library.c.srt_epoll_release(self._epoll)
        async with self._worker:
            await self._worker.run(self.library.c.srt_cleanup)

    async def _run(self) -> None:
        found, wait = (c_int32 * 2 * _MOST_EVENTS)(), self.library.c.srt_epoll_uwait
        swept = monotonic()
        while True:
            count = await self._worker.run(wait, self._epoll, found, _MOST_EVENTS, _WAIT)
            handles = [handle for handle, _ in found[: max(count, 0)]]
            if monotonic() > swept + 1:  # libsrt withdraws the news of a socket that it removes
                handles, swept = list(self._events), monotonic()
            for handle in handles:
                if event := self._events.get(handle):
                    event.set()
            await asyncio.sleep(_GATHER)


_pollers: dict[asyncio.AbstractEventLoop, Poller] = {}


@asynccontextmanager
async def polling() -> AsyncIterator[Poller]:
    """Share the event loop's poller. The last to leave closes it."""
    loop = asyncio.get_running_loop()
    poller = _pollers[loop] = _pollers.get(loop) or Poller(load())
    poller.users += 1
    try:
        yield poller
    finally:
        poller.users -= 1
        if not poller.users:
            await to_the_end(_pollers.pop(loop).close())
