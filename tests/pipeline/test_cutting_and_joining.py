"""`--start`, `--end` and `--join`, judged by FFmpeg's decoders."""

import io
import os
import subprocess
import threading
from fractions import Fraction

import pytest

import packager
from packager import Input
from tests.support import scte35
from tests.support.presentation import (
    COMMAND,
    LAYOUTS,
    X264,
    ffmpeg,
    files_of,
    heard,
    lay_out,
    mpd,
    opened,
    pictures,
    playlist,
    run,
    seen,
    sound,
)
from tests.support.validation import found

AAC = "-c:a aac -aac_pns 0"  # with no noise, a frame always decodes to the same samples
FRAME = Fraction(1, 25)
ENCODERS = {
    "h264": X264,
    "open.h264": f"{X264} -x264-params open-gop=1:b-adapt=0",
    "hevc": "-c:v libx265 -preset ultrafast -x265-params keyint=25:scenecut=0:log-level=0",
    "ivf": "-c:v libsvtav1 -preset 12 -g 25",
}


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    folder = tmp_path_factory.mktemp("editing")
    film = ffmpeg(pictures(4), sound(4), X264, AAC, folder / "film.mp4")
    for name in ("film.ts", "film.mkv", "film.aac"):
        ffmpeg("-i", film, "-c copy", folder / name)
    for name, encoder in ENCODERS.items():
        ffmpeg(pictures(4), encoder, folder / f"film.{name}")
    ffmpeg(pictures(2, "128x72"), X264, folder / "silent.mp4")
    ffmpeg(pictures(2, "128x72"), sound(2, 44100), X264, AAC, folder / "ad.mp4")
    run(film, folder / "title")
    return folder


def shown(output, name="video1"):
    """Return the pictures that stay on the screen, which those of one tick do not."""
    every = seen(*files_of(output, name))
    ends = [*(picture.time for picture in every[1:]), None]
    lasting = [p for p, end in zip(every, ends, strict=True) if end is None or end - p.time > 0.01]
    return [picture for picture in lasting if picture.time >= 0]


def assert_shows(output, *ranges):
    """Each range is a source, the number of its first picture, and that after its last."""
    wanted = [p.digest for source, first, end in ranges for p in seen(source)[first:end]]
    ours = [p for p in shown(output) if p.time < (len(wanted) - Fraction(1, 2)) * FRAME]
    assert [picture.digest for picture in ours] == wanted
    assert all(abs(picture.time - n * FRAME) < 0.004 for n, picture in enumerate(ours))
    assert shown(output)[-1].time < len(wanted) * FRAME + 0.002
    for path in [output] if output.is_file() else [output / "manifest.mpd", output / "master.m3u8"]:
        assert not found(path, "error")


