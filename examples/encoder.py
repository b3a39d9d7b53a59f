"""Encode a test pattern with PyAV, and package its packets as they come.

Usage: python examples/encoder.py [OUT]
"""

import asyncio
import sys
from fractions import Fraction

import av

import packager


async def main(output: str) -> None:
    encoder = av.CodecContext.create("libx264", "w")
    encoder.width, encoder.height, encoder.pix_fmt = 320, 180, "yuv420p"
    encoder.time_base, encoder.framerate = Fraction(1, 30), Fraction(30)
    encoder.gop_size = 60  # a key frame for each segment

    with av.open("testsrc2=size=320x180:rate=30:duration=4", format="lavfi") as pattern:
        async with packager.Session(output, segment_duration=2) as session:
            video = session.add_track("h264")
            for frame in pattern.decode():
                frame.pict_type = av.video.frame.PictureType.NONE  # leave it to the encoder
                # Encoding blocks, so it is kept off the event loop.
                for packet in await asyncio.to_thread(encoder.encode, frame):
                    await video.write_packet(packet)
            for packet in await asyncio.to_thread(encoder.encode, None):
                await video.write_packet(packet)

    assert session.report  # it is there once the block has ended
    for track in session.report.tracks:
        print(f"{track.name}: {track.codecs}, {track.samples} frames in {track.segments} segments")


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1] if len(sys.argv) > 1 else "out"))
