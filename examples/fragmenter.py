"""Turn a raw stream into an init segment and fragments, with no asyncio.

The pieces are appended to one file, which any player opens. websocket_player.py sends them to
browsers instead.

Usage: python examples/fragmenter.py [OUT.mp4]
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import packager

CLIP = Path(__file__).with_name("clip.h264")


def pieces() -> Iterator[packager.InitSegment | packager.Fragment]:
    fragmenter = packager.Fragmenter("h264", segment_duration=2)
    buffer = bytearray(1500)  # any size will do
    with CLIP.open("rb") as stream:
        while count := stream.readinto(buffer):
            yield from fragmenter.feed(buffer[:count])
    yield from fragmenter.flush()


def main(output: str) -> None:
    with open(output, "wb") as file:
        for piece in pieces():
            file.write(bytes(piece))
            if isinstance(piece, packager.InitSegment):
                print(piece.mime_type)
            else:
                print(f"fragment {piece.number} at {piece.start / piece.timescale:g} s")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "clip.mp4")