def time_of(ours, theirs, seconds, after=0):
    """Return when a moment of the source is heard, with frames played back to back."""
    at = 4 * round((seconds - theirs.start) * theirs.rate)
    place = ours.data.find(theirs.data[at : at + 400], 4 * round(after * ours.rate))
    assert place >= 0, "the sound differs"
    return ours.start + Fraction(place // 4, ours.rate)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["film.mp4", "film.mkv", "title/manifest.mpd"])
def test_a_cut_between_key_frames_is_exact_and_in_step(media, name, layout, tmp_path):
    cut = Input(media / name, start="0:01.24", end=3.08)
    output, report = lay_out(cut, tmp_path, layout, strict=True)
    assert_shows(output, (media / "film.mp4", 31, 77))
    ours = heard(*files_of(output, "audio1"))
    assert abs(time_of(ours, heard(media / "film.mp4"), 2) - Fraction("0.76")) < 0.001
    assert abs(report.duration - 1.84) < 0.003
    assert all("one tick" in warning and layout != "plain" for warning in report.warnings)


@pytest.mark.parametrize("name", ENCODERS)
@pytest.mark.parametrize(("first", "end"), [(25, 75), (48, 73), (52, 54)])
def test_raw_video_is_cut_in_open_and_closed_gops(media, name, first, end, tmp_path):
    source = media / f"film.{name}"
    cut = Input(source, start=first * FRAME, end=end * FRAME)
    run(cut, tmp_path / "out.mp4", strict=True)
    assert [p.digest for p in seen(tmp_path / "out.mp4")] == [
        p.digest for p in seen(source)[first:end]
    ]
    run(cut, tmp_path / "out", strict=True)
    assert_shows(tmp_path / "out", (source, first, end))


@pytest.mark.parametrize("name", ENCODERS)
def test_ranges_of_one_stream_are_joined_in_any_order(media, name, tmp_path):
    source, ranges = media / f"film.{name}", [(52, 88), (3, 47), (50, 100)]
    cuts = [Input(source, start=first * FRAME, end=end * FRAME) for first, end in ranges]
    run(cuts, tmp_path / "out", join=True, strict=True)
    assert len(mpd(tmp_path / "out").findall("Period")) == 1
    assert_shows(tmp_path / "out", *((source, *each) for each in ranges))


def test_raw_audio_and_subtitles_are_cut_beside_their_video(media, tmp_path):
    cues = (
        "00,100 --> 00:00:00,900\nA",
        "00,900 --> 00:00:01,500\nB",
        "03,200 --> 00:00:03,900\nC",
    )
    (text := tmp_path / "de.srt").write_text("".join(f"1\n00:00:{cue}\n\n" for cue in cues))
    inputs = [
        Input(media / "film.h264", start=1, end=3),
        Input(media / "film.aac", start=1, end=3, delay="-1024/48000"),
        Input(text, start=1, end=3),
    ]
    out = tmp_path / "out.mp4"
    assert not run(inputs, out).warnings
    assert time_of(heard(out), heard(media / "film.mp4"), 2) == 1
    srt = ffmpeg("-i", out, tmp_path / "back.srt").read_text()
    assert "00:00:00,000 --> 00:00:00,500" in srt and srt.count("-->") == 1


def test_chapters_and_subtitles_move_with_their_clips(media, tmp_path):
    (chapters := tmp_path / "c.txt").write_text("00:00 One\n00:01.5 Two\n00:03.5 Three\n")
    (text := tmp_path / "de.srt").write_text("1\n00:00:01,500 --> 00:00:03,500\nHallo\n")
    run([media / "film.mp4", text], film := tmp_path / "film.mp4", chapters=chapters)
    inputs = [media / "film.mkv", Input(film, start=1, end=3)]
    out = tmp_path / "out.mp4"
    assert not run(inputs, out, join=True).warnings
    with opened(out) as container:
        listed = [
            (c["start"] * c["time_base"], c["metadata"]["title"]) for c in container.chapters()
        ]
    assert listed[-2:] == [(4, "One"), (4.5, "Two")]
    assert "00:00:04,500 --> 00:00:06,000" in ffmpeg("-i", out, tmp_path / "back.srt").read_text()


def test_ad_cues_move_with_their_clips(media, tmp_path):
    start = seen(media / "film.ts")[0].time
    sections = [(0, scte35.insert(n, start + n, duration=0.5)) for n in (1, 3)]
    (cued := tmp_path / "cued.ts").write_bytes(
        scte35.carrying((media / "film.ts").read_bytes(), sections)
    )
    report = run([cued, Input(cued, start=2)], tmp_path / "out", join=True, ad_markers="cue-out")
    segments = playlist(tmp_path / "out/video1/media.m3u8").segments
    times = [
        sum(s.duration for s in segments[:n]) for n, s in enumerate(segments) if s.cue_out_start
    ]
    assert times == pytest.approx([1, 3, 5], abs=0.05)
    assert not report.damaged


def test_nothing_is_read_long_after_the_end(media, tmp_path):
    stream = io.BytesIO((media / "film.h264").read_bytes() * 1000)
    report = run(Input(stream, end=5), tmp_path / "out.mp4", strict=True)
    assert report.duration == 5 and stream.tell() < len(stream.getbuffer()) // 4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": 4}, "film.mp4: it ends at 4.000 s"),
        ({"start": 60, "end": 70}, "nothing from --start on"),
        ({"start": 2, "end": 1}, "must be after the start"),
        ({"start": 1.01, "end": 1.02, "tracks": "video"}, "no frame between"),
        ({"end": "soon"}, "end takes times"),
    ],
)
def test_a_range_outside_the_input_is_an_error(media, options, words, tmp_path):
    with pytest.raises(packager.PackagerError, match=words):
        run(Input(media / "film.mp4", **options), tmp_path / "out")
    assert not (tmp_path / "out/manifest.mpd").exists()


