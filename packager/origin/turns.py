"""Viewers' share of the event loop, which is also the channels'.

A loop runs all that is ready before it looks for more. With a thousand viewers ready, a channel
would get one step in hundreds of milliseconds, and it needs several for each frame.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import lru_cache
from typing import Final, TypeVar

from packager.worker import Arguments

T = TypeVar("T")

#: Viewers that go ahead in one pass of the loop.
_AT_ONCE: Final = 8
#: Threads at work for viewers. Each competes with the loop and the channels' threads for the GIL.
_THREADS: Final = 2


class _Turns:
    """The queues of one event loop, for all its origins."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.threads = asyncio.Semaphore(_THREADS)
        self._loop = loop
        self._taken = 0  # in this pass
        self._queue: deque[asyncio.Future[None]] = deque()

    async def take(self) -> None:
        if not self._taken:
            self._loop.call_soon(self._next_pass)
        if self._taken < _AT_ONCE:
            self._taken += 1
        else:
            self._queue.append(turn := self._loop.create_future())
            await turn

    def _next_pass(self) -> None:
        self._taken = 0
        while self._queue and self._taken < _AT_ONCE:
            if not (turn := self._queue.popleft()).cancelled():
                turn.set_result(None)
                self._taken += 1
        if self._taken:
            self._loop.call_soon(self._next_pass)


_turns_of: Final = lru_cache(maxsize=8)(_Turns)


async def take_turn() -> None:
    """Wait behind the viewers that came earlier. Call it before each piece of work for one."""
    await _turns_of(asyncio.get_running_loop()).take()


async def in_thread(call: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    """Make a blocking call for a viewer."""
    async with _turns_of(asyncio.get_running_loop()).threads:
        return await asyncio.to_thread(call, *arguments)
