"""Ad breaks in titles."""

import subprocess
import xml.etree.ElementTree as ET

import pytest

import packager
from packager.manifests.render import render
from tests.engine.test_events import marks, messages, periods, ranges, starts
from tests.pipeline.test_loading import loaded
from tests.support import scte35
from tests.support.output import cmafpack, tree
from tests.support.presentation import assert_same, clip
from tests.support.scte35 import insert, segment, signal
from tests.support.shared import checker, shared, tool
from tests.support.validation import found

STYLES = pytest.mark.parametrize("style", ["daterange", "cue-out", "periods"])


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """Ten seconds, with a key frame in each."""
    return clip(tmp_path_factory.mktemp("ads") / "film.mp4", 10)


@pytest.fixture(scope="module")
def subtitles(film):
    film.with_suffix(".srt").write_text("1\n00:00:02,000 --> 00:00:09,000\nAcross a break\n")
    return film.with_suffix(".srt")


async def assert_sound(out):
    files = tree(out)
    for name in ("manifest.mpd", "master.m3u8"):
        assert found(out / name, "error") == found(out / name, "warning") == set()
    assert list(checker().schema().iter_errors(files["manifest.mpd"].decode())) == []
    rendered = dict(render(await loaded(out)))
    assert "manifest.mpd" in rendered
    assert rendered.items() <= files.items()


@STYLES
async def test_every_track_is_cut_and_marked(film, subtitles, out, style):
    options = {"ad_cues": [3, "0:05+2"], "ad_markers": style, "trick_play": True}
    report = await packager.package([film, subtitles], out, **options)
    files = tree(out)
    assert report.warnings == ()
    assert starts(files) == starts(files, "text1") == [0, 2, 3, 4, 5, 6, 7, 8]
    expected = {3: ["OUT 1-3000", "END 1-3000 0"], 5: ["OUT 2-5000"], 7: ["END 2-5000 2"]}
    if style == "cue-out":
        expected = {3: ["CUE-IN", "CUE-OUT 0.000"], 5: ["CUE-OUT 2.000"]}
        expected |= {6: ["CONT 1"], 7: ["CUE-IN"]}
        assert b"#EXT-X-CUE-OUT:0.000\n#EXT-X-CUE-IN\n#EXTINF" in files["video1/media.m3u8"]
    assert marks(files) == marks(files, "audio1") == marks(files, "text1") == expected
    assert periods(files) == (
        [("PT0S", []), ("PT3S", ["0"]), ("PT5S", ["0"]), ("PT7S", [])]
        if style == "periods"
        else [("PT0S", ["270000", "450000"])]
    )
    cues = [(name, scte35.read(box.message_data).command) for name, box in messages(files)]
    assert [(name, cue.pts_time, cue.break_duration) for name, cue in cues] == [
        ("video1/3.m4s", 3, 0),
        ("video1/5.m4s", 5, 2),
    ]
    await assert_sound(out)
    assert_same(film, out)


@STYLES
async def test_an_on_demand_title_has_breaks_too(film, subtitles, out, style):
    options = {"ad_cues": "3+2", "ad_markers": style, "layout": "indexed", "thumbnails": True}
    await packager.package([film, subtitles], out, **options)
    files = tree(out)
    assert len(periods(files)) == (3 if style == "periods" else 1)
    assert files["video1/media.mp4"].count(b"urn:scte:scte35:2013:bin") == 1
    dated = {
        b"PROGRAM-DATE" in data for name, data in files.items() if "/" in name and "m3u8" in name
    }
    assert dated == {style != "cue-out"}
    await assert_sound(out)


@pytest.mark.parametrize("first", [True, False])
async def test_the_cues_of_one_input_cut_the_others(tmp_path, out, first):
    """FFmpeg's first picture is at 1.48 s. These cues come with no time to spare."""
    stream = clip(tmp_path / "in.ts", 10)
    sections = [
        (75, signal(4.48, segment(1, 0x30))),
        (125, signal(6.48, segment(1, 0x31), segment(2, 0x30, 2))),
        (226, insert(3, 500)),
    ]
    stream.write_bytes(scte35.carrying(stream.read_bytes(), sections))
    inputs = [stream, clip(tmp_path / "rung.ts", 10, "-s 48x32")][:: 1 if first else -1]
    report = await packager.package(inputs, out)
    files = tree(out)
    assert [warning[:14] for warning in report.warnings] == ["the cue at 498"]
    for track in ("video1", "video2", "audio1", "audio2"):
        assert [[word.split()[0] for word in words] for words in marks(files, track).values()] == [
            ["OUT"],
            ["IN", "OUT"],
            ["END"],
        ]
        assert list(marks(files, track)) == [3, 5, 7]
    assert [box.message_data for _, box in messages(files)] == [sections[0][1], sections[1][1]]
    await assert_sound(out)


