"""In each Period, every track covers the whole Period and starts where a player can start."""

import random
from fractions import Fraction
from itertools import pairwise
from types import SimpleNamespace

import pytest

import packager
from packager.cmaf.filling import fitted
from packager.media import Sample
from tests.support.live import dash_segments, decoded
from tests.support.presentation import (
    X264,
    clip,
    ffmpeg,
    files_of,
    heard,
    mpd,
    pictures,
    run,
    seen,
    sound,
)
from tests.support.validation import found

KEY = "0123456789abcdef0123456789abcdef"
ENCODERS = {
    "h264": X264,
    "hevc": "-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=25:open-gop=0",
    "av1": "-c:v libsvtav1 -g 25",
}


def spans(folder):
    """Return the start and the end of each track in each Period, from the Period's start."""
    listed, periods = dash_segments((folder / "manifest.mpd").read_bytes()), []
    for period in mpd(folder).iter("Period"):
        tracks = {}
        for each in period.iter("Representation"):
            rows = listed[period.get("id"), each.get("id")]
            offset = int(each.find("SegmentTemplate").get("presentationTimeOffset", 0))
            ends = (rows[0][1], rows[-1][1] + rows[-1][2])
            tracks[each.get("id")] = [(time - offset) / rows[0][3] for time in ends]
        periods.append((float(period.get("duration")[2:-1]), tracks))
    return periods


def assert_covered(folder, names=("video1", "audio1")):
    for length, tracks in spans(folder):
        assert set(tracks) == set(names)
        for name, (start, end) in tracks.items():
            assert abs(start) < (0.025 if name.startswith("video") else 0.101), name
            assert length - end < 0.101, name
    assert found(folder / "manifest.mpd") | found(folder / "master.m3u8") <= {"codec-unsupported"}


def recording(path, video, audio, encoder=X264, sound_encoder="aac"):
    """Each of `video` and `audio` is a start and a length."""
    inputs = [f"-itsoffset {video[0]}", pictures(video[1]), f"-itsoffset {audio[0]}"]
    return ffmpeg(*inputs, sound(audio[1]), encoder, f"-fps_mode vfr -c:a {sound_encoder}", path)


def digests(*files):
    return [picture.digest for picture in seen(*files)]


@pytest.mark.parametrize("encoder", ["aac", "ac3", "libopus", "flac"])
@pytest.mark.parametrize("audio", [(1, 3), (0, 2), (2, 1)])
def test_silence_fills_what_the_audio_lacks(tmp_path, audio, encoder):
    source = recording(tmp_path / "in.mkv", (0, 4), audio, sound_encoder=encoder)
    report = run(source, tmp_path / "out", strict=True)
    assert report.warnings
    assert all("filled with silence" in warning for warning in report.warnings)
    assert_covered(tmp_path / "out")
    out = heard(*files_of(tmp_path / "out", "audio1"))
    loud = [index / out.rate for index, value in enumerate(out.samples) if abs(value) > 0.1]
    assert out.start + loud[0] == pytest.approx(audio[0], abs=0.025)
    assert out.start + loud[-1] == pytest.approx(sum(audio), abs=0.025)


@pytest.mark.parametrize("video", [(1, 3), (0, 2), (1, 2)])
def test_a_picture_is_held_for_a_few_seconds_with_no_frame_added(tmp_path, video):
    source = recording(tmp_path / "in.mkv", video, (0, 4), f"{X264} -bf 0")
    report = run(source, tmp_path / "out")
    assert report.warnings
    assert all("the picture is held" in warning for warning in report.warnings)
    assert_covered(tmp_path / "out")
    theirs, ours = seen(source), seen(*files_of(tmp_path / "out", "video1"))
    assert [picture.digest for picture in ours] == [picture.digest for picture in theirs]
    assert float(ours[1].time) == pytest.approx(video[0] + 0.04, abs=0.025)
    assert report.tracks[0].frame_rate == 25


@pytest.mark.parametrize("codec", ENCODERS)
def test_a_long_hold_ends_with_pictures_that_flush_the_decoder(tmp_path, codec):
    source = recording(tmp_path / "in.mkv", (9, 2), (0, 70), ENCODERS[codec])
    report = run(source, tmp_path / "out")
    assert [warning.split(": ")[-1] for warning in report.warnings] == [
        "video1 starts 9.00 s late, so the picture is held",
        "video1 ends at 11.00 s, and the presentation at 70.00 s, so the picture is held",
    ]
    assert_covered(tmp_path / "out")
    theirs, ours = digests(source), seen(*files_of(tmp_path / "out", "video1"))
    assert [picture.digest for picture in ours] == theirs + theirs[25:]
    assert ours[49].time < 11 < 69.97 < ours[50].time
    assert report.tracks[0].frame_rate == 25


def test_filling_is_encrypted_like_the_rest(tmp_path):
    source = recording(tmp_path / "in.mkv", (5, 2), (0, 13))
    run(source, tmp_path / "clear")
    run(source, tmp_path / "out", encrypt="cenc", key=[f"{KEY}:{KEY}"])
    (tmp_path / "all.mp4").write_bytes(files_of(tmp_path / "out", "video1")[0])
    clear = ffmpeg(f"-decryption_key {KEY} -i", tmp_path / "all.mp4", "-c copy", tmp_path / "c.mkv")
    assert digests(clear) == digests(*files_of(tmp_path / "clear", "video1"))


