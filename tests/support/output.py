"""Running the packager as a user does, and reading what it wrote."""

import asyncio
import io
import subprocess
import sys
import xml.etree.ElementTree as ET
from fractions import Fraction

import av

import packager
from packager.mp4.files import MediaFile
from packager.mp4.movie import Movie
from tests.support import av1, avc, hevc
from tests.support.shared import ROOT

CLIP = ROOT / "examples" / "clip.h264"
COMMAND = [sys.executable, "-m", "packager"]
SUFFIXES = {"h264": ".264", "hevc": ".265", "av1": ".obu"}


def pyramid(codec):
    """Return 36 frames with a closed GOP of 12 and layers of B pictures."""
    if codec == "h264":
        return avc.x264()
    if codec == "hevc":
        return hevc.encode("keyint=12:open-gop=0:bframes=3:b-pyramid=1", 36)
    return av1.low_overhead(av1.encode(36, "keyint=12"))


def cmafpack(*arguments, **options):
    """Run the command in a process of its own. Its output is bytes."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run([*COMMAND, *map(str, arguments)], timeout=120, **options)


def package(data, folder, codec="h264", **options):
    """Package bytes from a file in a folder, into `out` beside it. Return the report."""
    source = folder / f"source{SUFFIXES[codec]}"
    source.write_bytes(data)
    return asyncio.run(packager.package(source, folder / "out", **options))


def tree(folder):
    """Return every file below a folder, hidden ones too, by name."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def slices_of(data, step):
    return [data[at : at + step] for at in range(0, len(data), step)]


def fragment(data, codec="h264", step=1 << 30, **options):
    """Return all the pieces that a Fragmenter makes of a stream."""
    fragmenter = packager.Fragmenter(codec, **options)
    pieces = [piece for chunk in slices_of(data, step) for piece in fragmenter.feed(chunk)]
    return pieces + fragmenter.flush()


def fragments(pieces):
    return [piece for piece in pieces if isinstance(piece, packager.Fragment)]


def joined(pieces):
    return b"".join(map(bytes, pieces))


def track_pieces(files, track="video1"):
    """Return the init segment and the media segments of a track that has one Period."""
    count = sum(name.startswith(f"{track}/") and name.endswith(".m4s") for name in files)
    return [files[f"{track}/init.mp4"], *(files[f"{track}/{n + 1}.m4s"] for n in range(count))]


def stored(pieces):
    """Return the samples of an init segment and the fragments after it, in decode order."""
    movie = Movie(MediaFile.of(joined(pieces)))
    samples = list(movie.samples())
    assert not movie.faults
    return samples


def shown(pieces):
    """Return the times in seconds at which FFmpeg shows the pictures."""
    # FFmpeg delays a whole track by its most negative composition offset.
    delay = max(0, *(sample.dts - sample.pts for sample in stored(pieces)))
    with av.open(io.BytesIO(joined(pieces))) as container:
        return [(frame.pts - delay) * frame.time_base for frame in container.decode()]


def every(count, rate=25):
    return [Fraction(index) / rate for index in range(count)]


def elements(mpd, name):
    return ET.fromstring(mpd).findall(f".//{{*}}{name}")
