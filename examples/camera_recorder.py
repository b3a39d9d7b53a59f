"""Record a camera for a day, show it live, and save the last minutes on request.

Usage: python examples/camera_recorder.py CAMERA_URL FOLDER [PORT]

    /live/camera/                         the live view; ?start=-300 on a manifest rewinds
    /snapshot.jpg                         the newest key frame
    POST /clips?seconds=30                saves a clip, and answers with where to get it
"""

import asyncio
import signal
import sys
from pathlib import Path
from uuid import uuid4

from aiohttp import web

import packager


async def main(url: str, folder: str, port: str = "8080") -> None:
    camera = packager.Input(url, options={"rtsp_transport": "tcp"} if url[:4] == "rtsp" else None)
    channel = packager.Channel(camera, Path(folder, "live"), retain=86400, leave_open=True)
    await asyncio.to_thread((clips := Path(folder, "clips")).mkdir, parents=True, exist_ok=True)

    async def snapshot(_: web.Request) -> web.Response:
        try:
            return web.Response(body=await channel.snapshot(), content_type="image/jpeg")
        except packager.PackagerError as error:
            raise web.HTTPServiceUnavailable(text=str(error)) from None

    async def clip(request: web.Request) -> web.Response:
        name = f"{uuid4()}.mp4"
        try:
            seconds = float(request.query.get("seconds", 30))
            report = await channel.export(clips / name, start=-seconds)
        except (ValueError, packager.PackagerError) as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        return web.json_response({"url": f"/clips/{name}", "warnings": report.warnings})

    app, origin = web.Application(), packager.Origin()
    app.add_routes([web.get("/snapshot.jpg", snapshot), web.post("/clips", clip)])
    app.add_routes([web.static("/clips", clips)])
    app.add_subapp("/live", origin.app)
    await (runner := web.AppRunner(app, shutdown_timeout=1)).setup()
    try:
        async with channel:
            origin.add("camera", channel)
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, channel.stop)
            await web.TCPSite(runner, "127.0.0.1", int(port)).start()
            print(f"http://127.0.0.1:{runner.addresses[0][1]}/live/camera/", flush=True)
            await channel.wait()
    finally:
        await runner.cleanup()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
