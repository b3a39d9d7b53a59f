"""HLS media playlists of a finished presentation (RFC 8216bis 4.4)."""

from bisect import bisect_right
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from packager.manifests.bitrates import measure, target_duration
from packager.manifests.model import Rendition, Stretch


class Entry(NamedTuple):
    """A segment as a playlist lists it."""

    stretch: Stretch
    stem: str
    start: float
    seconds: float  # until the next begins, as a playlist has no other way to tell of a gap
    offset: int  # in the file that holds it
    size: int
    key_size: int
    number: int


def entries(rendition: Rendition) -> Iterator[Entry]:
    """Yield a rendition's segments."""
    last = None
    for stretch in rendition.stretches:
        scale = stretch.format.timescale
        offset = stretch.index[1] if stretch.index else 0
        rows = zip(stretch.segments(), stretch.sizes, stretch.key_sizes, strict=True)
        for (number, start, duration), size, key_size in rows:
            offset += stretch.gaps.get(number - stretch.number, 0)
            if last is not None:
                yield last._replace(seconds=start / scale - last.start)
            stem = rendition.stem(number, start)
            times = (start / scale, duration / scale)
            last = Entry(stretch, stem, *times, offset, size, key_size, number)
            offset += size if stretch.index else 0
    if last is not None:
        yield last


def key_frames(rendition: Rendition) -> list[Entry]:
    """Return the segments that start with a key frame, each lasting until the next of them."""
    listed = list(entries(rendition))
    keys = [entry for entry in listed if entry.key_size]
    starts = [*(entry.start for entry in keys), listed[-1].start + listed[-1].seconds]
    return [
        entry._replace(seconds=end - start, size=entry.key_size)
        for entry, (start, end) in zip(keys, pairwise(starts), strict=True)
    ]


def bitrates(listed: list[Entry], target: int) -> tuple[int, int]:
    """Return the peak and the average of a playlist."""
    return measure(((entry.size, entry.seconds) for entry in listed), target)


def longest(listed: Iterator[Entry] | list[Entry]) -> int:
    """Return the least target duration that a playlist allows."""
    return target_duration(max(entry.seconds for entry in listed))


def extinf(seconds: float) -> str:
    """Spell a segment's duration finely enough that no drift shows in a day of them."""
    return f"#EXTINF:{seconds:.9f}".rstrip("0").ljust(len(f"#EXTINF:{seconds:.3f}"), "0") + ","


def media_playlist(
    rendition: Rendition,
    listed: Iterator[Entry] | list[Entry],
    periods: list[Fraction],
    target: int,
    *,
    keys_only: bool = False,
) -> bytes:
    """Return a playlist, with a discontinuity for each Period after the first."""
    if rendition.whole_webvtt:
        return _whole_webvtt(rendition, periods)
    lines = _head(target) + ["#EXT-X-I-FRAMES-ONLY"] * keys_only
    starts = [float(start) for start in periods[1:]]
    period = 0
    current = None
    keys = ""
    for entry in listed:
        stretch = entry.stretch
        reached = bisect_right(starts, entry.start + entry.seconds / 2)
        if current is not None and stretch is not current:
            reached = max(reached, period + 1)
        lines += ["#EXT-X-DISCONTINUITY"] * (reached - period)
        period = max(period, reached)
        if rendition.kind == "text":
            lines.append(f"{extinf(entry.seconds)}\n{entry.stem}.vtt")
            continue
        if stretch is not current:
            current = stretch
            extent = f',BYTERANGE="{stretch.index[0]}@0"' if stretch.index else ""
            lines.append(f'#EXT-X-MAP:URI="{stretch.init}"{extent}')
        if rendition.keys and keys != (keys := rendition.key_tags(entry.number)):
            lines.append(keys)
        extent = ""
        if keys_only or stretch.index:
            extent = f"#EXT-X-BYTERANGE:{entry.size}@{entry.offset}\n"
        uri = stretch.init if stretch.index else f"{entry.stem}.m4s"
        lines.append(f"{extinf(entry.seconds)}\n{extent}{uri}")
    return "\n".join([*lines, "#EXT-X-ENDLIST", ""]).encode()


def _whole_webvtt(rendition: Rendition, periods: list[Fraction]) -> bytes:
    """Name the file once in each Period, as all renditions need the same discontinuities."""
    start, end = rendition.stretches[0].start, rendition.stretches[-1].end
    edges = [start, *(time for time in periods[1:] if start < time < end), end]
    lengths = [float(later - earlier) for earlier, later in pairwise(edges)]
    listed = [f"{extinf(length)}\n{rendition.whole_webvtt}" for length in lengths]
    lines = [*_head(target_duration(max(lengths))), "\n#EXT-X-DISCONTINUITY\n".join(listed)]
    return "\n".join([*lines, "#EXT-X-ENDLIST", ""]).encode()


def _head(target: int) -> list[str]:
    return [
        "#EXTM3U",
        "#EXT-X-VERSION:6",
        f"#EXT-X-TARGETDURATION:{target}",
        "#EXT-X-MEDIA-SEQUENCE:1",
        "#EXT-X-PLAYLIST-TYPE:VOD",
    ]
