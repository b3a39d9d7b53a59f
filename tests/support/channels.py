"""Watching a `Channel` as its user does."""

import asyncio
import inspect
import os
import threading
from contextlib import asynccontextmanager

from packager import events


async def until(stream, kind, seen=None, **fields):
    """Return the next event of a class that has some values. Those passed are added to `seen`."""
    async with asyncio.timeout(90):
        async for event in stream:
            if seen is not None:
                seen.append(event)
            if isinstance(event, kind) and all(getattr(event, k) == v for k, v in fields.items()):
                return event
    raise AssertionError(f"the channel ended before any {kind.__name__} with {fields}")


async def segments(stream, count, track="video1"):
    return [await until(stream, events.Segment, track=track) for _ in range(count)]


async def pieces(data, size=4096, then=None):
    """Yield some bytes, and then raise an error or wait for something."""
    for start in range(0, len(data), size):
        yield data[start : start + size]
    if isinstance(then, Exception):
        raise then
    if then is not None:
        await then()


@asynccontextmanager
async def leaving_nothing():
    """Fail if the block leaves a task, a thread or a descriptor."""

    def resources():
        # asyncio has tasks of its own for the test's generators, whenever they are collected.
        tasks = {task for task in asyncio.all_tasks() if inspect.iscoroutine(task.get_coro())}
        return tasks, set(threading.enumerate()), set(os.listdir("/proc/self/fd"))

    before = resources()
    yield
    assert [now - then for now, then in zip(resources(), before, strict=True)] == [set()] * 3
