"""Bringing a stored state in line with the files, after a kill or a power cut."""

from fractions import Fraction
from itertools import count, takewhile
from typing import Final

from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError
from packager.isobmff.fragments import Tfdt, Tfhd, Traf, Trun
from packager.manifests.window import Reel, Window
from packager.sinks.base import Backend, Item

#: Seconds of the newest segments that are checked. Linux writes a file out within about 35.
_UNSYNCED: Final = 60


async def recover(
    window: Window, sink: Backend, low_latency: bool, diagnostics: Diagnostics
) -> None:
    """List the segments that the state does not know, and finish one that exists only as parts.

    A state file is stored before the first segment after any break, so these carry straight on.
    """
    end = window.end
    for reel in window.reels.values():
        lost = await _first_lost(reel, end - _UNSYNCED, sink) if sink.folder else None
        if lost is not None:
            names = reel.truncate(lost)
            window.doomed |= dict.fromkeys(names, 0)
            diagnostics.warn(
                f"{names[0]} did not reach the disk whole, as after a power cut, so the channel "
                "goes on without it and the segments after it"
            )
        while lost is None and await _adopt_next(reel, window, sink):
            pass
        stretches = reel.rendition.stretches
        if not stretches[-1].count and len(stretches) > 1:
            stretches.pop()
        while reel.marks and reel.marks[-1][0] >= reel.next_number:
            reel.marks.pop()
        # Players may have been given the first chunks of the next segment, which are gone.
        reel.next_number += low_latency
    used = max((reel.period for reel in window.reels.values()), default=-1)
    window.periods = [period for period in window.periods if period.id <= used]


async def _first_lost(reel: Reel, since: Fraction, sink: Backend) -> int | None:
    """Return the number of the first recent segment that cannot be played."""
    rendition = reel.rendition
    for stretch, (number, start, length), _ in reel.listed():
        if start + length > since * stretch.format.timescale:
            stem = f"{rendition.name}/{rendition.stem(number, start)}"
            if (
                not _is_whole(await sink.get(f"{stem}.m4s"))
                or not await sink.size(f"{rendition.name}/{stretch.init}")
                or (rendition.kind == "text" and not await sink.size(f"{stem}.vtt"))
            ):
                return number
    return None


def _is_whole(data: bytes | None) -> bool:
    """Say whether a file is a row of boxes that ends with media."""
    at, kind = 0, b""
    while data and (size := int.from_bytes(data[at : at + 4])) >= 8:
        at, kind = at + size, data[at + 4 : at + 8]
    return kind == b"mdat" and at == len(data or b"")


async def _adopt_next(reel: Reel, window: Window, sink: Backend) -> bool:
    rendition = reel.rendition
    stem = f"{rendition.name}/{rendition.stem(reel.next_number, reel.next_start)}"
    extension = "vtt" if rendition.kind == "text" else "m4s"
    parts = []
    for index in count():
        part = await sink.get(f"{stem}.{index}.{extension}")
        if part is None:
            break
        parts.append(part)
        window.doomed[f"{stem}.{index}.{extension}"] = int(
            1000 * (window.end + 3 * window.target + 30)
        )
    data = await sink.get(f"{stem}.m4s")
    if rendition.kind == "text" and not await sink.get(f"{stem}.vtt"):
        return False
    parts = list(takewhile(_is_whole, parts))
    if not _is_whole(data) and parts:
        data = b"".join(parts)
        await sink.put_all([Item(f"{stem}.m4s", [data], sync=True)])
    end = None if data is None else _end_of(data)
    if end is None or end <= reel.next_start:
        return False
    stretch = rendition.stretches[-1]
    stretch.add(reel.next_start, end, stretch.sap)
    reel.next_number += 1
    reel.next_start = end
    return True


def _end_of(segment: bytes) -> int | None:
    from packager.isobmff.reader import find_all, read_boxes

    try:
        *_, traf = find_all(read_boxes(segment, strict=True), Traf)
    except (BitstreamError, ValueError):
        return None
    tfhd, tfdt, trun = traf.find(Tfhd), traf.find(Tfdt), traf.find(Trun)
    if tfhd is None or tfdt is None or trun is None:
        return None
    durations = trun.sample_duration or [tfhd.default_sample_duration or 0] * trun.sample_count
    return tfdt.base_media_decode_time + sum(durations)
