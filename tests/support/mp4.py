"""Small MP4 files: made by FFmpeg, or spelled out in bytes without the project's writer."""

import json
import struct
import subprocess

from tests.support.shared import SHARED, tool

#: The shared files that are MP4 or QuickTime, for parametrizing a test.
SHARED_MOVIES = [
    str(path.relative_to(SHARED))
    for path in sorted(SHARED.glob("media/*/*"))
    if path.suffix in (".mp4", ".mov")
] or ["media/containers"]

KID = "1" * 32
FIRST_IV = 0xA0
H264 = "-c:v libx264 -preset veryfast -x264-params keyint=10:min-keyint=10:scenecut=0:b-adapt=0"


def box(kind, *parts):
    """Return a box. A part is bytes, hex digits, or a 32-bit number."""
    body = b"".join(map(_bytes, parts))
    return struct.pack(">I4s", len(body) + 8, kind.encode("latin-1")) + body


def _bytes(part):
    if isinstance(part, int):
        return (part % (1 << 32)).to_bytes(4)
    return bytes.fromhex(part) if isinstance(part, str) else part


def movie(*tables, handler=b"meta", entry=None, after=b""):
    """Return a moov with track 1, at 1000 ticks a second, and these boxes in its stbl."""
    stsd = box("stsd", 0, 1, entry or box("urim", 0, 1))
    mdia = box(
        "mdia",
        box("mdhd", 0, 0, 0, 1000, 0, "55c40000"),
        box("hdlr", 0, 0, handler, bytes(13)),
        box("minf", box("stbl", stsd, *tables)),
    )
    return box("moov", box("trak", box("tkhd", 3, 0, 0, 1, bytes(68)), mdia), after)


def encode(path, options, audio=False):
    """Have FFmpeg write 30 small frames at 25 a second."""
    inputs = "-f lavfi -i testsrc2=s=96x64:r=25:d=1.2" + audio * " -f lavfi -i sine=d=1.2"
    command = [tool("ffmpeg"), "-v", "error", "-y", *inputs.split(), *options.split(), path]
    subprocess.run(command, check=True, capture_output=True)
    return path


def encrypt(source):
    """Have Shaka Packager encrypt a file's video under cenc, with `KID` and from `FIRST_IV`."""
    out = source.with_name("encrypted.mp4")
    options = f"--enable_raw_key_encryption --keys key_id={KID}:key={KID} --iv {FIRST_IV:016x}"
    command = [tool("packager"), f"in={source},stream=video,out={out}", "--clear_lead=0"]
    subprocess.run(command + options.split(), check=True, capture_output=True)
    return out


def probe(path, what, *options):
    """Return ffprobe's list of packets, frames or streams."""
    command = [tool("ffprobe"), "-v", "quiet", *options, f"-show_{what}", "-of", "json", path]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)[what]
