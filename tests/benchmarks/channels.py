"""Live channels in real time. Each function is run in a process of its own, on one core."""

import asyncio
import cProfile
import json
import os
import re
import subprocess
import sys
import time
from contextlib import AsyncExitStack
from statistics import median
from types import SimpleNamespace

import av

import packager
from packager.origin.listen import listening
from tests.benchmarks.inputs import RATE
from tests.support.live import Rig
from tests.support.shared import ROOT

SECONDS = 20
WARM_UP = 4
#: Seconds after which the many channels' windows are full, and they delete as much as they store.
FILLING = 18


def in_a_process(function, *arguments):
    """Run one of this module's coroutines, and return its result."""
    result = subprocess.check_output(_command(function, arguments), timeout=600)
    return SimpleNamespace(**json.loads(result))


def _command(function, arguments):
    """The checkout goes last on the path, or its source would shadow the compiled install."""
    script = f"import runpy, sys; sys.path.append({str(ROOT)!r}); "
    script += "runpy.run_module('tests.benchmarks.channels', run_name='__main__', alter_sys=True)"
    return [sys.executable, "-P", "-c", script, function.__name__, *map(str, arguments)]


def p99(values):
    return sorted(values)[len(values) * 99 // 100]


def frames_of(path):
    with av.open(path, format="h264") as container:
        return [bytes(packet) for packet in container.demux() if packet.size]


async def paced(frames, start, seconds):
    """Yield frames as an encoder would."""
    for number in range(seconds * RATE):
        await asyncio.sleep(start + number / RATE - time.monotonic())
        yield frames[number % len(frames)]


async def many(path, count):
    """Channels into memory, their key frames spread evenly."""
    frames, count, seconds = frames_of(path), int(count), FILLING + SECONDS

    async def lag_until(end):
        lags = []
        while (before := time.monotonic()) < end:
            await asyncio.sleep(0.002)
            lags.append(time.monotonic() - before - 0.002)
        return p99(lags)

    async def feed(session, start):
        video = session.add_track("h264")
        async for frame in paced(frames, start, seconds):
            await video.write(frame)
        return time.monotonic() - start - seconds

    async with AsyncExitStack() as stack:
        options = {"profile": "live", "window": 6, "grace": 2}  # the sink holds all that it lists
        sinks = [packager.MemorySink() for _ in range(count)]
        sessions = [await stack.enter_async_context(packager.Session(s, **options)) for s in sinks]
        began = time.monotonic() + 0.1
        feeds = asyncio.gather(*(feed(s, began + 2 * i / count) for i, s in enumerate(sessions)))
        filling = await lag_until(began + FILLING)
        wall, cpu = time.monotonic(), time.process_time()
        lag = await lag_until(began + seconds)
        load = (time.process_time() - cpu) / (time.monotonic() - wall)
        behind = max(await feeds)
    assert all(session.report.tracks[0].samples == seconds * RATE for session in sessions)
    assert all(f"video1/{seconds // 2}.m4s" in sink.files for sink in sinks)
    return {"lag": lag, "filling": filling, "load": load, "behind": behind}


async def chunk_delay(path):
    """From the write that completes a chunk to that chunk at a client in another process."""
    origin, written = packager.Origin(), []
    session = packager.Session(packager.MemorySink(), profile="low-latency")
    async with listening(origin.app, "0") as url, session:
        origin.add("one", session)
        frames, video = frames_of(path), session.add_track("h264")
        client = await _beside(arrivals, url)
        async for frame in paced(frames, time.monotonic(), SECONDS + 1):
            written.append(time.monotonic())
            await video.write(frame)
        found = json.loads((await client.communicate())[0])
    assert len(found) > (SECONDS - 6) * RATE
    # A frame of a raw stream is known to be whole when the next begins.
    return {"delay": p99([arrived - written[frame + 1] for frame, arrived in found])}


async def _beside(function, *arguments):
    command = _command(function, arguments)
    return await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE)


