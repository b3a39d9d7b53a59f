"""Inputs that lack what their container states, and sound ones that only look so."""

import os
import random
import threading
from contextlib import contextmanager, suppress

import pytest

import packager
from packager import Input
from packager.sources.size_check import SizeCheck
from tests.sources.test_input_io import serving
from tests.support.presentation import X264, clip, ffmpeg, pictures, run, sound
from tests.support.shared import shared

FORMATS = {
    "in.mkv": "-c copy",
    "in.webm": "-c:v libsvtav1 -c:a libopus",
    "in.flv": "-c copy",
    "plain.mp4": "-c copy -movflags faststart",
    "fragments.mp4": "-c copy -movflags cmaf+frag_keyframe+skip_trailer",
    "in.avi": "-c copy -an",
    "in.ogg": "-vn -c:a libopus -page_duration 200000",
    "in.flac": "-vn",
    "in.mp3": "-vn",
    "in.wav": "-vn",
}
#: Our parsers may meet the cut frame of these before the end is known.
RAW = ("in.flac", "in.mp3", "in.avi")
WAYS = ("file", "pipe", "url")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("masters")
    source = clip(folder / "source.mp4", 4)
    for name, options in FORMATS.items():
        ffmpeg("-i", source, options, folder / name)
    return folder


@contextmanager
def given(path, way):
    """Yield a location at which a file's bytes are had in one of the WAYS."""
    if way == "file":
        yield path
    elif way == "url":
        with serving(path.parent) as url:
            yield f"{url}/{path.name}"
    else:
        pipe = path.with_name("pipe")
        os.mkfifo(pipe)

        def write():
            with suppress(BrokenPipeError):
                pipe.write_bytes(path.read_bytes())

        thread = threading.Thread(target=write, daemon=True)
        thread.start()
        try:
            yield pipe
        finally:
            thread.join(30)
            pipe.unlink()


def package(data, name, way, tmp_path, **options):
    (tmp_path / name).write_bytes(data)
    with given(tmp_path / name, way) as location:
        return run(location, tmp_path / "out", encode_audio=name == "in.wav", **options)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", FORMATS)
def test_a_whole_input_passes_and_a_cut_one_is_damaged(folder, name, way, tmp_path):
    data = (folder / name).read_bytes()
    assert not package(data, name, way, tmp_path, strict=True).damaged
    cut = data[: int(len(data) * random.Random(name).uniform(0.4, 0.8))]
    report = package(cut, name, way, tmp_path)
    assert report.damaged
    assert sum("cut short: it states" in warning for warning in report.warnings) == 1
    with pytest.raises(
        packager.InputError, match="--strict" if name in RAW else "cut short.*--strict"
    ):
        package(cut, name, way, tmp_path, strict=True)


def test_the_warning_has_both_lengths(tmp_path):
    report = run(shared("cases/made/cut-short.mkv"), tmp_path)
    assert "states 8.02 s (59124 bytes), and only 4.04 s (29562 bytes)" in report.warnings[0]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["in.webm", "fragments.mp4", "in.flv"])
def test_a_zeroed_stretch_is_damage(folder, name, way, tmp_path):
    data = bytearray((folder / name).read_bytes())
    third = len(data) // 3
    data[third : 2 * third] = bytes(third)
    report = package(data, name, way, tmp_path)
    assert any("container is broken at byte" in warning for warning in report.warnings)


@pytest.mark.parametrize("flags", ["dash+global_sidx", "dash"])
def test_a_cut_between_boxes_is_found_by_the_index(folder, flags, tmp_path):
    options = f"-an -c copy -movflags frag_keyframe+empty_moov+{flags}"
    data = ffmpeg("-i", folder / "source.mp4", options, tmp_path / "whole.mp4").read_bytes()
    assert not package(data, "cut.mp4", "file", tmp_path).damaged
    assert package(data[: data.rindex(b"moof") - 4], "cut.mp4", "file", tmp_path).damaged


@pytest.mark.parametrize("name", ["in.webm", "in.flv", "fragments.mp4", "in.wav", "in.ogg"])
@pytest.mark.parametrize("step", [1, 7, 4096])
def test_a_stream_is_judged_alike_however_it_is_divided(folder, name, step):
    data = (folder / name).read_bytes()[:20_000]
    file, stream = SizeCheck(data), SizeCheck(data)
    file.read(lambda offset, size: data[offset : offset + size])
    for at in range(0, len(data), step):
        stream.feed(data[at : at + step])
    stream.end()
    assert (stream.stated, stream.broken) == (file.stated, None)
    assert stream.stated > len(data)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("live.mkv", "-c copy -live 1"),
        ("unfinished.mkv", "-c copy -t 100 -seekable 0"),
        ("unfinished.flv", "-c copy -t 100 -seekable 0"),
        ("in.wav", "-vn -seekable 0"),
        ("late.mkv", "-c copy -output_ts_offset 500"),
        ("late.flv", "-c copy -output_ts_offset 500"),
        ("uneven.mkv", f"{X264} -vf select=lt(mod(n\\,25)\\,9) -fps_mode vfr -c:a copy"),
    ],
)
def test_sizes_and_durations_that_are_open_or_odd_are_no_damage(folder, name, options, tmp_path):
    data = ffmpeg("-i", folder / "source.mp4", options, tmp_path / f"made-{name}").read_bytes()
    for way in WAYS:
        assert not package(data, name, way, tmp_path, strict=True).damaged


@pytest.mark.parametrize("name", ["in.mkv", "in.mp4", "in.flv"])
def test_a_short_track_may_be_chosen(name, tmp_path):
    source = ffmpeg(pictures(1), sound(5), X264, "-c:a aac", tmp_path / name)
    assert not run(Input(source, tracks="video"), tmp_path / "out", strict=True).warnings


@pytest.mark.parametrize("way", ["file", "pipe"])
def test_lost_transport_packets_are_damage_and_a_join_is_not(folder, way, tmp_path):
    options = "-an -c copy -f segment -segment_time 2 -individual_header_trailer 1"
    ffmpeg("-i", folder / "source.mp4", options, tmp_path / "%d.ts")
    data = (tmp_path / "0.ts").read_bytes() + (tmp_path / "1.ts").read_bytes()
    assert not package(data, "in.ts", way, tmp_path, strict=True).damaged
    with given(tmp_path / "in.ts", way) as location:
        assert not run(location, tmp_path / "out", encode_audio=True).damaged
    report = package(data[: 8 * 188] + data[9 * 188 :], "in.ts", way, tmp_path)
    assert any("shows to be damaged: 1" in warning for warning in report.warnings)


@pytest.mark.parametrize("kind", ["mpegts", "fmp4"])
@pytest.mark.parametrize("way", ["file", "url"])
def test_a_playlist_whose_last_segment_is_missing_is_refused(folder, kind, way, tmp_path):
    options = f"-c copy -hls_time 2 -hls_playlist_type vod -hls_segment_type {kind}"
    path = ffmpeg("-i", folder / "source.mp4", options, tmp_path / "in.m3u8")
    with given(path, way) as location:
        assert not run(location, tmp_path / "out", strict=True).damaged
        next(tmp_path.glob("in1.*")).unlink()
        with pytest.raises(packager.InputError, match=r"No such file|404"):
            run(location, tmp_path / "out", strict=True)


def test_a_live_stream_may_stop_anywhere(folder, tmp_path):
    data = (folder / "in.mkv").read_bytes()
    report = package(data[: len(data) // 2], "in.mkv", "pipe", tmp_path, profile="live")
    assert not report.damaged
