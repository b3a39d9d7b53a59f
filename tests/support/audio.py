"""Makes audio with FFmpeg, runs our parsers, and decodes with FFmpeg for comparison."""

import io
import subprocess
from functools import cache

import av

from packager.codecs import require
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from packager.isobmff.audio import DfLa, DOps, Esds
from packager.media import Stamp
from tests.support.shared import tool

#: FFmpeg's options for a raw stream of each codec.
RAW = {
    "aac": "-c:a aac -f adts",
    "aac_latm": "-c:a aac -f latm",
    "ac3": "-c:a ac3 -f ac3",
    "eac3": "-c:a eac3 -f eac3",
    "mp3": "-c:a libmp3lame -f mp3",
    "flac": "-c:a flac -frame_size 1152 -f flac",
}


@cache
def encode(options, rate=48000, layout="stereo", seconds=1):
    """Encode a tone in noise."""
    signal = f"aevalsrc=0.3*sin(2500*t)+0.1*random(0):s={rate}:c={layout}:d={seconds}"
    command = [tool("ffmpeg"), "-v", "error", "-f", "lavfi", "-i", signal, *options.split(), "-"]
    return subprocess.run(command, check=True, capture_output=True, timeout=60).stdout


def new_parser(codec, *, strict=False):
    return require(codec).parser()(ParserOptions(), Diagnostics(strict=strict))


def finish(parser, samples):
    """Return all samples, and the warnings."""
    samples += parser.flush()
    parser.diagnostics.report()
    return samples, parser.diagnostics.messages


def parse(codec, data, step=None):
    """Feed a raw stream in slices."""
    parser, step = new_parser(codec), step or len(data) or 1
    slices = (data[at : at + step] for at in range(0, len(data), step))
    return finish(parser, [sample for piece in slices for sample in parser.feed(piece)])


def parse_packets(codec, extradata, packets):
    """Feed pairs of bytes and a stamp."""
    parser = new_parser(codec)
    parser.configure(extradata)
    return finish(parser, [sample for packet in packets for sample in parser.feed_packet(*packet)])


def demux(data, **options):
    """Return the arguments of `parse_packets` for the first audio track."""
    with av.open(io.BytesIO(data), options=options) as container:
        stream = container.streams.audio[0]
        context = stream.codec_context
        packets = [
            (bytes(p), None if p.pts is None else Stamp(p.pts, p.duration or 0, p.time_base))
            for p in container.demux(stream)
            if p.size
        ]
        return context.codec.canonical_name, bytes(context.extradata or b""), packets


def payload(sample):
    data = b"".join(sample.parts)
    assert len(data) == sample.size
    return data


def payloads(samples):
    return [payload(sample) for sample in samples]


def summary(samples):
    """Return what must not depend on how the input is cut."""
    return [
        (payload(s), s.length, s.lost, s.description.generation, bytes(s.description.entry))
        for s in samples
    ]


def roll(sample):
    return [group.entry.roll_distance for group in sample.groups]


def extradata_of(description):
    """Turn a sample entry's configuration into FFmpeg's form, as its MP4 demuxer does."""
    entry = description.entry
    if esds := entry.find(Esds):
        return b"".join(bytes(info.data) for info in esds.decoder_config.descriptors)
    if dfla := entry.find(DfLa):
        return bytes(dfla.blocks[0].data)
    if dops := entry.find(DOps):  # with no pre-skip, so that every sample comes out
        body = dops.body()
        return b"OpusHead\1" + body[1:2] + b"\0\0" + body[7:3:-1] + body[9:7:-1] + body[10:]
    return b""


def run_decoder(codec, extradata, packets, rate=0):
    context = av.CodecContext.create(codec, "r")
    context.sample_rate = rate  # which FFmpeg takes from the container for AAC-LD and AAC-ELD
    context.extradata = extradata or None
    context.options = {"err_detect": "crccheck+explode", "flags2": "+skip_manual"}
    return [frame for packet in packets for frame in context.decode(av.Packet(packet))]


def decode(description, packets):
    """Decode frames with nothing but our configuration."""
    codec = description.codec.replace("mp3", "mp3float")
    rate = description.audio.sample_rate * (description.codecs in ("mp4a.40.23", "mp4a.40.39"))
    return run_decoder(codec, extradata_of(description), packets, rate)


def decode_file(data):
    """Decode a whole file with no trimming, up to any frame that its end cuts short."""
    frames = []
    with av.open(io.BytesIO(data)) as container:
        stream = container.streams.audio[0]
        stream.codec_context.options = {"flags2": "+skip_manual"}
        for packet in container.demux(stream):
            try:
                frames += packet.decode()
            except av.InvalidDataError:
                continue
    return frames


def pcm(frame):
    """Return the bytes of each plane."""
    size = frame.samples * frame.format.bytes
    size *= 1 if frame.format.is_planar else frame.layout.nb_channels
    return [bytes(plane)[:size] for plane in frame.planes]


def bits(text):
    """Turn ones and zeros into bytes, with zeros up to a byte boundary."""
    text = text.replace(" ", "")
    text += "0" * (-len(text) % 8)
    return int(text, 2).to_bytes(len(text) // 8)


def bit_text(data):
    return "".join(f"{byte:08b}" for byte in data)


def id3(body):
    size = bytes(len(body) >> shift & 0x7F for shift in (21, 14, 7, 0))
    return b"ID3\4\0\0" + size + body
