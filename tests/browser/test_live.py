"""Real players on a real channel."""

import warnings
import xml.etree.ElementTree as ET
from datetime import datetime

import pytest

from tests.support.browser import open_player
from tests.support.live import broadcast, channel, eventually, free_port, url_of

# While the process is down nothing answers, for longer than the players try by default.
TRIES = dict.fromkeys(["MPD", "MediaSegment", "InitializationSegment"], 60)
OPTIONS = {
    "dash.js": {"streaming": {"retryAttempts": TRIES}},
    "hls.js": {"maxLiveSyncPlaybackRate": 1.5, "liveSyncOnStallIncrease": 0},
}
CARRY_ON = """player.on(Hls.Events.ERROR, (_, { fatal, type }) => {
  if (fatal && type === Hls.ErrorTypes.NETWORK_ERROR) {
    errors.pop();
    setTimeout(() => player.startLoad(), 500);
  }
}) && null"""
# hls.js catches up only from nearby, and a busy machine can leave it further back.
BACK_TO_LIVE = """setInterval(() => {
  const reach = 2 * player.targetLatency + player.latestLevelDetails.targetduration;
  if (player.latency >= reach && !video.seeking) video.currentTime = player.liveSyncPosition;
}, 3000)"""


def hangs_in_a_seek(state):
    return state.seeking and state.latency > 25


async def play_through_a_restart(name, out):
    """Return the state of the player once it is near the live edge again, or hangs."""
    async with open_player(name) as player, broadcast(60) as feed:
        command = (feed.url, "-o", out, "--profile", "low-latency", "--listen", free_port())
        async with channel(*command) as process:
            url = await url_of(process)
            await eventually((out / "video1" / "2.m4s").exists)
            # Players measure from our clock. The first frame is one of the encoder's key frames.
            stated = ET.parse(out / "manifest.mpd").getroot().get("availabilityStartTime")
            error = (datetime.fromisoformat(stated).timestamp() - feed.began + 1) % 2 - 1
            await player.load(url + player.manifest, OPTIONS[name])
            if name == "hls.js":  # it does not try again by itself when a connection is refused
                await player.page.evaluate(CARRY_ON)
                await player.page.evaluate(BACK_TO_LIVE)
            await player.play()
            state = await player.until(
                lambda s: s.frames > 150 and s.audio_bytes and s.latency + error < 2, 60
            )
            print(name, "latency", state.latency + error, "stalls", state.stalls)
        async with channel(*command):
            enough = state.frames + 200
            return await player.until(
                lambda s: (s.frames > enough and s.latency < 4) or hangs_in_a_seek(s), 60
            )


@pytest.mark.parametrize("name", ["dash.js", "hls.js"])
async def test_low_latency_within_two_seconds_and_through_a_restart(name, tmp_path):
    state = await play_through_a_restart(name, tmp_path / "first")
    if name == "dash.js" and hangs_in_a_seek(state):  # a known limit, see docs/live.md
        warnings.warn(f"dash.js hung after the restart, and gets one more: {state}", stacklevel=1)
        state = await play_through_a_restart(name, tmp_path / "second")
    assert not hangs_in_a_seek(state), state
