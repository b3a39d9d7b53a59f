"""VP9 streams: made by libvpx, or headers spelled out in bits before data that does not decode."""

import struct
import subprocess
from functools import cache

import av

from packager.codecs.base import ParserOptions
from packager.codecs.vp9.parser import Vp9Parser
from packager.diagnostics import Diagnostics
from tests.support.shared import tool

VP9 = "-c:v libvpx-vp9 -cpu-used 5 -threads 1"
_SYNC = f"{0x498342:024b}"


def _frame(bits, tiles="0"):
    """End a header: no render size is given by the caller, and no tool is used."""
    bits += "0" * 4 + "0" * 10 + "0" * 11 + "0" + tiles + f"{4:016b}"
    bits += "0" * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8) + bytes(range(1, 41))


def _size(size):
    return f"{size[0] - 1:016b}{size[1] - 1:016b}"


def key(size=(64, 48), shown=True, profile="00", colour="0100"):
    """`profile` and `colour` are the bits. By default it is BT.709, with limited range."""
    tiles = "00" if size[0] > 448 else "0"
    return _frame(f"10{profile}00{shown:d}0{_SYNC}{colour}{_size(size)}0", tiles)


def inter(size=None, shown=True):
    """Without a size, it has that of slot 0, which must be narrow enough for one tile."""
    start = f"100001{shown:d}0{'' if shown else '0'}00{1:08b}{0:012b}"
    return _frame(start + (f"000{_size(size)}" if size else "1") + "001")


def show(slot=0):
    return bytes([0x88 | slot])


def superframe(*frames):
    marker = bytes([0xC8 | len(frames) - 1])
    return b"".join([*frames, marker, *(len(f).to_bytes(2, "little") for f in frames), marker])


def ivf(packets, rate=25):
    head = struct.pack("<4sHH4sHHIII4x", b"DKIF", 0, 32, b"VP90", 64, 48, rate, 1, len(packets))
    return head + b"".join(struct.pack("<Iq", len(p), n) + p for n, p in enumerate(packets))


def parse(data, step=1 << 30, **options):
    """Return the samples of an IVF file, and the warnings."""
    diagnostics = Diagnostics()
    parser = Vp9Parser(ParserOptions(**options), diagnostics)
    samples = [s for at in range(0, len(data), step) for s in parser.feed(data[at : at + step])]
    samples += parser.flush()
    diagnostics.report()
    return samples, diagnostics.messages


@cache
def two_passes(folder):
    """Return a WebM file of 50 pictures with two key frames, superframes and segmentation."""
    path = folder / "two-passes.webm"
    source = "-v error -y -f lavfi -i testsrc2=s=512x64:r=25:d=2"
    options = f"{source} {VP9} -b:v 150k -g 25 -auto-alt-ref 6 -aq-mode 1 -tile-columns 1"
    for number in "12":
        passes = ["-pass", number, "-passlogfile", folder / "vp9"]
        subprocess.run([tool("ffmpeg"), *options.split(), *passes, path], check=True, timeout=120)
    return path


def packets_of(path):
    with av.open(str(path)) as container:
        return [bytes(packet) for packet in container.demux(video=0) if packet.size]
