"""An ingest service: each POST of raw H.264 becomes a low-latency channel for as long as it lasts.

    python examples/ingest_service.py 8080
    ffmpeg -re -i film.mp4 -c:v libx264 -g 50 -f h264 http://127.0.0.1:8080/ingest/news

Then open http://127.0.0.1:8080/live/news/. With no port, it shows itself with two channels.
"""

import asyncio
import sys
from pathlib import Path

import aiohttp
from aiohttp import web

import packager

origin = packager.Origin()


async def ingest(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    session = packager.Session(packager.MemorySink(), profile="low-latency")
    try:
        origin.add(name, session)  # an ended channel stays watchable until its name is used again
        async with session:
            video = session.add_track("h264")
            async for data in request.content.iter_any():
                await video.write(data)
    except packager.PackagerError as error:  # this channel ends, and the others never notice
        raise web.HTTPBadRequest(text=f"{error}\n") from None
    assert session.report  # it is there once the block has ended
    return web.Response(text=f"{name}: {session.report.duration:.1f} s\n")


async def forget(request: web.Request) -> web.Response:
    origin.remove(request.match_info["name"])
    return web.Response(status=204)


def application() -> web.Application:
    app = web.Application()
    app.add_routes([web.post("/ingest/{name}", ingest), web.delete("/ingest/{name}", forget)])
    app.add_subapp("/live", origin.app)
    return app


async def demonstrate() -> None:
    runner = web.AppRunner(application())
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    clip = await asyncio.to_thread(Path(__file__).with_name("clip.h264").read_bytes)
    async with aiohttp.ClientSession(f"http://127.0.0.1:{runner.addresses[0][1]}") as client:

        async def send(name: str) -> None:
            async with client.post(f"/ingest/{name}", data=clip, raise_for_status=True) as answer:
                print(await answer.text(), end="")
            async with client.get(f"/live/{name}/master.m3u8", raise_for_status=True) as playlist:
                print(await playlist.text())

        await asyncio.gather(send("news"), send("sport"))
    await runner.cleanup()


if __name__ == "__main__":
    if len(sys.argv) > 1 and sys.argv[1].isdecimal():
        web.run_app(application(), host="127.0.0.1", port=int(sys.argv[1]))
    else:
        asyncio.run(demonstrate())
