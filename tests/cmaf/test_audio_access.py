"""Audio of which only some frames are access points."""

from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import pytest

import packager
from packager.cmaf.audio import AudioTimeline
from packager.cmaf.clock import Clock
from packager.cmaf.segmenter import Cutting, Follower, Lead
from packager.diagnostics import Diagnostics
from packager.media import NON_SYNC, Sample, Stamp
from tests.support.audio import RAW, encode, parse
from tests.support.live import Rig
from tests.support.surround import ac4_frame, ac4_stream

RATE = 48000


def frames(times, every):
    """Return frames that hold their own numbers, at times that count frames."""
    plain = parse("aac", encode(RAW["aac"]))[0][0].description
    description = replace(plain, audio=plain.audio._replace(all_sync=False, silence=b""))
    samples = []
    for number, time in enumerate(times):
        sample = Sample(description, [number.to_bytes(2)], 2, NON_SYNC * bool(number % every), 1024)
        sample.sap = int(not number % every)
        sample.stamp = Stamp(1024 * time, 1024, Fraction(1, RATE))
        sample.dts = sample.pts = 1024 * time
        sample.duration = 1024
        samples.append(sample)
    return samples


def numbers(samples):
    return [int.from_bytes(sample.parts[0]) for sample in samples]


def timed(times, every, clock=None, *, trims=False, eager=False):
    timeline = AudioTimeline(clock or Clock(), Diagnostics(), eager)
    if trims:
        timeline.trim_preroll()
    out = [s for sample in frames(times, every) for s in timeline.push([sample])] + timeline.flush()
    return numbers(out), [s.pts // 1024 for s in out], " ".join(timeline.diagnostics.messages)


@pytest.mark.parametrize("eager", [False, True])
def test_audio_that_runs_ahead_loses_the_frames_before_an_access_point(eager):
    kept, times, said = timed([0, 1, 2, 3, *range(2, 28)], 20, eager=eager)
    assert kept == [*range(18), *range(20, 30)] and times == list(range(28)) and "left out" in said


def test_it_loses_none_if_no_access_point_follows():
    kept, times, said = timed([0, 1, 2, 3, *range(2, 18)], 99)
    assert kept == times == list(range(20)) and "only if an access point follows" in said


def test_a_short_gap_moves_to_the_next_access_point():
    kept, times, said = timed([0, 1, 2, 3, *range(6, 32)], 20)
    assert kept == list(range(30)) and times == [*range(20), *range(22, 32)] and "early" in said


def test_a_cut_start_keeps_the_frames_since_the_access_point():
    kept, times, said = timed(range(-45, 15), 25, trims=True)
    assert kept == list(range(25, 60)) and times == list(range(-20, 15)) and "edit list" in said


def test_priming_stays_where_no_edit_list_can_hide_it():
    class NoEdits(Clock):
        edits = False

    kept, times, said = timed(range(-2, 28), 20, NoEdits())
    assert kept == [*range(18), *range(20, 30)] and times == list(range(28)) and "left out" in said


def cut(every, cuts, count, pause=(0, 0)):
    lead, diagnostics = Lead(), Diagnostics()
    lead.pause = tuple(Fraction(1024 * time, RATE) for time in pause)
    queue = lead.subscribe()
    follower = Follower(Cutting(Fraction(2)), RATE, diagnostics, lead, queue, Fraction(20))
    chunks = []
    for number, sample in enumerate(frames(range(count), every)):
        if number in cuts:
            lead.cut(Fraction(1024 * number, RATE))
        lead.horizon = (1024 * (number + 1), RATE)
        chunks += follower.push([sample])
    return [numbers(chunk.samples) for chunk in chunks + follower.flush()], diagnostics.messages


@pytest.mark.parametrize(
    ("every", "starts"), [(30, [0, 90, 180, 270]), (50, [0, 100, 200, 300]), (160, [0, 160, 320])]
)
def test_it_is_cut_at_the_access_points_nearest_to_the_videos_cuts(every, starts):
    segments, said = cut(every, (0, 94, 188, 282), 360)
    assert segments == [list(range(*pair)) for pair in pairwise([*starts, 360])] and not said


def test_after_a_gap_of_the_video_it_goes_on_from_an_access_point():
    segments, _ = cut(10, (0,), 40, pause=(5, 23))
    assert segments == [list(range(5)), list(range(20, 40))]


def test_with_one_access_point_all_is_kept_and_that_is_said():
    segments, (warning,) = cut(9999, range(0, 4000, 94), 4000)
    assert [n for each in segments for n in each] == list(range(4000)) and "too far" in warning


@pytest.mark.parametrize("profile", ["live", "low-latency"])
async def test_a_channels_segments_start_at_access_points(tmp_path, profile, caplog):
    """AC-4 at 25 frames a second, of which every 37th is an I-frame."""
    async with Rig(tmp_path, profile=profile, frames=50, rate=25, audio_rate=0) as rig:
        audio = rig.session.add_track("ac4", timescale=25)
        for number in range(250):
            await rig.play(1 / 25)
            await audio.write_frame(ac4_stream([ac4_frame(not number % 37)]), pts=number)
    mpd = (tmp_path / "manifest.mpd").read_text()
    assert mpd.count('startWithSAP="1"') == 2 and not caplog.messages
    assert b"stss" in next(tmp_path.glob("audio1/init*")).read_bytes()
    findings = (await packager.validate(tmp_path))["findings"]
    assert {finding["id"] for finding in findings} == {"codec-unsupported"}  # by browsers
