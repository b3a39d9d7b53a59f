"""Play a camera or a file in browsers, frame by frame over a WebSocket.

Usage: python examples/websocket_player.py INPUT [PORT], and open the address that it prints.
"""

import asyncio
import sys
import time
from contextlib import suppress
from pathlib import Path

import av
from aiohttp import web

import packager

Piece = packager.InitSegment | packager.Fragment


async def main(location: str, port: str = "8080") -> None:
    source = av.open(location)
    streams = [source.streams.video[0], *source.streams.audio[:1]]
    video, audio, *_ = [stream.codec_context.codec.canonical_name for stream in streams] + [None]
    fragmenter = packager.Fragmenter(str(video), audio=audio, chunk_duration=0)
    viewers: set[asyncio.Queue[Piece]] = set()

    async def watch(request: web.Request) -> web.StreamResponse:
        if not (socket := web.WebSocketResponse()).can_prepare(request):
            return web.FileResponse(Path(__file__).with_suffix(".html"))
        viewers.add(queue := asyncio.Queue[Piece]())
        for piece in fragmenter.catch_up():  # from the last key frame on
            queue.put_nowait(piece)
        with suppress(ConnectionError):
            await socket.prepare(request)
            while queue in viewers:
                if isinstance(piece := await queue.get(), packager.InitSegment):
                    await socket.send_str(piece.mime_type)
                await socket.send_bytes(bytes(piece))
        return socket

    (app := web.Application()).router.add_get("/", watch)
    await (runner := web.AppRunner(app, shutdown_timeout=1)).setup()
    await web.TCPSite(runner, "127.0.0.1", int(port)).start()
    print(f"http://127.0.0.1:{runner.addresses[0][1]}/", flush=True)
    packets, began = source.demux(streams), time.monotonic() - (source.start_time or 0) / 1e6
    while (packet := await asyncio.to_thread(next, packets, None)) is not None:
        if packet.dts and packet.time_base:  # a file is read at the pace of a camera
            await asyncio.sleep(began + float(packet.dts * packet.time_base) - time.monotonic())
        for piece in fragmenter.feed_packet(packet):
            viewers -= {queue for queue in viewers if queue.qsize() > 5000}  # gone, or too slow
            for queue in viewers:
                queue.put_nowait(piece)
    await runner.cleanup()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
