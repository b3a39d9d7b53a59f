"""Reading what a sink holds back into a `Presentation`, or into the names of its files."""

from collections.abc import AsyncIterator
from contextlib import suppress
from fractions import Fraction
from typing import Final

from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError, UsageError
from packager.isobmff.fragments import Sidx
from packager.isobmff.reader import find_all, read_boxes
from packager.manifests import listing, reading
from packager.manifests.navigation import navigation_in
from packager.manifests.sets import bases
from packager.pipeline.recovery import read_pages
from packager.presentation.live_state import read_state
from packager.presentation.model import Presentation
from packager.presentation.names import (
    KEY_FRAMES_NAME,
    NEXT_TITLE_NAME,
    PLAYLIST_NAME,
    STATE_NAME,
    TITLE_NAME,
    Naming,
)
from packager.presentation.rendition import Rendition
from packager.presentation.stored import naming_in
from packager.presentation.timing import LiveTiming
from packager.presentation.title import read_title, title_files
from packager.sinks.base import Backend, in_parallel
from packager.worker import Worker

_NOT_OURS: Final = (
    BitstreamError,
    UsageError,
    SyntaxError,
    ValueError,
    LookupError,
    ArithmeticError,
)


async def stored_files(sink: Backend, found: dict[str, bytes], worker: Worker) -> set[str]:
    """Return the files of whatever the sink holds, given those at its top. It may be damaged."""
    names, naming, tracks = set[str](), Naming(), list[str]()
    with suppress(InputError):
        if STATE_NAME in found:
            channel = read_state(found[STATE_NAME], "", LiveTiming())
            naming, tracks = channel.naming, [*channel.declared, *channel.order]
            await read_pages(channel, sink, Diagnostics())
            names.update(channel.pending_deletes, await worker.run(channel.recording.files))
            if not naming.master:  # only playlists name the parts, the WebVTT and all the gaps
                for rendition in channel.renditions:
                    for segment in rendition.segments():
                        names.update(rendition.files_of(segment.number, segment.start))
        for record in filter(None, map(found.get, () if tracks else (TITLE_NAME, NEXT_TITLE_NAME))):
            first = (naming_in(record) or naming).at_the_top[0]
            if title := await worker.run(read_title, record, "", found.get(first, b"")):
                return found.keys() | await worker.run(title_files, title)
    pending = [pair for pair in found.items() if not pair[0].endswith(".json")]
    while pending:
        named = await worker.run(listing.named_files, *pending.pop(), naming, tracks) - names
        names |= named
        for playlist in (name for name in named if name.endswith(".m3u8")):
            pending.append((playlist, await sink.get(playlist) or b""))
    return found.keys() | {name for name in names if naming.owns(name, tracks)}


async def load(sink: Backend, place: str, given: Naming | None = None) -> Presentation:
    """Return the title, or the channel that has ended, in an open sink. `place` names it.

    `given` tells the names of its manifests, if it has no record.
    """
    record, state = await sink.get(TITLE_NAME), await sink.get(STATE_NAME)
    naming = naming_in(state, record) or given or Naming()
    first = await sink.get(naming.at_the_top[0])
    if record and first is not None and (title := read_title(record, place, first)):
        return title
    if (record := await sink.get(NEXT_TITLE_NAME)) and (
        title := read_title(record, place, first or b"")
    ):
        return title
    mpd = first if naming.mpd else await sink.get(naming.mpd_name)
    if mpd is None and not (state and first):
        raise InputError(f"{place} holds no {naming.mpd_name}")
    try:
        offered = await sink.get(naming.master_name)
        if state:
            return await _load_channel(sink, place, state, mpd, offered or b"")
        assert mpd is not None
        tracks, naming = reading.read_mpd(mpd), reading.read_naming(mpd, naming, bool(offered))
        master = reading.read_master(listing.without_base(offered or b"", naming))
        naming = naming._replace(session_keys=b"\n#EXT-X-SESSION-KEY:" in (offered or b""))
        presentation = Presentation(naming=naming)
        for name in dict.fromkeys(track.name for track in tracks if not track.trick_of):
            presentation.reserve(name)
        for track in tracks:
            await _load_track(sink, track, master.get(track.name, {}), presentation)
        presentation.finish()
        presentation.set_navigation(*navigation_in(mpd, presentation))
    except _NOT_OURS as error:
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


