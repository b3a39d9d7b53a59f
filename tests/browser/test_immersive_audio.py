"""IAMF, which Chromium decodes and mixes itself."""

import pytest

import packager
from tests.support.browser import PLAYERS, open_player, served
from tests.support.shared import missing, shared

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest.mark.parametrize("name", PLAYERS)
async def test_it_plays_to_its_end(browser, name, tmp_path):
    await packager.package(shared("cases/codecs/iamf-5.1.mp4"), tmp_path)
    async with served(tmp_path) as url, open_player(name, browser) as player:
        if not await player.page.evaluate(
            "MediaSource.isTypeSupported('audio/mp4; codecs=\"iamf.000.000.Opus\"')"
        ):
            missing("needs a Chromium with an IAMF decoder")
        await player.load(url + player.manifest)
        await player.play(rate=4)
        assert (await player.until(lambda state: state.ended)).audio_bytes > 30_000
