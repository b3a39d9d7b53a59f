"""Ladders of mixed encodings, and edit lists, as the players take them."""

from contextlib import asynccontextmanager

import pytest

import packager
from tests.browser.sources import H264, make, pattern, speaks, tone
from tests.support.browser import PLAYERS, open_player, served
from tests.support.shared import shared

pytestmark = pytest.mark.asyncio(loop_scope="module")


@asynccontextmanager
async def playing(name, browser, inputs, folder, **options):
    """Give a player at the first frame. It then has to play to the end."""
    await packager.package(inputs, folder, **options)
    async with served(folder) as url, open_player(name, browser) as player:
        await player.load(url + player.manifest)
        yield player
        await player.play(4)
        await player.until(lambda state: state.ended)


async def test_stereo_beside_surround_plays_without_dolby(browser, tmp_path):
    source = shared("cases/made/stereo-and-surround.mkv")
    async with playing("hls.js", browser, source, tmp_path) as player:
        assert await player.page.evaluate("player.audioTracks.map(t => t.name)") == ["English"]


async def test_a_dub_in_ac3_and_a_description_leave_the_main_sound(browser, tmp_path):
    inputs = [
        make(tmp_path / "v.h264", pattern(90, 4), H264),
        packager.Input(
            make(tmp_path / "told.aac", tone("de", 4)), language="en", role="description"
        ),
        make(tmp_path / "en.aac", tone("en", 4)),
        packager.Input(make(tmp_path / "de.ac3", tone("de", 4)), role="dub"),
    ]
    async with playing("hls.js", browser, inputs, tmp_path / "out") as player:
        await player.listen()
        await player.play()
        await player.until(lambda state: speaks(state, "en"))


@pytest.mark.parametrize("name", ["dash.js", "shaka"])
async def test_a_player_switches_between_avc1_and_avc3(browser, tmp_path, name):
    changing = tmp_path / "changing.h264"  # each quality has another PPS under the same id
    parts = [make(changing, pattern(180, 4), f"{H264} -crf {q}").read_bytes() for q in (20, 30)]
    changing.write_bytes(b"".join(parts))
    inputs = [make(tmp_path / "steady.h264", pattern(90, 8), H264), changing]
    async with playing(name, browser, inputs, tmp_path / "out") as player:
        mpd = (tmp_path / "out/manifest.mpd").read_text()
        assert mpd.count("<AdaptationSet") == mpd.count('"avc1.') == mpd.count('"avc3.') == 1
        await player.play(0.5)
        for height in (90, 180, 90):
            await player.seek(0.5)
            await player.select_rendition(height)
            await player.until(lambda state, height=height: state.height == height)


@pytest.mark.parametrize("name", PLAYERS)
async def test_an_edit_list_leaves_the_pictures_on_time(browser, tmp_path, name):
    source = make(tmp_path / "in.mp4", f"{pattern(90, 4)};{tone('en', 4)}", H264)
    async with playing(name, browser, source, tmp_path / "out", edit_lists=True) as player:
        state = await player.until(lambda state: state.buffered[-1][1] > 3.5)
        assert state.buffered == [[pytest.approx(0, abs=0.03), pytest.approx(4, abs=0.03)]]
