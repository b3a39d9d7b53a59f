"""What a channel promises about lengths and rates, for sources and options of any shape."""

import xml.etree.ElementTree as ET
from fractions import Fraction

import m3u8
import pytest

import packager
from tests.support.live import Auditor, Rig, dash_segments, gop

PROFILES = pytest.mark.parametrize("profile", ["live", "low-latency"])


def lengths(sink, track="video1"):
    rows = dash_segments(sink.files["manifest.mpd"])["0", track]
    return [Fraction(row[2], row[3]) for row in rows]


def video_element(sink, path=""):
    return ET.fromstring(sink.files["manifest.mpd"]).find(".//{*}AdaptationSet" + path)


@PROFILES
@pytest.mark.parametrize("frames", [50, 90, 100, 120, 250])
async def test_steady_gops_of_any_length_are_never_split(profile, frames):
    async with Rig(Auditor(), profile=profile, frames=frames, window=0) as rig:
        await rig.play(6 * frames / 30)
    assert rig.sink.faults == []
    assert all(30 * length % frames == 0 for length in lengths(rig.sink))
    assert len(lengths(rig.sink, "audio1")) == len(lengths(rig.sink))


@PROFILES
async def test_a_scene_cut_just_before_the_grid_ends_the_segment(profile):
    async with Rig(Auditor(), profile=profile, audio_rate=0) as rig:
        pictures = [data for frames in (60, 60, 54, 60, 60) for data, _ in gop(60)[:frames]]
        for number, data in enumerate(pictures):
            rig.now += 1 / 30
            await rig.video.write_frame(data, pts=3000 * number)
    assert rig.sink.faults == []
    assert lengths(rig.sink) == [2, 2, Fraction(9, 5), 2, 2]
    assert video_element(rig.sink).get("startWithSAP") == "1"


async def test_the_target_duration_covers_a_segment_that_is_under_way():
    async with Rig(Auditor(), audio_rate=0) as rig:
        other = rig.session.add_track("h264")
        for data, _ in gop(240):
            await other.write_frame(data, pts=3000 * rig.frame)
            await rig.play(1 / 30)
    assert rig.sink.faults == []


@pytest.mark.parametrize("latency", [0, 20])
async def test_the_window_reaches_back_to_where_players_stay(latency):
    async with Rig(Auditor(), window=1, latency=latency) as rig:
        await rig.play(40)
        mpd = ET.fromstring(rig.sink.files["manifest.mpd"])
        depth, delay = (
            float(mpd.get(name)[2:-1])
            for name in ("timeShiftBufferDepth", "suggestedPresentationDelay")
        )
        assert sum(lengths(rig.sink)) >= depth >= delay + 2


@pytest.mark.parametrize("change", [{"segment_duration": 6}, {"part_duration": 1}])
async def test_a_restart_that_cannot_keep_the_targets_is_refused(change):
    async with Rig(Auditor(), profile="low-latency") as rig:
        await rig.play(3)
    before = dict(rig.sink.files)
    with pytest.raises(packager.InputError, match="of at most"):
        async with Rig(rig.sink, profile="low-latency", now=rig.now, **change):
            pass
    assert rig.sink.files == before


async def test_a_restart_without_parts_does_not_reuse_a_name_whose_chunks_have_left():
    sink = Auditor()
    async with Rig(Auditor(), profile="low-latency") as rig:
        await rig.play(4.2)
        sink.files.update(rig.sink.files)
    async with Rig(sink, now=rig.now + 2) as rig:
        await rig.play(3)
    names = [s.uri for s in m3u8.loads(sink.files["video1/media.m3u8"].decode()).segments]
    assert names[:3] == ["1.m4s", "2.m4s", "4.m4s"]
