"""Teletext and CEA-608 as text tracks, in titles and in channels."""

import asyncio
import io
import re
import subprocess

import pytest

import packager
from packager.diagnostics import Diagnostics
from packager.options.inputs import choose_tracks
from packager.sources.base import TELETEXT, SourceTrack
from tests.support.broadcast import by_frame, cues_of, header, listed, pairs, stream, subtitle
from tests.support.channels import pieces
from tests.support.output import cmafpack, tree
from tests.support.shared import shared, tool

SPOKEN = {10: subtitle("One"), 30: [header()], 40: subtitle("\x03Two", "rows"), 85: [header()]}
SHOWN = [(400, 1200, "One"), (1600, 3400, "<c.yellow>Two</c>\nrows")]
POP_ON = by_frame({0: pairs(0x1420, 0x1460, "Hello", 0x142F), 60: pairs(0x142C)})
ROLL_UP = by_frame({20: pairs(0x1D25, "Hola a todos"), 70: pairs(0x1D2D, "ya")})


async def package(*inputs, **options):
    sink = packager.MemorySink()
    given = [io.BytesIO(each) if isinstance(each, bytes) else each for each in inputs]
    report = await packager.package(given, sink, segment_duration=1, **options)
    return sink.files, report.warnings


def given(data, **options):
    return packager.Input(io.BytesIO(data), **options)


def subtitle_lines(files):
    return re.findall(r"TYPE=SUBTITLES.*", bytes(files["master.m3u8"]).decode())


def segments(files, track="text1"):
    return [data for name, data in files.items() if re.fullmatch(rf"{track}/[^.]*\d\.vtt", name)]


def test_each_subtitle_page_becomes_a_track(tmp_path):
    pages = [listed("deu", 0x100, 1), listed("eng"), listed("ger", 0x150, 5), listed("fra", 0x889)]
    german = {12: subtitle("T}r", page=0x150, option=1), 50: [header(0x150)]}
    (tmp_path / "in.ts").write_bytes(stream(4, SPOKEN | german, {0: pages}))
    cmafpack("package", tmp_path / "in.ts", "-o", tmp_path / "out", "--strict", check=True)
    cmafpack("validate", tmp_path / "out", check=True)
    files = tree(tmp_path / "out")
    assert cues_of(files) == SHOWN
    assert cues_of(files, "text2") == [(480, 2000, "Tür")]
    assert cues_of(files, "text3") == []
    found = {
        re.search('LANGUAGE="(.*?)"', line)[1]: "describes-music-and-sound" in line
        for line in subtitle_lines(files)
    }
    assert found == {"en": False, "de": True, "fr": False}


async def test_the_cues_are_the_same_however_the_bytes_come():
    files, warnings = await package(pieces(stream(4, SPOKEN), 500))
    assert (cues_of(files), warnings) == (SHOWN, ())


async def test_across_the_wrap_of_the_clock():
    files, warnings = await package(stream(4, SPOKEN, start=(1 << 33) - 90_000))
    assert (cues_of(files), warnings) == (SHOWN, ())


@pytest.mark.parametrize("skew", [None, 1 << 32, -3600 * 90_000])
async def test_teletext_without_true_timestamps_is_timed_by_its_place(skew):
    files, warnings = await package(stream(4, SPOKEN, skew=skew))
    for cue, expected in zip(cues_of(files), SHOWN, strict=True):
        assert cue[:2] == pytest.approx(expected[:2], abs=160)
        assert cue[2] == expected[2]
    assert ["timed by its place" in warning for warning in warnings] == [True]


@pytest.mark.parametrize("start", [900_000, 90_000_000])
async def test_cues_follow_a_jump_of_the_clock(start):
    files, _ = await package(stream(4, SPOKEN) + stream(4, SPOKEN, start=start))
    assert cues_of(files) == SHOWN + [(a + 4000, b + 4000, text) for a, b, text in SHOWN]


@pytest.mark.parametrize("start", [900_000, 90_000_000])
async def test_a_jump_gives_the_same_title_however_the_packets_are_batched(start, monkeypatch):
    data, titles = stream(4, SPOKEN) + stream(12, SPOKEN, start=start) + stream(2, SPOKEN), []
    for size in (1, 7, 50, 128):
        monkeypatch.setattr("packager.pipeline.run.BATCH", size)
        files, _ = await package(data)
        titles.append({name: bytes(each) for name, each in files.items()})
    assert all(title == titles[0] for title in titles)


async def test_a_page_that_appears_later_or_moves():
    moved = {80: subtitle("Moved", page=0x777), 90: [header(0x777)]}
    pages = {0: [], 50: [listed()], 75: [listed(page=0x777)]}
    files, _ = await package(stream(4, {55: subtitle("Late"), 70: [header()]} | moved, pages))
    assert cues_of(files) == [(2200, 2800, "Late"), (3200, 3600, "Moved")]
    assert len(segments(files)) == 4


async def test_teletext_alone_keeps_the_times_of_its_programme():
    files, _ = await package(given(stream(4, SPOKEN), tracks="text"))
    assert cues_of(files) == SHOWN


async def test_teletext_can_be_left_out():
    files, warnings = await package(given(stream(4, SPOKEN), tracks="video,audio"))
    assert (subtitle_lines(files), warnings) == ([], ())


