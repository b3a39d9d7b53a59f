"""VP9 in the three players: clear, encrypted, and as the browser itself records it."""

import io

import pytest

import packager
from tests.browser.sources import make, pattern, tone
from tests.support.browser import PLAYERS, open_player, served
from tests.support.encryption import KEYS, KIDS, SECRETS, ffmpeg_hashes, one_file
from tests.support.vp9 import VP9

pytestmark = pytest.mark.asyncio(loop_scope="module")

#: Paints at uneven times, until so many pieces with pictures have been recorded.
RECORD = """async () => {
  const canvas = Object.assign(document.createElement("canvas"), { width: 160, height: 90 });
  const paint = canvas.getContext("2d", { alpha: false }), pieces = [];
  const options = { mimeType: "video/webm;codecs=vp9", videoKeyFrameIntervalCount: 8 };
  const recorder = new MediaRecorder(canvas.captureStream(), options);
  recorder.ondataavailable = ({ data }) => data.size > 20 && ++recorder.count;
  recorder.addEventListener("dataavailable", ({ data }) => pieces.push(data));
  recorder.count = 0;
  recorder.start(100);
  for (let n = 0; recorder.count < 12 && n < 1000; n++) {
    paint.fillStyle = `hsl(${n * 20} 50% 50%)`;
    paint.fillRect(0, 0, 160, 90);
    await new Promise(done => setTimeout(done, [30, 60, 110][n % 3]));
  }
  await new Promise(done => { recorder.onstop = done; recorder.stop(); });
  return [...new Uint8Array(await new Blob(pieces).arrayBuffer())];
}"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("vp9") / "a.webm"
    return make(path, f"{pattern(90, 2)};{tone('en', 2)}", f"{VP9} -g 25 -pix_fmt yuv420p")


async def play(browser, name, folder, keys=None):
    async with served(folder) as url, open_player(name, browser) as player:
        await player.load(url + player.manifest, keys=keys)
        await player.play(rate=2)
        return await player.until(lambda state: state.ended, 60)


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        *((name, "none") for name in PLAYERS),
        ("shaka", "cenc"),
        ("dash.js", "cenc"),
        ("hls.js", "cbcs"),
    ],
)
async def test_it_plays_to_the_end(browser, source, tmp_path, name, scheme):
    key = {} if scheme == "none" else {"key": KEYS[0]}
    await packager.package(source, tmp_path, segment_duration=1, encrypt=scheme, **key)
    state = await play(browser, name, tmp_path, {KIDS[0]: SECRETS[0]} if key else None)
    # A player that has stalled passes over pictures, up to a key frame.
    assert state.frames and state.height == 90 and state.time > 1.9


async def test_a_recording_of_the_browser(browser, tmp_path, out):
    async with await browser.new_page() as page:
        data = bytes(await page.evaluate(RECORD))
    (tmp_path / "a.webm").write_bytes(data)
    await packager.package(io.BytesIO(data), out, strict=True)
    wanted = ffmpeg_hashes(tmp_path / "a.webm", "video")
    assert wanted and ffmpeg_hashes(one_file(out, "video1"), "video") == wanted