def test_an_end_beyond_the_input_is_told(media, tmp_path):
    (warning,) = run(Input(media / "film.mp4", end=9), tmp_path / "out").warnings
    assert "ends at 4.000 s, which is before --end" in warning


@pytest.mark.parametrize("layout", LAYOUTS)
def test_chunks_with_other_parameter_sets_become_one_period(layout, tmp_path):
    settings = {"a.h264": "-crf 20", "b.ts": "-crf 30 -refs 1", "c.mp4": "-crf 25", "d.mkv": ""}
    chunks = [ffmpeg(pictures(1), X264, own, tmp_path / name) for name, own in settings.items()]
    output, report = lay_out(chunks, tmp_path, layout, join=True)
    assert_shows(output, *((chunk, 0, 25) for chunk in chunks))
    assert not report.warnings
    assert output.is_file() or len(mpd(output).findall("Period")) == 1


@pytest.mark.parametrize("names", [["film.mp4"], ["film.ts"], ["film.h264", "film.aac"]])
def test_audio_stays_in_step_over_many_joins_with_few_files_open(media, names, tmp_path):
    whole = ffmpeg(pictures(0.4), sound(0.4), X264, AAC, tmp_path / "whole.mp4")
    chunk = [ffmpeg("-i", whole, "-c copy", tmp_path / name) for name in names]
    chunk[1:] = [Input(path, delay="-1024/48000") for path in chunk[1:]]
    counts = []

    def count(done, total):
        counts.append(len(os.listdir("/proc/self/fd")) + threading.active_count())

    before = len(os.listdir("/proc/self/fd")) + threading.active_count()
    report = run(chunk * 25, out := tmp_path / "out", join=True, progress=count)
    assert not report.warnings and max(counts) < before + 20
    ours, theirs, video = heard(*files_of(out, "audio1")), heard(whole), shown(out)
    for n in range(25):
        time = time_of(ours, theirs, Fraction(1, 5), after=n * 0.4)
        assert abs(time - video[10 * n + 5].time) <= Fraction(513, 48000)


def test_chunks_that_were_split_from_one_encode_get_their_sound_back(media, tmp_path):
    ffmpeg("-i", media / "film.mp4", "-c copy -f segment -segment_time 0.9", tmp_path / "%d.ts")
    out = tmp_path / "out"
    assert not run(sorted(tmp_path.glob("*.ts")), out, join=True).warnings
    assert heard(media / "film.mp4").data[8192:-8192] in heard(*files_of(out, "audio1")).data


@pytest.mark.parametrize(
    ("codec", "ends"), [("aac", "ts mkv"), ("flac", "flac mkv"), ("libopus", "opus mp4")]
)
def test_audio_from_other_containers_shares_a_period(codec, ends, tmp_path):
    chunks = [
        ffmpeg(sound(1.5 + n), "-c:a", codec, tmp_path / f"{n}.{end}")
        for n, end in enumerate(ends.split())
    ]
    assert not run(chunks, tmp_path / "out", join=True).warnings
    assert len(mpd(tmp_path / "out").findall("Period")) == 1


def test_an_open_gop_of_hevc_is_spliced_in_one_file(media, tmp_path):
    source, out = media / "film.hevc", tmp_path / "out.mp4"
    run([Input(source, start=2, end=3), Input(source, start=1)], out, join=True)
    digests = [picture.digest for picture in seen(source)]
    assert [picture.digest for picture in shown(out)] == digests[50:75] + digests[25:]
    assert not found(out, "error")


def test_h264_starts_at_an_idr_picture_unless_that_is_far_back(tmp_path):
    source = ffmpeg(pictures(16), ENCODERS["open.h264"], tmp_path / "a.h264")
    for start, far in ((3, False), (15, True)):
        report = run(Input(source, start=start), out := tmp_path / "out.mp4")
        assert any("no IDR picture near" in warning for warning in report.warnings) == far
        assert [p.digest for p in seen(out)] == [p.digest for p in seen(source)[25 * start :]]


