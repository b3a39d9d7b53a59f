"""An RTMP service: each encoder with the right key gets a low-latency channel while it sends.

Usage: STREAM_KEY=KEY python examples/rtmp_service.py [RTMP_PORT [HTTP_PORT]]

    ffmpeg -re -i film.mp4 -c copy -f flv rtmp://127.0.0.1:1935/news/KEY

Then open http://127.0.0.1:8080/news/.
"""

import asyncio
import os
import sys
from contextlib import suppress

from aiohttp import web

import packager

origin, on_air = packager.Origin(), set[str]()


async def broadcast(publisher: packager.Publisher) -> None:
    name = publisher.name
    try:
        channel = packager.Channel(publisher, packager.MemorySink(), profile="low-latency")
        origin.add(name, channel)  # an ended channel stays watchable until its name is used again
        async with channel:
            print(f"{name}: {(await channel.wait()).duration:.1f} s", flush=True)
    except packager.PackagerError as error:  # this channel ends, and the others never notice
        publisher.refuse(str(error))
        print(error, file=sys.stderr)
    finally:
        on_air.discard(name)


async def main(rtmp: str = "1935", http: str = "8080") -> None:
    key = os.environ["STREAM_KEY"]
    await (runner := web.AppRunner(origin.app)).setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", int(http)).start()
        async with packager.Ingest(rtmp=rtmp) as ingest, asyncio.TaskGroup() as tasks:
            print(
                f"rtmp://{ingest.addresses['rtmp']}/ http://127.0.0.1:{runner.addresses[0][1]}/",
                flush=True,
            )
            async for publisher in ingest:
                if not publisher.has_key(key):
                    publisher.refuse("wrong stream key")
                elif publisher.name in on_air:
                    publisher.refuse("that name is on air")
                else:
                    on_air.add(publisher.name)
                    tasks.create_task(broadcast(publisher))
    finally:
        await runner.cleanup()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        asyncio.run(main(*sys.argv[1:]))