def test_a_recording_keeps_its_break(out):
    source = shared("media/containers/scte35_80s_with_ad.ts")
    done = cmafpack("package", source, "-o", out, "--segment-duration", 7)
    files = tree(out)
    assert done.returncode == 0
    first, second = (starts(files)[number - 1] for number in marks(files))
    assert (round(first), second - first) == (10, 20)
    assert scte35.read(ranges(files)[1][0].scte35_out).command.break_duration == 20


async def test_a_cue_far_from_a_key_frame_gets_a_warning(film, out):
    report = await packager.package(film, out, ad_cues="0,2.9,4.2+2.8,9.5")
    assert [warning.partition(",")[0] for warning in report.warnings] == [
        "the cue at 4.200 s takes effect 0.800 s late",
        "the cue at 9.500 s has no key frame after it",
    ]
    assert marks(tree(out)) == {
        1: ["OUT 1-0", "END 1-0 0"],
        3: ["OUT 2-3000", "END 2-3000 0"],
        5: ["OUT 3-5000"],
        7: ["END 3-5000 2"],
    }


@pytest.mark.parametrize(("cues", "warnings"), [("7+2.5", 1), ("7+3", 0)])
async def test_a_break_may_last_to_the_end_but_needs_a_key_frame_before(film, out, cues, warnings):
    report = await packager.package(film, out, ad_cues=cues)
    assert len(report.warnings) == warnings
    assert marks(tree(out)) == {5: ["OUT 1-7000"]}


async def test_a_break_in_the_last_second_is_signalled_without_a_period(tmp_path, out):
    await packager.package(clip(tmp_path / "in.mp4", 3.4), out, ad_cues="1,3", ad_markers="periods")
    assert periods(tree(out)) == [("PT0S", []), ("PT1S", ["0", "180000"])]


async def test_audio_alone_is_cut_at_a_frame(film, out):
    await packager.package(
        packager.Input(film, tracks="audio"), out, ad_cues=[2.5], ad_markers="periods"
    )
    (_, (start, events)) = periods(tree(out))
    assert (float(start[2:-1]), events) == (pytest.approx(2.5, abs=0.022), ["0"])
    await assert_sound(out)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out", {"ad_cues": "10,5;20"}, "takes times such as"),
        ("out", {"ad_cues": "-1"}, "takes times such as"),
        ("out", {"ad_cues": "1+5,4"}, "at 4 s, inside the one at 1 s"),
        ("out.mp4", {"ad_cues": "3"}, "not for a plain .mp4 file"),
        ("out", {"ad_cues": "3", "profile": "live"}, "not for a live channel"),
    ],
)
async def test_cues_that_cannot_be_had_are_refused(film, tmp_path, name, options, message):
    with pytest.raises(packager.UsageError, match=message):
        await packager.package(film, tmp_path / name, **options)


def test_periods_begin_where_shaka_packager_begins_them(film, out, tmp_path):
    streams = [
        f"in={film},stream={kind},init_segment={kind}.mp4,segment_template={kind}$Number$.m4s"
        for kind in ("video", "audio")
    ]
    flags = ["--ad_cues=2.5;7", "--generate_static_live_mpd", "--mpd_output=theirs.mpd"]
    subprocess.run([tool("packager"), *streams, *flags], cwd=tmp_path, check=True, timeout=60)
    cmafpack("package", film, "-o", out, "--ad-cues", "2.5,7", "--ad-markers", "periods")
    theirs, ours = (
        [float(each.get("duration")[2:-1]) for each in ET.parse(path).findall("{*}Period")]
        for path in (tmp_path / "theirs.mpd", out / "manifest.mpd")
    )
    assert ours == pytest.approx(theirs, abs=0.03) == [3, 4, 3]
