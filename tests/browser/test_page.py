"""The preview page, in Chromium."""

import asyncio
import time
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import pytest

import packager
from tests.browser.sources import H264, make, pattern, tone
from tests.support.browser import served

pytestmark = pytest.mark.asyncio(loop_scope="module")

MARKUP = "<img src=x onerror=alert(1)>, a=b &amp;"
#: The time of the picture on show, in a clip that grows lighter by 7 each second.
PICTURE_TIME = """(() => {
  const canvas = new OffscreenCanvas(1, 1).getContext("2d");
  canvas.drawImage(video, 0, 0, 1, 1);
  return (canvas.getImageData(0, 0, 1, 1).data[1] * 219) / 255 / 7;
})()"""
LATENCY = 'parseFloat(find("#latency").textContent)'
ROWS = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "in.mp4"
    return make(path, f"{pattern(90, 12)};{tone('en', 12)}", H264)


@asynccontextmanager
async def front_page(browser, folder, prelude=""):
    async with served(folder) as url, await browser.new_page() as page:
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        await page.add_init_script(prelude)
        await page.goto(url)
        yield page
        assert not errors
        assert all(request.startswith((url, "data:", "blob:")) for request in requests)


async def until(page, expression):
    """Playwright's own wait needs `eval`, which the page's policy forbids."""
    for _ in range(600):
        if await page.evaluate(expression):
            return
        await asyncio.sleep(0.05)
    pytest.fail(f"never {expression}: {await page.inner_text('body')}")


@pytest.mark.parametrize("profile", ["default", "on-demand"])
async def test_it_plays_lists_and_plots(browser, source, tmp_path, profile):
    inputs = [
        packager.Input(source, tracks="video"),
        packager.Input(source, tracks="audio", language="de", label=MARKUP),
    ]
    await packager.package(inputs, tmp_path / "sizes")
    await packager.package(inputs, tmp_path, profile=profile)
    async with front_page(browser, tmp_path) as page:
        await until(page, "video.currentTime > 0.3 && video.videoHeight === 90")
        await until(page, "document.querySelectorAll('#plot path').length === 2")
        video, audio = await page.eval_on_selector_all("tbody tr", ROWS)
        columns = await page.locator("#plot rect").all_text_contents()
    assert video[:6] == ["video1", "avc1.64000b", "160\xd790, 25 fps, SDR", "", "", "6"]
    assert audio[:6] == ["audio1", "mp4a.40.2", "1 ch", "de", MARKUP, "6"]
    sizes = [(tmp_path / f"sizes/video1/{n}.m4s").stat().st_size for n in range(1, 7)]
    shown = [float(column.split()[1]) for column in columns]
    assert shown == pytest.approx([size * 8 / 2 / 1000 for size in sizes], rel=0.01)


async def test_it_waits_for_a_presentation_and_advises_without_hls(browser, source, tmp_path):
    without_hls = "HTMLMediaElement.prototype.canPlayType = () => ''"
    async with front_page(browser, tmp_path, without_hls) as page:
        await page.get_by_text("no presentation here yet").wait_for()
        await packager.package(source, tmp_path)
        await page.get_by_text("no native HLS").wait_for()
        assert f"ffplay {page.url}master.m3u8" in await page.inner_text("#remedy")
        await page.locator("#plot rect").first.wait_for()


def slide(folder, began, count):
    """Make the playlists a live window on the last five of `count` one-second segments."""
    first = count - 5
    date = datetime.fromtimestamp(began + first, UTC).isoformat(timespec="milliseconds")
    lines = ["#EXTM3U", "#EXT-X-VERSION:6", "#EXT-X-TARGETDURATION:1"]
    lines += [f"#EXT-X-MEDIA-SEQUENCE:{first + 1}", '#EXT-X-MAP:URI="init.mp4"']
    lines += [f"#EXT-X-PROGRAM-DATE-TIME:{date}"]
    lines += [f"#EXTINF:1.000,\n{number + 1}.m4s" for number in range(first, count)]
    for track in ("video1", "audio1"):
        (folder / ".next").write_text("\n".join([*lines, ""]))
        (folder / ".next").replace(folder / track / "media.m3u8")


async def test_it_follows_a_live_window_and_shows_latency(browser, tmp_path):
    """The window waits for the player: if it moves as Chromium loads, the tracks start apart."""
    clock = "color=s=32x18:r=25:d=10,geq=lum='16+7*T':cb=128:cr=128"
    source = make(tmp_path / "in.mp4", f"{clock};{tone('en', 10)}", f"{H264} -g 25 -crf 5")
    await packager.package(source, tmp_path, segment_duration=1)
    began = time.time() - 6
    slide(tmp_path, began, 6)
    async with front_page(browser, tmp_path) as page:
        await until(page, f"{PICTURE_TIME} > 4 && find('#plot rect')")
        assert await page.inner_text("#state") == "live"
        before = await page.text_content("#plot")
        slide(tmp_path, began, 10)
        # It stops well before the buffer ends, where the decoder would keep its last pictures.
        await until(page, f"{PICTURE_TIME} > 6.5 && !video.pause()")
        await until(page, f"find('#plot').textContent != {before!r}")
        await until(page, "document.querySelectorAll('#plot rect').length === 5")
        await asyncio.sleep(1.5)  # the figure is a median of the last two seconds' estimates
        reading = f"(showPlayback(), [{LATENCY}, Date.now() / 1000 - {PICTURE_TIME}])"
        shown, start = await page.evaluate(reading)
    assert shown == pytest.approx(start - began, abs=0.45)
