"""Single pictures, through PyAV. All calls block."""

from contextlib import suppress
from fractions import Fraction
from typing import Any

import av
import av.filter

from packager import codecs
from packager.media import Description, Sample


def decode(samples: list[Sample]) -> Any:
    """Return the last picture of samples that begin at an access point, or None."""
    description = samples[-1].description
    for box in getattr(description.entry, "children", ()):
        codec, binding = codecs.by_record(box.kind)
        if codec is None or binding is None or codec.name != description.codec:
            continue
        with suppress(av.FFmpegError, ValueError):
            decoder: Any = av.CodecContext.create(binding.decoder or codec.name, "r")
            decoder.extradata = box.body()[4 * (box.kind == "vvcC") :]  # that one has a version
            decoder.thread_count, decoder.options = 1, {"flags2": "+showall"}
            packets = [av.Packet(b"".join(sample.parts)) for sample in samples]
            frames = [frame for packet in (*packets, None) for frame in decoder.decode(packet)]
            return frames[-1] if frames else None
    return None


def upright(
    frame: Any, description: Description, matrix: tuple[int, ...]
) -> tuple[list[str], Fraction]:
    """Return the filters that turn a picture as players do, and its aspect ratio after them."""
    assert description.video is not None
    shape = frame.width * description.video.pixel_aspect / frame.height
    a, b, _, c, d = matrix[:5]
    turns = []
    if abs(b) > abs(a):  # 14496-12 6.2.2: (x, y) is shown at (ax + cy, bx + dy)
        shape, turns, a, d = 1 / shape, ["transpose=cclock_flip"], c, b
    return turns + ["hflip"] * (a < 0) + ["vflip"] * (d < 0), shape


def filtered(frames: list[Any], filters: list[str]) -> Any:
    """Return the one picture that a chain of FFmpeg's filters makes of some."""
    graph: Any = av.filter.Graph()
    graph.threads, first = 1, frames[0]
    source = graph.add_buffer(
        width=first.width, height=first.height, format=first.format, time_base=Fraction(1)
    )
    nodes = [graph.add(*each.split("=", 1)) for each in (*filters, "buffersink")]
    graph.link_nodes(source, *nodes).configure()
    for frame in (*frames, None):
        graph.push(frame)
    return graph.pull()


def jpeg(frame: Any, quantizer: int) -> bytes:
    """Encode a picture. The quantizer is from 2, which is the best, to 31."""
    encoder: Any = av.CodecContext.create("mjpeg", "w")
    encoder.width, encoder.height, encoder.pix_fmt = frame.width, frame.height, "yuvj420p"
    encoder.time_base, encoder.thread_count = Fraction(1), 1
    encoder.options = {"qmin": str(quantizer), "qmax": str(quantizer), "flags": "+bitexact"}
    return b"".join(map(bytes, encoder.encode(frame) + encoder.encode(None)))


def from_jpeg(data: bytes) -> Any:
    """Reverse `jpeg`."""
    decoder = av.CodecContext.create("mjpeg", "r")
    decoder.thread_count = 1
    return decoder.decode(av.Packet(data))[0]
