"""The preview page on titles and files, in Chromium and Firefox."""

import re
import shutil

import pytest

import packager
from packager.origin.preview.players import PLAYERS
from tests.browser.page import MENU, ROWS, moves, plays
from tests.browser.sources import H264, make, pattern, tone
from tests.support.browser import player_script, served
from tests.support.encryption import KEYS, KIDS, SECRETS
from tests.support.live import eventually

pytestmark = pytest.mark.asyncio(loop_scope="module")

MARKUP = "<img src=x onerror=alert(1)>, a=b &amp;"
CUE = "[...video.textTracks].flatMap(t => [...t.activeCues ?? []]).some(c => c.text == 'Hello')"
HEVC = "-c:v libx265 -preset ultrafast -x265-params log-level=none -pix_fmt yuv420p"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "in.mp4"
    return make(path, f"{pattern(90, 30)};{tone('en', 30)}", H264)


@pytest.fixture(scope="module")
def rich(source):
    """The inputs of a ladder with two languages and subtitles."""
    high = make(source.with_name("high.mp4"), pattern(180, 30), H264)
    dub = make(source.with_name("de.m4a"), tone("de", 30))
    source.with_name("en.srt").write_text("1\n00:00:00,000 --> 00:00:30,000\nHello\n")
    source.with_name("chapters.txt").write_text("00:00:00.000 One\n00:00:06.000 <Two>\n")
    return [
        packager.Input(source, language="en"),
        high,
        packager.Input(dub, language="de", label=MARKUP),
        source.with_name("en.srt"),
    ]


@pytest.mark.parametrize("player", MENU)
async def test_quality_audio_and_subtitles_can_be_chosen(tab, rich, out, player):
    await packager.package(rich, out, base_url="https://cdn.example/title/")
    async with served(out) as url:
        await tab.goto(url)
        await plays(tab, player)
        await tab.evaluate("video.loop = true")
        await tab.choose("#subtitles", "en")
        await tab.until(CUE)
        for height in (90, 180):
            await tab.choose("#quality", f"{height}p")
            await tab.until(f"video.videoHeight == {height} && secondsAhead() > 1")
            await tab.says("#picture", f"\xd7{height}")
            await tab.says("#log", f"quality: {height}p")
        await tab.choose("#audio", "de")
        assert MARKUP in await tab.says("#log", "onerror")
        await eventually(lambda: any(re.search("/audio2/.*m4s", each) for each in tab.requests))
        await tab.until("find('#plot .switch') && find('#plot .text')")
        await tab.choose("#subtitles", "Off")
        await tab.until("[...video.textTracks].every(track => track.mode != 'showing')")


@pytest.mark.parametrize(
    "options", [{}, {"profile": "on-demand"}, {"manifests": "dash"}], ids=["hls", "ranges", "dash"]
)
async def test_it_lists_and_plots_the_tracks_with_thumbnails_and_cues(tab, rich, tmp_path, options):
    chapters, out = rich[1].with_name("chapters.txt"), tmp_path / "out"
    await packager.package(rich, tmp_path / "sizes", ad_cues="4+2")
    await packager.package(rich, out, thumbnails=True, chapters=chapters, ad_cues="4+2", **options)
    async with served(out) as url:
        await tab.resize(390, 800)
        await tab.goto(url)
        await tab.until("document.querySelectorAll('#plot path').length == 4 && !measuring")
        rows = {row[0]: row for row in await tab.evaluate(ROWS)}
        said = [await tab.evaluate(f"timeline.describe({time})") for time in range(1, 12, 2)]
        await tab.until("find('#plot image') && video.videoHeight")
        assert await tab.evaluate("document.documentElement.scrollWidth <= innerWidth")
        heights = "[...find('#plot').querySelectorAll('text')].map(t => t.getBoundingClientRect())"
        assert all(box["height"] >= 11 and box["x"] >= 0 for box in await tab.evaluate(heights))
    assert rows["video1"][1] == "avc1.64000b" and rows["video1"][2].startswith("160\xd790, 25 fps")
    assert (rows["audio2"][1], *rows["audio2"][3:6]) == ("mp4a.40.2", "de", MARKUP, "15")
    sizes = [(tmp_path / f"sizes/video1/{n}.m4s").stat().st_size for n in range(1, 7)]
    shown = [float(each.split("video1 ")[1].split()[0]) for each in said]
    assert shown == pytest.approx([size * 8 / 2 / 1000 for size in sizes], rel=0.01)
    assert ["ad cue of 2 s" in each for each in said] == [0, 0, 1, 0, 0, 0]
    assert ["<Two>" in each for each in said] == [0, 0, 0, 1, 1, 1]
    assert any(each.endswith("thumbnails/1.jpg") for each in tab.requests)


