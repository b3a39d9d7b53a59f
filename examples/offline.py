"""Package a raw H.264 file as DASH and HLS.

Usage: python examples/offline.py [OUT]
"""

import asyncio
import sys
from pathlib import Path

import packager

CLIP = Path(__file__).with_name("clip.h264")


async def main(output: str) -> None:
    report = await packager.package([CLIP], output, segment_duration=2)
    for track in report.tracks:
        print(f"{track.name}: {track.codecs}, {track.samples} frames in {track.segments} segments")


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1] if len(sys.argv) > 1 else "out"))
