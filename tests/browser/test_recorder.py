"""A browser's MediaRecorder publishes to the FastAPI example, and a player watches."""

import asyncio
import sys

import aiohttp

from tests.support.browser import chromium, open_player
from tests.support.shared import ROOT

CAMERA = """height => { navigator.mediaDevices.getUserMedia = async () => {
  const canvas = Object.assign(document.createElement("canvas"), { width: 160, height });
  const paint = canvas.getContext("2d"), sound = new AudioContext();
  setInterval(() => {
    paint.fillStyle = `hsl(${performance.now() / 10} 50% 50%)`;
    paint.fillRect(0, 0, 160, height);
  }, 66);
  const microphone = sound.createMediaStreamDestination(), tone = sound.createOscillator();
  tone.connect(microphone);
  tone.start();
  return new MediaStream([...canvas.captureStream().getTracks(), ...microphone.stream.getTracks()]);
} }"""


async def listed(url, words, count):
    """Wait until a manifest has some words so many times."""
    async with asyncio.timeout(90), aiohttp.ClientSession() as client:
        while (await (await client.get(url)).text()).count(words) < count:  # noqa: ASYNC110
            await asyncio.sleep(0.2)


async def test_a_recorder_becomes_a_channel_and_may_return_with_another_size():
    script = ROOT / "examples" / "browser_channel.py"
    assert len(script.read_text().splitlines()) < 60
    async with chromium() as browser, open_player("hls.js", browser) as player:
        server = await asyncio.create_subprocess_exec(sys.executable, script, "0", stdout=-1)
        try:
            url, page = (await server.stdout.readline()).decode().strip(), await browser.new_page()
            for height in (96, 128):
                await page.goto(url)
                await page.evaluate(CAMERA, height)
                await page.click("button")
                if height == 96:
                    await listed(f"{url}live/camera/video1/media.m3u8", "#EXTINF", 3)
                    await player.load(f"{url}live/camera/master.m3u8")
                    await player.play()
                await player.until(lambda s, h=height: s.height == h and s.audio_bytes, 90)
        finally:
            server.terminate()
            await server.wait()
