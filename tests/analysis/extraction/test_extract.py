"""Choosing a track and a part of it, every kind of input, and what goes wrong."""

import asyncio
import functools
import http.server
import random
import subprocess
import sys
import threading

import av
import pytest

import packager
from packager.cli import main
from packager.errors import InputError, OutputError, PackagerError, UsageError
from tests.support.extraction import avc_slices, decoded, extract, hevc_slices, nal_units, package
from tests.support.hevc import encode
from tests.support.presentation import LAYOUTS, X264, ffmpeg, pictures, sound
from tests.support.shared import shared

_CUES = "WEBVTT\n\n1\n00:00:00.500 --> 00:00:02.500 line:0\n<b>One</b> <00:00:01.500>more\n\n"


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clip")
    return ffmpeg(pictures(3), sound(3), X264, "-c:a aac", folder / "clip.mp4")


@pytest.fixture
def hevc(tmp_path):
    """Two sizes, and so two Periods, with open GOPs and two temporal levels."""
    options = "keyint=8:min-keyint=8:open-gop=1:bframes=3:temporal-layers=2"
    (source := tmp_path / "in.265").write_bytes(encode(options) + encode(options, size=(64, 48)))
    return source


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_across_periods_and_sample_entries(layout, hevc, tmp_path):
    name, options = LAYOUTS[layout]
    packaged = package([hevc], tmp_path / name, segment_duration=0.5, **options)
    for source in {
        packaged,
        packaged.with_name(packaged.name.replace("manifest.mpd", "master.m3u8")),
    }:
        result = extract(source, target := tmp_path / "out.265")
        assert hevc_slices(result) == hevc_slices(hevc.read_bytes())
        assert decoded(target) == decoded(hevc)


def test_key_frames_include_those_of_open_gops(hevc, tmp_path):
    result = extract(package([hevc], tmp_path / "out"), tmp_path / "out.265", key_frames=True)
    assert hevc_slices(result) == [u for u in hevc_slices(hevc.read_bytes()) if u[0] >> 1 >= 16]
    whole = decoded(hevc)
    assert decoded(tmp_path / "out.265") == whole[:30:8] + whole[30::8]


def test_key_frames_whose_order_counts_would_fall_become_bla_pictures(tmp_path):
    options = "keyint=140:min-keyint=140:open-gop=1"
    (source := tmp_path / "in.265").write_bytes(encode(options, frames=290, size=(32, 32)))
    result = extract(package([source], tmp_path / "out"), tmp_path / "out.265", key_frames=True)
    assert [unit[0] >> 1 for unit in hevc_slices(result)] == [20, 18, 18]
    assert decoded(tmp_path / "out.265") == decoded(source)[::140]


def test_temporal_levels(hevc, tmp_path):
    packaged = package([hevc], tmp_path / "out.mp4")
    result = extract(packaged, tmp_path / "out.265", max_temporal_level=0)
    low = [unit for unit in hevc_slices(hevc.read_bytes()) if unit[1] == 1]
    assert hevc_slices(result) == low and len(low) < 60
    kept = decoded(tmp_path / "out.265")
    assert len(kept) == len(low) and set(kept) < set(decoded(hevc))


def test_temporal_levels_of_av1(tmp_path):
    source = shared("media/av1/av1-1-b8-22-svc-L1T2.ivf")
    extract(package([source], tmp_path / "out.mp4"), tmp_path / "out.ivf", max_temporal_level=0)
    assert decoded(tmp_path / "out.ivf") == decoded(source)[::2]


def test_parameter_sets_of_dropped_pictures_reach_those_that_are_kept(tmp_path):
    source = shared("media/hevc/rps_pred_tsa.265")
    packaged = package([source], tmp_path / "out.mp4", in_band_parameter_sets=True)
    extract(packaged, tmp_path / "out.265", max_temporal_level=0)
    assert set(decoded(tmp_path / "out.265")) < set(decoded(source))


def test_a_stream_can_be_entered_at_any_key_frame(clip, tmp_path):
    units = nal_units(extract(clip, tmp_path / "out.264"))
    assert [unit[0] & 31 for unit in units if unit[0] & 31 in (5, 7, 8)] == [7, 8, 5] * 3
    assert decoded(tmp_path / "out.264") == decoded(clip)


@pytest.mark.parametrize("muxer", ["dash", "hls -hls_segment_type fmp4 -hls_list_size 0"])
def test_presentations_by_ffmpeg(muxer, clip, tmp_path):
    manifest = ffmpeg("-i", clip, f"-c copy -f {muxer}", tmp_path / "manifest")
    assert extract(manifest, tmp_path / "a.264") == extract(clip, tmp_path / "b.264")
    assert extract(manifest, tmp_path / "a.aac") == extract(clip, tmp_path / "b.aac")


def test_a_url(clip, tmp_path):
    package([clip], tmp_path / "out")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "out")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            result = extract(f"http://127.0.0.1:{server.server_port}/master.m3u8", tmp_path / "a")
        finally:
            server.shutdown()
    assert avc_slices(result) == avc_slices(extract(clip, tmp_path / "b"))


