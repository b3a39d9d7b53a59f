"""Writes fixtures/ with the released code, commit 676584e. Never run it with any other.

    git worktree add ../released 676584e
    PYTHONPATH=../released:. python tests/released/make.py

The media is three seconds of a 32x32 picture that grows brighter, a tone and two cues, encoded here
by PyAV. Each archive is what one command wrote from it. Channels ran in real time, with the wall
clock set to the start of 2024, so that they lie in the past wherever the tests run.

A receipt's digest holds each input's absolute path and time of change. So the batch names its
inputs through /proc/self/cwd, which is the same path in any folder, and `unpack` sets the time.
"""

import json
import math
import re
import struct
import tempfile
import zipfile
from pathlib import Path

import av

import packager
from tests.released import support as s

CUES = "WEBVTT\n\n00:00.200 --> 00:00.900\nOne\n\n00:01.200 --> 00:03.000\nTwo\n"
PROFILE = """\
extends = "on-demand"
segment_duration = 1
subtitle_format = "stpp"
title = "Mine"
"""
JOB = """\
output = "../out"
profile = "mine.toml"
frame_rate = 10
copyright = "Ours"

[[inputs]]
path = "../video.h264"
format = "h264"
bitrate = "40k"

[[inputs]]
path = "../audio.aac"
tracks = "audio"
language = "de"
role = "commentary"
label = "Kommentar"
loudness = -23

[[inputs]]
path = "../text.vtt"
encoding = "utf-8"
language = "fr"
"""
BATCH = f"""\
segment_duration = 1

[[jobs]]
inputs = ["/proc/self/cwd/video.h264", "/proc/self/cwd/audio.aac"]
output = "out/plain"

[[jobs]]
inputs = ["/proc/self/cwd/video.h264"]
output = "out/one.mp4"
fragmented = true
frame_rate = "30000/1001"

[[jobs]]
inputs = [
    {{ path = "/proc/self/cwd/video.h264", frame_rate = 10, bitrate = "40k", aperture = "16x16" }},
    {{ path = "/proc/self/cwd/audio.aac", tracks = ["audio"], language = "de", loudness = -23 }},
]
output = "out/encrypted"
profile = "on-demand"
boxes = ["trep"]
encrypt = "cenc"
key = "{s.KID}:{s.KEY}"
"""


def write_media(folder):
    with av.open(folder / "video.h264", "w") as file:
        stream = file.add_stream("libx264", 6, {"x264-params": "keyint=6:scenecut=0:bframes=2"})
        stream.width = stream.height = 32
        for index in range(18):
            frame = av.VideoFrame(32, 32, "yuv420p")
            for plane in frame.planes:
                plane.update(bytes([16 + 12 * index]) * plane.buffer_size)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    units = re.split(b"(?=\0\0\1)", (folder / "video.h264").read_bytes())
    (folder / "video.h264").write_bytes(b"".join(u for u in units if u[3:4] != b"\6"))  # no SEI
    with av.open(folder / "audio.aac", "w", format="adts") as file:
        stream = file.add_stream("aac", 8000, layout="mono", bit_rate=6000)
        frame = av.AudioFrame("flt", "mono", 22 * 1024)
        frame.sample_rate = 8000
        tone = [math.sin(index / 3) / 2 for index in range(frame.samples)]
        frame.planes[0].update(struct.pack(f"{len(tone)}f", *tone))
        file.mux(stream.encode(frame) + stream.encode())
    (folder / "text.vtt").write_text(CUES)


def store(name, files):
    with zipfile.ZipFile(s.FIXTURES / f"{name}.zip", "w") as archive:
        for path, data in files.items():
            archive.writestr(zipfile.ZipInfo(path), data, zipfile.ZIP_DEFLATED)


def record(name, words, given=(), at=None):
    """Store the files that a command was given beside the media, and those that it wrote."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = s.unpack("media", Path(temporary))
        media = s.tree(folder)
        for path, text in dict(given).items():
            (folder / path).parent.mkdir(exist_ok=True)
            (folder / path).write_text(text)
        s.cmafpack(words, folder, at=at)
        store(name, {path: data for path, data in s.tree(folder).items() if path not in media})


def interface():
    names = []
    for name in packager.__all__:
        value = getattr(packager, name)
        has_members = isinstance(value, type) and not issubclass(value, Exception)
        members = [member for member in dir(value) if has_members and member[0] != "_"]
        names += [name, *(f"{name}.{member}" for member in members)]
    root = Path(packager.__file__).parents[1]
    return {
        "names": {name: s.described(name) for name in names},
        "flags": {name: s.flags(name) for name in s.COMMANDS},
        "profiles": {name: s.profile(root, name) for name in s.FOLDERS},
    }


def main():
    s.FIXTURES.mkdir(exist_ok=True)
    (s.FIXTURES / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
    with tempfile.TemporaryDirectory() as temporary:
        write_media(Path(temporary))
        store("media", s.tree(Path(temporary)))
    for name, words in (s.FOLDERS | s.CHANNELS).items():
        words += " --realtime" * words.startswith("live") + " --leave-open" * (name in s.CHANNELS)
        record(name, f"{words} --segment-duration 1 -o out", at=s.THEN)
    record("job", "package jobs/job.toml", {"jobs/job.toml": JOB, "jobs/mine.toml": PROFILE})
    record("batch", "batch batch.toml", {"batch.toml": BATCH})


if __name__ == "__main__":
    main()
