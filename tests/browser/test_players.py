"""What we write, as dash.js, Shaka Player, hls.js and Chromium itself play it."""

import asyncio
from contextlib import asynccontextmanager
from itertools import product
from statistics import median

import pytest

import packager
from tests.browser.sources import CUES, H264, HIGH, LOW, make, pattern, speaks, tone
from tests.support.browser import PLAYERS, open_player, served
from tests.support.shared import shared

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest.fixture
def loaded(browser, tmp_path):
    """Package some inputs, and give a player that shows their first frame."""

    @asynccontextmanager
    async def load(name, inputs, file="", manifest="", settings=None, **options):
        folder = tmp_path / "out"
        folder.mkdir()
        await packager.package(inputs, folder / file, **options)
        async with served(folder) as url, open_player(name, browser) as player:
            await player.load(url + (file or manifest or player.manifest), settings)
            yield player
            remote = [r for r in player.requests if r.startswith("http") and "127.0.0.1" not in r]
            assert not remote

    return load


async def play_out(player, seconds, rate=8):
    await player.play(rate)
    state = await player.until(lambda state: state.ended)
    assert state.reached == pytest.approx(seconds, abs=0.05)
    return state


async def plays_and_seeks(player, seconds):
    state = await play_out(player, seconds)
    assert state.buffered == [[0, pytest.approx(seconds, abs=0.05)]]
    await player.pause()
    for target in (1.3, seconds - 0.7):  # in the middle of a GOP
        before = state.frames
        await player.seek(target)
        state = await player.until(lambda state, before=before: state.frames > before)
        assert state.time == pytest.approx(target, abs=0.001)


@pytest.mark.parametrize(
    ("name", "options"),
    [("raw.h264", H264), ("raw.obu", "-c:v libsvtav1 -preset 12 -g 50")],
    ids=["h264", "av1"],
)
async def test_a_raw_stream_plays_and_seeks(loaded, tmp_path, name, options):
    source = make(tmp_path / name, pattern(90, 6), options)
    async with loaded("dash.js", source, frame_rate=25) as player:
        await plays_and_seeks(player, 6)
        assert (await player.state()).heights == [90]


async def test_chromiums_own_raw_stream_plays_and_seeks(loaded):
    async with loaded("dash.js", shared("media/avc/test-25fps.264"), frame_rate=25) as player:
        await plays_and_seeks(player, 10)


@pytest.mark.parametrize("profile", ["default", "on-demand"])
@pytest.mark.parametrize("name", PLAYERS)
async def test_a_ladder_with_languages_subtitles_and_two_periods(loaded, ladder, name, profile):
    # Switching is tried before dash.js buffers the second Period, after which it may ignore it.
    short = {"streaming": {"buffer": {"bufferTimeDefault": 2, "bufferTimeAtTopQuality": 2}}}
    settings = short if name == "dash.js" else None
    async with loaded(name, ladder, settings=settings, profile=profile) as player:
        await player.select_subtitles("en")
        await player.play()
        await player.until(lambda state: state.cues)  # an earlier seek loses Shaka's text header
        for heights, language in ((LOW, "de"), (HIGH, "en")):
            await player.seek(0.5)
            await player.select_language(language)
            await player.listen()
            await player.until(lambda state, tag=language: speaks(state, tag))
            await player.seek(0.5)
            await player.select_rendition(heights[name == "hls.js"])
            await player.until(lambda state, heights=heights: state.height in heights)
        assert (await player.shows("Zwei über", 3.2)).height == HIGH[0]
        await player.shows("Across", 5.2)
        await player.play(2)
        await player.until(lambda state: state.height in (LOW[1], HIGH[1]))
        await player.listen()
        assert speaks(await play_out(player, 12, rate=2), "en")
        await player.shows("Last", 8.2)
        await player.shows("Across", 6.2)
        await player.shows("One", 1.2)
        await player.until(lambda state: state.height in (LOW[0], HIGH[0]))


