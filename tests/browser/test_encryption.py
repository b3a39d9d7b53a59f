"""Encrypted presentations, as Chromium decrypts them with ClearKey."""

import pytest

import packager
from tests.browser.sources import make, pattern, speaks, tone
from tests.support.browser import open_player, served
from tests.support.encryption import KEYS, KIDS, SECRETS

pytestmark = pytest.mark.asyncio(loop_scope="module")

ENCODERS = {"h264": "-c:v libx264 -preset veryfast -g 25", "av1": "-c:v libsvtav1 -preset 12 -g 25"}
ROTATING = [f"{kind}={KEYS[n]}" for n, kind in enumerate(["video", "video", "audio", "audio"])]


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")  # the tone changes soon after the keys do
    graph = f"{pattern(90, 4)};{tone('en', 2.3)}[a];{tone('de', 1.7)}[b];[a][b]concat=v=0:a=1"
    return {name: make(folder / f"{name}.mp4", graph, how) for name, how in ENCODERS.items()}


def keys(*numbers):
    return {KIDS[number]: SECRETS[number] for number in numbers}


@pytest.mark.parametrize(
    ("name", "codec", "scheme", "lead"),
    [
        ("shaka", "h264", "cenc", 0),
        ("shaka", "av1", "cbcs", 1),
        ("dash.js", "h264", "cbcs", 1),
        ("dash.js", "av1", "cenc", 0),
        ("hls.js", "h264", "cbcs", 0),
        ("hls.js", "av1", "cenc", 1),
    ],
)
async def test_it_plays_across_a_rotation(browser, sources, tmp_path, name, codec, scheme, lead):
    options = {"key": ROTATING, "key_rotation": 2, "clear_lead": lead, "segment_duration": 1}
    await packager.package(sources[codec], tmp_path, encrypt=scheme, **options)
    async with served(tmp_path) as url, open_player(name, browser) as player:
        await player.load(url + player.manifest, keys=keys(0, 1, 2, 3))
        await player.listen()
        await player.play(rate=2)
        await player.until(lambda s: s.ended and s.frames >= 95 and speaks(s, "de"))


async def test_it_stops_where_the_next_key_is_missing(browser, sources, tmp_path):
    options = {"key": ROTATING, "key_rotation": 2, "segment_duration": 1}
    await packager.package(sources["h264"], tmp_path, encrypt="cenc", **options)
    async with served(tmp_path) as url, open_player("shaka", browser) as player:
        await player.load(url + player.manifest, keys=keys(0, 2))
        await player.play(rate=4)
        state = await player.until(lambda s: s.asked_for_key and s.time > 1 and s.ready < 3)
        assert state.time < 2.1
