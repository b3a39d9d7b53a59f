"""Files in which one unit depends on another that looks as if it could be left out."""

import asyncio
from itertools import pairwise

import pytest

import packager
from tests.support.presentation import (
    LAYOUTS,
    assert_same,
    ffmpeg,
    files_of,
    frames,
    lay_out,
    mpd,
    opened,
    pictures,
    run,
    seen,
)
from tests.support.shared import shared


def case(name):
    return shared(f"cases/public/{name}")


def digests(*files):
    return [picture.digest for picture in seen(*files)]


def packets(*files):
    found = []
    for file in files:
        with opened(file) as container:
            found += [bytes(packet) for packet in container.demux(audio=0) if packet.size]
    return found


def assert_valid(output):
    path = output / "manifest.mpd" if output.is_dir() else output
    findings = asyncio.run(packager.validate(path))["findings"]
    assert [f for f in findings if f["severity"] == "error"] == []


@pytest.mark.parametrize("suffix", ["ivf", "obu", "mp4", "webm"])
def test_hidden_av1_frames_join_the_next_sample(suffix, tmp_path):
    source = original = case("hidden-frames-alone.ivf")
    if suffix != "ivf":
        source = ffmpeg("-i", original, "-c copy", tmp_path / f"in.{suffix}")
    output, report = lay_out(source, tmp_path, "segments", strict=True)
    ours = digests(*files_of(output, "video1"))
    assert ours == digests(original) and len(ours) == report.tracks[0].samples == 64
    assert_valid(output)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_av1_frames_that_an_edit_hides_are_kept_for_those_that_need_them(layout, tmp_path):
    whole = ffmpeg(pictures(2), "-c:v libsvtav1 -g 25", tmp_path / "whole.mp4")
    source = ffmpeg("-ss 0.4 -i", whole, "-c copy", tmp_path / "cut.mp4")
    output, report = lay_out(source, tmp_path, layout, strict=True)
    # One file hides them with an edit list. In a folder they take the first millisecond.
    start = 0.001 * output.is_dir()
    ours = [each.digest for each in seen(*files_of(output, "video1")) if each.time >= start]
    assert ours == digests(whole)[10:]
    assert len(report.warnings) == output.is_dir()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_audio_frames_with_one_time_are_both_kept(layout, tmp_path):
    source = case("audio-ctts.mp4")
    output, report = lay_out(source, tmp_path, layout, strict=True)
    ours = packets(*files_of(output, "audio1"))
    assert ours == packets(source) and len(ours) == 88 and report.warnings == ()
    assert_valid(output)


def test_start_codes_inside_a_nal_unit_divide_it(tmp_path):
    source = case("start-codes-inside-nal.mp4")
    output, _ = lay_out(source, tmp_path, "plain", strict=True)  # which keeps its edit at the end
    assert_same(source, output)
    assert_valid(output)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_an_edit_hides_is_no_segment_of_its_own(layout, tmp_path):
    source = case("edit-hides-first-segment.mp4")
    output, _ = lay_out(source, tmp_path, layout, strict=True)
    assert digests(*files_of(output, "video1"))[-12:] == digests(source)
    assert_valid(output)
    if layout == "segments":
        assert [s.attrib for s in mpd(output).iter("S")] == [{"t": "0", "d": "49152", "r": "3"}]


def test_mp3_runs_on_through_changes_of_mode(tmp_path):
    source = case("mp3-mode-changes.mp3")
    report = run(source, tmp_path, strict=True)
    (file,) = files_of(tmp_path, "audio1")

    def sound(file):
        return [
            [bytes(plane)[: 4 * frame.samples] for plane in frame.planes]
            for frame in frames([file], "audio")
        ]

    assert sound(file) == sound(source) and report.warnings == ()
    assert [c.get("value") for c in mpd(tmp_path).iter("AudioChannelConfiguration")] == ["2"]
    assert_valid(tmp_path)


def test_a_cue_ends_at_a_nul(tmp_path):
    report = run(case("nul-ended-subtitles.mkv"), tmp_path, strict=True)
    lines = (tmp_path / "text1/1.vtt").read_text().splitlines()
    assert next(text for times, text in pairwise(lines) if "-->" in times) == "This is the first"
    assert not any("UTF-8" in warning for warning in report.warnings)
