"""Players find the right thumbnail for a time, and the chapters."""

import pytest

import packager
from tests.pipeline.test_navigation import FAST, two_periods
from tests.support.browser import open_player, served

pytestmark = pytest.mark.asyncio(loop_scope="module")

#: Draws the player's thumbnail for a time, and tells from its grey which second it shows.
SECOND_SHOWN = """async time => {
    let found;
    if (window.shaka) {
        const each = await player.getThumbnails(null, time);
        found = { url: each.uris[0], x: each.positionX, y: each.positionY, ...each };
    } else found = await new Promise(done => player.provideThumbnail(time, done));
    const sprite = await createImageBitmap(await (await fetch(found.url)).blob());
    const context = new OffscreenCanvas(160, 90).getContext("2d");
    context.drawImage(sprite, found.x, found.y, found.width, found.height, 0, 0, 160, 90);
    return Math.round((context.getImageData(80, 45, 1, 1).data[1] * 219 / 255 - 4) / 4);
}"""


@pytest.mark.parametrize(
    ("name", "manifest"),
    [("shaka", "manifest.mpd"), ("shaka", "master.m3u8"), ("dash.js", "manifest.mpd")],
)
async def test_a_player_shows_the_thumbnails_of_each_period(browser, tmp_path, out, name, manifest):
    await packager.package(two_periods(tmp_path), out / "2", chapters=tmp_path / "c.txt", **FAST)
    await packager.package(tmp_path / "a.h264", out / "1", **FAST)
    async with served(out) as url:
        for periods, seconds in ((1, (0, 7, 24, 26)), (2, (0, 26, 27, 29))):
            async with open_player(name, browser) as player:
                await player.load(f"{url}{periods}/{manifest}")
                for second in seconds:
                    if second == 27:  # dash.js has only those of the Period that it plays
                        await player.seek(27.5)
                        await player.until(lambda state: state.height == 64)
                    assert await player.page.evaluate(SECOND_SHOWN, second + 0.5) == second
                if (periods, manifest) == (2, "master.m3u8"):
                    found = await player.page.evaluate("player.getChaptersAsync('und')")
                    named = [(chapter["startTime"], chapter["title"]) for chapter in found]
                    assert named == [(0, "One"), (28.5, "<Two>")]
