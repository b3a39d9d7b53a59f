"""Running the HEVC parser, and making and decoding streams with PyAV."""

import io
from fractions import Fraction
from functools import cache

import av
import numpy as np

from packager.bitstream.annexb import split_annexb
from packager.codecs.base import ParserOptions
from packager.codecs.hevc.parser import HevcParser
from packager.diagnostics import Diagnostics
from packager.isobmff.hevc import HvcC
from tests.support.hevc_writer import annexb


def parse(stream, chunk=1 << 30, strict=False, **options):
    """Return the samples and warnings of a byte stream, or of a list of NAL units."""
    data = annexb(stream) if isinstance(stream, list) else stream
    diagnostics = Diagnostics(strict=strict)
    parser = HevcParser(ParserOptions(**options), diagnostics)
    samples = [s for at in range(0, len(data), chunk) for s in parser.feed(data[at : at + chunk])]
    samples += parser.flush()
    diagnostics.report()
    return samples, diagnostics.messages


def describe(stream, **options):
    return parse(stream, **options)[0][-1].description


def split(data):
    return [bytes(nal) for nal, _ in split_annexb(data)]


def units(sample):
    return [bytes(part) for part in sample.parts[1::2]]


def kinds(sample):
    return [nal[0] >> 1 for nal in units(sample)]


def groups(sample):
    return {group.entry.kind: group.entry for group in sample.groups}


def entry_units(description):
    return [nal for array in description.entry.find(HvcC).arrays for nal in array.nal_units]


@cache
def encode(parameters="", frames=30, size=(96, 64), pixel_format="yuv420p"):
    """Return a moving, fading pattern from libx265."""
    encoder = av.CodecContext.create("libx265", "w")
    encoder.width, encoder.height = size
    encoder.pix_fmt, encoder.time_base, encoder.framerate = pixel_format, Fraction(1, 25), 25
    fixed = "log-level=none:pools=1:frame-threads=1:scenecut=0:b-adapt=0:info=0:ctu=16"
    encoder.options = {"preset": "veryfast", "x265-params": f"{fixed}:{parameters}".rstrip(":")}
    texture = np.random.default_rng(1).integers(0, 256, (size[1] // 2, size[0] // 2, 3))
    texture = texture.repeat(2, 0).repeat(2, 1)
    packets = []
    for index in range(frames):
        pixels = np.roll(texture, index, 1) * (1 - index / frames / 2)
        frame = av.VideoFrame.from_ndarray(pixels.astype(np.uint8), format="rgb24")
        frame = frame.reformat(format=pixel_format)
        frame.pts = index
        packets += encoder.encode(frame)
    return b"".join(bytes(packet) for packet in [*packets, *encoder.encode(None)])


def _pixels(frame):
    return frame.reformat(format="rgb24").to_ndarray().tobytes()


def decode_stream(data):
    """Return FFmpeg's pictures of a byte stream, in display order."""
    with av.open(io.BytesIO(data), format="hevc") as container:
        container.streams.video[0].thread_count = 1
        return [_pixels(frame) for frame in container.decode()]


def decode_samples(samples):
    """Return (sample index, pixels) in display order, with FFmpeg set up from hvcC alone."""
    decoder = av.CodecContext.create("hevc", "r")
    decoder.thread_count = 1
    decoder.extradata = samples[-1].description.entry.find(HvcC).body()
    frames = []
    for index, sample in enumerate(samples):
        packet = av.Packet(b"".join(sample.parts))
        packet.pts = index
        frames += decoder.decode(packet)
    return [(frame.pts, _pixels(frame)) for frame in [*frames, *decoder.decode(None)]]


def display_order(samples):
    """Return the indices of the samples that are shown, as `restart` and `order` rank them."""
    keys, sequence = [], 0
    for index, sample in enumerate(samples):
        sequence += sample.restart
        if not sample.hidden:
            keys.append((sequence, sample.order, index))
    return [index for _, _, index in sorted(keys)]
