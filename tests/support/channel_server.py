"""`cmafpack channels` as a process, and encoders that push to it."""

import asyncio
import json
import re
import signal
import ssl
import subprocess
from contextlib import asynccontextmanager
from functools import cache

import aiohttp

from tests.support.live import eventually
from tests.support.output import COMMAND
from tests.support.shared import ROOT, tool

CLIP = ROOT / "examples" / "clip.h264"
LOOPED = f"inputs = [{json.dumps(str(CLIP))}]\nrealtime = true\nloop = true\n"


@cache
def clip(container="mpegts", seconds=3):
    """Return pictures with a key frame each second, and sound."""
    sources = f"-f lavfi -i testsrc=s=160x90:r=25:d={seconds} -f lavfi -i sine=d={seconds}"
    codecs = f"-c:v libx264 -preset ultrafast -pix_fmt yuv420p -g 25 -c:a aac -f {container} -"
    command = [tool("ffmpeg"), "-v", "error", *sources.split(), *codecs.split()]
    return subprocess.run(command, capture_output=True, check=True).stdout


async def call(*command, stdin=b""):
    """Return a program's exit status, output and messages."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = await asyncio.create_subprocess_exec(*map(str, command), **pipes)
    try:
        output, messages = await asyncio.wait_for(process.communicate(stdin), 90)
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    return process.returncode, output.decode(), messages.decode()


class Running:
    """A server, and a client of it."""

    def __init__(self, path, process, client):
        self.path, self.process, self.client = path, process, client
        self.url = self.admin = ""

    @property
    def log(self):
        return self.path.with_suffix(".log").read_text()

    async def get(self, path, base=None):
        """Return the status and the text of an answer."""
        async with self.client.get((base or self.url) + path) as response:
            return response.status, (await response.read()).decode(errors="replace")

    async def status(self):
        return json.loads((await self.get("status", self.admin))[1])

    async def until(self, name, condition=lambda channel: channel["health"] == "ok"):
        """Return a channel's status, once it meets a condition."""

        async def look():
            channel = (await self.status())["channels"][name]
            return condition(channel) and channel

        return await eventually(look)

    async def segments(self, name, count=1, query=""):
        """Return the video playlist, once that many segments have been in it."""

        async def look():
            text = (await self.get(f"{name}/video1/media.m3u8{query}"))[1]
            return segments_in(text) >= count and text

        return await eventually(look)

    async def post(self, name, key, body):
        headers = {"Authorization": f"Bearer {key}"}
        async with self.client.post(f"{self.url}{name}/ingest", data=body, headers=headers) as r:
            return r.status, await r.text()

    async def push(self, protocol, name, key, *options):
        """Have FFmpeg push the clip, and return its exit status."""
        url = f"{protocol}://{(await self.status())['addresses'][protocol]}/{name}/{key}"
        command = (tool("ffmpeg"), "-v", "error", "-i", "-", "-c", "copy", "-f", "flv")
        return (await call(*command, *options, url, stdin=clip("flv")))[0]

    async def reload(self, text):
        """Return the status after a reload."""
        before = (await self.status())["reloads"]
        self.path.write_text(text)
        self.process.send_signal(signal.SIGHUP)

        async def look():
            status = await self.status()
            return status["reloads"] > before and status

        return await eventually(look)

    async def stop(self):
        self.process.terminate()
        return await asyncio.wait_for(self.process.wait(), 60)


def segments_in(playlist):
    return playlist.count("#EXTINF")


@asynccontextmanager
async def running(folder, text, *flags, ca_file=None, command=COMMAND):
    """Run the command on a file with this text. It is killed if it has not ended by then."""
    path = folder / "channels.toml"
    path.write_text(text)
    with path.with_suffix(".log").open("w") as log:
        process = await asyncio.create_subprocess_exec(
            *command, "channels", str(path), *flags, stderr=log
        )
    try:
        connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=ca_file))
        async with aiohttp.ClientSession(connector=connector) as client:
            server = Running(path, process, client)

            def urls():
                assert process.returncode is None, server.log
                found = re.findall(r"listening on (http[^\s\"]+/)", server.log)
                return len(found) > ("\nadmin" in text) and found

            found = await eventually(urls)
            server.admin, server.url = found[0], found[-1]
            yield server
            assert "Traceback" not in server.log, server.log
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()
