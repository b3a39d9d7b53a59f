"""A wall clock that is stepped, and a source that sends in bursts, on a simulated clock."""

import xml.etree.ElementTree as ET
from datetime import datetime
from fractions import Fraction

import m3u8
import pytest

import packager
from packager.origin.channel import ChannelView, Waiting
from packager.pipeline.session import session_of
from packager.pipeline.starting import make_run
from tests.support.live import START, Auditor, Rig, decoded, gop
from tests.support.presentation import clip

STEPS = pytest.mark.parametrize("step", [-3600, -4, 4, 3600])
SLOW = {"frames": 10, "rate": 5, "audio_rate": 8000}


class Stepped(Rig):
    """Its `now` is the true time, and its wall clock is `error` seconds from that."""

    def __init__(self, sink, *, now=START, error=0, **options):
        super().__init__(sink, now=now, **SLOW, **options)
        self.error = error
        clocks = {"now": lambda: self.now - START, "wall": lambda: self.now + self.error}
        self.run = make_run(sink, "live", options, **clocks)
        self.session = session_of(self.run)


def behind_the_edge(sink):
    """Return how far the newest segment ends before the time that the MPD states."""
    source = ET.fromstring(sink.files["manifest.mpd"]).find("{*}UTCTiming")
    assert source.get("schemeIdUri") == "urn:mpeg:dash:utc:direct:2014"
    last = m3u8.loads(sink.files["video1/media.m3u8"].decode()).segments[-1]
    end = last.program_date_time.timestamp() + last.duration
    return datetime.fromisoformat(source.get("value")).timestamp() - end


async def burst(rig, seconds):
    """Deliver so much with no time passing."""
    speed, rig.speed = rig.speed, 1e9
    await rig.play(seconds)
    rig.speed = speed


def assert_nothing_lost(rig):
    assert rig.sink.faults == []
    assert [stream.drops for stream in rig.run.engine.streams] == [0, 0]
    assert len(decoded(rig.sink.files, "audio1")) == round(rig.audio_time * 8000 / 1024)


@STEPS
@pytest.mark.parametrize("timing", ["source", "epoch"])
async def test_a_step_of_the_wall_clock_disturbs_neither_media_nor_health(step, timing):
    options = {"timing": timing} if timing == "epoch" else {}
    async with Stepped(Auditor(), utc_timing="http://127.0.0.1/time", **options) as rig:
        rig.offset, view = Fraction(START), ChannelView(rig.run, Waiting(1))
        await rig.play(10)
        assert b"http://127.0.0.1/time" in rig.sink.files["manifest.mpd"]
        rig.error = step
        for _ in range(20):
            await rig.play(1)
            assert view.health == "ok"
        assert abs(behind_the_edge(rig.sink)) < 1
        assert rig.sink.files["manifest.mpd"].count(b"<Period") == 1
        rig.error = 0
        await rig.play(4)
        assert b"http://127.0.0.1/time" in rig.sink.files["manifest.mpd"]
        assert rig.sink.faults == []
        rig.error, rig.now = step, rig.now + 10
        assert view.health == "stalled"
    assert [stream.drops for stream in rig.run.engine.streams] == [0, 0]
    (warning,) = rig.run.report().warnings
    assert f"stepped by {step:+}.0 s" in warning


@STEPS
@pytest.mark.parametrize("timing", ["source", "epoch"])
async def test_a_restart_after_a_step_goes_on_at_the_time_that_it_states(step, timing):
    options = {"leave_open": True} | ({"timing": timing} if timing == "epoch" else {})
    async with Stepped(Auditor(), **options) as rig:
        rig.offset = Fraction(START)
        await rig.play(10)
    async with Stepped(rig.sink, now=START + 12, error=step, **options) as rig:
        rig.offset = Fraction(START + 12)
        await rig.play(30)
        # Epoch timestamps that are a few seconds late look like an encoder's delay.
        assert -1 < behind_the_edge(rig.sink) < (5 if (timing, step) == ("epoch", 4) else 3)
    assert rig.sink.faults == []
    assert [stream.drops for stream in rig.run.engine.streams] == [0, 0]


@STEPS
async def test_an_epoch_channel_follows_a_step_that_puts_the_clock_right(step):
    async with Stepped(Auditor(), error=step, timing="epoch") as rig:
        rig.offset = Fraction(START)
        await rig.play(10)
        rig.error = 0
        await rig.play(10)
        assert rig.run.engine.layout.time.date() == pytest.approx(rig.now, abs=1)
        assert abs(behind_the_edge(rig.sink)) < 1


@pytest.mark.parametrize("seconds", [0.6, 3, 10])
async def test_a_source_that_begins_with_a_burst_loses_nothing(seconds):
    async with Rig(Auditor(), window=0, **SLOW) as rig:
        await burst(rig, seconds)
        await rig.play(60)
        assert abs(behind_the_edge(rig.sink)) < 1
    assert_nothing_lost(rig)
    assert rig.run.report().warnings == ()


@pytest.mark.parametrize("seconds", [3, 10])
@pytest.mark.parametrize("before", range(11, 17))
async def test_a_source_that_is_held_up_and_catches_up_loses_nothing(seconds, before):
    async with Rig(Auditor(), window=0, **SLOW) as rig:
        await rig.play(before)
        rig.now += seconds
        rig.audio, audio = None, rig.audio  # the pictures of a read are taken first
        await burst(rig, 2)
        rig.audio = audio
        await burst(rig, seconds - 2)
        await rig.play(20)
        assert abs(rig.run.engine.lag) < 0.5
    assert_nothing_lost(rig)
    assert rig.run.report().warnings == ()


@pytest.mark.parametrize("seconds", [3, 10])
async def test_a_source_that_returns_with_a_burst_loses_nothing(seconds):
    async with Rig(Auditor(), **SLOW) as rig:
        await rig.play(12)
        await rig.play(20, away=True)
        rig.offset -= 32
        await burst(rig, seconds)
        await rig.play(60)
        assert -5.5 < behind_the_edge(rig.sink) < 1
    assert rig.sink.faults == []
    assert [stream.drops for stream in rig.run.engine.streams] == [0, 0]


@pytest.mark.parametrize("speed", [0.99, 1.01])
async def test_drift_is_still_taken_out_after_a_burst(speed):
    async with Rig(Auditor(), **SLOW) as rig:
        rig.speed = speed
        await burst(rig, 3)
        await rig.play(200)
        assert abs(rig.run.engine.lag) < 0.8
        assert rig.run.engine.clocks[-1].drift == pytest.approx(200 / speed - 200, abs=0.8)


@pytest.mark.parametrize("profile", ["live", "low-latency"])
async def test_a_last_picture_that_claims_hours_leaves_the_window_alone(profile):
    async with Rig(Auditor(), profile=profile, **SLOW) as rig:
        await rig.play(12)
        await rig.video.write_frame(gop(10, 5)[0][0], pts=12 * 90000, duration=20_000 * 90000)
    assert rig.sink.faults == []
    assert len(decoded(rig.sink.files, "video1")) == 61
    assert b'mediaPresentationDuration="PT13' in rig.sink.files["manifest.mpd"]


async def test_priming_at_a_restart_is_no_gap(tmp_path, out):
    source = clip(tmp_path / "in.mp4", 3)
    for _ in range(2):
        report = await packager.package(source, out, profile="live", leave_open=True)
        assert report.warnings == ()
