"""Bad sources and bad sinks, on a simulated clock. The Auditor checks every manifest."""

import gc
import os
import random
import sys
import xml.etree.ElementTree as ET
from fractions import Fraction
from itertools import pairwise

import m3u8
import pytest

from tests.support.live import Auditor, Rig, dash_segments, decoded, gop, sound
from tests.support.shared import checker

PROFILES = pytest.mark.parametrize("profile", ["live", "low-latency"])


def periods(sink):
    return len(ET.fromstring(sink.files["manifest.mpd"]).findall("{*}Period"))


def end_of(sink, track):
    rows = [r for key, own in dash_segments(sink.files["manifest.mpd"]).items() for r in own]
    return max((r[1] + r[2]) / r[3] for r in rows if r[0].startswith(track))


def assert_well(rig):
    """The channel is at the wall clock, its tracks are in step, and nothing was ever wrong."""
    assert rig.sink.faults == []
    assert abs(rig.run.engine.lag) < 0.5
    assert abs(end_of(rig.sink, "video") - end_of(rig.sink, "audio")) < 0.05


@PROFILES
async def test_a_steady_channel_slides_and_closes_as_a_static_one(profile):
    sink = Auditor(checker().schema())
    async with Rig(sink, profile=profile, window=10, grace=4) as rig:
        rig.bframes = 2
        await rig.play(41)
        assert_well(rig)
        assert b'type="dynamic"' in sink.files["manifest.mpd"]
        assert "video1/1.m4s" not in sink.files
        assert "video1/14.m4s" in sink.files  # out of the window, and within its grace
        assert "14.m4s" not in sink.files["video1/media.m3u8"].decode().split()
    assert sink.faults == []
    assert b'type="static"' in sink.files["manifest.mpd"]
    assert m3u8.loads(sink.files["audio1/media.m3u8"].decode()).is_endlist
    times = decoded(sink.files, "video1")
    assert len(times) == 11 * 30  # the last frames were flushed
    assert all(abs(b - a - 1 / 30) < 1e-4 for a, b in pairwise(times))


async def test_an_event_keeps_everything():
    async with Rig(Auditor(), window=0) as rig:
        await rig.play(90)
        assert b"timeShiftBufferDepth" not in rig.sink.files["manifest.mpd"]
        assert m3u8.loads(rig.sink.files["video1/media.m3u8"].decode()).playlist_type == "event"
    assert len(decoded(rig.sink.files, "video1")) == 90 * 30
    assert rig.sink.faults == []


@PROFILES
@pytest.mark.parametrize("jump", [-1000, -3, 5, 3600, -(2**33) / 90000])
async def test_timestamps_that_jump_leave_no_mark(profile, jump):
    async with Rig(Auditor(), profile=profile) as rig:
        rig.offset = Fraction(100_000)
        await rig.play(6.5)
        rig.offset += Fraction(jump)
        await rig.play(8)
        assert_well(rig)
        assert periods(rig.sink) == 1
    assert len(decoded(rig.sink.files, "video1")) == 435


@PROFILES
@pytest.mark.parametrize("reset", [False, True])
async def test_an_outage_is_a_new_period_at_the_wall_clock(profile, reset):
    async with Rig(Auditor(checker().schema()), profile=profile) as rig:
        await rig.play(6.5)
        await rig.play(7.2, away=True)
        rig.offset -= 500 * reset
        await rig.play(8)
        assert_well(rig)
        assert periods(rig.sink) == 2
        for track in ("video1", "audio1"):
            assert rig.sink.files[f"{track}/media.m3u8"].count(b"DISCONTINUITY\n") == 1
    assert len(decoded(rig.sink.files, "video1")) == 195 + 231  # from the next key frame on


@PROFILES
@pytest.mark.parametrize("late", [0, 0.3])
async def test_an_outage_is_not_blamed_on_the_audio(profile, late, caplog):
    async with Rig(Auditor(), profile=profile) as rig:
        await rig.play(6.5)
        await rig.play(7.5, away=True)
        rig.mute = True
        await rig.play(late)
        rig.mute = False
        await rig.play(4)
        assert [track.dropped_samples for track in rig.run.stats().tracks] == [0, 0]
    assert (rig.sink.faults, caplog.messages) == ([], [])


@PROFILES
async def test_a_rotating_phone_gets_a_period_and_an_init_segment(profile):
    async with Rig(Auditor(), profile=profile) as rig:
        for size in [(96, 64), (64, 96), (96, 64)]:
            rig.size = size
            await rig.play(5)
        await rig.play(2)
        assert_well(rig)
    root = ET.fromstring(rig.sink.files["manifest.mpd"])
    widths = [r.get("width") for r in root.findall(".//{*}Representation") if r.get("width")]
    assert widths == ["96", "64", "96"]
    assert len(decoded(rig.sink.files, "video1")) == 17 * 30
    assert abs(len(decoded(rig.sink.files, "audio1")) - 17 * 48000 / 1024) < 2


