"""Timestamps of containers: wraps, gaps, jumps, edits and lies."""

from fractions import Fraction
from itertools import pairwise
from math import dist

import av
import pytest

from tests.support.presentation import (
    LAYOUTS,
    X264,
    assert_same,
    clip,
    ffmpeg,
    files_of,
    heard,
    lay_out,
    opened,
    pictures,
    run,
    seen,
    sound,
    stored,
)

AAC_FRAME = Fraction(1024, 48000)


@pytest.fixture(scope="module")
def stream(tmp_path_factory):
    return clip(tmp_path_factory.mktemp("times") / "clip.ts", 3, "-pes_payload_size 0")


def retimed(data, pts, dts=None):
    """Pass each PTS and DTS of a transport stream through a function (13818-1 2.4.3.6)."""
    out = bytearray(data)
    for start in range(0, len(out), 188):
        at = start + (5 + out[start + 4] if out[start + 3] & 0x20 else 4)
        if out[start + 1] & 0x40 and out[at : at + 3] == b"\0\0\1":
            for flag, place, change in ((0x80, at + 9, pts), (0x40, at + 14, dts or pts)):
                if out[at + 7] & flag:
                    old = int.from_bytes(out[place : place + 5])
                    time = (old >> 33 & 7) << 30 | (old >> 17 & 32767) << 15 | old >> 1 & 32767
                    time = change(time)
                    new = (time >> 30 & 7) << 33 | (time >> 15 & 32767) << 17 | (time & 32767) << 1
                    out[place : place + 5] = (old & 0xF100010001 | new).to_bytes(5)
    return bytes(out)


def first_times(source):
    with opened(source) as container:
        packets = [p for p in container.demux() if p.size]
        video = next(p for p in packets if p.stream.type == "video")
        return video.dts, video.pts


@pytest.mark.parametrize("after", [-3600, -1, -1000, 1, 5000, 90000, 200000])
def test_a_wrap_anywhere_changes_nothing(stream, after, tmp_path):
    """Just before the first PTS, the first DTS and the audio have not wrapped yet."""
    shift = (1 << 33) - first_times(stream)[1] - after
    (tmp_path / "in.ts").write_bytes(retimed(stream.read_bytes(), lambda time: time + shift))
    run(stream, tmp_path / "plain")
    assert not run(tmp_path / "in.ts", tmp_path / "wrapped").warnings
    assert stored(tmp_path / "wrapped") == stored(tmp_path / "plain")


def test_bad_decode_times_change_nothing(stream, tmp_path):
    (tmp_path / "in.ts").write_bytes(retimed(stream.read_bytes(), lambda t: t, lambda _: 12345))
    run(stream, tmp_path / "plain")
    run(tmp_path / "in.ts", tmp_path / "bad")
    assert stored(tmp_path / "bad") == stored(tmp_path / "plain")


@pytest.mark.parametrize("shift", [0, -1, 5, 3.2, 100, 50000])
def test_joined_files_stay_in_step(stream, shift, tmp_path):
    """The second file begins `shift` seconds after the first did."""
    data = stream.read_bytes()
    (tmp_path / "in.ts").write_bytes(data + retimed(data, lambda t: t + int(shift * 90000)))
    run(tmp_path / "in.ts", tmp_path / "out.mp4")
    shown, played = seen(tmp_path / "out.mp4"), heard(tmp_path / "out.mp4")
    one, tone = seen(stream), heard(stream)
    assert [p.digest for p in shown] == [p.digest for p in one] * 2
    if 3 < shift < 10:
        assert shown[75].time - shown[0].time == Fraction(str(shift))
    else:
        assert shown[75].time - shown[74].time < 0.15
    # A player plays audio back to back, so the place of a sample is its time.
    mark = tone.samples[72000:72200]
    places = range(len(tone.samples) + 72000 % 1024, len(played.samples) - 200, 1024)
    found = min(places, key=lambda at: dist(mark, played.samples[at : at + 200]))
    ours = played.start + Fraction(found, 48000) - shown[75].time
    assert abs(ours - (tone.start + Fraction(72000, 48000) - one[0].time)) <= AAC_FRAME


def test_a_hole_in_the_audio_is_filled_with_silence(stream, tmp_path):
    drop = ["-c", "copy", "-bsf:a", "noise=drop=between(n\\,40\\,69)"]
    source = ffmpeg("-i", stream, *drop, tmp_path / "in.mkv")
    report = run(source, tmp_path / "out.mp4")
    played = heard(tmp_path / "out.mp4")
    assert "filled with silence" in report.warnings[0]
    assert played.seconds == heard(stream).seconds
    assert not any(played.samples[42 * 1024 : 69 * 1024])


@pytest.mark.parametrize("name", ["in.mkv", "in.avi"])
def test_the_order_of_the_pictures_wins_over_the_times(stream, name, tmp_path):
    source = ffmpeg("-i", stream, "-an -c copy -bsf:v setts=pts=DTS", tmp_path / name)
    report = run(source, tmp_path / "out")
    shown = seen(*files_of(tmp_path / "out", "video1"))
    assert "contradict" in report.warnings[0]
    assert [p.digest for p in shown] == [p.digest for p in seen(stream)]
    assert {b.time - a.time for a, b in pairwise(shown)} == {Fraction(1, 25)}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_variable_frame_rate_is_kept(layout, tmp_path):
    thin = ["-vf", "select=lt(mod(n\\,7)\\,4)+not(mod(n\\,5))", "-fps_mode", "vfr"]
    source = ffmpeg(pictures(4), sound(4), X264, *thin, tmp_path / "in.mp4")
    assert len({b.time - a.time for a, b in pairwise(seen(source))}) > 2
    assert_same(source, lay_out(source, tmp_path, layout)[0])


def test_a_cut_inside_a_gop_stays_hidden(tmp_path):
    source = ffmpeg("-ss 1.4 -i", clip(tmp_path / "whole.mp4"), "-c copy", tmp_path / "in.mp4")
    assert len(seen(source)) == 40
    assert_same(source, lay_out(source, tmp_path, "plain")[0])


def test_negative_offsets_in_fragments_do_not_delay_the_video(tmp_path):
    """FFmpeg's demuxer adds the most negative offset to all times, which we take off again."""
    source = clip(tmp_path / "in.mp4")
    run(source, tmp_path / "fragments.mp4", fragmented=True)
    run(tmp_path / "fragments.mp4", tmp_path / "out.mp4")
    assert seen(tmp_path / "out.mp4") == seen(source)


@pytest.mark.parametrize(
    ("name", "codec", "priming", "roll"),
    [
        ("in.mp4", "aac", 1024, -1),
        ("in.mkv", "aac", 1024, -1),
        ("in.webm", "libopus", 312, -4),
        ("in.ogg", "libopus", 312, -4),
        ("in.mp3", "libmp3lame", 1105, None),
        ("in.mka", "flac", 0, 0),
    ],
)
def test_priming_is_hidden_by_an_edit(name, codec, priming, roll, tmp_path):
    source = ffmpeg(sound(1), "-c:a", codec, tmp_path / name)
    run(source, tmp_path / "out.mp4")
    with av.open(str(tmp_path / "out.mp4")) as container:
        assert next(container.demux()).pts == -priming
    assert heard(tmp_path / "out.mp4").data[:40000] == heard(source).data[:40000]
    data = (tmp_path / "out.mp4").read_bytes()
    if roll:
        at = data.index(b"sgpd")
        assert data[at + 8 : at + 12] == b"roll"
        assert int.from_bytes(data[at + 20 : at + 22], signed=True) == roll
    elif roll == 0:
        assert b"sgpd" not in data
