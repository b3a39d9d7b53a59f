"""VVC streams through the parser, the packager and the extractor, and FFmpeg's view of them."""

import asyncio
import hashlib
import io
import re
import subprocess

import av

import packager
from packager.analysis.extraction.run import extract
from packager.codecs.base import ParserOptions
from packager.codecs.vvc.parser import VvcParser
from packager.diagnostics import Diagnostics
from tests.support.shared import SHARED, shared, tool


def stream(name):
    """Return the path of the conformance stream whose name begins so."""
    found = sorted((SHARED / "media" / "vvc").glob(f"{name}*"))
    return shared(f"media/vvc/{found[0].name if found else name}")


def units(data):
    return [nal.rstrip(b"\0") for nal in data.split(b"\0\0\1")[1:]]


def joined(nals):
    return b"".join(b"\0\0\0\1" + nal for nal in nals)


def kinds(nals):
    return [nal[1] >> 3 for nal in nals]


def slices(nals):
    return [nal for nal in nals if nal[1] >> 3 < 12]


def stored(*samples):
    return [bytes(nal) for sample in samples for nal in sample.parts[1::2]]


def groups(sample):
    return {group.entry.kind: group.entry for group in sample.groups}


def parse(data, step=1 << 30, **options):
    """Return the samples of a raw stream, and the warnings."""
    diagnostics = Diagnostics()
    parser = VvcParser(ParserOptions(**options), diagnostics)
    samples = [s for at in range(0, len(data), step) for s in parser.feed(data[at : at + step])]
    samples += parser.flush()
    diagnostics.report()
    return samples, diagnostics.messages


def package(source, output, **options):
    """Return the path of the manifest, or of the one file."""
    asyncio.run(packager.package([source], output, segment_duration=1, frame_rate=25, **options))
    return output if output.suffix else output / "manifest.mpd"


def extracted(path, **choice):
    output = path.with_name("extracted.266")
    asyncio.run(extract(path, output, **choice))
    return output.read_bytes()


def decoded(data, region=None, format="vvc"):
    """Return a digest of the luma samples of each frame, or of a rectangle of them."""
    digests = []
    with av.open(io.BytesIO(data), format=format) as container:
        container.streams.video[0].thread_count = 1
        for frame in container.decode(video=0):
            x, y, width, height = region or (0, 0, frame.width, frame.height)
            plane, depth = frame.planes[0], (frame.format.components[0].bits + 7) // 8
            view, digest = memoryview(plane), hashlib.md5()
            for row in range(y, y + height):
                start = row * plane.line_size + x * depth
                digest.update(view[start : start + width * depth])
            digests.append(digest.hexdigest())
    return digests


def traced_header_sizes(path):
    """Return the bytes in each slice header, without emulation prevention, as FFmpeg reads it."""
    command = [tool("ffmpeg"), "-nostats", "-i", path, "-c", "copy", "-copyinkf"]
    command += ["-bsf:v", "trace_headers", "-f", "null", "-"]
    trace = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return [int(at) // 8 + 1 for at in re.findall(r"(\d+) +byte_alignment_bit_equal_to_one", trace)]
