"""Reading what a sink holds back into a `Presentation`, or into the names of its files."""

from collections.abc import AsyncIterator
from contextlib import suppress
from fractions import Fraction

from packager.errors import BitstreamError, InputError
from packager.isobmff.fragments import Sidx
from packager.isobmff.reader import find_all, read_boxes
from packager.manifests import listing, reading
from packager.manifests.navigation import navigation_in
from packager.manifests.sets import bases
from packager.presentation.live_state import read_state
from packager.presentation.model import Presentation
from packager.presentation.names import (
    KEY_FRAMES_NAME,
    MASTER_NAME,
    MPD_NAME,
    PLAYLIST_NAME,
    STATE_NAME,
    TITLE_NAME,
    WEBVTT_NAME,
    is_ours,
)
from packager.presentation.rendition import Rendition
from packager.presentation.timing import LiveTiming
from packager.presentation.title import read_title, title_files
from packager.sinks.base import Backend, in_parallel
from packager.worker import Worker


async def stored_files(sink: Backend, found: dict[str, bytes], worker: Worker) -> set[str]:
    """Return the files of whatever the sink holds, given those at its top. It may be damaged."""
    names = set(found)
    with suppress(InputError):
        if STATE_NAME in found:
            names.update(read_state(found[STATE_NAME], "", LiveTiming()).pending_deletes)
        elif TITLE_NAME in found:
            title = await worker.run(read_title, found[TITLE_NAME], "", found.get(MPD_NAME, b""))
            if title is not None:
                return names | await worker.run(title_files, title)
    pending = [pair for pair in found.items() if pair[0] in (MPD_NAME, MASTER_NAME)]
    while pending:
        named = await worker.run(listing.named_files, *pending.pop()) - names
        names |= named
        for playlist in (name for name in named if name.endswith(".m3u8")):
            pending.append((playlist, await sink.get(playlist) or b""))
    return set(filter(is_ours, names))


async def load(sink: Backend, place: str) -> Presentation:
    """Return the title, or the channel that has ended, in an open sink. `place` names it."""
    mpd = await sink.get(MPD_NAME)
    if mpd is None:
        raise InputError(f"{place} holds no {MPD_NAME}")
    if (data := await sink.get(TITLE_NAME)) and (title := read_title(data, place, mpd)):
        return title
    try:
        tracks = reading.read_mpd(mpd)
        master = reading.read_master(await sink.get(MASTER_NAME) or b"")
        if state := await sink.get(STATE_NAME):
            playlist = await sink.get(f"{tracks[0].name}/{PLAYLIST_NAME}") or b""
            presentation = read_state(state, place, reading.read_timing(playlist))
            presentation.feed_only([name.partition("-")[0] for name in master])
            presentation.finish()
            return presentation
        presentation = Presentation()
        for track in tracks:
            await _load_track(sink, track, master.get(track.name, {}), presentation)
        presentation.finish()
        presentation.set_navigation(*navigation_in(mpd, presentation))
    except (BitstreamError, SyntaxError, ValueError, LookupError, ArithmeticError) as error:
        raise InputError(f"{place} holds no finished title of cmafpack's: {error}") from None
    declared = presentation.declared
    formats = {name: rendition.spans[0].format for name, rendition in declared.items()}
    needed = {name: bases(facts.needs, formats) - {name} for name, facts in formats.items()}
    for track in sorted(tracks, key=lambda track: len(needed[track.name])):
        rendition, others = declared[track.name], (declared[name] for name in needed[track.name])
        # The first release did not count the bases in a dependent track's bandwidth.
        own = track.bandwidth - sum(r.labels.bitrate or r.spans[0].bandwidth for r in others)
        if rendition.spans[0].bandwidth not in (track.bandwidth, own):  # it was given
            labels = rendition.labels._replace(bitrate=own if own > 0 else track.bandwidth)
            presentation.declare(track.name, track.kind, labels)
    return presentation


