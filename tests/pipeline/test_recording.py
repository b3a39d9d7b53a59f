"""A channel retains media past its window, and exports and snapshots it while it runs."""

import asyncio
import io
import json
import re
from datetime import UTC, datetime
from itertools import pairwise

import av
import pytest

import packager
from packager.presentation import recording
from tests.support.channels import leaving_nothing
from tests.support.live import START, Auditor, Rig
from tests.support.output import CLIP, tree
from tests.support.servers import Bucket
from tests.support.validation import found

SMALL = {"frames": 5, "rate": 5, "audio_rate": 16000, "window": 10, "grace": 2}
KEY = "0123456789abcdef0123456789abcdef:00112233445566778899aabbccddeeff"


@pytest.fixture(autouse=True)
def short_pages(monkeypatch):
    monkeypatch.setattr(recording, "PAGE_SECONDS", 12)


def at(seconds):
    return datetime.fromtimestamp(START + seconds, UTC)


def frames(path, kind="video"):
    """Return all that FFmpeg decodes."""
    with av.open(str(path)) as container:
        return list(container.decode(**{kind: 0}))


def assert_plays(path, seconds, rate=5):
    """It has every picture, evenly from 0, and as much sound."""
    times = [frame.time for frame in frames(path)]
    assert len(times) == seconds * rate and times[0] == pytest.approx(0, abs=0.07)
    assert all(b - a == pytest.approx(1 / rate, abs=0.07) for a, b in pairwise(times))
    heard = sum(frame.samples / frame.sample_rate for frame in frames(path, "audio"))
    assert heard == pytest.approx(seconds, abs=0.2)
    assert not found(path, "error")


def numbers(files, track="video1"):
    names = (re.fullmatch(rf"{track}/(\d+)\.m4s", name) for name in files)
    return sorted(int(name[1]) for name in names if name)


@pytest.mark.parametrize("profile", ["live", "low-latency"])
async def test_a_range_from_before_the_window_is_exported(profile, tmp_path):
    sink = Auditor()
    async with Rig(sink, retain=36, profile=profile, **SMALL) as rig:
        await rig.play(45)
        async with leaving_nothing():
            report = await rig.session.export(tmp_path / "a.mp4", start=-30)
        assert (report.warnings, report.damaged) == ((), False)
        assert_plays(tmp_path / "a.mp4", 30)
        report = await rig.session.export(tmp_path / "title", start=at(11), end=at(29))
        assert report.warnings == () and report.tracks[0].samples == 100
        assert not found(tmp_path / "title" / "manifest.mpd", "error")
        assert not found(tmp_path / "title" / "master.m3u8", "error")
        assert numbers(sink.files)[0] in (3, 4)
    assert sink.faults == []


async def test_all_is_deleted_in_time_and_the_state_does_not_grow():
    sink, sizes = Auditor(), []
    async with Rig(sink, retain=100, **SMALL) as rig:
        await rig.play(10)
        rig.size = (64, 64)
        for _ in range(120):
            await rig.play(2)
            sizes.append(len(sink.files["live-state.json"]))
    assert sink.faults == [] and max(sizes[60:]) < 1.1 * max(sizes[:20])
    assert 50 <= len(numbers(sink.files)) <= 53 and 50 <= len(numbers(sink.files, "audio1")) <= 53
    assert sum("/init" in name for name in sink.files) == 2
    assert sum(name.startswith("cmafpack-recording/") for name in sink.files) in (7, 8, 9)
    assert json.loads(sink.files["live-state.json"])["version"] == 1


async def test_an_export_goes_across_a_restart_and_a_change_of_format(tmp_path):
    out = tmp_path / "out"
    async with Rig(out, retain=200, leave_open=True, **SMALL) as rig:
        await rig.play(20)
        rig.size = (64, 48)
        await rig.play(20)
    async with Rig(out, now=rig.now + 30, retain=200, **SMALL) as rig:
        await rig.play(30)
    report = await rig.session.export(tmp_path / "a.mp4")
    assert [warning.split(" from ")[0] for warning in report.warnings] == [
        "video1 has no media",
        "audio1 has no media",
    ]
    assert_plays(tmp_path / "a.mp4", 70)
    widths = [frame.width for frame in frames(tmp_path / "a.mp4")]
    assert widths == [96] * 100 + [64] * 100 + [96] * 150
    await rig.session.export(tmp_path / "title")
    assert not found(tmp_path / "title" / "manifest.mpd", "error")
    with pytest.raises(
        packager.InputError, match=r"nothing is retained from .* the recording runs"
    ):
        await rig.session.export(tmp_path / "b.mp4", start=at(45), end=at(65))
    with pytest.raises(packager.InputError, match=r"has no media.*strict"):
        await rig.session.export(tmp_path / "b.mp4", strict=True)
    await packager.package(tmp_path / "a.mp4", out)
    assert not [name for name in tree(out) if re.search(r"recording|/init-\w{8}", name)]
    assert numbers(tree(out))[-1] == len(numbers(tree(out))) <= 35


