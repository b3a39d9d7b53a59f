"""A Fragmenter's pieces play through Media Source Extensions."""

import asyncio
import sys
from base64 import b64encode

import av
import pytest

import packager
from tests.browser.sources import H264, make, pattern, tone
from tests.support.browser import open_player
from tests.support.presentation import ffmpeg
from tests.support.shared import ROOT

pytestmark = pytest.mark.asyncio(loop_scope="module")

APPEND = """async ([type, pieces]) => {
    const once = (target, name) => new Promise(done => target["on" + name] = done);
    const source = new MediaSource();
    video.src = URL.createObjectURL(source);
    await once(source, "sourceopen");
    const buffer = source.addSourceBuffer(type);
    for (const piece of pieces) {
        buffer.appendBuffer(Uint8Array.from(atob(piece), c => c.charCodeAt(0)));
        await once(buffer, "updateend");
    }
    const ranges = buffer.buffered;
    const found = Array.from({ length: ranges.length }, (_, n) => [ranges.start(n), ranges.end(n)]);
    source.endOfStream();
    video.currentTime = found[0][0];
    return found;
}"""


@pytest.mark.parametrize(
    ("filters", "options"),
    [("", ""), (",select='not(eq(mod(n,3),1)+between(n,77,88))'", "-bf 0 -fps_mode vfr")],
    ids=["reordered", "uneven"],
)
async def test_a_late_viewer_plays_on_through_a_change_of_settings(
    browser, tmp_path, filters, options
):
    options = f"{H264} -force_key_frames 1,2 {options}"
    first = make(tmp_path / "1.mp4", f"{pattern(90, 4)}{filters};{tone('en', 4)}", options)
    second = make(tmp_path / "2.mp4", f"{pattern(108, 1)};{tone('de', 1)}", f"{H264} -ar 44100")
    fragmenter, pieces = packager.Fragmenter("h264", audio="aac", chunk_duration=0), []
    for path in (first, second):
        with av.open(path) as source:
            for packet in source.demux():
                made = fragmenter.feed_packet(packet)
                if pieces or (packet.dts or 0) * packet.time_base > 2.5:
                    pieces += made if pieces else fragmenter.catch_up()
    pieces += fragmenter.flush()
    async with open_player("native", browser) as player:
        encoded = [b64encode(bytes(piece)).decode() for piece in pieces]
        (buffered,) = await player.page.evaluate(APPEND, [pieces[0].mime_type, encoded])
        assert buffered == pytest.approx([2, 5], abs=0.1)
        await player.play(rate=2)
        assert (await player.until(lambda state: state.ended)).height == 108


async def test_the_websocket_example_plays_with_sound(browser, tmp_path):
    clip = make(tmp_path / "clip.mp4", f"{pattern(90, 2)};{tone('en', 2)}", H264)
    ffmpeg("-stream_loop 60 -i", clip, "-c copy", film := tmp_path / "film.ts")
    script = ROOT / "examples" / "websocket_player.py"
    assert len(script.read_text().splitlines()) < 60
    server = await asyncio.create_subprocess_exec(sys.executable, script, film, "0", stdout=-1)
    try:
        url = (await server.stdout.readline()).decode().strip()
        async with await browser.new_page() as page:
            await page.goto(url)
            await page.wait_for_function(
                "video.getVideoPlaybackQuality().totalVideoFrames > 25 && !video.error"
                " && video.played.length && video.webkitAudioDecodedByteCount > 0",
                timeout=60_000,
            )
    finally:
        server.terminate()
        await server.wait()