@pytest.mark.parametrize(
    ("name", "manifest"), [("dash.js", ""), ("shaka", ""), ("shaka", "master.m3u8")]
)
async def test_cues_show_from_ttml_and_in_shakas_hls(loaded, ladder, name, manifest):
    # Shaka learns a discontinuity's time only from video that it appends while subtitles are on.
    settings = {"preferredText": [{"language": "en"}]} if manifest else None
    async with loaded(name, ladder, "", manifest, settings, subtitle_format="stpp") as player:
        if not manifest:
            await player.select_subtitles("en")
        await play_out(player, 12, rate=4)
        for start, end, text in CUES:
            assert (await player.shows(text, start + 0.2)).time < end
        assert set((await player.state()).cues) == {text for *_, text in CUES}


@pytest.mark.parametrize(("fragmented", "b_frames"), [(False, 3), (True, 0), (True, 3)])
async def test_one_mp4_plays_in_a_video_element(loaded, tmp_path, fragmented, b_frames):
    options = f"{H264} -bf {b_frames} -c:a aac"
    source = make(tmp_path / "in.mkv", f"{pattern(90, 6)};{tone('de', 6)}", options)
    async with loaded("native", source, "movie.mp4", fragmented=fragmented) as player:
        await player.listen()
        await player.play(2)
        await player.until(lambda state: speaks(state, "de"))
        await plays_and_seeks(player, 6)


@pytest.mark.parametrize(
    ("codec", "name"), [*product(["opus", "flac"], PLAYERS), ("mp3", "native")]
)
async def test_audio_plays(loaded, tmp_path, codec, name):
    """Chromium's Media Source takes MP3 in MP4 under no name, so MP3 is tried as one file."""
    source = make(tmp_path / f"tone.{codec}", tone("de", 2))
    async with loaded(name, source, "movie.mp4" * (name == "native")) as player:
        await player.listen()
        await player.play(2)
        await player.until(lambda state: speaks(state, "de"))
        await play_out(player, 2)


#: Gives the shades of the pictures on either side of 0.5 s, and estimates of when the
#: sound began, each from the time that has passed since its onset.
FLASH_AND_BEEP = """async () => {
  const canvas = new OffscreenCanvas(1, 1).getContext("2d"), shades = [];
  const moment = () => new Promise((resolve) => setTimeout(resolve, 15));
  for (const time of [0.52, 0.48]) {
    video.currentTime = time;
    // The picture from before a seek can outlast both `seeked` and the next frame callback.
    for (let age = -1; age < 0 || age > 0.1; ) {
      do await moment(); while (video.readyState < 2);
      const frame = new VideoFrame(video);
      age = time - frame.timestamp / 1e6;
      canvas.drawImage(frame, 0, 0, 1, 1);
      frame.close();
    }
    shades.push(canvas.getImageData(0, 0, 1, 1).data[0]);
  }
  await listen();
  const beeps = [];
  video.currentTime = 0;
  video.play();
  while (beeps.length < 15) {
    await moment();
    if (onset !== null) beeps.push(video.currentTime - (speaker.currentTime - onset));
  }
  return { beeps, shades };
}"""


@pytest.mark.parametrize("name", [*PLAYERS, "native"])
async def test_reordered_pictures_and_primed_audio_stay_in_step(loaded, tmp_path, name):
    """Both change at 0.5 s. Reordering takes 200 ms, and AAC's priming at 8 kHz 128 ms."""
    flash = "color=black:s=160x90:r=10:d=8,negate=enable='gte(n,5)'"
    beep = "aevalsrc='0.8*sin(5000*t)*gte(t,0.5)':s=8000:d=8"
    source = make(tmp_path / "in.mp4", f"{flash};{beep}", f"{H264} -x264-params b-adapt=0")
    async with loaded(name, source, "movie.mp4" * (name == "native")) as player:
        seen = await asyncio.wait_for(player.page.evaluate(FLASH_AND_BEEP), 30)
    assert [shade > 128 for shade in seen["shades"]] == [True, False]
    assert median(seen["beeps"]) == pytest.approx(0.5, abs=0.06)
