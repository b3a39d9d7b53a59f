"""A channel carries on after its process dies, and two that run together agree."""

import asyncio
import json
import os
import random
import signal
import xml.etree.ElementTree as ET
from pathlib import Path

import m3u8
import pytest

import packager
from tests.support.live import (
    START,
    Auditor,
    Rig,
    broadcast,
    channel,
    dash_segments,
    decoded,
    eventually,
    gop,
    sound,
)
from tests.support.output import CLIP, cmafpack, tree

STATE = "live-state.json"


class Dying(Auditor):
    """Stores so many files, and then nothing more, as if the process had been killed."""

    life = 1 << 60

    async def put(self, name, parts):
        self.life -= 1
        if self.life >= 0:
            await super().put(name, parts)

    async def delete(self, name):
        if self.life >= 0:
            await super().delete(name)


@pytest.mark.parametrize("profile", ["live", "low-latency"])
async def test_a_death_between_any_two_writes_loses_nothing_that_was_published(profile):
    sink, now, chance = Dying(), START, random.Random(2)
    for _ in range(40):
        sink.life = chance.randrange(1, 90 if profile == "low-latency" else 40)
        options = {"profile": profile, "window": 12, "grace": 3, "leave_open": True}
        async with Rig(sink, now=now, frames=5, rate=5, audio_rate=16000, **options) as rig:
            while sink.life >= 0:
                await rig.play(0.2)
        now = rig.now + chance.choice([0.1, 3, 40])
        assert sink.faults == []
    sink.life = 1 << 60
    async with Rig(sink, now=now, profile=profile, window=12, grace=3) as rig:
        await rig.play(60)
        assert abs(rig.run.engine.lag) < 0.5
    assert sink.faults == []
    # What the dead left behind is gone.
    numbers = [int(Path(name).name.split(".")[0]) for name in sink.files if name.endswith(".m4s")]
    assert sum(number < max(numbers) - 30 for number in numbers) == 0


async def test_parts_of_an_unfinished_segment_become_that_segment():
    sink = Dying()
    async with Rig(sink, profile="low-latency", leave_open=True) as rig:
        await rig.play(5.2)
        parts = m3u8.loads(sink.files["video1/media.m3u8"].decode()).segments[-1].parts
        sink.life = 0
    sink.life = 1 << 60
    async with Rig(sink, now=rig.now + 1, profile="low-latency") as rig:
        await rig.play(2)
    assert sink.faults == []
    assert sink.files["video1/3.m4s"] == b"".join(sink.files[f"video1/{p.uri}"] for p in parts)
    assert len(decoded(sink.files, "video1")) == 120 + 10 * len(parts) + 60


@pytest.mark.parametrize(("profile", "life"), [("live", 7), ("low-latency", 12)])
async def test_a_death_between_a_burst_of_video_and_its_audio_leaves_no_silent_period(
    profile, life
):
    sink, options = Dying(), {"profile": profile, "window": 0, "leave_open": True}
    options |= {"frames": 6, "segment_duration": 0.4}
    async with Rig(sink, **options) as rig:
        await rig.play(1.2)
    async with Rig(sink, now=rig.now + 4, **options) as rig:
        await rig.settle()
        sink.life = life
        await rig.video.write(b"".join(data for data, _ in gop(6)) * 10)
        await rig.audio.write(sound() * 94)
    sink.life = 1 << 60
    async with Rig(sink, now=rig.now + 4, **options) as rig:
        await rig.play(1.2)
    assert sink.faults == []
    assert b"#EXT-X-GAP" in sink.files["audio1/media.m3u8"]
    assert [name for _, name in dash_segments(sink.files["manifest.mpd"])] == [
        "video1",
        "audio1",
    ] * 2


async def test_a_closed_channel_is_added_to_and_viewers_are_told_to_reload(caplog):
    sink = Auditor(allow={"end-withdrawn"})
    for start in (START, START + 1000):
        async with Rig(sink, now=start, window=0) as rig:
            await rig.play(6)
    assert sink.faults == []
    assert len(decoded(sink.files, "video1")) == 360
    (warning,) = caplog.messages
    assert "viewers must reload" in warning and "--leave-open" in warning


async def test_a_track_that_is_no_longer_fed_fades_out():
    sink = Auditor(allow={"end-withdrawn"})
    async with Rig(sink, window=10, grace=1) as rig:
        await rig.play(6)
    async with Rig(sink, now=rig.now + 1, audio_rate=0, window=10, grace=1) as rig:
        await rig.play(30)
    assert sink.faults == []
    assert [name for name in sink.files if name.startswith("audio")] == []
    assert b"audio1" not in sink.files["master.m3u8"] + sink.files["manifest.mpd"]


async def test_format_1_of_the_state_resumes():
    sink = packager.MemorySink()
    sink.files[STATE] = Path(__file__).with_name("state-1.json").read_bytes()
    async with Rig(sink, now=START + 30, leave_open=True) as rig:
        await rig.play(4)
    assert b'availabilityStartTime="2027-01-15T08:00:00.' in sink.files["manifest.mpd"]
    assert b"SCTE35-OUT" in sink.files["video1/media.m3u8"]
    listed = dash_segments(sink.files["manifest.mpd"])
    names = [row[0] for key in listed if key[1] == "video1" for row in listed[key]]
    assert names == [f"video1/{number}.m4s" for number in range(1, len(names) + 1)]
    assert listed["0", "video1"][0][1:3] == (0, 180000)


