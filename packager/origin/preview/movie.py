"""What the page shows of an MP4 file, which has no manifest to tell it."""

import json
from collections import Counter
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Final

from packager.errors import PackagerError
from packager.mp4.movie import Movie
from packager.mp4.protection import scheme_of
from packager.mp4.tracks import StoredTrack, original_format
from packager.sources.local_files import open_media

#: The page asks for this at its own URL, with this in the query.
TRACKS: Final = "cmafpack-tracks"
_KINDS: Final = {"vide": "video", "soun": "audio", "text": "text", "subt": "text", "sbtl": "text"}
_MOST_STEPS: Final = 600


@lru_cache(maxsize=8)
def tracks_of(path: Path, version: str) -> bytes:
    """Return the tracks as JSON, with their bytes in each few seconds. This blocks."""
    tracks = []
    with suppress(PackagerError), open_media(path) as file:
        movie = Movie(file)
        for track in movie.tracks.values():
            if track.handler in _KINDS and track.entries and track.timescale:
                tracks.append(_describe(movie, track))
    return json.dumps(tracks).encode()


def _describe(movie: Movie, track: StoredTrack) -> dict[str, object]:
    sizes: Counter[int] = Counter()
    first, ticks, step, entry = None, 0, 2, track.entries[0]
    for sample in movie.samples(track_id=track.track_id):
        first = sample.dts if first is None else first
        sizes[(sample.dts - first) // track.timescale] += sample.size
        ticks = max(ticks, sample.dts - first + sample.duration)
    seconds = ticks / track.timescale
    step = max(step, int(seconds // _MOST_STEPS))
    count = max(1, round(seconds / step))  # a short rest joins the step before it
    steps = [0] * count
    for second, size in sizes.items():
        steps[max(0, min(second // step, count - 1))] += size
    ends = [*range(step, step * count, step), seconds]
    width, height = getattr(entry, "width", 0), getattr(entry, "height", 0)
    return {
        "id": f"track {track.track_id}",
        "kind": _KINDS[track.handler],
        "codec": original_format(entry),
        "format": f"{width}\xd7{height}" if width else "",
        "language": track.language,
        "kids": [tenc.key.kid.hex() for each in track.entries if (tenc := scheme_of(each)[1])],
        "segments": [
            {"start": n * step, "seconds": end - n * step, "size": size}
            for n, (end, size) in enumerate(zip(ends, steps, strict=True))
            if seconds
        ],
    }
