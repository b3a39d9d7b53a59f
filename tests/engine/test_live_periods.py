"""A channel's Periods, discontinuities and gaps, from one version of its manifests to the next."""

import xml.etree.ElementTree as ET
from fractions import Fraction
from itertools import pairwise
from random import Random

import m3u8
import pytest

import packager
from packager.presentation.live_state import read_state
from tests.support import scte35
from tests.support.live import Auditor, Rig, dash_segments, decoded, gop
from tests.support.shared import checker

PROFILES = pytest.mark.parametrize("profile", ["live", "low-latency"])


class Ladder(Rig):
    """Has a second rung, which may be `lost` or have its own `other_size`."""

    other, lost, other_size, other_first = None, False, (64, 48), False

    async def play(self, seconds, *, away=False):
        self.other = self.other or self.session.add_track("h264")
        for _ in range(round(seconds * self.rate)):
            number = self.frame
            if not number % self.frames:
                self.own = gop(self.frames, self.rate, self.other_size)
            if not self.other_first:
                await super().play(1 / self.rate, away=away)
            if not (away or self.lost):
                pts = round(90000 * (Fraction(number, self.rate) + self.offset))
                await self.other.write_frame(self.own[number % self.frames][0], pts=pts)
            if self.other_first:
                await super().play(1 / self.rate, away=away)
        await self.settle()


def root(sink):
    return ET.fromstring(sink.files["manifest.mpd"])


def seconds(element, name):
    return Fraction(element.get(name)[2:-1])


def members(sink):
    """Return the start of each Period, and its Representations."""
    return [
        (seconds(period, "start"), [r.get("id") for r in period.findall(".//{*}Representation")])
        for period in root(sink).findall("{*}Period")
    ]


def playlist(sink, track):
    return m3u8.loads(sink.files[f"{track}/media.m3u8"].decode())


def timeline(sink, track):
    """Return the start of each whole segment, its discontinuity number and whether it is a gap."""
    listed = playlist(sink, track)
    number, zero, found = listed.discontinuity_sequence, listed.segments[0].program_date_time, []
    for segment in (each for each in listed.segments if each.uri):
        number += segment.discontinuity
        start = round((segment.program_date_time - zero).total_seconds(), 1)
        found.append((start, number, bool(segment.gap_tag)))
    return found


@PROFILES
async def test_periods_are_consecutive_through_an_outage_and_a_restart(profile):
    sink = Auditor(checker().schema())
    async with Rig(sink, profile=profile, leave_open=True) as rig:
        await rig.play(5)
        await rig.play(4, away=True)
        await rig.play(3)
    if profile == "low-latency":
        assert playlist(sink, "video1").server_control.can_block_reload == "YES"
    assert not playlist(sink, "video1").is_endlist
    async with Rig(sink, profile=profile, now=rig.now + 5) as rig:
        await rig.play(5)
        periods, clock = root(sink).findall("{*}Period"), root(sink).find("{*}UTCTiming")
        references = root(sink).findall(".//{*}ProducerReferenceTime/{*}UTCTiming")
        assert [each.attrib for each in references] == [clock.attrib] * 3
        for latency in root(sink).findall(".//{*}Latency"):
            assert int(latency.get("max")) >= 30_000
    assert sink.faults == []
    for one, other in pairwise(periods):
        assert seconds(one, "start") + seconds(one, "duration") == seconds(other, "start")


@PROFILES
@pytest.mark.parametrize("outage", [0, 5])
async def test_closing_changes_nothing_that_a_period_has_said(profile, outage):
    def said():
        templates = root(sink).findall(".//{*}SegmentTemplate")
        return (
            [(each.get("id"), each.get("start")) for each in root(sink).findall("{*}Period")],
            [each.get("id") for each in root(sink).findall(".//{*}AdaptationSet")],
            [each.attrib for each in root(sink).findall(".//{*}Representation")],
            [each.get("presentationTimeOffset") for each in templates],
        )

    async with Rig(sink := Auditor(checker().schema()), profile=profile, window=16) as rig:
        await rig.play(15)
        await rig.play(outage, away=True)
        await rig.play(7.5 if outage else 8.5)
        live = said()
        assert "video1/1.m4s" not in str(dash_segments(sink.files["manifest.mpd"]))
    assert sink.faults == []
    assert (root(sink).get("type"), said()) == ("static", live)
    end = decoded(sink.files, "video1")[-1] + 1 / 30
    assert seconds(root(sink), "mediaPresentationDuration") == pytest.approx(end, abs=0.03)


@PROFILES
async def test_a_light_start_is_followed_by_a_period_with_the_true_bandwidth(profile):
    async with Rig(sink := Auditor(), profile=profile, window=0, audio_rate=0) as rig:
        for number, (data, _) in enumerate(gop() * 16):
            rig.now += 1 / 30
            await rig.video.write_frame(data + b"U" * 3000 * (number >= 120), pts=3000 * number)
            await rig.settle()
    assert sink.faults == []
    assert [start for start, _ in members(sink)] == [0, 4]
    first, then = (int(r.get("bandwidth")) for r in root(sink).findall(".//*[@id='video1']"))
    assert 10 * first < 8 * len(sink.files["video1/6.m4s"]) / 2 <= then
    assert {number for _, number, _ in timeline(sink, "video1")} == {0}
    assert len(decoded(sink.files, "video1")) == 16 * 30