async def recording_of(channel: Presentation, sink: Backend, place: str) -> Presentation:
    """Return the title that has the segments of a channel which has ended."""
    if any(rendition.gaps for rendition in channel.renditions):
        raise InputError(
            f"the channel in {place} has gaps, which a title cannot have; "
            "package its manifest into another place, and change that"
        )
    if channel.recording.sealed or channel.recording.open.declared:
        raise InputError(
            f"the channel in {place} retains more than its manifests list, which a title would "
            "lose; package its manifest into another place, and change that"
        )
    template = "$Time$.m4s" * channel.renditions[0].files.by_time
    naming = channel.naming._replace(segment_template=channel.naming.segment_template or template)
    title = Presentation(naming=naming)
    for old in filter(channel.is_fed, channel.renditions):
        title.reserve(old.name)
        new, segments = title.declare(old.name, old.kind, old.labels), list(old.segments())
        paths = [old.files_of(segment.number, segment.start) for segment in segments]
        try:
            sizes, *webvtt = [await _sizes(sink, list(each)) for each in zip(*paths, strict=True)]
        except LookupError as error:
            raise InputError(f"the channel in {place} is not whole: {error}") from None
        for (span, number, start, duration, _), size in zip(segments, sizes, strict=True):
            if number == span.number:
                title.begin_span(new, span.format, span.init, number)
            title.begin_segment(new, start, next(iter(old.key_of(number)), None))
            title.end_segment(new, start + duration, span.sap, size)
        title.note_frame_rate(new, old.burst_rate)
        for size in webvtt[0] if webvtt else ():
            title.add_webvtt(new, size)
    for event in (event for event in channel.events if event.cut is not None):
        title.add_event(event)
    for scheme in channel.schemes:
        title.note_scheme(scheme)
    title.finish()
    return title


async def _load_channel(
    sink: Backend, place: str, state: bytes, mpd: bytes | None, master: bytes
) -> Presentation:
    first = read_state(state, place, LiveTiming()).renditions[0].name
    playlist = await sink.get(f"{first}/{PLAYLIST_NAME}") or b""
    if b' type="static"' not in mpd if mpd else b"#EXT-X-ENDLIST" not in playlist:
        raise ValueError("its channel has not ended")
    channel = read_state(state, place, reading.read_timing(playlist))
    if offered := reading.read_master(listing.without_base(master, channel.naming)):
        channel.feed_only(offered, not all(each.in_hls for each in channel.renditions))
    channel.finish()
    return channel


async def _load_track(
    sink: Backend, track: reading.MpdTrack, offered: dict[str, str], presentation: Presentation
) -> None:
    """Put a track together from its manifests, its init segments and the sizes of its files."""
    listed = await sink.get(f"{track.name}/{PLAYLIST_NAME}")
    in_hls = listed is not None or not presentation.naming.master
    entries = reading.read_playlist(listed or b"")
    key_frames = reading.read_playlist(await sink.get(f"{track.name}/{KEY_FRAMES_NAME}") or b"")
    key_sizes = {(entry.uri, entry.offset): entry.size for entry in key_frames}
    for init, span in track.spans.items():
        path = f"{track.name}/{init}"
        header = await _read(sink, path, span.sidx and (0, span.sidx[0]))
        facts, labels = reading.describe(track, span, header, offered, in_hls)
        labels = labels._replace(imsc=track.kind == "text" and any(e.init for e in entries[:1]))
        rendition = presentation.declare(
            track.name, track.kind, labels, track.trick_of, track.revision
        )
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
            file = init if span.sidx else rendition.files_of(number, start)[0].partition("/")[2]
            key_size = key_sizes.get((file, offset), 0)
            presentation.begin_segment(rendition, start, reading.read_key(tags, facts.protection))
            presentation.end_segment(rendition, start + duration, span.sap, size, key_size)
        if span.sidx:
            presentation.set_index(rendition.spans[-1], span.sidx, inner)
    presentation.note_frame_rate(rendition, Fraction(offered.get("FRAME-RATE", 0)))
    if track.kind == "text":
        paths = [rendition.files_of(each.number, each.start)[1] for each in rendition.segments()]
        paths = [f"{track.name}/{rendition.webvtt_name}"] if rendition.indexed else paths
        for size in await _sizes(sink, paths):
            presentation.add_webvtt(rendition, size)


async def _separate(
    sink: Backend, rendition: Rendition, span: reading.MpdSpan, entries: list[reading.Entry]
) -> AsyncIterator[tuple[int, int, int, int]]:
    """Yield each segment's start, duration, offset and size."""
    init = rendition.spans[-1].init
    in_hls = [number for number, entry in enumerate(entries, 1) if entry.init in ("", init)]
    numbers = range(rendition.next_number, max([*span.times, *in_hls]) + 1)
    paths = [
        f"{rendition.name}/{entries[number - 1].uri}"
        if number not in span.times and rendition.files.by_time and rendition.kind != "text"
        else rendition.files_of(number, span.times.get(number, (0,))[0])[0]
        for number in numbers
    ]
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
