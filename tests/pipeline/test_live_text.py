"""Subtitles that are written as they are spoken, by a program or through a pipe."""

import asyncio
import os
import random
import re
from itertools import pairwise

import pytest

import packager
from packager.codecs.text.stream import CueStream
from packager.diagnostics import RunLog
from tests.support.live import Auditor, Rig, broadcast, eventually, gop
from tests.support.presentation import ffmpeg

PROFILES = pytest.mark.parametrize("profile", ["live", "low-latency"])
VTT = (
    "WEBVTT\n\nNOTE spoken\n\n00:01.000 --> 00:02.000 line:0\nGr\xfc\xdfe\n<i>two</i>\n\n"
    "b\n00:02.000 --> 00:03.500\nlast\n"
)
SRT = (
    "1\n00:00:01,000 --> 00:00:02,000\nGr\xfc\xdfe\n<i>two</i>\n\n"
    "2\n00:00:02,000 --> 00:00:03,500\nlast\n"
)


def cues(files):
    """Return the start, the end and the text of each cue in the WebVTT segments."""
    text = "".join(data.decode() for name, data in dict(files).items() if name.endswith(".vtt"))
    found = re.findall(r"^\d+:(\d+):([\d.]+) --> \d+:(\d+):([\d.]+).*\n(.*)", text, re.MULTILINE)
    return sorted({(60 * int(a) + float(b), 60 * int(c) + float(d), t) for a, b, c, d, t in found})


@PROFILES
async def test_cues_are_on_the_clock_of_the_timestamps_and_late_ones_are_shown(profile):
    async with Rig(Auditor(), profile=profile) as rig:
        subtitles, rig.offset = rig.session.add_text(language="de", label="Live"), 500
        await subtitles.write("early", start=501, end=502.5)
        await rig.play(4.5)
        await subtitles.write("a < b & <i>c</i> -->")
        await rig.play(4)
        await subtitles.write("late", start=503, end=505)
        await rig.play(4)
    early, now, late = cues(rig.sink.files)
    assert early == (1, 2.5, "early")
    assert now[:2] == pytest.approx((4.5, 8.5), abs=0.1)
    assert now[2] == "a &lt; b &amp; &lt;i&gt;c&lt;/i&gt; --&gt;"
    assert 7.9 < late[0] <= 8.5
    assert late[1] - late[0] == pytest.approx(2)
    assert ["shown late" in warning for warning in rig.session.report.warnings] == [True]
    assert b'LANGUAGE="de"' in rig.sink.files["master.m3u8"]
    assert rig.sink.faults == []


@PROFILES
async def test_subtitles_can_be_added_on_air(profile):
    async with Rig(Auditor(), profile=profile) as rig:
        await rig.play(7.3)
        subtitles = rig.session.add_text(language="en")
        await subtitles.write("now")
        await rig.play(8)
    assert [text for *_, text in cues(rig.sink.files)] == ["now"]
    assert ["load the channel again" in w for w in rig.session.report.warnings] == [True]
    assert rig.sink.faults == []


async def test_a_title_takes_cues_too(tmp_path):
    async with packager.Session(tmp_path / "out.mp4") as session:
        video, subtitles = session.add_track("h264"), session.add_text(language="en")
        await video.write(b"".join(data for data, _ in gop()) * 3)
        await subtitles.write("one\n\ntwo", start=0.5, end=2)
        for wrong in ({"start": 2, "end": 1}, {"start": -1}, {"end": "soon"}):
            with pytest.raises(packager.UsageError):
                await subtitles.write("never", **wrong)
    read = ffmpeg("-i", tmp_path / "out.mp4", tmp_path / "out.vtt").read_text()
    assert "00:00.500 --> 00:02.000\none\n\xa0\ntwo" in read
    with pytest.raises(packager.UsageError, match="not open"):
        await subtitles.write("never")


@pytest.mark.parametrize("text", [VTT, SRT], ids=["webvtt", "srt"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_stream_may_be_cut_anywhere(text, encoding, newline):
    data, chance = text.replace("\n", newline).encode(encoding), random.Random(1)
    for _ in range(20):
        stream = CueStream(text is SRT, None, RunLog(True).new())
        cuts = [0, *sorted(chance.sample(range(1, len(data)), 30)), len(data)]
        found = [cue for a, b in pairwise(cuts) for cue in stream.feed(data[a:b]).cues]
        assert [cue[:3] for cue in found] == [(1000, 2000, "Gr\xfc\xdfe\n<i>two</i>")]
        assert [cue[:3] for cue in stream.pause(False).cues] == [(2000, 3500, "last")]


def test_a_last_line_needs_no_line_end():
    stream = CueStream(False, None, RunLog(True).new())
    stream.feed(VTT.rstrip().encode())
    assert [len(stream.pause(False).cues) for _ in range(5)] == [0, 0, 0, 1, 0]


async def test_a_named_pipe_does_not_hold_the_channel_and_takes_many_writers(tmp_path):
    os.mkfifo(pipe := tmp_path / "en.vtt")
    sink = packager.MemorySink()
    async with (
        broadcast(15) as feed,
        packager.Channel([feed.url, pipe], sink, segment_duration=0.5),
    ):
        await eventually(lambda: "text1/media.m3u8" in sink.files)
        for word in ("one", "two"):
            await asyncio.to_thread(pipe.write_text, f"00:00.000 --> 00:01.000\n{word}\n")
            await eventually(lambda: word in [text for *_, text in cues(sink.files)])  # noqa: B023


@pytest.mark.parametrize(
    "text", [VTT, SRT, "\r" + SRT.replace("1\n", "1 \r", 1)], ids=["webvtt", "srt", "loose srt"]
)
async def test_a_stream_of_cues_ends_with_the_media(text):
    said = asyncio.Event()

    async def speaker():
        yield text.encode()
        await asyncio.sleep(1)
        said.set()
        await asyncio.Event().wait()

    async def camera():
        yield (pictures := b"".join(data for data, _ in gop()))
        await said.wait()
        yield pictures * 4

    sink = packager.MemorySink()
    async with packager.Channel([camera(), speaker()], sink) as channel:
        own = channel.add_text(language="fr")
        await own.write("trois", start=3, end=4)
        await asyncio.wait_for(channel.wait(), 60)
    assert [text for *_, text in cues(sink.files)] == ["Gr\xfc\xdfe", "last", "trois"]