def test_advice_for_all_chunks_is_given_once(media, tmp_path):
    (warning,) = run([media / "film.open.h264"] * 3, tmp_path / "out.mp4", join=True).warnings
    assert "open GOPs" in warning


def test_a_subtitle_of_a_presentation_may_last_beyond_the_end(media, tmp_path):
    (text := tmp_path / "de.srt").write_text("1\n00:00:00,500 --> 00:00:20,000\nHallo\n")
    run([*[media / "film.mp4"] * 6, text], tmp_path / "title", join=True)
    run(Input(tmp_path / "title/manifest.mpd", end=1), out := tmp_path / "out.mp4")
    assert "00:00:00,500 --> 00:00:01,000" in ffmpeg("-i", out, tmp_path / "back.srt").read_text()


def test_one_audio_file_plays_beside_all_chunks(media, tmp_path):
    chunks = [Input(media / "film.h264", end=2), Input(media / "film.h264", start=2)]
    inputs = [*chunks, Input(media / "film.aac", delay="-1024/48000")]
    out = tmp_path / "out"
    assert not run(inputs, out, join=True).warnings
    assert_shows(out, (media / "film.h264", 0, 100))
    assert time_of(heard(*files_of(out, "audio1")), heard(media / "film.mp4"), 3) == 3


@pytest.mark.parametrize("other", ["ad.mp4", "silent.mp4"])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_unlike_inputs_get_periods(media, other, place, tmp_path):
    ranges = [(media / "film.mp4", 0, 100)] * 2
    ranges.insert(place, (media / other, 0, 50))
    run([source for source, _, _ in ranges], out := tmp_path / "out", join=True, strict=True)
    assert_shows(out, *ranges)
    assert len(mpd(out).findall("Period")) == 2 + (place == 1)
    sounds = [heard(file) for file in files_of(out, "audio1")]
    assert abs(sum(each.seconds for each in sounds) - 10) < 0.06


def test_a_pre_roll_is_heard_in_every_language_of_the_film(media, tmp_path):
    tracks = "-map 0:v -map 0:a -map 1:a -metadata:s:a:0 language=deu -metadata:s:a:1 language=fra"
    film = ffmpeg("-i", media / "film.mp4", sound(4), tracks, "-c:v copy", tmp_path / "two.mp4")
    inputs = [Input(media / "film.mp4", language="fr"), film]
    report = run(inputs, out := tmp_path / "out", join=True)
    assert [track.language for track in report.tracks[1:]] == ["de", "fr"]
    (warning,) = report.warnings
    assert "it has no de for audio1, so fr plays" in warning
    for name in ("audio1", "audio2"):
        assert time_of(heard(*files_of(out, name)), heard(media / "film.mp4"), 1) == 1


def test_what_cannot_be_joined_is_refused(media, tmp_path):
    film = media / "film.mp4"
    with pytest.raises(packager.UsageError, match=r"film\.aac has no video"):
        run([media / "film.aac", film, film], tmp_path / "out", join=True)
    with pytest.raises(packager.UsageError, match="not for live channels"):
        run([film, film], tmp_path / "out", join=True, profile="live")
    with pytest.raises(packager.UsageError, match="would overwrite"):
        run(Input(film, start=1), film)


def test_the_command_and_a_job_file_cut_and_join(media, tmp_path):
    film = media / "film.mp4"
    flags = [film, "--start", "2", film, "--end", "0:01", "--join", "-o", tmp_path / "flags.mp4"]
    (job := tmp_path / "job.toml").write_text(
        f'join = true\noutput = "job.mp4"\ninputs = [{{path = "{film}", start = 2}}, '
        f'{{path = "{film}", end = "0:01"}}]\n'
    )
    for arguments in (flags, [job]):
        subprocess.run([*COMMAND, *arguments], check=True, capture_output=True)
    assert_shows(tmp_path / "flags.mp4", (film, 50, 100), (film, 0, 25))
    assert (tmp_path / "job.mp4").read_bytes() == (tmp_path / "flags.mp4").read_bytes()
