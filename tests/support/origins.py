"""An Origin in each kind of server that can hold it, on loopback."""

import asyncio
import socket
from contextlib import asynccontextmanager, nullcontext

import aiohttp
import uvicorn
from aiohttp import web

import packager
from packager.origin.listen import listening
from tests.support.live import Auditor, Rig, eventually

PLAYLIST = "video1/media.m3u8"
HOSTS = ("aiohttp", "uvicorn", "fastapi")


@asynccontextmanager
async def under_uvicorn(application, **options):
    """Give the URL of an ASGI application."""
    config = uvicorn.Config(
        application, log_config=None, access_log=False, lifespan="on", ws="none", **options
    )
    server = uvicorn.Server(config)
    server.capture_signals = nullcontext
    with socket.create_server(("127.0.0.1", 0)) as listener:
        task = asyncio.create_task(server.serve([listener]))
        try:
            await eventually(lambda: server.started or (task.done() and task.result()))
            yield f"http://127.0.0.1:{listener.getsockname()[1]}/"
        finally:
            server.should_exit = True
            await asyncio.wait_for(task, 60)


@asynccontextmanager
async def hosted(origin, host):
    """Give the URL of an origin. Under uvicorn alone it is at the root, and otherwise mounted."""
    if host == "aiohttp":
        application = web.Application()
        application.add_subapp("/live", origin.app)
        server = listening(application, "0")
    elif host == "fastapi":
        from fastapi import FastAPI

        application = FastAPI()
        application.mount("/live", origin.asgi)
        server = under_uvicorn(application)
    else:
        server = under_uvicorn(origin.asgi)
    async with server as url:
        yield url if host == "uvicorn" else f"{url}live/"


@asynccontextmanager
async def served(seconds=5.1, profile="low-latency", sink=None, host="aiohttp", **options):
    """Give a running channel, and a client whose paths start at it."""
    origin = packager.Origin(**options)
    async with (
        hosted(origin, host) as url,
        aiohttp.ClientSession(f"{url}one/", timeout=aiohttp.ClientTimeout(30)) as client,
        Rig(sink or Auditor(), profile=profile) as rig,
    ):
        rig.origin, rig.url = origin, f"{url}one/"
        origin.add("one", rig.session)
        await rig.play(seconds)
        yield rig, client


async def text(client, path):
    async with client.get(path) as response:
        assert response.status == 200, path
        return await response.text()


async def until_waiting(client, count):
    async def holds():
        return f"cmafpack_waiting_requests {count}.0" in await text(client, "../metrics")

    await eventually(holds)


async def waiting(client, path, count=1):
    """Return a request, once the origin holds it."""
    task = asyncio.ensure_future(client.get(path))
    await until_waiting(client, count)
    return task
