"""Packaging, and reading the result back with PyAV and the m3u8 library rather than our reader."""

import asyncio
import io
import subprocess
import sys
import xml.etree.ElementTree as ET
import zlib
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import av
import m3u8

import packager
from packager.isobmff.fragments import Trun
from packager.isobmff.reader import find_all, read_boxes
from tests.support.shared import tool

#: The output's name and the options, for each way to lay a presentation out.
LAYOUTS = {
    "segments": ("out", {}),
    "on-demand": ("out", {"profile": "on-demand"}),
    "plain": ("out.mp4", {}),
    "fragmented": ("out.mp4", {"fragmented": True}),
}
COMMAND = (sys.executable, "-m", "packager", "package")
X264 = "-c:v libx264 -preset veryfast -sc_threshold 0 -g 25"


def run(inputs, output, **options):
    return asyncio.run(packager.package(inputs, output, **options))


def lay_out(inputs, folder, layout, **options):
    """Return the output's path, and the report."""
    name, own = LAYOUTS[layout]
    return folder / name, run(inputs, folder / name, **own, **options)


def ffmpeg(*arguments):
    """Run FFmpeg and return the last argument. Strings are split at spaces, and paths are not."""
    words = [word for a in arguments for word in (a.split() if isinstance(a, str) else [a])]
    done = subprocess.run([tool("ffmpeg"), "-v", "error", "-y", *words], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return arguments[-1]


def pictures(seconds, size="96x64", rate=25):
    return f"-f lavfi -i testsrc2=s={size}:r={rate}:d={seconds}"


def sound(seconds, rate=48000):
    """A rising tone, of which no two stretches are alike."""
    return f"-f lavfi -i aevalsrc=0.5*sin(2*PI*(200+40*t)*t):s={rate}:d={seconds}"


def clip(path, seconds=3, options=""):
    """Write H.264 with B-frames and a key frame each second, and AAC."""
    return ffmpeg(pictures(seconds), sound(seconds), X264, "-c:a aac", options, path)


def stored(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*")}


def mpd(folder):
    """Return the root of the MPD, with no namespace on its elements."""
    root = ET.parse(folder / "manifest.mpd").getroot()
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def playlist(path):
    return m3u8.loads(path.read_text())


def fetch(folder, item):
    """Return the bytes of a playlist's segment or init section."""
    data = (folder / item.uri).read_bytes()
    if not item.byterange:
        return data
    size, offset = map(int, item.byterange.split("@"))
    assert offset + size <= len(data)
    return data[offset : offset + size]


def files_of(output, name):
    """Return a track as files: each init section of its playlist, with the segments after it."""
    if output.is_file():
        return [output]
    files = {}
    for segment in playlist(output / name / "media.m3u8").segments:
        init = segment.init_section
        files.setdefault(init.uri, [fetch(output / name, init)])
        files[init.uri].append(fetch(output / name, segment))
    return [b"".join(parts) for parts in files.values()]


def opened(file):
    return av.open(str(file) if isinstance(file, Path) else io.BytesIO(file))


def frames(files, kind):
    """Decode the first track of a kind, and pass over what the decoder refuses."""
    for file in files:
        with opened(file) as container:
            for packet in container.demux(getattr(container.streams, kind)[0]):
                try:
                    yield from packet.decode()
                except av.InvalidDataError:
                    continue


class Picture(NamedTuple):
    time: Fraction | None
    digest: int


def _time(frame):
    return None if frame.pts is None else frame.pts * Fraction(frame.time_base)


def _digest(frame):
    plane = frame.planes[0]
    luma, width = memoryview(plane), frame.width * -(-frame.format.components[0].bits // 8)
    digest = 0
    for row in range(frame.height):
        digest = zlib.crc32(luma[row * plane.line_size :][:width], digest)
    return digest


def _delay(file):
    """FFmpeg makes a fragmented track late by its most negative composition offset."""
    data = file.read_bytes() if isinstance(file, Path) else file
    if b"mvex" not in data[:10000]:
        return 0
    runs = find_all(read_boxes(data), Trun)
    least = min(min(run.sample_composition_time_offset or [0]) for run in runs)
    with opened(file) as container:
        return -min(least, 0) * Fraction(container.streams.video[0].time_base)


def seen(*files):
    """Return the pictures in display order, with the times that 14496-12 gives them."""
    delays = {file: _delay(file) for file in files}
    return [
        Picture(frame.pts if frame.pts is None else _time(frame) - delays[file], _digest(frame))
        for file in files
        for frame in frames([file], "video")
    ]


class Sound(NamedTuple):
    """The first channel, as floats."""

    start: Fraction
    rate: int
    frame: int  # the most samples in one
    data: bytes

    @property
    def samples(self):
        return memoryview(self.data).cast("f")

    @property
    def seconds(self):
        return Fraction(len(self.samples), self.rate)

    def lead_over(self, other):
        """Return how many more samples this has before a stretch that both have."""
        if self.data.startswith(other.data) or other.data.startswith(self.data):
            return 0
        middle = len(other.samples) // 2
        while not any(other.samples[middle : middle + 16]) and middle > 16:
            middle -= 16
        at = self.data.find(other.data[4 * middle : 4 * middle + (1 << 16)][: len(other.data) // 8])
        assert at >= 0, "the sound differs"
        return at // 4 - middle


def heard(*files):
    decoded = list(frames(files, "audio"))
    data = []
    for frame in decoded:
        planar = frame if frame.format.name == "fltp" else _as_floats(frame)
        data.append(bytes(planar.planes[0])[: 4 * planar.samples])
    first, longest = decoded[0], max(frame.samples for frame in decoded)
    return Sound(_time(first) or Fraction(0), first.sample_rate, longest, b"".join(data))


def assert_same(source, output):
    """The output shows and sounds like the source, in step within one audio frame."""
    with opened(source) as container:
        has_video, has_audio = bool(container.streams.video), bool(container.streams.audio)
    if has_video:
        theirs, ours = original(seen, source), seen(*files_of(output, "video1"))
        assert [picture.digest for picture in ours] == [picture.digest for picture in theirs]
        moves = [a.time - b.time for a, b in zip(ours, theirs, strict=True)]
        # In a folder, video that starts late has its first picture held from the start.
        held = output.is_dir() and has_audio and ours[0].time < 0.03 and moves[0] < moves[-1] - 0.1
        shift = moves[held]
        assert all(abs(move - shift) < 0.002 for move in moves[held:])
    if has_audio:
        before, after = original(heard, source), heard(*files_of(output, "audio1"))
        lead = after.lead_over(before)
        one, other = after.data[4 * max(lead, 0) :], before.data[4 * max(-lead, 0) :]
        same = one.startswith(other) or other.startswith(one)
        assert same, "the sound differs"
        assert abs(lead) < after.frame
        if output.is_dir() and has_video and len(one) > len(other) + 4 * after.frame:
            filling = memoryview(one[len(other) + 8 * after.frame :]).cast("f")
            assert max(map(abs, filling), default=0) < 0.001
            assert abs(after.start + after.seconds - ours[-1].time) < 0.1
        else:
            assert abs(len(one) - len(other)) // 4 <= after.frame
        if has_video:
            moved = after.start + Fraction(lead, after.rate) - before.start
            assert abs(moved - shift) <= Fraction(after.frame, after.rate)


@lru_cache(maxsize=2)
def original(decode, source):
    return decode(source)


def _as_floats(frame):
    return av.AudioResampler("fltp").resample(frame)[0]
