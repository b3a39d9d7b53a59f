"""Taking in what a killed process stored after its last state file."""

from itertools import count

from packager.errors import BitstreamError
from packager.isobmff.fragments import Tfdt, Tfhd, Traf, Trun
from packager.manifests.window import Reel, Window
from packager.sinks.base import Sink


async def recover(window: Window, sink: Sink, low_latency: bool) -> None:
    """List the segments that the state does not know, and finish one that exists only as parts.

    A state file is stored before the first segment after any break, so these carry straight on.
    """
    for reel in window.reels.values():
        while await _adopt_next(reel, window, sink):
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


async def _adopt_next(reel: Reel, window: Window, sink: Sink) -> bool:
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
    if rendition.kind == "text" and await sink.get(f"{stem}.vtt") is None:
        return False
    if data is None and parts and extension == "m4s":
        data = b"".join(parts)
        await sink.put(f"{stem}.m4s", [data])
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
