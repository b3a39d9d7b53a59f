"""Publishers that leave and return at random, on a simulated clock."""

import random
from fractions import Fraction

import pytest

import packager
from packager.engine.operations import Delete, Put
from tests.engine.test_live_faults import PROFILES, reconnect
from tests.support.live import Auditor, Rig

SMALL = {"frames": 20, "rate": 10, "audio_rate": 16000}


async def play(rig, seconds, lacking=""):
    rig.blind, rig.mute = lacking == "video", lacking == "audio"
    await rig.play(seconds)


async def assert_periods_are_covered(sink, folder):
    assert sink.faults == []
    for name, data in sink.files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(data)
    report = await packager.validate(folder / "manifest.mpd")
    found = {finding["id"] for finding in report["findings"]}
    assert not found & {"period-uncovered", "period-gap", "period-access-point", "segment-missing"}


@PROFILES
@pytest.mark.parametrize("seed", range(8))
async def test_tracks_leave_and_return_together(profile, seed, tmp_path):
    choose = random.Random(seed).choice
    async with Rig(Auditor(), profile=profile, window=choose([12, 300]), **SMALL) as rig:
        await rig.play(3)
        for _ in range(4):
            if lacking := choose(["", "", "video", "audio"]):
                await play(rig, choose([0.3, 0.6, 1.4, 3.3, 5]), lacking)
            await reconnect(rig, choose([0, 0.3, 0.8, 1.2, 1.6, 5, 9]))
            rig.frame = choose([0, 0, 6, 15])  # maybe in the middle of a GOP
            rig.audio_time = Fraction(rig.frame, 10)
            if lacking := choose(["", "", "video", "audio"]):
                await play(rig, choose([0.2, 0.4, 1.2, 2, 4]), lacking)
            await play(rig, choose([0, 0.2, 1.1, 2.5, 3.1]))
        await play(rig, 6)
    await assert_periods_are_covered(rig.sink, tmp_path)


@PROFILES
@pytest.mark.parametrize("away", [0.7, 8])
async def test_audio_that_returns_in_another_format_changes_at_a_key_frame(profile, away, tmp_path):
    async with Rig(Auditor(), profile=profile, **SMALL) as rig:
        await rig.play(3)
        await reconnect(rig, away)
        rig.audio_rate = 22050
        await rig.play(4)
    await assert_periods_are_covered(rig.sink, tmp_path)


async def test_an_init_segment_that_returns_as_its_deletion_is_queued_stays():
    async with Rig(Auditor(), **SMALL) as rig:
        await rig.play(3)
        name = next(name for name in rig.sink.files if name.startswith("audio1/init"))
        rig.run.publisher.submit([Delete([name]), Put.of(name, rig.sink.files[name])])
        await rig.play(3)
    assert name in rig.sink.files and rig.sink.faults == []