@pytest.mark.parametrize(
    ("encoder", "suffix", "channels"),
    [
        ("aac", ".aac", "stereo"),
        ("aac", ".aac", "quad"),  # which takes a program_config_element
        ("ac3", ".ac3", "5.1"),
        ("eac3", ".ec3", "stereo"),
        ("flac", ".flac", "stereo"),
        ("libmp3lame", ".mp3", "stereo"),
        ("libopus", ".opus", "stereo"),
        ("libopus", ".opus", "5.1"),
    ],
)
def test_audio_frames_are_those_of_the_file(encoder, suffix, channels, tmp_path):
    source, target = tmp_path / "in.mp4", tmp_path / f"out{suffix}"
    with av.open(str(source), "w", options={"use_editlist": "0", "movflags": "delay_moov"}) as out:
        stream = out.add_stream(encoder, 48000, layout=channels)
        frame = av.AudioFrame("s16", channels, 72000)
        frame.planes[0].update(random.Random(1).randbytes(frame.planes[0].buffer_size))
        frame.sample_rate, frame.pts = 48000, 0
        out.mux(stream.encode(frame) + stream.encode(None))
    extract(source, target)
    ours, theirs = decoded(target), decoded(source)
    assert len(ours) == len(theirs) > 10 and ours[1:-1] == theirs[1:-1]


@pytest.mark.parametrize("manifest", ["manifest.mpd", "master.m3u8"])
def test_a_cue_returns_whole(manifest, clip, tmp_path):
    (source := tmp_path / "in.vtt").write_text(_CUES)
    package([clip, source], tmp_path / "out", segment_duration=1)
    assert extract(tmp_path / "out" / manifest, tmp_path / "out.vtt").decode() == _CUES


def test_tracks_are_chosen_by_extension_kind_or_name(clip, tmp_path):
    audio = extract(clip, tmp_path / "out.aac")
    assert audio[:2] == b"\xff\xf1"
    assert extract(clip, tmp_path / "out", track=2) == audio
    assert extract(clip, tmp_path / "out", track="audio") == audio
    assert extract(package([clip], tmp_path / "dash"), tmp_path / "out", track="audio1") == audio


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.ivf", {}, "cannot be written as ivf; choose annexb"),
        ("out.mp4", {}, "cannot write .mp4"),
        ("out.vtt", {}, "no text track"),
        ("out", {"track": 7}, r"the tracks are 1 \(avc1\), 2 \(mp4a\)"),
        ("out", {"format": "wav"}, "not a format"),
        ("out", {"max_temporal_level": -1}, "from 0"),
        ("out", {"layers": [3]}, "no layer 3"),
        ("out", {"tile": 1}, "no tile"),
        ("out.aac", {"key_frames": True}, "only video"),
    ],
)
def test_wrong_calls_leave_nothing(name, options, message, clip, tmp_path):
    with pytest.raises(UsageError, match=message):
        extract(clip, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_the_input_is_not_overwritten(clip, tmp_path):
    (tmp_path / "link").symlink_to(clip)
    with pytest.raises(UsageError, match="overwrite"):
        extract(clip, tmp_path / "link")
    with pytest.raises(OutputError, match="cannot write"):
        extract(clip, tmp_path / "absent" / "out.264")


@pytest.mark.parametrize("harm", ["missing", "cut", "length"])
def test_damage_leaves_an_earlier_output_as_it_was(harm, clip, tmp_path):
    manifest = package([clip], tmp_path / "dash", segment_duration=1)
    segment = tmp_path / "dash/video1/2.m4s"
    data = segment.read_bytes()
    at = data.index(b"mdat") + 4
    segment.unlink()
    if harm != "missing":
        segment.write_bytes(data[:-9] if harm == "cut" else data[:at] + b"\x7f" + data[at + 1 :])
    (target := tmp_path / "out.264").write_bytes(b"earlier")
    with pytest.raises(InputError, match=r"2\.m4s"):
        extract(manifest, target)
    assert target.read_bytes() == b"earlier" and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("name", ["out.264", "out.aac"])
def test_changed_bytes_give_only_our_errors(name, clip, tmp_path):
    data, chance, refused = clip.read_bytes(), random.Random(name), 0
    for _ in range(60):
        changed = bytearray(data)
        for _ in range(4):
            changed[chance.randrange(data.index(b"moov"), len(data))] = chance.choice([0, 1, 255])
        (tmp_path / "in.mp4").write_bytes(changed)
        try:
            extract(tmp_path / "in.mp4", tmp_path / name)
        except PackagerError:
            refused += 1
    assert 0 < refused < 60


async def test_cancelling_leaves_no_file_and_no_thread(clip, tmp_path):
    task = asyncio.ensure_future(packager.extract(clip, tmp_path / "out.264"))
    await asyncio.sleep(0)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert not list(tmp_path.glob(".*"))
    assert not [thread for thread in threading.enumerate() if "extract" in thread.name]


def test_the_command(clip, tmp_path, capsys):
    command = [sys.executable, "-m", "packager", "extract", clip, "-o", "-", "--key-frames"]
    assert len(avc_slices(subprocess.run(command, capture_output=True, check=True).stdout)) == 3
    assert main(["extract", __file__, "-o", str(tmp_path / "out")]) == 1
    assert "neither an MP4 file" in capsys.readouterr().err