@PROFILES
@pytest.mark.parametrize("track", ["video1", "video2"])
async def test_a_lost_rung_has_gaps_and_the_others_have_no_mark(profile, track):
    async with Ladder(sink := Auditor(), profile=profile, window=0) as rig:
        await rig.play(6.5)
        rig.blind, rig.lost = track == "video1", track == "video2"
        await rig.play(9.5)
        assert timeline(sink, track)[-1][::2] in ((12, True), (14, True))  # while it is away
        assert timeline(sink, "audio1")[-1][0] >= 12  # which does not wait for a lost lead
        rig.blind = rig.lost = False
        await rig.play(8)
    assert sink.faults == []
    healthy = "video2" if track == "video1" else "video1"
    for name in (healthy, "audio1"):
        assert timeline(sink, name) == [(start, 0, False) for start in range(0, 24, 2)]
    real = [start for start, _, gap in timeline(sink, track) if not gap]
    assert real == [0, 2, 4, *[6] * (profile == "low-latency"), 16, 18, 20, 22]
    assert sum(each.duration for each in playlist(sink, track).segments) == pytest.approx(24)
    assert not any(each.discontinuity for each in playlist(sink, track).segments)
    everyone = ["video1", "video2", "audio1"]
    assert [names for _, names in members(sink)] == [everyone, [healthy, "audio1"], everyone]
    assert members(sink)[1][0] == (6 if profile == "live" else 8)
    assert len(decoded(sink.files, healthy)) == 24 * 30


@PROFILES
@pytest.mark.parametrize(("track", "before"), [("video1", 0), ("video2", 6)])
async def test_a_rung_that_is_away_at_a_restart_has_gaps_until_it_is_back(profile, track, before):
    sink, away = Auditor(), (track == "video1", track == "video2")
    async with Ladder(sink, profile=profile, window=0, leave_open=True) as rig:
        await rig.play(6)
        rig.blind, rig.lost = away
        await rig.play(before)
    async with Ladder(sink, now=rig.now + 4, profile=profile, window=0) as rig:
        rig.blind, rig.lost = away
        await rig.play(10)
        assert timeline(sink, track)[-1][2]
        assert track not in members(sink)[-1][1]
        rig.blind = rig.lost = False
        await rig.play(8)
    assert sink.faults == []
    assert members(sink)[-1][1] == ["video1", "video2", "audio1"]
    assert sum(time > 7 for time in decoded(sink.files, track)) == 8 * 30


async def test_the_state_has_each_gap_that_a_playlist_lists():
    async with Ladder(sink := Auditor(), profile="low-latency", frames=10, rate=10) as rig:
        await rig.play(8)
        rig.lost = True
        for _ in range(80):
            await rig.play(0.1)
            stored = read_state(sink.files["live-state.json"], "", rig.run.engine.layout.timing)
            listed = sum(gap for *_, gap in timeline(sink, "video2"))
            assert len(stored.declared["video2"].gaps) == listed
    assert listed > 1


async def test_a_break_may_outlive_its_period():
    async with Rig(sink := Auditor(), window=14, frames=10, rate=10) as rig:
        await rig.play(2)
        rig.session.add_scte35(scte35.insert(1, 4, duration=30))
        await rig.play(4)
        await rig.play(4, away=True)
        await rig.play(18)
        assert b'value="earlier"' in sink.files["manifest.mpd"]
    assert sink.faults == []


async def test_a_closed_channel_is_not_held_to_the_average_of_its_last_window(out):
    async with Rig(out, window=10, audio_rate=0) as rig:
        for number, (data, _) in enumerate(gop(5, 5) * 30):
            rig.now += 1 / 5
            await rig.video.write_frame(data + b"U" * 3000 * (number >= 90), pts=18000 * number)
    report = await packager.validate(out / "master.m3u8")
    assert "variant-average" not in str(report)


async def test_an_mpd_that_lists_open_segments_leaves_out_a_lost_lead():
    async with Ladder(sink := packager.MemorySink(), profile="low-latency") as rig:
        packager.Origin().add("news", rig.session)
        await rig.play(6.5)
        rig.blind = True
        await rig.play(5)
        assert members(sink)[1:] == [(10, ["video2", "audio1"])]


@PROFILES
@pytest.mark.parametrize("first", [False, True])
async def test_a_change_in_one_rung_has_the_same_number_in_all(profile, first):
    async with Ladder(sink := Auditor(), profile=profile, window=0) as rig:
        rig.other_first = first
        await rig.play(6)
        rig.other_size = (48, 32)
        await rig.play(6)
    assert sink.faults == []
    for name in ("video1", "video2", "audio1"):
        assert timeline(sink, name) == [(at, int(at >= 6), False) for at in range(0, 12, 2)]