async def test_a_track_that_returns_does_not_write_over_its_recording(tmp_path):
    sink, now = Auditor(), START
    for audio_rate in (16000, 0, 16000):
        options = SMALL | {"audio_rate": audio_rate}
        async with Rig(sink, now=now, retain=200, leave_open=True, **options) as rig:
            await rig.play(30)
        now = rig.now + 1
    assert sink.faults == [] and len(numbers(sink.files, "audio1")) >= 30
    report = await rig.session.export(tmp_path / "a.mp4")
    assert any(warning.startswith("audio1 has no media") for warning in report.warnings)
    assert len(frames(tmp_path / "a.mp4")) == 450


async def test_a_restart_without_retain_clears_the_recording_away(caplog):
    sink = Auditor()
    async with Rig(sink, retain=200, leave_open=True, **SMALL) as rig:
        await rig.play(60)
    async with Rig(sink, now=rig.now + 5000, **SMALL) as rig:
        await rig.play(30)
    assert sink.faults == [] and len(numbers(sink.files)) <= 8
    assert not any("recording" in name for name in sink.files)
    assert "recording" not in json.loads(sink.files["live-state.json"])["channel"]
    assert "without --retain" in caplog.text


async def test_a_lost_page_costs_only_its_own_minutes(tmp_path, caplog):
    sink = packager.MemorySink()
    async with Rig(sink, retain=200, leave_open=True, **SMALL) as rig:
        await rig.play(60)
    sink.files["cmafpack-recording/2.json"] = b"{"
    async with Rig(sink, now=rig.now, retain=200, **SMALL) as rig:
        await rig.play(10)
    assert "2.json is missing or damaged" in caplog.text
    report = await rig.session.export(tmp_path / "a.mp4")
    assert "has no media" in report.warnings[0]
    assert len(frames(tmp_path / "a.mp4")) == 5 * (70 - 12)


class SlowToRead(Auditor):
    def __init__(self):
        super().__init__()
        self.asked, self.go = asyncio.Event(), asyncio.Event()

    async def get(self, name):
        if name.endswith(".m4s"):
            self.asked.set()
            await self.go.wait()
        return await super().get(name)


@pytest.mark.parametrize("retain", [0, 20])
async def test_the_channel_goes_on_and_deletes_nothing_under_an_export(retain, tmp_path):
    sink = SlowToRead()
    async with Rig(sink, retain=retain, **SMALL) as rig:
        await rig.play(41)
        export = asyncio.create_task(rig.session.export(tmp_path / "a.mp4", start=-8))
        await sink.asked.wait()
        await rig.play(60)
        assert numbers(sink.files)[-1] == 50
        sink.go.set()
        assert (await export).warnings == ()
        assert_plays(tmp_path / "a.mp4", 8)
        await rig.play(30)
        assert len(numbers(sink.files)) <= max(retain, 10) / 2 + 3
    assert sink.faults == []


async def test_a_cancelled_export_leaves_nothing(tmp_path):
    sink = SlowToRead()
    async with Rig(sink, **SMALL) as rig:
        await rig.play(9)
        async with leaving_nothing():
            export = asyncio.create_task(rig.session.export(tmp_path / "a.mp4"))
            await sink.asked.wait()
            export.cancel()
            await asyncio.wait([export], timeout=60)
            assert export.cancelled()
    assert list(tmp_path.iterdir()) == []


async def test_a_range_that_is_partly_retained_says_so(tmp_path):
    async with Rig(packager.MemorySink(), retain=20, **SMALL) as rig:
        await rig.play(61)
        for times in ({"start": -50}, {"start": -4, "end": at(90)}):
            (warning,) = (await rig.session.export(tmp_path / "a.mp4", **times)).warnings
            assert "only partly retained, and the export runs from 2027" in warning
        assert_plays(tmp_path / "a.mp4", 4)
        rig.now += 600  # seconds count from the clock once the channel has stalled
        with pytest.raises(packager.InputError, match="nothing is retained"):
            await rig.session.export(tmp_path / "a.mp4", start=-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": 5}, "seconds before now"),
        ({"start": float("nan")}, "seconds before now"),
        ({"end": "-3"}, "seconds before now"),
        ({"start": datetime(2027, 1, 1)}, "time zone"),
        ({"start": -2, "end": -4}, "before its end"),
        ({"profile": "live"}, "is a title"),
        ({"output": None}, "replace the channel"),
    ],
)
async def test_a_wrong_call_is_refused(arguments, message, tmp_path):
    async with Rig(tmp_path / "out", **SMALL) as rig:
        await rig.play(7)
        output = tmp_path / ("out" if "output" in arguments else "a.mp4")
        with pytest.raises(packager.UsageError, match=message):
            await rig.session.export(**arguments | {"output": output})


async def test_an_export_begins_at_a_key_frame_when_segments_do_not(tmp_path):
    options = SMALL | {"frames": 50, "target_duration": 2, "window": 12}
    async with Rig(packager.MemorySink(), retain=60, **options) as rig:
        rig.bframes = 2
        await rig.play(61)
        await rig.session.export(tmp_path / "a.mp4", start=at(27), end=at(40))
    assert_plays(tmp_path / "a.mp4", 20)