@PROFILES
async def test_stalled_audio_is_covered_with_silence(profile):
    async with Rig(Auditor(), profile=profile) as rig:
        await rig.play(5)
        rig.mute = True
        await rig.play(30)
        assert end_of(rig.sink, "video") - end_of(rig.sink, "audio") <= 2.1
        rig.mute = False
        await rig.play(6)
        assert_well(rig)
        assert periods(rig.sink) == 1


@PROFILES
@pytest.mark.parametrize("bframes", [0, 2])
async def test_stalled_video_is_covered_with_its_last_key_frame(profile, bframes):
    async with Rig(Auditor(), profile=profile, window=60) as rig:
        rig.bframes = bframes
        await rig.play(5.4)
        rig.blind = True
        await rig.play(30)
        assert min(end_of(rig.sink, "audio"), end_of(rig.sink, "video")) > 31
        rig.blind = False
        await rig.play(7.6)
        assert_well(rig)
        assert b"DISCONTINUITY\n" not in rig.sink.files["video1/media.m3u8"]
    # It goes on with the key frame at 36 s.
    frames = len(decoded(rig.sink.files, "video1"))
    assert frames == pytest.approx(30 * (5.4 + 7) + 4 * 30.6, abs=4)


@pytest.mark.parametrize("fault", ["blind", "mute"])
async def test_a_track_that_has_stalled_ends_with_the_channel(fault):
    async with Rig(Auditor()) as rig:
        await rig.play(3)
        setattr(rig, fault, True)
        await rig.play(7.2)
    assert end_of(rig.sink, "audio") == pytest.approx(end_of(rig.sink, "video"), abs=0.03)


