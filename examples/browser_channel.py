"""A FastAPI service that turns what a browser's MediaRecorder sends into a live channel.

Usage: python examples/browser_channel.py [PORT], and open the address that it prints. It needs
fastapi, uvicorn and websockets. The channel stays on air while publishers come and go.
"""

import socket
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import uvicorn
from fastapi import FastAPI, WebSocket
from fastapi.responses import FileResponse

import packager

origin, inlet = packager.Origin(), packager.Inlet()


@asynccontextmanager
async def on_air(_: FastAPI) -> AsyncIterator[None]:
    async with packager.Channel(inlet, packager.MemorySink(), name="camera") as channel:
        origin.add("camera", channel)
        yield


api = FastAPI(lifespan=on_air)
api.mount("/live", origin.asgi)  # viewers play /live/camera/master.m3u8 or manifest.mpd


@api.get("/")
def page() -> FileResponse:
    return FileResponse(Path(__file__).with_suffix(".html"))


@api.websocket("/")
async def publish(publisher: WebSocket) -> None:
    """A real service would first check who this is."""
    await publisher.accept()
    try:
        await inlet.feed(publisher.iter_bytes())
    except packager.PackagerError as error:
        await publisher.close(1008, ascii(str(error))[:120])


if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", int(sys.argv[1]) if sys.argv[1:] else 8080))
    print(f"http://127.0.0.1:{listener.getsockname()[1]}/", flush=True)
    uvicorn.Server(uvicorn.Config(api, log_level="warning")).run([listener])