@pytest.mark.parametrize("damage", ["cut", "digit", "empty", "list", "later"])
def test_a_damaged_state_is_refused_and_nothing_changes(out, damage):
    assert cmafpack("live", CLIP, "-o", out).returncode == 0
    good = (out / STATE).read_bytes()
    later = json.dumps(json.loads(good) | {"version": 2}).encode()
    forms = {"cut": good[:100], "digit": good.replace(b'"next":[', b'"next":[1'), "empty": b""}
    (out / STATE).write_bytes((forms | {"list": b"[]", "later": later})[damage])
    before = tree(out)
    result = cmafpack("live", CLIP, "-o", out)
    assert result.returncode == 1
    (line,) = result.stderr.decode().splitlines()
    assert STATE in line
    assert ("later cmafpack" if damage == "later" else "damaged") in line
    assert tree(out) == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_a_second_process_is_refused_and_a_signal_closes_the_first(out, number):
    command = (CLIP, "-o", out, "--realtime", "--loop", "--segment-duration", "1")
    async with channel(*command) as first:
        await eventually((out / "manifest.mpd").exists)
        async with channel(*command) as second:
            assert await second.wait() == 1
            assert b"another cmafpack" in await second.stderr.read()
        first.send_signal(number)
        assert await first.wait() == 0
    files = tree(out)
    assert b'type="static"' in files["manifest.mpd"]
    assert files["video1/media.m3u8"].endswith(b"#EXT-X-ENDLIST\n")
    assert decoded(files, "video1")


async def test_real_processes_killed_at_random_lose_nothing(tmp_path):
    """CMAFPACK_KILLS=50 gives the full run."""
    kills = int(os.environ.get("CMAFPACK_KILLS", 12))
    async with broadcast(6, seconds=900) as feed:
        profiles = ("live", "low-latency")
        await asyncio.gather(*(_kill(feed, tmp_path / p, p, kills // 2) for p in profiles))


async def _kill(feed, out, profile, kills):
    chance, published, start = random.Random(profile), {}, None
    command = (feed.url, "-o", out, "--profile", profile, "--segment-duration", 0.4, "--window", 0)
    for left in reversed(range(kills)):
        count = len(list(out.glob("video1/*.m4s")))
        async with channel(*command):
            if start is None:
                await eventually((out / "manifest.mpd").exists)
            elif not left:  # the others may all have died before they published anything
                await eventually(lambda: (out / "manifest.mpd").read_text().count("<Period") > 1)
            elif chance.random() < 0.8:
                await eventually(lambda old=count: len(list(out.glob("video1/*.m4s"))) > old)
            await asyncio.sleep(chance.uniform(0, 0.9))
        files = tree(out)
        root = ET.fromstring(files["manifest.mpd"])
        start = start or root.get("availabilityStartTime")
        assert root.get("availabilityStartTime") == start
        named = {row[0] for rows in dash_segments(files["manifest.mpd"]).values() for row in rows}
        for track in ("video1", "audio1"):
            playlist = m3u8.loads(files[f"{track}/media.m3u8"].decode())
            # Audio has gaps where a kill came between a burst of video and the audio for it.
            named |= {f"{track}/{s.uri}" for s in playlist.segments if s.uri and not s.gap_tag}
        assert named >= published.keys()
        assert all(files[name] == data for name, data in published.items())
        published = {name: files[name] for name in named}
    times = decoded(files, "video1")
    assert times == sorted(set(times))
    assert len(root.findall("{*}Period")) > 1


@pytest.mark.parametrize("profile", ["live", "low-latency"])
@pytest.mark.parametrize("audio_rate", [48000, 44100])
async def test_packagers_that_start_apart_write_the_same_segments(profile, audio_rate):
    stored = []
    for late in (0, 7.3):
        options = {"profile": profile, "timing": "epoch", "audio_rate": audio_rate, "window": 0}
        async with Rig(Auditor(), **options) as rig:
            rig.offset, rig.bframes = int(START), 2
            await rig.play(late, away=True)
            await rig.play(20 - late)
            rig.size = (64, 96)
            await rig.play(6)
        assert rig.sink.faults == []
        stored.append(rig.sink.files)
    media = [name for name in stored[1] if name.endswith((".m4s", ".mp4"))]
    assert len(media) > 16
    assert [name for name in media if stored[0].get(name) != stored[1][name]] == []
    assert f"video1/{(int(START) + 12) * 90000}.m4s" in media


async def test_two_processes_on_one_transport_stream_write_the_same_segments(tmp_path):
    def segments(name):
        return {k: v for k, v in tree(tmp_path / name).items() if k.endswith(".m4s")}

    async with broadcast(15, epoch=True) as feed:
        options = ("--timing", "epoch", "--segment-duration", 1)
        async with channel(feed.url, "-o", tmp_path / "a", *options):
            await eventually((tmp_path / "a" / "manifest.mpd").exists)
            async with channel(feed.url, "-o", tmp_path / "b", *options) as second:
                await eventually(lambda: len(list(tmp_path.glob("b/*/*.m4s"))) >= 6)
                second.terminate()
                assert b"wall clock" not in await second.stderr.read()
            names = segments("b").keys()
            await eventually(lambda: all((tmp_path / "a" / name).exists() for name in names))
    assert segments("b").items() <= segments("a").items()
