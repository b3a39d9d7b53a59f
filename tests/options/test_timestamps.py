"""`--timestamps` and `--delay`, for raw encodes."""

from fractions import Fraction
from itertools import accumulate

import pytest

import packager
from packager import Input
from tests.support.presentation import X264, ffmpeg, files_of, heard, pictures, run, seen, sound

TIMES = list(accumulate([Fraction(81, 2) + 20 * (n % 3) for n in range(24)], initial=Fraction(0)))
PLAIN = [f"{float(time):.3f}" for time in TIMES]
FORMS = {
    "plain": "\n".join(["# timestamp format v2", *PLAIN, "1500"]).encode(),
    "windows": "\r\n".join(["Film", "# timecode format v2", "", *PLAIN]).encode("utf-16"),
    "comma": "".join(f'"{time.replace(".", ",")}";;\n' for time in PLAIN).encode(),
    "thousands": "\n".join(f"{float(time):,.1f}" for time in TIMES).encode(),
    "v4": "\n".join(["# timestamp format v4", *PLAIN[::-1]]).encode(),
}


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    return ffmpeg(pictures(1), X264, tmp_path_factory.mktemp("raw") / "a.h264")


def timed(video, data, tmp_path):
    (tmp_path / "t.txt").write_bytes(data)
    report = run(Input(video, timestamps=tmp_path / "t.txt"), tmp_path / "out")
    return report, seen(*files_of(tmp_path / "out", "video1"))


@pytest.mark.parametrize("form", FORMS)
def test_reordered_pictures_get_the_times_of_the_file(video, form, tmp_path):
    report, shown = timed(video, FORMS[form], tmp_path)
    assert shown == [(t / 1000, p.digest) for t, p in zip(TIMES, seen(video), strict=True)]
    assert not report.warnings


def test_whole_milliseconds_give_the_exact_rate_and_too_few_are_damage(video, tmp_path):
    lines = "\n".join(str(round(n * 1001 / 24)) for n in range(20))
    report, shown = timed(video, lines.encode(), tmp_path)
    assert [picture.time for picture in shown] == [n * Fraction(1001, 24000) for n in range(25)]
    assert report.damaged and "has 20 times for 25 pictures" in report.warnings[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# timecode format v1\nassume 25", "format v1"),
        ("0\n0.04\n0.08", "multiply seconds"),
        ("0\n80\n40", "line 3: 40 is not later"),
        ("0\n40\nforty", "line 3: 'forty' is not a time"),
        ("", "two at least"),
    ],
)
def test_a_file_that_makes_no_sense_is_refused(video, text, words, tmp_path):
    with pytest.raises(packager.UsageError, match=words):
        timed(video, text.encode(), tmp_path)


def test_a_delay_takes_the_priming_off_raw_aac_and_moves_subtitles(video, tmp_path):
    primed = ffmpeg(sound(1), "-c:a aac", tmp_path / "a.m4a")
    raw = ffmpeg("-i", primed, "-c copy", tmp_path / "a.aac")
    (text := tmp_path / "de.srt").write_text("1\n00:00:00,100 --> 00:00:00,400\nHallo\n")
    inputs = [video, Input(raw, delay="-1024/48000"), Input(text, delay=0.25)]
    assert not run(inputs, tmp_path / "out", frame_rate=25).warnings
    ours, theirs = heard(*files_of(tmp_path / "out", "audio1")), heard(primed)
    assert ours.start + Fraction(ours.lead_over(theirs), ours.rate) == theirs.start == 0
    assert "00:00:00.350 --> 00:00:00.650" in (tmp_path / "out/text1/1.vtt").read_text()
    run([Input(video, delay=0.2), raw], tmp_path / "late.mp4")
    assert seen(tmp_path / "late.mp4")[0].time == Fraction(1, 5)
