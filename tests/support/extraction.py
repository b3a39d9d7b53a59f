"""Packaging and extracting, and comparing the results without our own parsers."""

import asyncio
import zlib

import av

import packager


def extract(source, target, **options):
    """Return the bytes of the stream."""
    asyncio.run(packager.extract(source, target, **options))
    return target.read_bytes()


def package(inputs, output, **options):
    """Return the file, or the MPD of a folder."""
    asyncio.run(packager.package(inputs, output, **options))
    return output if output.suffix else output / "manifest.mpd"


def nal_units(data):
    return [unit for part in data.split(b"\0\0\1")[1:] if (unit := part.rstrip(b"\0"))]


def hevc_slices(data, layers=range(64)):
    units = nal_units(data)
    return [u for u in units if u[0] >> 1 < 32 and (u[0] & 1) << 5 | u[1] >> 3 in layers]


def avc_slices(data):
    return [unit for unit in nal_units(data) if 1 <= unit[0] & 31 <= 5]


def decoded(path, format=None, crop=None, **options):
    """Return a checksum of each picture's luma, or of each audio frame, as FFmpeg decodes them."""
    sums = []
    with av.open(str(path), format=format) as container:
        stream = (container.streams.video or container.streams.audio)[0]
        stream.codec_context.options = options
        stream.thread_count = 1
        for frame in container.decode(stream):
            if stream.type == "audio":
                sums.append(zlib.crc32(frame.to_ndarray().tobytes()))
                continue
            luma = frame.reformat(format="gray").to_ndarray()
            x, y, width, height = crop or (0, 0, frame.width, frame.height)
            sums.append(zlib.crc32(luma[y : y + height, x : x + width].tobytes()))
    return sums
