"""What a track leaves out on the way from samples to segments, and what it says of that."""

from collections import deque
from fractions import Fraction

import pytest

from packager.cmaf.audio import AudioTimeline
from packager.cmaf.clock import Clock
from packager.cmaf.segmenter import Cutting, Follower, Lead, Segmenter
from packager.cmaf.text import TextTrack
from packager.cmaf.track import StreamTrack, TrackSetup
from packager.codecs import require
from packager.codecs.base import ParserOptions
from packager.codecs.text import Cue, Subtitles
from packager.diagnostics import Diagnostics
from packager.errors import InputError
from packager.media import Stamp
from tests.support.audio import RAW, encode, parse

CUTTING = Cutting(Fraction(2))


def frames_at(times):
    """Return AAC frames at times that count frames, both as stamps and as a timeline gives them."""
    samples = parse("aac", encode(RAW["aac"]))[0][: len(times)]
    for sample, time in zip(samples, times, strict=True):
        sample.stamp = Stamp(1024 * time, 1024, Fraction(1, 48000))
        sample.dts = sample.pts = 1024 * time
        sample.duration = 1024
    return samples


def timed(times, clock, step=1):
    timeline, samples = AudioTimeline(clock, Diagnostics(), False), frames_at(times)
    out = [s for at in range(0, len(times), step) for s in timeline.push(samples[at : at + step])]
    return [sample.pts // 1024 for sample in out + timeline.flush()], timeline.diagnostics.messages


@pytest.mark.parametrize("step", [1, 2, 9])
@pytest.mark.parametrize(
    "times", [[1, 1, 2, 3, 4], [0, 1, 3, 3, 4], [0, 1, 1, 3, 4], [0, 0, 2, 2, 4], [2, 1, 2, 3, 4]]
)
def test_a_stray_stamp_costs_no_audio_frame(times, step):
    assert timed(times, Clock(), step) == ([0, 1, 2, 3, 4], [])


def test_stamps_that_stay_off_are_followed():
    times, (warning,) = timed([0, 1, 2, 2, 3, 4], Clock())
    assert times == [0, 1, 2, 3, 4] and "left out" in warning
    times, (warning,) = timed([0, 1, 3, 4], Clock())
    assert times == [0, 1, 2, 3, 4] and "silence" in warning


@pytest.mark.parametrize(("rate", "stamps"), [(48000, 8), (16000, 3)])
def test_stamps_that_jitter_are_followed_once_they_have_been_off_for_a_sixth_of_a_second(
    rate, stamps
):
    samples = parse("aac", encode(RAW["aac"], rate, seconds=2))[0][:20]
    for index, sample in enumerate(samples):
        time = 1024 * (index + (index >= 6)) + 150 * (index % 2)
        sample.stamp = Stamp(time, 0, Fraction(1, rate))
    timeline = AudioTimeline(Clock(), Diagnostics(), False)
    out = timeline.push(samples) + timeline.flush()
    assert [n for n, frame in enumerate(out) if frame.stamp is None] == [5 + stamps]


@pytest.mark.parametrize(("first", "warnings"), [(-2, 0), (-20, 1)])
def test_audio_before_time_0_is_reported_unless_it_is_priming(first, warnings):
    class NoEdits(Clock):
        edits = False

    times, messages = timed(range(first, 3), NoEdits())
    assert times == [0, 1, 2] and len(messages) == warnings


@pytest.mark.parametrize("live", [False, True])
def test_samples_between_a_gap_and_an_access_point_are_reported(live):
    samples, diagnostics = frames_at([0, 1, 5, 6]), Diagnostics()
    samples[2].sap = 0
    segmenter = Segmenter(CUTTING._replace(live=live), 48000, diagnostics)
    chunks = segmenter.push(samples) + segmenter.flush()
    assert [len(chunk.samples) for chunk in chunks] == [2, 1]
    assert "left out" in diagnostics.messages[0] and diagnostics.damaged != live


def test_audio_in_a_gap_of_the_video_is_reported():
    lead, diagnostics = Lead(), Diagnostics()
    lead.pause = (Fraction(2048, 48000), Fraction(4096, 48000))
    follower = Follower(CUTTING, 48000, diagnostics, lead, deque(), Fraction(1))
    chunks = follower.push(frames_at(range(6))) + follower.flush()
    assert [len(chunk.samples) for chunk in chunks] == [2, 2] and follower.drops == 2
    assert "left out" in diagnostics.messages[0]


def test_cues_before_the_first_segment_are_reported():
    subtitles, diagnostics = Subtitles(), Diagnostics()
    subtitles.add(Cue(0, 1000, "early"))
    track = TextTrack(subtitles, "wvtt", Fraction(2), TrackSetup(), diagnostics)
    track.cuts.append(Fraction(100))
    assert len(list(track.finish(Fraction(102)))) == 1 and "left out" in diagnostics.messages[0]


@pytest.mark.parametrize("end", [StreamTrack.interrupt, StreamTrack.end_input])
def test_strict_refuses_a_cut_frame_at_the_end_of_any_connection(end):
    track = StreamTrack(require("aac"), ParserOptions(), CUTTING, Clock(), Diagnostics(strict=True))
    data = encode(RAW["aac"])
    track.feed(data)
    track.interrupt()
    track.interrupt()  # of a connection that gave nothing
    track.feed(data[:-9])
    with pytest.raises(InputError, match="--strict"):
        end(track)