def test_a_short_rung_and_a_short_dub_are_named(tmp_path):
    full = clip(tmp_path / "full.mp4", 10)
    rung = ffmpeg(pictures(4, "48x32"), X264, tmp_path / "rung.mp4")
    dub = ffmpeg(sound(3), tmp_path / "dub.m4a")
    report = run([full, rung, dub], tmp_path / "out")
    assert [warning.split(": ")[-1] for warning in report.warnings[1:]] == [
        "video2 ends at 4.00 s, and the presentation at 10.00 s, so the picture is held",
        "audio2 ends at 3.00 s, and the presentation at 10.00 s, so it is filled with silence",
    ]
    assert "does not claim alignment" in report.warnings[0]
    assert_covered(tmp_path / "out", ("video1", "video2", "audio1", "audio2"))


def test_one_file_is_not_filled(tmp_path):
    source = recording(tmp_path / "in.mkv", (0, 2), (1, 8))
    report = run(source, tmp_path / "out.mp4")
    assert not report.warnings
    assert [round(track.duration) for track in report.tracks] == [2, 8]


@pytest.mark.parametrize("codec", ENCODERS)
def test_a_cut_between_key_frames_has_no_picture_before_time_0(tmp_path, codec):
    whole = recording(tmp_path / "whole.mp4", (0, 3), (0, 3), ENCODERS[codec])
    cut = ffmpeg("-ss 0.8 -i", whole, "-c copy", tmp_path / "cut.mp4")
    report = run(cut, tmp_path / "out")
    assert "the 20 pictures before the cut" in report.warnings[0]
    assert_covered(tmp_path / "out")
    assert -0.15 < heard(*files_of(tmp_path / "out", "audio1")).start <= 0
    assert b"elst" not in (tmp_path / "out/video1/init.mp4").read_bytes()
    ours = seen(*files_of(tmp_path / "out", "video1"))
    assert [picture.digest for picture in ours] == digests(whole)
    assert 0 <= ours[0].time < ours[20].time < 0.004
    assert [picture.time for picture in ours[21:]] == [Fraction(n, 25) for n in range(1, 55)]
    assert report.tracks[0].frame_rate == 25


def broadcast(path, changes, video="-c:v libx264 -preset veryfast -sc_threshold 0 -g 100"):
    """Write 8 s whose audio goes from stereo to 5.1 and back at some times."""
    with (path.parent / "sound.aac").open("wb") as joined:
        for index, (start, end) in enumerate(pairwise([0, *changes, 8])):
            options = f"-ac {6 if index % 2 else 2} -frames:a {round((end - start) * 48000 / 1024)}"
            joined.write(ffmpeg(sound(9), options, path.parent / "one.aac").read_bytes())
    return ffmpeg(pictures(8), "-i", path.parent / "sound.aac", video, "-c:a copy", path)


@pytest.mark.parametrize("options", [{}, {"profile": "live", "window": 0}], ids=["title", "live"])
@pytest.mark.parametrize("changes", [[1.5], [1.3, 2.9, 6.1], [4.05], [3.94], [3.97]])
def test_each_period_decodes_alone_after_a_change_in_mid_gop(tmp_path, changes, options):
    source, out = broadcast(tmp_path / "in.ts", changes), tmp_path / "out"
    assert not run(source, out, **options).warnings
    assert_covered(out)
    assert len(spans(out)) == 1 + len(changes)
    shown = []
    for (_, name), rows in dash_segments((out / "manifest.mpd").read_bytes()).items():
        if name == "video1":
            data = b"".join(
                (out / file).read_bytes() for file in [rows[0][4], *(r[0] for r in rows)]
            )
            alone = seen(data)
            ends = [*(picture.time for picture in alone[1:]), (rows[-1][1] + rows[-1][2]) / 90000]
            shown += [p.digest for p, end in zip(alone, ends, strict=True) if end - p.time > 0.0012]
    assert list(dict.fromkeys(shown)) == digests(source)
    assert len(shown) <= 200 + len(changes)  # the picture at a change is in both Periods


def test_the_last_period_lasts_a_second(tmp_path):
    report = run(broadcast(tmp_path / "in.ts", [7.6]), tmp_path / "out")
    assert any("within the last second" in warning for warning in report.warnings)
    assert_covered(tmp_path / "out")
    assert spans(tmp_path / "out")[-1][0] == pytest.approx(1.05, abs=0.001)


def test_another_audio_track_is_cut_at_a_change_too(tmp_path):
    dub = ffmpeg(sound(8), tmp_path / "dub.m4a")
    assert not run([broadcast(tmp_path / "in.ts", [1.5, 6.1]), dub], tmp_path / "out").warnings
    assert_covered(tmp_path / "out", ("video1", "audio1", "audio2"))