async def arrivals(url):
    """Return the number of each frame that was streamed, and when its chunk had all come."""
    import aiohttp

    os.sched_setaffinity(0, {os.cpu_count() - 1})
    found = []
    async with asyncio.timeout(3 * SECONDS), aiohttp.ClientSession(url) as client:
        for number in range(3, SECONDS // 2 + 1):
            while (response := await client.get(f"one/video1/{number}.m4s")).status != 200:
                response.release()
                await asyncio.sleep(0.002)
            asked, frame, data = time.monotonic(), (number - 1) * 2 * RATE, b""
            async for piece in response.content.iter_any():
                now, data = time.monotonic(), data + piece
                while len(data) >= 8 and len(data) >= (size := int.from_bytes(data[:4])):
                    if data[4:8] == b"mdat":
                        if now > asked + 0.01:  # the others had piled up before the request
                            found.append((frame, now))
                        frame += 1
                    data = data[size:]
    return found


async def audience(path, count):
    """One channel, and LL-HLS clients in another process, on the other core."""
    origin = packager.Origin()
    session = packager.Session(packager.MemorySink(), profile="low-latency")
    async with listening(origin.app, "0") as url, session:
        origin.add("one", session)
        frames, video, began = frames_of(path), session.add_track("h264"), time.monotonic() + 1
        others = await _beside(clients, url, count, began)
        wall, cpu = time.monotonic(), time.process_time()
        async for frame in paced(frames, began, SECONDS + 2):
            await video.write(frame)
        load = (time.process_time() - cpu) / (time.monotonic() - wall)
        return json.loads((await others.communicate())[0]) | {"load": load}


class Client(asyncio.BufferedProtocol):
    """As little HTTP as will do, so that the clients are not what is measured."""

    buffer = memoryview(bytearray(1 << 20))

    def connection_made(self, transport):
        self.transport = transport

    def get_buffer(self, hint):
        return self.buffer

    def get(self, path, keep):
        self.transport.write(f"GET /one/video1/{path} HTTP/1.1\r\nHost: x\r\n\r\n".encode())
        self.left, self.keep, self.body = None, keep, b""
        self.done = asyncio.get_running_loop().create_future()
        return self.done

    def buffer_updated(self, size):
        start = 0
        if self.left is None:
            head = bytes(self.buffer[: min(size, 1024)])
            assert head.startswith(b"HTTP/1.1 200"), head
            start = head.index(b"\r\n\r\n") + 4
            self.left = int(re.search(rb"Content-Length: (\d+)", head)[1])
        self.left -= size - start
        if self.keep:
            self.body += self.buffer[start:size]
        if not self.left:
            self.done.set_result(self.body)


async def clients(url, count, began):
    """Each asks for the hinted part and for the playlist that will list it, as players do."""
    os.sched_setaffinity(0, {os.cpu_count() - 1})
    loop, began, delays = asyncio.get_running_loop(), float(began), []
    port = int(url.rstrip("/").rpartition(":")[2])

    async def watch(index):
        await asyncio.sleep(began + 2.5 + index / int(count) - time.monotonic())
        (_, lists), (_, media) = [
            await loop.create_connection(Client, "127.0.0.1", port) for _ in "ab"
        ]
        playlist = await lists.get("media.m3u8", True)
        number, part = map(int, re.search(rb'HINT:TYPE=PART,URI="(\d+)\.(\d+)', playlist).groups())
        while (due := began + 2 * (number - 1) + (part + 1) / 3) < began + SECONDS:
            reload = lists.get(f"media.m3u8?_HLS_msn={number}&_HLS_part={part}", False)
            await media.get(f"{number}.{part}.m4s", False)
            await reload
            if due > began + WARM_UP:
                delays.append(time.monotonic() - due)
            number, part = (number, part + 1) if part < 5 else (number + 1, 0)

    async with asyncio.timeout(3 * SECONDS):
        await asyncio.gather(*map(watch, range(int(count))))
    return {"parts": len(delays), "late": sum(d > 1 / 3 for d in delays), "worst": max(delays)}


async def update_cost(profile, window, hours):
    """CPU time and function calls, on a simulated clock: after a minute, and after hours."""

    async def sample():
        costs = []
        for _ in range(15):
            before = time.process_time()
            await rig.play(4)
            costs.append((time.process_time() - before) / 4)
        with cProfile.Profile() as profile:
            await rig.play(60)
        return median(costs), sum(entry.callcount for entry in profile.getstats())

    options = {"profile": profile, "window": int(window), "frames": 6, "rate": 3, "audio_rate": 0}
    async with Rig(packager.MemorySink(), **options) as rig:
        await rig.play(60)
        early = await sample()
        await rig.play(3600 * float(hours))
        return {"early": early, "late": await sample()}


if __name__ == "__main__":
    os.sched_setaffinity(0, {0})
    print(json.dumps(asyncio.run(globals()[sys.argv[1]](*sys.argv[2:]))))
