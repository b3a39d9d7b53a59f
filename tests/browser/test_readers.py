"""FFmpeg and GStreamer read our DASH and HLS over HTTP, whole and in step."""

import asyncio
import subprocess

import pytest

import packager
from tests.support.browser import served
from tests.support.recordings import Recording, decoded
from tests.support.shared import tool


def ffmpeg(url, path):
    options = "-map 0:v:0 -map 0:a:0 -fps_mode passthrough -c:v rawvideo -c:a pcm_s16le"
    return [tool("ffmpeg"), "-v", "error", "-nostdin", "-i", url, *options.split(), path]


def gstreamer(url, path):
    pipeline = (
        f"-q uridecodebin3 uri={url} name=source matroskamux name=muxer "
        "source.video_0 ! queue ! videoconvert ! video/x-raw,format=I420 ! muxer. "
        "source.audio_0 ! queue ! audioconvert ! audio/x-raw,format=S16LE ! muxer. "
        "muxer. ! filesink"
    )
    return [tool("gst-launch-1.0"), *pipeline.split(), f"location={path}"]


@pytest.mark.parametrize("manifest", ["manifest.mpd", "master.m3u8"])
@pytest.mark.parametrize(
    ("reader", "b_frames"), [(ffmpeg, 0), (ffmpeg, 3), (gstreamer, 0), (gstreamer, 3)]
)
async def test_a_reader_gives_every_picture_in_step(tmp_path, out, reader, manifest, b_frames):
    recording = Recording(70)  # H.264 and AAC in MP4
    recording.traits.clear()
    recording.b_frames = b_frames
    # Without an edit list, FFmpeg delays reordered pictures.
    await packager.package(recording.write(tmp_path), out, edit_lists=b_frames > 0)
    async with served(out) as url:
        command = reader(url + manifest, tmp_path / "read.mkv")
        await asyncio.to_thread(subprocess.run, command, check=True, timeout=120)
    pictures, beeps = decoded(tmp_path / "read.mkv")
    assert [number for _, number in pictures] == list(recording.shown)
    # GStreamer 1.22 delays them even with one, as it does Shaka Packager's.
    delay = 2 / recording.rate if b_frames and reader is gstreamer else 0
    for beep, flash in zip(beeps, recording.flashes, strict=True):
        assert -0.045 < pictures[flash][0] - beep < 0.045 + delay