async def test_an_encrypted_channel_is_exported_with_its_key(tmp_path):
    async with Rig(packager.MemorySink(), retain=60, encrypt="cbcs", key=KEY, **SMALL) as rig:
        await rig.play(31)
        with pytest.raises(packager.UsageError, match=f"needs decrypt_key for {KEY[:8]}"):
            await rig.session.export(tmp_path / "a.mp4")
        await rig.session.export(tmp_path / "a.mp4", decrypt_key=KEY)
        assert (await rig.session.snapshot()).startswith(b"\xff\xd8")
    assert_plays(tmp_path / "a.mp4", 30)
    pictures = [frame.to_ndarray()[:64] for frame in frames(tmp_path / "a.mp4")]
    assert [int(picture[9].argmax()) for picture in pictures] == [0, 1, 2, 3, 4] * 30


async def test_subtitles_are_exported_at_their_times(tmp_path):
    rig = Rig(packager.MemorySink(), retain=60, **SMALL)
    async with rig:
        text = rig.session.add_text(language="de")
        for second in range(0, 40, 5):
            await text.write(f"um {second + 1}", start=second + 1, end=second + 4)
            await rig.play(5)
        report = await rig.session.export(
            tmp_path / "a.mp4", start=at(11), end=at(20), subtitle_format="tx3g"
        )
    assert report.warnings == () and report.tracks[2].language == "de"
    with av.open(str(tmp_path / "a.mp4")) as container:
        cues = [p for p in container.demux(container.streams.subtitles[0]) if p.size > 2]
        seen = [(bytes(p)[2:], p.pts * p.time_base, p.duration * p.time_base) for p in cues]
    assert seen == [(b"um 11", 1, 3), (b"um 16", 6, 3)]


def picture(jpeg):
    with av.open(io.BytesIO(jpeg)) as container:
        assert container.streams.video[0].codec_context.name == "mjpeg"
        return next(container.decode()).to_ndarray(format="gray")


@pytest.mark.parametrize("profile", ["live", "low-latency"])
async def test_a_snapshot_is_of_the_newest_key_frame(profile):
    async with Rig(packager.MemorySink(), profile=profile) as rig:
        with pytest.raises(packager.InputError, match="no key frame yet"):
            await rig.session.snapshot()
        await rig.play(3)
        async with leaving_nothing():
            first = picture(await rig.session.snapshot())
        assert first.shape == (64, 96) and first[:, 0].min() > 200 > first[:, 2:].max()
        rig.size = (128, 64)
        await rig.play(0.7)
        assert picture(await rig.session.snapshot()).shape == (64, 128)
        assert picture(await rig.session.snapshot(width=32)).shape == (16, 32)
        with pytest.raises(packager.UsageError, match="width must be"):
            await rig.session.snapshot(width=0)


async def test_a_channel_in_a_store_is_exported_after_a_restart(monkeypatch, tmp_path):
    bucket = Bucket(monkeypatch)
    now, options = START, SMALL | {"audio_rate": 0, "window": 8, "segment_duration": 4}
    for seconds in (32, 8):
        async with Rig(bucket.url, now=now, retain=100, leave_open=True, **options) as rig:
            await rig.play(seconds)
        now = rig.now
    assert "cmafpack-recording/1.json" in bucket.tree()
    await rig.session.export(tmp_path / "a.mp4")
    assert len(frames(tmp_path / "a.mp4")) == 200


async def test_parameter_sets_that_change_after_a_stall_lose_no_picture(tmp_path):
    async with Rig(packager.MemorySink(), retain=60, **SMALL) as rig:
        await rig.play(7)
        rig.blind = True
        await rig.play(3)
        rig.blind = False
        for size, bframes in (((96, 64), 0), ((128, 64), 0), ((128, 64), 2)):
            rig.size, rig.bframes = size, bframes
            await rig.play(3)
    report = await rig.session.export(tmp_path / "a.mp4")
    assert len(frames(tmp_path / "a.mp4")) == report.tracks[0].samples >= 80
    assert b"avc3" in (data := (tmp_path / "a.mp4").read_bytes()) and b"avc1" not in data[64:]


def test_cmaf_ingest_cannot_retain():
    with pytest.raises(packager.UsageError, match="--retain cannot apply"):
        packager.Session("cmaf+http://127.0.0.1:9/in", profile="live", retain=600)


async def test_a_channel_waits_for_its_first_media_and_names_itself_in_errors(tmp_path):
    options = {"name": "door", "profile": "low-latency", "realtime": True, "loop": True}
    async with packager.Channel(CLIP, packager.MemorySink(), **options) as channel:
        assert picture(await channel.snapshot()).size
        report = await channel.export(tmp_path / "last.mp4", start=-3000)
        assert "only partly retained" in report.warnings[0]
        assert len(frames(tmp_path / "last.mp4")) == report.tracks[0].samples > 0
        with pytest.raises(packager.InputError, match=r"^door: nothing is retained"):
            await channel.export(tmp_path / "last.mp4", start=-9000, end=-8000)