def test_audio_does_not_end_with_a_segment_that_its_edit_list_outlasts(tmp_path):
    whole = recording(tmp_path / "whole.mp4", (0, 3.08), (0, 3.08))
    run(ffmpeg("-ss 0.8 -i", whole, "-c copy", tmp_path / "cut.mp4"), tmp_path / "out")
    listed = dash_segments((tmp_path / "out/manifest.mpd").read_bytes())
    assert [len(rows) for rows in listed.values()] == [2, 1]
    assert_covered(tmp_path / "out")


def test_a_low_latency_channel_reports_a_change_in_mid_gop(tmp_path):
    report = run(broadcast(tmp_path / "in.ts", [1.5]), tmp_path / "out", profile="low-latency")
    assert any("where video1 has no key frame" in warning for warning in report.warnings)


@pytest.mark.parametrize("profile", ["live", "low-latency"])
@pytest.mark.parametrize(
    ("video", "audio", "words"),
    [
        ((0, 2), (0, 12), "video1 ends at 2."),
        ((0, 12), (0, 2), "audio1 ends at 2."),
        ((0, 12), (6, 6), "audio1 starts 5.9"),
        ((6, 6), (0, 12), "video1 starts 6.0"),
    ],
)
def test_a_channel_fills_a_late_or_short_track(tmp_path, profile, video, audio, words):
    source, out = recording(tmp_path / "in.mkv", video, audio), tmp_path / "out"
    report = run(source, out, profile=profile)
    assert [words in warning and "cannot" not in warning for warning in report.warnings] == [True]
    listed = dash_segments((out / "manifest.mpd").read_bytes())
    for name in ("video1", "audio1"):
        # What comes after the filling may need a Period, for its bandwidth.
        rows = [row for key in listed if key[1] == name for row in listed[key]]
        assert rows[0][1] / rows[0][3] < 0.1
        assert sum(row[2] / row[3] for row in rows) == pytest.approx(12, abs=0.1)
    files = {path.relative_to(out).as_posix(): path.read_bytes() for path in out.rglob("*.m*")}
    assert len(decoded(files, "video1")) == pytest.approx(
        25 * video[1] + 4 * (12 - video[1]), abs=1
    )
    assert not found(out / "manifest.mpd") | found(out / "master.m3u8")


async def test_a_paced_channel_lets_late_audio_wait_for_its_time(tmp_path, out):
    source = recording(tmp_path / "in.mkv", (0, 3), (2, 1))
    async with packager.Channel(source, out, realtime=True, segment_duration=1) as channel:
        await channel.wait()
    listed = dash_segments((out / "manifest.mpd").read_bytes())
    video, audio = (
        [row[1] / row[3] for (_, own), rows in listed.items() if own == name for row in rows]
        for name in ("video1", "audio1")
    )
    assert audio == pytest.approx(video, abs=0.03)
    assert len(video) == 3


@pytest.mark.parametrize(("seconds", "warns"), [(0.6, True), (1.2, False)])
def test_a_video_that_changes_in_the_last_second_is_reported(tmp_path, seconds, warns):
    first = ffmpeg(pictures(2), X264, tmp_path / "first.h264")
    last = ffmpeg(pictures(seconds), "-s 32x32", X264, tmp_path / "last.h264")
    (tmp_path / "in.h264").write_bytes(first.read_bytes() + last.read_bytes())
    report = run(tmp_path / "in.h264", tmp_path / "out")
    assert ["within the last second" in warning for warning in report.warnings] == [True] * warns


def test_an_open_gop_that_cannot_be_cut_is_reported(tmp_path):
    video = "-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=50:scenecut=0"
    report = run(broadcast(tmp_path / "in.ts", [5], video), tmp_path / "out")
    assert any("where video1 has no key frame" in warning for warning in report.warnings)


def test_fitted_pictures_tile_their_time_and_keep_their_order():
    for seed in range(500):
        check_fitting(random.Random(seed))


def check_fitting(chance):
    order = [0]
    while len(order) < 30:
        run_of = list(range(len(order), len(order) + chance.randint(1, 4)))
        order += [run_of[-1], *run_of[:-1]]
    samples = []
    for index, rank in enumerate(order):
        samples.append(Sample(SimpleNamespace(), [bytes([rank])], 1, 0, 2))
        samples[-1].dts, samples[-1].pts, samples[-1].duration = 512 * index, 512 * rank, 512
    start = chance.randint(-9000, 9000)
    end = max(start, 0) + chance.randint(1280, 20000)
    kept = fitted(samples, start, end, 12800)
    assert [sample.parts for sample in kept] == [sample.parts for sample in samples[: len(kept)]]
    assert [s.dts for s in kept] + [end] == [start] + [s.dts + s.duration for s in kept]
    assert all(start <= s.pts < s.pts + s.duration <= end for s in kept)
    assert sorted(kept, key=lambda s: s.pts) == sorted(kept, key=lambda s: s.parts)
    times = {sample.parts[0][0]: sample.pts for sample in kept}
    untouched = [rank for rank in order[1:] if start + 60 < 512 * rank < end - 10]
    assert [times[rank] for rank in untouched] == [512 * rank for rank in untouched]
    assert [sample.pts for sample in samples] == [512 * rank for rank in order]