@pytest.mark.parametrize("track", ["video2", "audio1"])
async def test_segments_that_are_given_up_are_gaps_and_the_mpd_goes_round_them(track):
    async with Ladder(packager.MemorySink(), window=0) as rig:
        await rig.play(13)
        for number in (3, 4):
            rig.run.step(rig.run.engine.layout.give_up, f"{track}/{number}.m4s")
        await rig.play(3)
    assert [start for start, _, gap in timeline(rig.sink, track) if gap] == [4, 6]
    listed = dash_segments(rig.sink.files["manifest.mpd"])
    for name in ("video1", "video2", "audio1"):
        files = [row[0] for key, rows in listed.items() if key[1] == name for row in rows]
        assert files == [f"{name}/{n}.m4s" for n in range(1, 9) if name != track or n not in (3, 4)]
    assert [start for start, _ in members(rig.sink)] == [0, *[4] * (track == "video2"), 8]


async def shaken(seed, rig_type=Rig, faults="rrrsmaj"):
    """Return a sink that a channel with many changes and faults has written to."""
    chance, sink = Random(seed), Auditor()
    frames, profile = chance.choice([30, 45, 60]), chance.choice(["live", "live", "low-latency"])
    async with rig_type(sink, frames=frames, window=20, profile=profile) as rig:
        rig.bframes = chance.choice([0, 2])
        for _ in range(9):
            await rig.play(chance.uniform(0.3, 4))
            match chance.choice(faults):
                case "r":
                    rig.audio_rate = 92100 - rig.audio_rate
                case "s":
                    rig.size = chance.choice([(96, 64), (64, 64)])
                case "a":
                    await rig.play(chance.uniform(0.5, 4), away=True)
                case "j":
                    rig.offset += chance.choice([-50, 50])
                case fault:
                    rig.mute, rig.blind, rig.lost = (fault == each for each in "mbl")
                    await rig.play(chance.uniform(0.5, 6))
                    rig.mute = rig.blind = rig.lost = False
    return sink


@pytest.mark.parametrize("seed", [8, 21])
async def test_one_frame_of_audio_before_a_change_stays_listed(seed):
    assert (await shaken(seed)).faults == []


def assert_parts_fit(sink, track):
    listed = playlist(sink, track)
    target = listed.part_inf.part_target
    assert listed.server_control.part_hold_back >= 3 * target - 0.001
    parts = [segment.parts for segment in listed.segments]
    assert any(parts)
    for own in parts:
        assert all(part.duration <= target for part in own)
        for part, following in pairwise(own):
            assert part.independent or following.gap or part.duration >= 0.85 * target
    return parts


@pytest.mark.parametrize(("rate", "audio_rate"), [(2, 48000), (5, 8000), (8, 48000), (11, 11025)])
async def test_parts_fill_their_target_at_any_rate(rate, audio_rate):
    options = {"frames": 2 * rate, "rate": rate, "audio_rate": audio_rate, "leave_open": True}
    sink, now = Auditor(), 1.8e9
    for _ in range(2):  # and after a restart
        async with Rig(sink, profile="low-latency", now=now, **options) as rig:
            await rig.play(2)
            for _ in range(2):
                await rig.play(3)
                assert_parts_fit(sink, "audio1")
                for part in (part for own in assert_parts_fit(sink, "video1") for part in own):
                    assert part.duration * rate == pytest.approx(
                        round(part.duration * rate), abs=0.001
                    )
        now = rig.now + 1
    assert sink.faults == []


@pytest.mark.parametrize(
    ("rate", "audio_rate"), [(24, 32000), (25, 44100), (30, 48000), (50, 48000)]
)
async def test_no_last_part_is_so_short_that_hls_js_would_miss_it(rate, audio_rate):
    options = {"frames": 2 * rate, "rate": rate, "audio_rate": audio_rate}
    async with Rig(sink := Auditor(), profile="low-latency", **options) as rig:
        await rig.play(9)
        for name in ("video1", "audio1"):
            assert min(own[-1].duration for own in assert_parts_fit(sink, name)[1:4] if own) > 0.2
    assert sink.faults == []


async def test_parts_fill_their_target_when_the_rate_varies():
    chance, time = Random(1), 0
    async with Rig(sink := Auditor(), profile="low-latency", audio_rate=0) as rig:
        for number, (data, _) in enumerate(gop(15) * 14):
            await rig.video.write_frame(data, pts=time)
            ticks = 3000 if number < 75 else chance.choice([3000, 11250, 18000, 27000])
            time, rig.now = time + ticks, rig.now + ticks / 90000
            await rig.settle()
            if number > 75:
                assert not any(p.gap for own in assert_parts_fit(sink, "video1") for p in own)
    assert sink.faults == []
    assert len(decoded(sink.files, "video1")) == 15 * 14


@pytest.mark.parametrize("seed", [3, 4, 13])
async def test_a_ladder_with_many_faults_keeps_the_rules(seed):
    assert (await shaken(seed, Ladder, "rrsmajlllb")).faults == []
