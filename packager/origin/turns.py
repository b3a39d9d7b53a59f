"""Viewers' share of the event loop, which is also the channels'.

A loop runs all that is ready before it looks for more. With a thousand viewers ready, a channel
would get one step in hundreds of milliseconds, and it needs several for each frame.
"""

import asyncio
from collections.abc import Callable
from functools import lru_cache
from typing import Final, TypeVar

from packager.worker import Arguments

T = TypeVar("T")

#: Viewers that go ahead in every two passes of the loop.
_AT_ONCE: Final = 4
#: Threads at work for viewers. Each competes with the loop and the channels' threads for the GIL.
_THREADS: Final = 2


@lru_cache(maxsize=8)
def _gates(loop: asyncio.AbstractEventLoop) -> tuple[asyncio.Semaphore, asyncio.Semaphore]:
    return asyncio.Semaphore(_AT_ONCE), asyncio.Semaphore(_THREADS)


async def take_turn() -> None:
    """Wait behind the viewers that came earlier. Call it before each piece of work for one."""
    async with _gates(asyncio.get_running_loop())[0]:
        await asyncio.sleep(0)


async def in_thread(call: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    """Make a blocking call for a viewer."""
    async with _gates(asyncio.get_running_loop())[1]:
        return await asyncio.to_thread(call, *arguments)
