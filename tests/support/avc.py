"""H.264 streams from libx264, and ways to parse and decode them."""

from contextlib import suppress
from fractions import Fraction
from functools import cache
from random import Random

import av

from packager.bitstream.annexb import split_annexb, split_prefixed
from packager.codecs.avc.parser import AvcParser
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from tests.support.avc_syntax import annexb

PYRAMID = "keyint=12:bframes=3:b-adapt=0:b-pyramid=normal"
OPEN_GOP = f"{PYRAMID}:open-gop=1"
REFRESH = "keyint=8:bframes=0:intra-refresh=1"


@cache
def encode(params=PYRAMID, frames=36, size=(96, 64), pixels="yuv420p"):
    """Return the encoder's packets as (bytes, display index)."""
    encoder = av.CodecContext.create("libx264", "w")
    encoder.width, encoder.height = size
    encoder.pix_fmt, encoder.time_base, encoder.framerate = pixels, Fraction(1, 25), Fraction(25)
    encoder.options = {"x264-params": f"threads=1:scenecut=0:{params}"}
    width, height = size
    texture = Random(1).randbytes(width * (height + frames))
    packets = []
    for index in range(frames):
        fade = bytes(value * (2 * frames - index) // (2 * frames) for value in range(256))
        pixels_in_view = texture[width * index : width * (index + height)].translate(fade)
        frame = av.VideoFrame(width, height, "gray")
        plane = frame.planes[0]
        rows = (pixels_in_view[y * width : (y + 1) * width] for y in range(height))
        plane.update(b"".join(row.ljust(plane.line_size, b"\0") for row in rows))
        frame = frame.reformat(format=pixels)
        frame.pts = index
        packets += encoder.encode(frame)
    return [(bytes(packet), packet.pts) for packet in packets + encoder.encode(None)]


def x264(*args, **kwargs):
    return b"".join(data for data, _ in encode(*args, **kwargs))


def new_parser(strict=False, **options):
    return AvcParser(ParserOptions(**options), Diagnostics(strict=strict))


def finish(parser, samples):
    """Return all the samples, and all the warnings."""
    samples = samples + parser.flush()
    parser.diagnostics.report()
    return samples, parser.diagnostics.messages


def parse_noting(stream, step=None, **options):
    """Parse bytes or a list of NAL units. Return the samples and the warnings."""
    data = annexb(stream) if isinstance(stream, list) else stream
    parser, step = new_parser(**options), step or len(data) or 1
    chunks = (data[at : at + step] for at in range(0, len(data), step))
    return finish(parser, [sample for chunk in chunks for sample in parser.feed(chunk)])


def parse(stream, **options):
    """Parse a stream that must have no damage."""
    return parse_noting(stream, strict=True, **options)[0]


def stream_units(data):
    return [bytes(nal) for nal, _ in split_annexb(data)]


def units(sample):
    """Return the NAL units of a sample, whose lengths must fill it exactly (14496-15 4.2.3)."""
    data = b"".join(sample.parts)
    found, whole = split_prefixed(data, 4)
    assert whole and len(data) == sample.size
    return [bytes(nal) for nal, _ in found]


def kinds(sample):
    return [unit[0] & 0x1F for unit in units(sample)]


def summary(samples):
    """Return everything that the samples say, in a form that compares."""
    return [
        (
            units(s),
            (s.flags, s.sap, s.order, s.restart, s.length, s.lost),
            [group.entry for group in s.groups],
            (s.description.generation, s.description.entry.body()),
        )
        for s in samples
    ]


def display_order(samples):
    """Return the decode indices of the samples, in the order in which they are shown."""
    keys, restarts = [], 0
    for sample in samples:
        restarts += sample.restart
        keys.append((restarts, sample.order))
    return sorted(range(len(samples)), key=keys.__getitem__)


def record(sample):
    return sample.description.entry.children[0]


def _decode(decoder, packets):
    decoder.thread_count = 1
    decoder.options = {"strict": "1"}  # or FFmpeg guesses the reorder depth
    frames = []
    for packet in [*packets, None]:
        with suppress(av.FFmpegError):
            frames += decoder.decode(packet)
    return [_luma(frame.planes[0]) for frame in frames]


def _luma(plane):
    data = bytes(plane)
    return b"".join(data[at : at + plane.width] for at in range(0, len(data), plane.line_size))


def decode_stream(stream):
    """Return the 8-bit luma of each frame that FFmpeg shows for a raw stream."""
    decoder = av.CodecContext.create("h264", "r")
    data = annexb(stream) if isinstance(stream, list) else stream
    splitter = av.CodecContext.create("h264", "r")
    return _decode(decoder, splitter.parse(data) + splitter.parse(None))


def decode_samples(samples):
    """Do the same for samples, as a player that knows only the last one's sample entry."""
    decoder = av.CodecContext.create("h264", "r")
    decoder.extradata = record(samples[-1]).body()
    return _decode(decoder, [av.Packet(b"".join(sample.parts)) for sample in samples])