async def test_a_range_has_what_was_on_screen_at_its_start():
    data = stream(4, SPOKEN, fields=(POP_ON, {}))
    files, _ = await package(given(data, start=2, end=3, caption_tracks="CC1"))
    assert cues_of(files) == [(0, 1000, SHOWN[1][2])]
    assert cues_of(files, "text2") == [(0, 400, "Hello")]


async def test_captions_in_display_order_with_their_languages():
    data = stream(4, pages={}, fields=(POP_ON, ROLL_UP))
    files, warnings = await package(given(data, caption_tracks="cc1,CC4,CC2", captions="CC4=es"))
    assert cues_of(files) == [(280, 2400, "Hello")]
    rolled = [(880, 2800, "Hola a todos"), (2800, 4000, "Hola a todos\nya")]
    assert cues_of(files, "text2") == rolled
    assert ['LANGUAGE="es"' in line for line in subtitle_lines(files)] == [False, True, False]
    assert warnings == ("the stream: its video has no captions on CC2, so that track is empty",)
    assert subtitle_lines((await package(data))[0]) == []


def test_only_channels_of_cea_608_can_be_tracks():
    with pytest.raises(packager.UsageError, match="among CC1, CC2, CC3 and CC4"):
        packager.Input("in.ts", caption_tracks="SERVICE1")


@pytest.mark.parametrize(
    "name", ["avc/captions_608_708.264", "hevc/captions_608.265", "containers/sintel-captions.ts"]
)
async def test_public_captions_are_as_ffmpeg_decodes_them(name, tmp_path):
    video = packager.Input(shared(f"media/{name}"), tracks="video")
    await packager.package(video, tmp_path / "v.mp4")
    command = [tool("ffmpeg"), "-v", "error", "-f", "lavfi", "-i", "movie=v.mp4[out0+subcc]"]
    command += ["-map", "0:s", "-f", "webvtt", "-"]
    done = await asyncio.to_thread(subprocess.run, command, cwd=tmp_path, capture_output=True)
    with_hours = re.sub(rb"(?<![\d:])(\d\d:\d\d\.)", rb"00:\1", done.stdout)
    theirs = cues_of({"text1/all.vtt": with_hours.replace(b"\\h", b"")})
    ours = cues_of((await package(packager.Input(tmp_path / "v.mp4", caption_tracks="CC1")))[0])
    assert [text.split() for *_, text in ours] == [text.split() for *_, text in theirs]
    assert ours[-1][0] == pytest.approx(theirs[-1][0], abs=1)


@pytest.mark.parametrize("profile", ["live", "low-latency"])
async def test_a_channel_publishes_what_is_still_on_screen(profile):
    """Neither text is ever erased, and the second page never has a packet."""
    pages = {0: [listed(), listed("deu", 0x150)]}
    caption = by_frame({0: pairs(0x1420, 0x1460, "Hello", 0x142F)})
    data = stream(8, {10: subtitle("\x03Stays")}, pages, fields=(caption, {}))
    sink, done = packager.MemorySink(), asyncio.Event()

    async def source():
        yield data
        await done.wait()

    spec = packager.Input(source(), caption_tracks="CC1")
    async with packager.Channel(spec, sink, profile=profile, segment_duration=1) as channel:
        async with asyncio.timeout(60):
            while min(len(segments(sink.files, f"text{n}")) for n in (1, 2, 3)) < 4:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
        files = dict(sink.files)
        done.set()
        await channel.wait()
    (page,), (caption,) = cues_of(files), cues_of(files, "text3")
    assert (page[2], caption[2]) == ("<c.yellow>Stays</c>", "Hello")
    assert page[0] - caption[0] == pytest.approx(120, abs=40)
    assert all(b"Stays" in bytes(data) for data in segments(files)[1:])


async def test_a_looped_channel_keeps_its_cues_with_their_pictures(tmp_path):
    """Paced reading is ahead of the clock, which each pass sets anew."""
    caption = by_frame({0: pairs(0x1420, 0x1460, "Hello", 0x142F)})
    data = stream(1, {10: subtitle("Again"), 20: [header()]}, fields=(caption, {}))
    (tmp_path / "in.ts").write_bytes(data)
    sink, spec = packager.MemorySink(), packager.Input(tmp_path / "in.ts", caption_tracks="CC1")
    options = {"realtime": True, "loop": True, "segment_duration": 1}
    async with packager.Channel(spec, sink, **options), asyncio.timeout(60):
        while min(len(cues_of(dict(sink.files), f"text{n}")) for n in (1, 2)) < 3:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
    pages, captions = cues_of(sink.files), cues_of(sink.files, "text2")
    for page, caption in zip(pages[:2], captions, strict=False):
        assert page[:2] == pytest.approx((caption[0] + 120, caption[0] + 520), abs=1)


def test_teletext_does_not_stand_in_for_video_that_cannot_be_carried():
    found = [SourceTrack(0, "video", "mpeg2video"), SourceTrack(1, "text", TELETEXT)]
    with pytest.raises(packager.UnsupportedError, match="mpeg2video"):
        choose_tracks(packager.Input("in.ts"), found, Diagnostics())
