"""Real players on a real channel, side by side. They are held to progress, never to a pace."""

import asyncio
import time
import xml.etree.ElementTree as ET
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import datetime

import pytest

import packager
from packager.origin.listen import listening
from tests.support.browser import PLAYERS, open_player
from tests.support.live import Rig, broadcast, channel, dash_segments, eventually, free_port, url_of

pytestmark = pytest.mark.asyncio(loop_scope="module")

PATIENCE = 120
# While the process is down nothing answers, for longer than the players try by default.
TRIES = {"maxAttempts": 600, "baseDelay": 500, "backoffFactor": 1}
OPTIONS = {
    "dash.js": {
        "streaming": {
            "retryAttempts": dict.fromkeys(["MPD", "MediaSegment", "InitializationSegment"], 600)
        }
    },
    "shaka": {"manifest": {"retryParameters": TRIES}, "streaming": {"retryParameters": TRIES}},
    "hls.js": {"maxLiveSyncPlaybackRate": 1.5, "liveSyncOnStallIncrease": 0},
}
# hls.js does not try again by itself when a connection is refused.
CARRY_ON = """player.on(Hls.Events.ERROR, (_, { fatal, type }) => {
  if (fatal && type === Hls.ErrorTypes.NETWORK_ERROR) {
    errors.pop();
    setTimeout(() => player.startLoad(), 500);
  }
}) && null"""


@asynccontextmanager
async def side_by_side(browser):
    async with AsyncExitStack() as stack:
        yield [await stack.enter_async_context(open_player(name, browser)) for name in PLAYERS]


async def tune_in(player, url):
    player.interval = 0.3
    await player.load(url + player.manifest, OPTIONS[player.name], seconds=PATIENCE)
    if player.name == "hls.js":
        await player.page.evaluate(CARRY_ON)
    await player.play()
    await player.until(lambda state: state.frames > 45 and state.audio_bytes, PATIENCE)


async def plays_past(player, date):
    """Wait until it shows what was encoded after a date, and then moves on."""
    state = await player.until(lambda s: not s.seeking and date < s.date < date + 600, PATIENCE)
    await player.until(lambda s: s.time > state.time + 1 and s.frames > state.frames, PATIENCE)


def newest_period(out):
    """Return the date at which it starts."""
    root = ET.parse(out / "manifest.mpd").getroot()
    start = float(root.findall("{*}Period")[-1].get("start")[2:-1])
    return datetime.fromisoformat(root.get("availabilityStartTime")).timestamp() + start


async def test_low_latency_through_a_restart(browser, out):
    async with side_by_side(browser) as players, broadcast(30, seconds=900) as feed:
        command = (feed.url, "-o", out, "--profile", "low-latency", "--listen", free_port())
        command += ("--window", 300)
        async with channel(*command) as process:
            url = await url_of(process)
            await eventually((out / "video1" / "2.m4s").exists)
            await asyncio.gather(*(tune_in(player, url) for player in players))
        killed = time.time()
        async with channel(*command):
            await eventually(lambda: newest_period(out) > killed - 2)
            await asyncio.gather(*(plays_past(player, newest_period(out)) for player in players))


@pytest.mark.parametrize("profile", ["live", "low-latency"])
async def test_viewers_play_to_the_end_of_a_channel_whose_window_has_moved(browser, profile):
    async def keep_up():
        while not watching.done():
            await rig.play(time.time() - rig.now)
            await asyncio.sleep(0.05)

    origin, sink = packager.Origin(), packager.MemorySink()
    async with side_by_side(browser) as players, listening(origin.app, "0") as url:
        async with Rig(sink, now=time.time() - 50, profile=profile, window=40) as rig:
            origin.add("news", rig.session)
            await rig.play(50)
            await rig.play(time.time() - rig.now)
            watching = asyncio.gather(*(tune_in(player, url + "news/") for player in players))
            await keep_up()
            await watching
        dash, shaka, hls = players
        end, closed = rig.frame / rig.rate, sink.files["manifest.mpd"]
        await shaka.until(lambda state: state.time > end - 0.3, PATIENCE)
        # It takes the media for finished as soon as the MPD is static, and may so miss one segment.
        last = max(rows[-1][2] / rows[-1][3] for rows in dash_segments(closed).values())
        await dash.until(lambda state: state.time > end - last * state.ended - 0.3, PATIENCE)
        # The times of hls.js count from where it joined.
        await hls.until(lambda state: state.date > rig.now - 0.5, PATIENCE)