async def _load_track(
    sink: Backend, track: reading.MpdTrack, offered: dict[str, str], presentation: Presentation
) -> None:
    """Put a track together from its manifests, its init segments and the sizes of its files."""
    listed = await sink.get(f"{track.name}/{PLAYLIST_NAME}")
    entries = reading.read_playlist(listed or b"")
    key_frames = reading.read_playlist(await sink.get(f"{track.name}/{KEY_FRAMES_NAME}") or b"")
    key_sizes = {(entry.uri, entry.offset): entry.size for entry in key_frames}
    for init, span in track.spans.items():
        path = f"{track.name}/{init}"
        header = await _read(sink, path, span.sidx and (0, span.sidx[0]))
        facts, labels = reading.describe(track, span, header, offered, listed is not None)
        rendition = presentation.declare(track.name, track.kind, labels, track.trick_of)
        presentation.begin_span(rendition, facts, init)
        inner, reached = {}, span.sidx[1] if span.sidx else 0
        rows = (
            _indexed(sink, path, span.sidx[0])
            if span.sidx
            else _separate(sink, rendition, span, entries)
        )
        async for start, duration, offset, size in rows:
            number = rendition.next_number
            if span.sidx and offset > reached:
                inner[rendition.spans[-1].count] = offset - reached
            reached = offset + size
            tags = entries[number - 1].keys if number <= len(entries) else ()
            key_size = key_sizes.get((init if span.sidx else f"{number}.m4s", offset), 0)
            presentation.begin_segment(rendition, start, reading.read_key(tags, facts.protection))
            presentation.end_segment(rendition, start + duration, span.sap, size, key_size)
        if span.sidx:
            presentation.set_index(rendition.spans[-1], span.sidx, inner)
    presentation.note_frame_rate(rendition, Fraction(offered.get("FRAME-RATE", 0)))
    if track.kind == "text":
        names = [WEBVTT_NAME] if rendition.indexed else [entry.uri for entry in entries]
        for size in await _sizes(sink, [f"{track.name}/{name}" for name in names]):
            presentation.add_webvtt(rendition, size)


async def _separate(
    sink: Backend, rendition: Rendition, span: reading.MpdSpan, entries: list[reading.Entry]
) -> AsyncIterator[tuple[int, int, int, int]]:
    """Yield each segment's start, duration, offset and size."""
    init = rendition.spans[-1].init
    in_hls = [number for number, entry in enumerate(entries, 1) if entry.init in ("", init)]
    numbers = range(rendition.next_number, max([*span.times, *in_hls]) + 1)
    paths = [f"{rendition.name}/{number}.m4s" for number in numbers]
    for number, path, size in zip(numbers, paths, await _sizes(sink, paths), strict=True):
        if number in span.times:
            yield *span.times[number], 0, size
        else:  # too little of it lies in any Period for the MPD to list it
            sidx, *_ = find_all(read_boxes(await _read(sink, path)), Sidx)
            yield sidx.earliest_presentation_time, sidx.references[0].subsegment_duration, 0, size


async def _indexed(sink: Backend, path: str, at: int) -> AsyncIterator[tuple[int, int, int, int]]:
    """Do the same for the sidx at an offset, and those that it refers to."""
    end = at + int.from_bytes(await _read(sink, path, (at, at + 4)))
    sidx = Sidx.parse(await _read(sink, path, (at + 8, end)))
    time, at = sidx.earliest_presentation_time, end + sidx.first_offset
    for reference in sidx.references:
        if reference.reference_type:
            async for row in _indexed(sink, path, at):
                yield row
        else:
            yield time, reference.subsegment_duration, at, reference.referenced_size
        time, at = time + reference.subsegment_duration, at + reference.referenced_size


async def _read(sink: Backend, path: str, extent: tuple[int, int] | None = None) -> bytes:
    data = await (sink.get_range(path, *extent) if extent else sink.get(path))
    if not data:
        raise LookupError(f"{path} is missing or cut short")
    return data


async def _sizes(sink: Backend, paths: list[str]) -> list[int]:
    sizes: dict[str, int | None] = {}

    async def measure(path: str) -> None:
        sizes[path] = await sink.size(path)

    await in_parallel(measure, paths, sink.parallel)
    for path in (path for path in paths if not sizes[path]):
        raise LookupError(f"{path} is missing")
    return [sizes[path] or 0 for path in paths]