@PROFILES
async def test_audio_that_is_configured_and_late_begins_with_silence(profile):
    async with Rig(Auditor(), profile=profile, window=60, audio_rate=0) as rig:
        audio = rig.session.add_track("aac", timescale=48000, extradata=bytes.fromhex("1188"))
        await rig.play(20)
        assert end_of(rig.sink, "audio") > 17
        for number in range(20 * 48000 // 1024, 24 * 48000 // 1024):
            await audio.write_frame(sound()[7:], pts=1024 * number)
            await rig.play(1 / 30 * (number % 3 > 0))
        assert rig.sink.faults == []
        assert b"DISCONTINUITY\n" not in rig.sink.files["audio1/media.m3u8"]
    assert len(decoded(rig.sink.files, "audio1")) == pytest.approx(24 * 48000 / 1024, abs=3)


@pytest.mark.parametrize("speed", [0.99, 1.01])
async def test_an_encoder_that_drifts_is_measured_and_steered(speed):
    async with Rig(Auditor(), frames=10, rate=5, audio_rate=8000) as rig:
        rig.speed = speed
        await rig.play(300)  # unsteered, it would be three seconds off
        assert rig.sink.faults == []
        assert abs(rig.run.engine.lag) < 0.8
        assert periods(rig.sink) == 1
        assert rig.run.engine.clocks[-1].drift == pytest.approx(300 / speed - 300, abs=0.6)


@pytest.mark.parametrize("speed", [Fraction(99, 100), Fraction(101, 100)])
async def test_a_sound_card_with_its_own_clock_stays_in_step(speed):
    async with Rig(Auditor(), window=0) as rig:
        rig.audio_speed = speed
        await rig.play(41)
        assert_well(rig)
    assert len(decoded(rig.sink.files, "audio1")) == pytest.approx(41 * 48000 / 1024, abs=2)


async def test_key_frames_that_stop_do_not_change_the_target_duration():
    async with Rig(Auditor()) as rig:
        await rig.play(8)
        rig.frames = 240
        await rig.play(17)
        assert rig.sink.faults == []
        assert b"TARGETDURATION:3\n" in rig.sink.files["video1/media.m3u8"]
    assert len(decoded(rig.sink.files, "video1")) == 25 * 30


@PROFILES
async def test_a_sink_outage_is_bridged(profile):
    async with Rig(Auditor(), profile=profile) as rig:
        await rig.play(5)
        rig.sink.down = True
        await rig.play(10)
        assert rig.run.publisher.outage
        rig.sink.down = False
    assert rig.sink.faults == []
    assert len(decoded(rig.sink.files, "video1")) == 15 * 30


async def test_an_outage_past_the_buffer_drops_segments_and_goes_on(monkeypatch):
    monkeypatch.setattr("packager.pipeline.live_run.OUTAGE_BYTES", 100_000)
    async with Rig(Auditor()) as rig:
        await rig.play(5)
        rig.sink.down = True
        await rig.play(30)
        assert rig.run.publisher.queued_bytes < 200_000
        assert any("new segments are dropped" in line for line in rig.run.engine.log.report())
        rig.sink.down = False
        await rig.run.publisher.wait_for_room(0)
        await rig.play(8)
        assert_well(rig)
        assert periods(rig.sink) == 2


async def test_a_failed_delete_is_tried_again():
    async with Rig(Auditor(), window=10, grace=2) as rig:
        rig.sink.keeps = {"video1/1.m4s"}
        await rig.play(24)
        assert "video1/1.m4s" in rig.sink.files
        assert "video1/2.m4s" not in rig.sink.files
        rig.sink.keeps = set()
        await rig.play(3)
        assert "video1/1.m4s" not in rig.sink.files


@PROFILES
async def test_days_of_faults(profile, caplog):
    """CMAFPACK_SOAK_HOURS=72 gives the full run."""
    caplog.set_level("ERROR", "packager")  # pytest keeps each warning, which would count as a leak
    hours = float(os.environ.get("CMAFPACK_SOAK_HOURS", 0.3))
    chance = random.Random(5)
    sink = Auditor(checker().schema(), check_schema_every=50)
    options = {"profile": profile, "window": 40, "segment_duration": 10, "part_duration": None}
    if profile == "low-latency":
        options["part_duration"] = 5
    blocks = []
    async with Rig(sink, frames=10, rate=2, audio_rate=8000, **options) as rig:
        while rig.frame < hours * 3600 * rig.rate:
            await _inject(rig, chance)
            await rig.play(60)
            assert sink.faults == []
            assert abs(rig.run.engine.lag) < 3
            if chance.random() < 0.3 / max(hours, 0.3):
                gc.collect()
                blocks.append((sys.getallocatedblocks(), len(sink.files)))
    early, late = blocks[1], blocks[-1]
    assert late[0] - early[0] < 10_000
    assert late[1] < 200


async def _inject(rig, chance):
    fault = chance.choice(["jump", "outage", "loss", "rotate", "mute", "blind", "drift", "sink"])
    if fault == "jump":
        rig.offset = Fraction(chance.randrange(10**6))
    elif fault == "outage":
        await rig.play(chance.randrange(1, 90), away=True)
    elif fault == "rotate":
        rig.size = rig.size[::-1]
    elif fault == "drift":
        rig.speed = chance.uniform(0.995, 1.005)
        rig.audio_speed = Fraction(chance.randrange(995, 1005), 1000)
    else:
        rig.loses = (lambda: chance.random() < 0.2) if fault == "loss" else rig.loses
        rig.mute, rig.blind, rig.sink.down = fault == "mute", fault == "blind", fault == "sink"
        await rig.play(chance.randrange(1, 90))
        rig.mute, rig.blind, rig.sink.down, rig.loses = False, False, False, lambda: False
        await rig.run.publisher.wait_for_room(0)


@PROFILES
async def test_a_ladder_keeps_its_sound_while_the_first_rung_is_away(profile):
    async with Rig(Auditor(), profile=profile, window=0) as rig:
        other = rig.session.add_track("h264")
        for number in range(16 * 30):
            rig.blind = 5 * 30 <= number < 11 * 30
            await other.write_frame(gop()[number % 30][0], pts=3000 * number)
            await rig.play(1 / 30)
    assert rig.sink.faults == []
    playlist = m3u8.loads(rig.sink.files["audio1/media.m3u8"].decode())
    assert abs(sum(segment.duration for segment in playlist.segments) - 16) < 0.05


@pytest.mark.parametrize("seconds", [1, 2, 5])
async def test_slow_raw_pictures_are_taken_for_neither_drift_nor_an_outage(seconds):
    async with Rig(Auditor(), audio_rate=0, frame_rate=Fraction(1, seconds)) as rig:
        rig.run.engine.clocks[0].set_backlog(seconds)  # a pipe's first picture, once it is whole
        for data, _ in gop(2) * 15:
            await rig.video.write(data)
            await rig.settle()
            rig.now += seconds
        assert rig.run.engine.clocks[0].drift == 0
    assert periods(rig.sink) == 1


async def reconnect(rig, away):
    """Do what a channel does when its publisher leaves, and another comes after some seconds."""
    engine = rig.run.engine
    for stream in engine.streams:
        rig.run.step(engine.emit, stream, stream.interrupt())
    rig.run.step(engine.disconnect, engine.streams)
    await rig.settle()
    rig.now, rig.frame, rig.audio_time = rig.now + away, 0, Fraction(0)
    engine.reconnect(engine.streams)
    engine.clocks[0].reconnected()


@PROFILES
async def test_stills_do_not_cover_an_outage_that_the_audio_has(profile):
    async with Rig(Auditor(), profile=profile) as rig:
        await rig.play(3)
        rig.blind = True
        await rig.play(3.5)
        rig.blind = False
        await reconnect(rig, 5)
        await rig.play(4)
    assert rig.sink.faults == []


@pytest.mark.parametrize("held", [0.2, 0.5, 0.8])
async def test_a_first_picture_that_is_held_leaves_the_next_part_long_enough(held):
    async with Rig(Auditor(), profile="low-latency", frames=20, rate=10) as rig:
        await rig.play(4.1)
        await rig.play(held, away=True)
        await rig.play(3)
    assert rig.sink.faults == []
