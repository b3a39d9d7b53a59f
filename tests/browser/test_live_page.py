"""The preview page on channels, in Chromium and Firefox."""

import asyncio
import time
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import pytest

import packager
from packager.origin.listen import listening
from tests.browser.page import moves
from tests.browser.sources import H264, make, tone
from tests.support.browser import served
from tests.support.live import Rig, free_port

pytestmark = pytest.mark.asyncio(loop_scope="module")

#: The time of the picture on show, in a clip that grows lighter by 7 each second.
PICTURE_TIME = """(() => {
  const canvas = new OffscreenCanvas(1, 1).getContext("2d");
  canvas.drawImage(video, 0, 0, 1, 1);
  return (canvas.getImageData(0, 0, 1, 1).data[1] * 219) / 255 / 7;
})()"""
LATENCY = 'parseFloat(find("#latency").textContent)'


@asynccontextmanager
async def on_air(port, size):
    """Serve a channel that keeps up with the wall clock. What is encoded while `away` is lost."""

    async def keep_up():
        while not rig.over:
            await rig.play(time.time() - rig.now, away=rig.away)
            await asyncio.sleep(0.03)

    origin = packager.Origin(admit=lambda request: request.query.get("token") == "t")
    options = {"profile": "low-latency", "segment_duration": 1, "leave_open": True}
    async with Rig(packager.MemorySink(), now=time.time(), **options) as rig:
        rig.size, rig.away, rig.over = size, False, False
        origin.add("news", rig.session)
        task = asyncio.create_task(keep_up())
        try:
            async with listening(origin.app, str(port)) as url:
                yield rig, url + "news/?token=t"
        finally:
            rig.over = True
            await task


async def test_it_plays_at_low_latency_and_says_what_has_gone_wrong(tab):
    port = free_port()
    async with on_air(port, (96, 64)) as (rig, url):
        await tab.goto(url)
        await moves(tab)
        await tab.until(f"{LATENCY} > 0 && find('#state').innerText == 'live'")
        await tab.says("#log", "quality: 64p")
        assert "stopped" not in await tab.text("#log")
        rig.away = True
        await tab.says("#problems", "no new segment")
        assert await tab.text("#state") == "stalled"
        assert any("_HLS_part=" in each for each in tab.requests)
        await tab.evaluate("window.before = video")
        rig.away = False
        await tab.until("video != before && find('#state').innerText == 'live'")
        await moves(tab)
    await tab.says("#problems", "The server does not answer")
    assert await tab.text("#state") == "offline"
    async with on_air(port, (128, 72)):
        await tab.says("#log", "has started afresh")
        await tab.says("#picture", "128\xd772")
        await moves(tab)
        await tab.until("!find('#problems').innerText")


def slide(folder, began, count):
    """Make the playlists a live window on the last five of `count` one-second segments."""
    first = count - 5
    date = datetime.fromtimestamp(began + first, UTC).isoformat(timespec="milliseconds")
    lines = ["#EXTM3U", "#EXT-X-VERSION:6", "#EXT-X-TARGETDURATION:1"]
    lines += [f"#EXT-X-MEDIA-SEQUENCE:{first + 1}", '#EXT-X-MAP:URI="init.mp4"']
    lines += [f"#EXT-X-PROGRAM-DATE-TIME:{date}"]
    lines += [f"#EXTINF:1.000,\n{number + 1}.m4s" for number in range(first, count)]
    for track in ("video1", "audio1"):
        (folder / ".next").write_text("\n".join([*lines, ""]))
        (folder / ".next").replace(folder / track / "media.m3u8")


async def test_the_latency_is_that_of_the_picture(tab, tmp_path):
    """The window stands still, so the player comes to rest at its end."""
    clock = "color=s=32x18:r=25:d=10,geq=lum='16+7*T':cb=128:cr=128"
    source = make(tmp_path / "in.mp4", f"{clock};{tone('en', 10)}", f"{H264} -g 25 -bf 0 -crf 5")
    await packager.package(source, tmp_path, segment_duration=1)
    began = time.time() - 8
    slide(tmp_path, began, 8)
    async with served(tmp_path) as url:
        await tab.goto(url)
        native = await tab.evaluate("video.canPlayType('application/vnd.apple.mpegurl')")
        for player in ["hls.js", *["own"] * bool(native)]:
            await tab.choose("#player", player)
            error = f"Date.now() / 1000 - {PICTURE_TIME} - {began} - (show(), {LATENCY})"
            await tab.until(f"player && {PICTURE_TIME} > 7 && Math.abs({error}) < 0.45")
