"""The HTTP routes and metrics of the release, commit 676584e."""

import asyncio
import re
import signal
import socket
import subprocess
from contextlib import asynccontextmanager, suppress
from datetime import datetime

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

import packager
from tests.released import support as s

METRICS = {
    "up": "channel",
    "lag_seconds": "channel",
    "drift_seconds": "channel",
    "queue_bytes": "channel",
    "sink_outage": "channel",
    "sink_failures_total": "channel",
    "reconnects_total": "channel",
    "damage_total": "channel",
    "bitrate_bits_per_second": "channel track",
    "segments_total": "channel track",
    "dropped_segments_total": "channel track",
    "dropped_samples_total": "channel track",
    "waiting_requests": "",
    "refused_requests_total": "",
}


async def get(url, status=200, method="GET", **headers):
    async with aiohttp.request(method, url, headers=headers) as response:
        assert response.status == status, url
        return await response.read(), response.headers


async def until_served(url):
    async with asyncio.timeout(60):
        while True:
            with suppress(aiohttp.ClientConnectionError):
                async with aiohttp.request("GET", url) as response:
                    if response.status == 200:
                        return
            await asyncio.sleep(0.05)


async def assert_serves_a_presentation(url):
    await until_served(f"{url}/video1/1.m4s")
    await until_served(f"{url}/master.m3u8")
    for path, kind in {
        "": "text/html",
        "manifest.mpd": "application/dash+xml",
        "master.m3u8": "application/vnd.apple.mpegurl",
        "video1/media.m3u8": "application/vnd.apple.mpegurl",
    }.items():
        assert (await get(f"{url}/{path}"))[1]["Content-Type"].startswith(kind)
    whole, headers = await get(f"{url}/video1/1.m4s")
    assert b"moof" in whole and headers["Access-Control-Allow-Origin"] == "*"
    assert (await get(f"{url}/video1/1.m4s", 206, Range="bytes=4-7"))[0] == whole[4:8]
    await get(f"{url}/manifest.mpd", method="HEAD")
    await get(f"{url}/manifest.mpd", 204, "OPTIONS")
    await get(f"{url}/absent.m4s", 404)


async def assert_tells_of_itself(url):
    assert b'"status"' in (await get(f"{url}/healthz"))[0]
    assert datetime.fromisoformat((await get(f"{url}/time"))[0].decode()).tzinfo
    text = (await get(f"{url}/metrics"))[0].decode()
    found = dict(re.findall(r"(?m)^cmafpack_(\w+)(\S*) ", text))
    for name, labels in METRICS.items():
        assert all(f"{label}=" in found[name] for label in labels.split()) and name in found


@asynccontextmanager
async def listening(words, folder):
    """Give the address of a command, which must end with status 0 at SIGTERM."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = s.command(f"{words} --listen 127.0.0.1:{port}")
    options = {"cwd": folder, "env": s.environment(), "stdout": subprocess.DEVNULL}
    process = await asyncio.create_subprocess_exec(*command, **options)
    try:
        yield f"http://127.0.0.1:{port}"
    finally:
        process.send_signal(signal.SIGTERM)
        status = await process.wait()
    assert status == 0


async def test_serve(tmp_path):
    async with listening("serve out", s.unpack("default", tmp_path)) as url:
        await assert_serves_a_presentation(url)


async def test_the_origin_of_the_live_command(tmp_path):
    words = "live video.h264 -o out --realtime --loop --segment-duration 1"
    async with listening(words, s.unpack("media", tmp_path)) as url:
        await assert_serves_a_presentation(url)
        await assert_tells_of_itself(url)


@pytest.mark.parametrize("profile", ["live", "low-latency"])
async def test_an_origin_that_a_service_mounts(tmp_path, profile):
    origin, application = packager.Origin(), web.Application()
    application.add_subapp("/live", origin.app)
    session = packager.Session(packager.MemorySink(), profile=profile, segment_duration=1)
    async with TestServer(application, host="127.0.0.1") as server, session:
        url = str(server.make_url("/live"))
        origin.add("news", session)
        video = (s.unpack("media", tmp_path) / "video.h264").read_bytes()
        await session.add_track("h264").write(video * 2)
        await assert_serves_a_presentation(f"{url}/news")
        await assert_tells_of_itself(url)
        assert b'"news"' in (await get(f"{url}/healthz"))[0]
        await get(f"{url}/news/healthz")
        await get(f"{url}/news")
        if profile == "low-latency":
            playlist = await get(f"{url}/news/video1/media.m3u8?_HLS_msn=1&_HLS_part=0")
            assert b"#EXT-X-PART:" in playlist[0]
        origin.remove("news")
        await get(f"{url}/news/manifest.mpd", 404)