async def test_players_come_from_the_cdn_only_if_the_user_agrees(tab, source, out, monkeypatch):
    scripts = {player.url: player_script(name).read_bytes() for name, player in PLAYERS.items()}
    monkeypatch.setenv("CMAFPACK_PLAYERS", str(out))
    await packager.package(source, out)
    async with served(out) as url:
        await tab.resize(390, 800)
        await tab.goto(url)
        if await tab.evaluate("video.canPlayType('application/vnd.apple.mpegurl')"):
            await moves(tab)
        else:
            assert f"ffplay {url}master.m3u8" in await tab.says("#notice", "no native HLS")
        await tab.choose("#player", "hls.js")
        await tab.says("#notice", "is not installed")
        assert await tab.evaluate("find('#notice').scrollHeight <= find('#screen').clientHeight")
        assert not [each for each in tab.requests if each.startswith("https:")]

        tab.answers |= dict.fromkeys(scripts, b"window.ran = true;")
        await tab.click("#offer button")
        await tab.says("#notice", "is not the pinned file")
        assert not await tab.evaluate("window.ran")
        tab.answers |= scripts
        await tab.goto(url)
        for player in MENU[:3]:
            await plays(tab, player)


async def test_a_key_that_is_typed_plays_and_stays_in_the_browser(tab, source, out):
    async def enter(text):
        await tab.evaluate(f"find('#key input').value = {text!r}")
        await tab.click("#key button")

    await packager.package(source, out, encrypt="cbcs", key=KEYS[0])
    await packager.package(source, out / "film.mp4", encrypt="cenc", key=KEYS[0])
    async with served(out) as url:
        await tab.goto(url)
        await tab.says("#notice", "Enter its key")
        await enter("1234")
        await tab.says("#notice", "32 hexadecimal digits")
        await enter(f"{KIDS[1]}:{SECRETS[0]}")
        await tab.says("#problems", f"No key was given for {KIDS[0]}")
        forms = [SECRETS[0].upper(), f" video={KEYS[0]} ", f"{KEYS[1]}, {KEYS[0]}"]
        for player, text in zip(MENU[:3], forms, strict=True):
            await enter(text)
            await plays(tab, player)
        await tab.choose("#player", MENU[3])
        await tab.says("#notice", "knows no ClearKey")
        await tab.goto(url + "film.mp4/")
        await tab.says("#notice", "The file is encrypted")
    assert not [each for each in tab.requests if SECRETS[0] in each.lower()]


async def test_a_folder_of_titles_is_a_list_with_a_page_for_each(tab, source, out):
    names = ["<b>Tom & Jerry #1? 100%.mp4", "series/épisode 1"]
    out.mkdir(exist_ok=True)
    async with served(out) as url:
        await tab.goto(url)
        await tab.says("#notice", "no presentation here yet")
        await packager.package(source, out / names[1])
        shutil.copy(source, out / names[0])
        for number, name in enumerate(names, 1):
            await tab.until("find('#titles nav').children.length == 2")
            assert await tab.text(f"#titles a:nth-child({number})") == name
            await tab.click(f"#titles a:nth-child({number})")
            await moves(tab)
            await tab.says("tbody", "160\xd790")
            await tab.goto(url)
    async with served(out / names[0]) as url:
        await tab.goto(url)
        await moves(tab)
        await tab.says("#length", "0:30")


async def test_a_lost_file_and_a_codec_are_named_and_a_new_title_is_taken(tab, source, tmp_path):
    hevc = make(tmp_path / "hevc.mp4", f"{pattern(72, 2)};{tone('en', 2)}", HEVC)
    out = tmp_path / "o"
    await packager.package(source, out)
    (out / "video1/2.m4s").unlink()
    async with served(tmp_path) as url:
        await tab.goto(url + "o")
        await tab.says("#problems", "video1/2.m4s is missing (404)")
        await tab.says("#log", "video1/2.m4s: status 404")  # from the player
        await packager.package(hevc, out)
        await tab.says("#problems", "cannot decode video1, which is HEVC (hvc1.")
        await packager.package(make(tmp_path / "new.mp4", pattern(108, 4), H264), out)
        await tab.says("#picture", "192\xd7108")
        await moves(tab)
        await tab.until("!find('#problems').innerText")
        assert "packaged again" in await tab.text("#log")
        await tab.goto(url + "hevc.mp4/")
        await tab.says("#problems", "which is HEVC")
