"""A service that takes HTTP pushes, and clients for it."""

import asyncio
from contextlib import asynccontextmanager
from itertools import pairwise

import aiohttp

import packager
from packager.mp4.files import MediaFile
from tests.support.presentation import ffmpeg
from tests.support.shared import tool

KEY = "s3cret-key"
END = b"\0\0\0\x08mfra"


async def drain(publisher):
    data = b""
    try:
        while block := await publisher.read():
            data += block
    finally:
        publisher.close()
    return data


class Service:
    """Gives each publisher that has the key to a function. `result` waits for the next outcome."""

    def __init__(self, ingest, take):
        self.publishers, self.tasks = [], asyncio.Queue()
        self._ingest, self._take = ingest, take
        self.url = ""

    async def run(self):
        async for publisher in self._ingest:
            self.publishers.append(publisher)
            if publisher.name == "studio" and publisher.has_key(KEY):
                self.tasks.put_nowait(asyncio.ensure_future(self._take(publisher)))
            else:
                publisher.refuse()

    async def result(self):
        async with asyncio.timeout(90):
            return await (await self.tasks.get())

    async def connect(self):
        return await asyncio.open_connection(*self._ingest.addresses["http"].split(":"))

    async def post(self, path, data=b"", method="POST", **options):
        """Return the status and the text of the answer."""
        async with aiohttp.request(method, self.url + path, data=data, **options) as response:
            return response.status, await response.text()


@asynccontextmanager
async def service(take=drain, **options):
    async with packager.Ingest(http=0, **options) as ingest:
        running = Service(ingest, take)
        scheme = "https" if "certificate" in options else "http"
        running.url = f"{scheme}://{ingest.addresses['http']}/studio/ingest"
        task = asyncio.create_task(running.run())
        yield running
    await task
    while not running.tasks.empty():
        await asyncio.gather(running.tasks.get_nowait(), return_exceptions=True)


def head(path, *fields):
    """Return the start of a request."""
    lines = [f"POST /studio/ingest{path} HTTP/1.1", "Host: localhost", *fields, "", ""]
    return "\r\n".join(lines).encode()


async def push(*arguments):
    """Run FFmpeg, which must succeed."""
    command = [tool("ffmpeg"), "-nostdin", "-v", "error", *map(str, arguments)]
    process = await asyncio.create_subprocess_exec(*command, stderr=asyncio.subprocess.PIPE)
    _, errors = await process.communicate()
    assert process.returncode == 0, errors


def cmaf_track(source, kind, seconds=1, flags="cmaf+delay_moov+skip_trailer"):
    """Have FFmpeg write a file's video ("v") or audio ("a"). Return its header and fragments."""
    options = f"-map 0:{kind} -c copy -f mp4 -movflags {flags} -frag_duration {seconds * 10**6}"
    data = ffmpeg("-i", source, options, source.with_suffix(f".cmf{kind}")).read_bytes()
    starts = [box.span.offset for box in MediaFile.of(data).headers() if box.kind == "moof"]
    return [data[start:end] for start, end in pairwise([0, *starts, len(data)])]
