"""Back-pressure, failing sinks and cancellation."""

import asyncio
import os
import threading
from contextlib import suppress
from random import Random

import pytest

import packager
from packager.limits import MIB
from tests.support import output as o
from tests.support.avc_syntax import Syntax, annexb

SYNTAX = Syntax(pcm=False)
GOP = annexb(SYNTAX.sets() + [picture + b"\xaa" * 20_000 for picture in SYNTAX.gop(50)])


class GatedSink(packager.MemorySink):
    def __init__(self):
        super().__init__()
        self.asked, self.gate = asyncio.Event(), asyncio.Event()

    async def put(self, name, parts):
        self.asked.set()
        await self.gate.wait()
        await super().put(name, parts)


async def test_a_slow_sink_holds_the_writer_back():
    sink, taken = GatedSink(), []

    async def write():
        async with packager.Session(sink) as session:
            track = session.add_track("h264")
            for _ in range(30):
                await track.write(GOP)
                taken.append(len(GOP))

    task = asyncio.create_task(write())
    await sink.asked.wait()
    for _ in range(5000):  # far more turns than the whole stream takes
        await asyncio.sleep(0)
    assert sum(taken) < 14 * MIB and not task.done()
    sink.gate.set()
    await task
    assert len(o.track_pieces(sink.files)) == 31
    assert set(list(sink.files)[-2:]) == {"manifest.mpd", "master.m3u8"}


async def test_a_sinks_failure_is_an_output_error_and_nothing_is_published():
    class Failing(packager.MemorySink):
        async def put(self, name, parts):
            if name.endswith("2.m4s"):
                raise ConnectionError("gone")
            await super().put(name, parts)

    sink = Failing()
    with pytest.raises(packager.OutputError, match="gone"):
        await packager.package(o.CLIP, sink)
    assert not any(name.endswith((".mpd", ".m3u8")) for name in sink.files)


def resources():
    return asyncio.all_tasks(), set(threading.enumerate()), len(os.listdir("/dev/fd"))


async def by_session(source, output):
    async with packager.Session(output) as session:
        await session.add_track("h264").write(GOP * 4)


async def turns_of(task, most):
    """Let the loop turn until the task ends, at most so many times. Return how many."""
    turns = 0
    while turns < most and not task.done():
        await asyncio.sleep(0.0001)
        turns += 1
    return turns


@pytest.mark.parametrize("call", [packager.package, by_session])
@pytest.mark.parametrize("name", ["folder", "one.mp4"])
async def test_cancellation_leaves_no_task_thread_or_partial_file(call, name, tmp_path):
    source, random = tmp_path / "source", Random(1)
    source.write_bytes(GOP * 4)
    await call(source, tmp_path / "first" / name)
    whole = o.tree(tmp_path / "first")
    length = await turns_of(asyncio.create_task(call(source, tmp_path / "timed" / name)), 1 << 30)
    before, cancelled = resources(), 0
    for attempt in range(20):
        task = asyncio.create_task(call(source, tmp_path / str(attempt) / name))
        await turns_of(task, random.randint(0, length))
        for _ in range(random.randint(1, 4)):  # again, while it clears up
            task.cancel()
            await turns_of(task, 1)
        with suppress(asyncio.CancelledError):
            await task
        cancelled += task.cancelled()
        assert resources() == before
        left = o.tree(tmp_path / str(attempt))
        assert all(whole.get(name) == data for name, data in left.items())
        if "folder/manifest.mpd" in left:
            assert o.track_pieces(left, "folder/video1") == o.track_pieces(whole, "folder/video1")
    assert cancelled


async def test_a_silent_pipe_can_be_cancelled(tmp_path, out):
    os.mkfifo(tmp_path / "pipe")
    before = resources()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(packager.package(tmp_path / "pipe", out), 0.1)
    assert resources() == before and not out.exists()
