"""The manual's title, from its ladder to a late dub, as the players take it."""

import re
import shlex

import pytest
import pytest_asyncio

from tests.browser.sources import H264, make, pattern, speaks, tone
from tests.released.support import environment
from tests.support import output as o
from tests.support.browser import PLAYERS, open_player, served
from tests.support.encryption import KEYS, KIDS, SECRETS
from tests.support.shared import ROOT

pytestmark = pytest.mark.asyncio(loop_scope="module")


def follow_the_manual(folder, cdn):
    make(folder / "low.h264", pattern(90, 4), H264)
    make(folder / "high.h264", pattern(180, 4), H264)
    make(folder / "high.ivf", pattern(180, 4), "-c:v libsvtav1 -preset 12 -g 50")
    for language in ("en", "de"):
        make(folder / f"{language}.m4a", tone(language, 4))
    for name, text in (("en", "Wrong"), ("fixed", "Right")):
        (folder / f"{name}.srt").write_text(f"1\n00:00:00,500 --> 00:00:04,000\n{text}\n")
    (folder / "keys.txt").write_text(f"video={KEYS[0]}\nen={KEYS[1]}\n")
    (folder / "dub-key.txt").write_text(f"de={KEYS[2]}\n")
    (script,) = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/titles.md").read_text(), re.DOTALL)
    script = script.replace("\\\n", "").replace("https://cdn.example/", cdn)
    for line in re.findall(r"^cmafpack (.*)", script, re.MULTILINE):
        done = o.cmafpack(*shlex.split(line), cwd=folder, env=environment())
        assert (done.returncode, done.stderr) == (0, b""), (line, done.stdout)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def film(tmp_path_factory):
    """Give the URL of the manifests, and that of the CDN."""
    folder = tmp_path_factory.mktemp("manual")
    async with served(folder) as url, served(folder) as cdn:
        follow_the_manual(folder, cdn)
        yield f"{url}film/", cdn


@pytest.mark.parametrize("name", PLAYERS)
async def test_the_late_dub_and_the_corrected_subtitle_play(browser, film, name):
    url, cdn = film
    async with open_player(name, browser) as player:
        # Shaka Player goes by the role main only if none of its own preferences fits.
        options = {"preferredAudio": []} if name == "shaka" else {}
        keys = dict(zip(KIDS[:3], SECRETS, strict=False))
        await player.load(url + player.manifest, options, keys)
        await player.select_subtitles("en")
        await player.listen()
        await player.play(2)
        await player.until(lambda state: state.ended and speaks(state, "de"))  # the new default
        await player.shows("Right", 1)
    segments = [each for each in player.requests if "/seg-" in each]
    assert segments and all(each.startswith(cdn) for each in segments)
