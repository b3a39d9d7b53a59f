"""Named audio groups, the other forms of subtitles and clear tracks, in the players."""

import pytest

import packager
from packager import Input
from tests.browser.sources import make, pattern, tone
from tests.support.browser import open_player, served
from tests.support.encryption import KEYS, KIDS, SECRETS

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    graph, how = f"{pattern(90, 4)};{tone('en', 4)}", "-c:v libx264 -preset veryfast -g 25"
    cues = "1\n00:00:00,500 --> 00:00:01,800\nEins\n\n2\n00:00:02,200 --> 00:00:03,800\nZwei\n"
    (folder / "de.srt").write_text(cues)
    film = make(folder / "film.mp4", graph, how)
    return [Input(film, audio_group="main", role="main,dub", hdcp_level="none"), folder / "de.srt"]


@pytest.mark.parametrize(
    ("name", "clear"), [("shaka", "audio"), ("dash.js", "video"), ("hls.js", "audio")]
)
async def test_cues_show_and_a_clear_track_plays(browser, inputs, tmp_path, name, clear):
    forms = {"dash_subtitles": "side-loaded", "hls_subtitles": "imsc", "session_keys": True}
    options = {"encrypt": "cbcs", "key": KEYS[0], "clear_tracks": clear, "segment_duration": 1}
    await packager.package(inputs, tmp_path, **forms, **options)
    async with served(tmp_path) as url, open_player(name, browser) as player:
        await player.load(url + player.manifest, keys={KIDS[0]: SECRETS[0]})
        await player.select_subtitles("de")
        for time, text in ((3.3, "Zwei"), (1.3, "Eins")):  # at a cut, both halves are active
            await player.shows(text, time)
        await player.play(rate=2)
        state = await player.until(lambda state: state.ended)
        assert state.frames and state.audio_bytes
        texts = [each for each in player.requests if each.endswith(".vtt")]
        assert set(texts) == (set() if name == "hls.js" else {f"{url}text1/media-dash.vtt"})
