"""With `edit_lists`, FFmpeg reads reordered video on time through DASH and HLS."""

import asyncio
import subprocess

import pytest

import packager
from packager.isobmff.fragments import Trun
from packager.isobmff.reader import find_all, read_boxes
from tests.support.presentation import X264, clip, ffmpeg, pictures, run, seen, stored
from tests.support.shared import tool

MANIFESTS = ("manifest.mpd", "master.m3u8")


def times(path):
    command = [tool("ffprobe"), "-v", "error", "-select_streams", "v:0", "-of", "default=nw=1:nk=1"]
    printed = subprocess.check_output([*command, "-show_entries", "packet=pts_time", path])
    return sorted(map(float, printed.split()))


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """No picture of the first segment is reordered, so it does not show what is to come."""
    path = tmp_path_factory.mktemp("source") / "clip.mp4"
    return clip(path, 4, "-force_key_frames expr:lt(t,2)")


@pytest.mark.parametrize("profile", ["default", "on-demand", "live", "low-latency"])
def test_it_is_on_time_and_valid_and_gives_its_frames_back(source, profile, tmp_path):
    out, options = tmp_path / "out", {"profile": profile, "edit_lists": True}
    if profile in ("live", "low-latency"):
        options["window"] = 0
    else:
        options |= {"boxes": "trep"}
    assert not run(source, out, **options).warnings
    runs = [
        r
        for path in out.glob("video1/*.m*4*")
        for r in find_all(read_boxes(path.read_bytes()), Trun)
    ]
    assert runs and all(min(r.sample_composition_time_offset or [0]) >= 0 for r in runs)
    for manifest in MANIFESTS:
        assert times(out / manifest) == pytest.approx(times(source), abs=0.0001)
        assert not asyncio.run(packager.validate(out / manifest))["findings"]
        back = tmp_path / f"{manifest}.h264"
        asyncio.run(packager.extract(out / manifest, back, track="video"))
        assert [p.digest for p in seen(back)] == [p.digest for p in seen(source)]


def test_the_times_are_those_of_shaka_packager(tmp_path):
    source, theirs = clip(tmp_path / "clip.mp4"), tmp_path / "theirs"
    stream = f"in={source},stream=video,init_segment=i.mp4,segment_template=$Number$.m4s"
    outputs = ["--mpd_output", MANIFESTS[0], "--hls_master_playlist_output", MANIFESTS[1]]
    theirs.mkdir()
    command = [tool("packager"), stream, "--generate_static_live_mpd", *outputs]
    subprocess.run(command, check=True, capture_output=True, cwd=theirs)
    run(source, tmp_path / "ours", edit_lists=True)
    for manifest in MANIFESTS:
        assert times(tmp_path / "ours" / manifest) == times(theirs / manifest) != []


def test_video_in_order_and_one_file_stay_as_they_are(source, tmp_path):
    plain = clip(tmp_path / "plain.mp4", 1, "-bf 0")
    for folder, wanted in ((tmp_path / "a", False), (tmp_path / "b", True)):
        run(plain, folder, edit_lists=wanted)
        run(source, folder / "one.mp4", edit_lists=wanted, fragmented=True)
    assert stored(tmp_path / "a") == stored(tmp_path / "b")


def test_video_that_outgrows_its_edit_list_is_reported(tmp_path):
    slowing = r"-vf select=lt(t\,2)+not(mod(n\,10)) -fps_mode vfr -x264-params b-adapt=0"
    source = ffmpeg(pictures(6), slowing, X264, tmp_path / "slowing.mp4")
    (warning,) = run(source, tmp_path / "out", edit_lists=True).warnings
    assert "FFmpeg shows it late" in warning
    assert asyncio.run(packager.validate(tmp_path / "out/manifest.mpd"))["valid"]
