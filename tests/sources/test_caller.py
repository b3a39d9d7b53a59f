"""A caller's bytes on their way to the thread that reads them."""

import asyncio
import threading

from packager.sources.caller import CallerStream
from tests.support.channels import pieces


async def test_the_caller_goes_on_when_the_loop_outruns_the_reading_thread(monkeypatch):
    loop = asyncio.get_running_loop()
    schedule, main = loop.call_soon_threadsafe, threading.current_thread()

    def schedule_and_stall(callback, *arguments, **options):
        """The thread stands still until the loop has run the callback, and what that woke."""
        handle, done = schedule(callback, *arguments, **options), threading.Event()
        if threading.current_thread() is not main and callback.__name__ == "set":
            schedule(loop.call_later, 0.01, done.set)
            done.wait(30)
        return handle

    data = bytes(1 << 20)
    stream = CallerStream(pieces(data, 1 << 18, then=lambda: asyncio.sleep(0)))
    try:
        first = await stream.peek()
        monkeypatch.setattr(loop, "call_soon_threadsafe", schedule_and_stall)
        rest = asyncio.to_thread(lambda: b"".join(iter(lambda: stream.read_blocking(1), b"")))
        assert first and await asyncio.wait_for(rest, 30) == data
    finally:
        await stream.close()
