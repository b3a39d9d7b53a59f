"""Streams of DTS, AC-4 and MPEG-H. Frames that are made here have true headers and no sound."""

from binascii import crc_hqx
from functools import cache

import av

from packager.sources.programmes import Programme, sections_of
from packager.sources.transport import packetised
from tests.support.audio import bits, encode
from tests.support.shared import shared

CASES = {
    "ac4": "ac4.mp4",
    "dts": "dts-express.mp4",
    "mpegh": "mpegh-config-change.mp4",
}


def case(codec):
    return shared(f"cases/codecs/{CASES[codec]}")


@cache
def packets_of(path):
    """Return the audio packets that FFmpeg finds."""
    with av.open(str(path)) as container:
        return [bytes(packet) for packet in container.demux(audio=0) if packet.size]


def dts_core(layout="5.1(side)", rate=48000, seconds=0.2):
    return encode("-strict -2 -c:a dca -b:a 768k -f dts", rate, layout, seconds)


def with_crc(data, start=0):
    return data + crc_hqx(data[start:], 0xFFFF).to_bytes(2)


def dts_extension(payload, mode="01", speakers=0xF, channels=6):
    """Return an extension substream of 512 samples with one asset. `mode` is nuCodingMode on."""
    fields = f"1 10 000 0 000 000 1 00000001 0 {len(payload) - 1:016b} {0:012b} 000 10111 1100"
    fields += f" {channels - 1:08b} 1 0 {'0' * (channels > 6)} 1 11 {speakers:016b} 000 0 0 {mode}"
    header = bits(f"00 0 {31:08b} {31 + len(payload):016b} {fields}").ljust(25, b"\0")
    return with_crc(b"\x64\x58\x20\x25\0" + header, 5) + payload


def uhd_frame(sync, layout=7, size=100):
    """Return a frame of one mix of channels, of 1024 samples. `layout` is ChLayoutIndex."""
    audio = f"0 {size:09b}" if size < 512 else f"110 {size - 2560:013b}"
    if not sync:
        return b"\x71\xc4\x42\xe8" + bits(f"0 00110 {audio}").ljust(3, b"\0") + b"U" * size
    toc = bits(f"0 01011 1 00 001 10 0 00 0 000011 0 01 {audio}").ljust(6, b"\0")
    metadata = b"\1" + bits(f"0 0000 0 000 {layout:04b}")
    return with_crc(b"\x40\x41\x1b\xf2" + toc) + metadata + b"U" * size


def ac4_frame(iframe, mode="10", rate_index=2):
    """Return a raw frame with one substream of channels. `mode` is channel_mode on."""
    rates = "0" * ((rate_index in (0, 1, 2, 3, 4, 7, 8, 9)) + (5 <= rate_index <= 12))
    head = f"10 {0:010b} 0 1 {rate_index:04b} {iframe:d} 1 0 0"
    presentation = f"1 10 001 0 {rates} 00 000 0 00 00 0 000 0 0 0 0 00"
    return bits(f"{head} {presentation} 1 0 1 1 {mode} 0 0 0 01 0 01 0") + b"U" * 40


def ac4_stream(frames):
    return b"".join(b"\xac\x40" + len(frame).to_bytes(2) + frame for frame in frames)


def mpegh_config(layout=2, extension="0", pre_roll=True):
    """Return a configuration of the low complexity profile at level 3, with one signal."""
    elements = f"0001 0 11 {3 if pre_roll else 0:04b} 0000 0 0 00 0000"
    return bits(f"{13:08b} 00011 001 00 00 {layout:06b} 00000 001 00000 {elements} {extension}")


def mhas(config=b"", first=0xC0):
    """Return an access unit, which is an access point if it has a configuration."""
    start = b"\xc0\x01\xa5" + bytes([0x28, len(config)]) + config if config else b""
    return start + b"\x48\x1e" + bytes([first if config else 0x20]) + b"U" * 29


@cache
def stream(codec):
    """Return a raw stream, its samples, the indexes of its access points, and a frame's length."""
    if codec == "dts":
        data = dts_core()
        frames = [data[at : at + 1024] for at in range(0, len(data), 1024)]
        return data, frames, list(range(len(frames))), 512
    make = {
        "ac4": ac4_frame,
        "dtsuhd": uhd_frame,
        "mpegh": lambda sync: mhas(mpegh_config() * sync),
    }[codec]
    frames = [make(index % 10 == 0) for index in range(60)]
    data = ac4_stream(frames) if codec == "ac4" else b"".join(frames)
    return data, frames, list(range(0, 60, 10)), 1920 if codec == "ac4" else 1024


#: A PMT's stream_type and descriptors for each codec.
_ENTRIES = {
    "dts": (0x82, b""),
    "dtsuhd": (6, b"\x7f\x03\x21\x01\x20"),
    "ac4": (6, b"\x7f\x02\x15\0"),
    "mpegh": (0x2D, b""),
}


def transport_stream(codec):
    """Return `stream` in PES packets that each end one byte into a frame."""
    data, frames, _, length = stream(codec)
    kind, descriptors = _ENTRIES[codec]
    entry = bytes([kind, 0xE1, 0, 0xF0, len(descriptors)]) + descriptors
    sections = sections_of(Programme(0, 1, b"", {0x100: entry}), 0x20)
    tables = [packet for pid, section in sections for packet in packetised(pid, b"\0" + section, 0)]
    packets, at = [], 0
    for index, frame in enumerate([*frames, b""]):
        size = len(frames[index - 1]) + 4 * (codec == "ac4") if index else 1
        time = f"{90000 + index * length * 15 // 8:033b}"
        stamp = bits(f"0010 {time[:3]} 1 {time[3:18]} 1 {time[18:]} 1")
        body = (b"\x80\x80\5" + stamp if frame else b"\x80\0\0") + data[at : at + size]
        packets += packetised(0x100, b"\0\0\1\xbd" + len(body).to_bytes(2) + body, len(packets))
        at += size
    return b"".join(tables + packets)
