"""Bringing a stored state in line with the files, after a kill or a power cut."""

from fractions import Fraction
from itertools import count, takewhile
from typing import Final

from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError
from packager.isobmff.fragments import Tfdt, Tfhd, Traf, Trun
from packager.presentation.live_state import read_page
from packager.presentation.model import Presentation
from packager.presentation.names import PLAYLIST_NAME, page_name
from packager.presentation.rendition import Rendition, Segment
from packager.sinks.base import Backend, Item, in_parallel

#: Seconds of the newest segments that are checked. Linux writes a file out within about 35.
_UNSYNCED: Final = 60


async def recover(presentation: Presentation, sink: Backend, diagnostics: Diagnostics) -> None:
    """List the segments that the state does not know, and finish one that exists only as parts.

    A state file is stored before the first segment after any break, so these carry straight on.
    """
    await read_pages(presentation, sink, diagnostics)
    if presentation.recording.sealed and presentation.timing and not presentation.timing.retain:
        diagnostics.warn("this channel has a recording, which is deleted without --retain")
    since = presentation.end - _UNSYNCED
    for rendition in presentation.declared.values():
        lost = await _first_lost(rendition, since, sink) if sink.folder else None
        if lost is not None:
            presentation.truncate(rendition, lost.number)
            diagnostics.warn(
                f"{rendition.files_of(lost.number, lost.start)[0]} did not reach the disk whole, "
                "as after a power cut, so the channel goes on without it and the segments after it"
            )
        while lost is None and await _adopt_next(rendition, presentation, sink):
            pass
    presentation.resume()
    mpd, first = presentation.naming.mpd, next(iter(presentation.declared), "")
    end = b' type="static"' if mpd else b"#EXT-X-ENDLIST"
    if end in (await sink.get(mpd or f"{first}/{PLAYLIST_NAME}") or b""):
        diagnostics.warn(
            "this channel had ended, and players that saw its end will not go on, so viewers "
            "must reload; stop a channel with --leave-open when it is to be restarted"
        )


async def read_pages(presentation: Presentation, sink: Backend, diagnostics: Diagnostics) -> None:
    """Read the sealed pages of the recording. One that is lost costs only its own segments."""
    pages = {page.number: page for page in presentation.recording.sealed}

    async def read(number: int) -> None:
        data = await sink.get(page_name(number))
        try:
            pages[number] = read_page(data or b"", number, presentation)
        except InputError:
            diagnostics.warn(
                f"{page_name(number)} is missing or damaged, so the recording lacks the minutes "
                "that it lists, and their files are never deleted",
                kind="lost page",
            )

    await in_parallel(read, list(pages), sink.parallel)
    presentation.restore_pages(pages.values())


async def _first_lost(rendition: Rendition, since: Fraction, sink: Backend) -> Segment | None:
    """Return the first recent segment that cannot be played."""
    for segment in rendition.newest(since):
        if segment.number not in rendition.gaps:
            media, *others = rendition.files_of(segment.number, segment.start)
            sizes = [await sink.size(n) for n in (f"{rendition.name}/{segment.span.init}", *others)]
            if not (all(sizes) and _is_whole(await sink.get(media))):
                return segment
    return None


def _is_whole(data: bytes | None) -> bool:
    """Say whether a file is a row of boxes that ends with media."""
    at, kind = 0, b""
    while data and (size := int.from_bytes(data[at : at + 4])) >= 8:
        at, kind = at + size, data[at + 4 : at + 8]
    return kind == b"mdat" and at == len(data or b"")


async def _adopt_next(rendition: Rendition, presentation: Presentation, sink: Backend) -> bool:
    media, *webvtt = rendition.files_of(rendition.next_number, rendition.next_start)
    parts = []
    for index in count():
        name = f"{media.rpartition('.')[0]}.{index}.{rendition.hls_extension}"
        if (part := await sink.get(name)) is None:
            break
        parts.append(part)
        presentation.delete_later([name], 3 * presentation.target + 30)
    if webvtt and not await sink.get(webvtt[0]):
        return False
    data, parts = await sink.get(media), list(takewhile(_is_whole, parts))
    if not _is_whole(data) and parts:
        data = b"".join(parts)
        await sink.put_all([Item(media, [data], sync=True)])
    end = None if data is None else _end_of(data)
    if end is None or end <= rendition.next_start:
        return False
    presentation.end_segment(rendition, end, rendition.spans[-1].sap)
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
