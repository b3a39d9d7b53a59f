"""One MP4 file that holds all tracks, with its moov first.

Each track's media is kept apart until the end. The file is then told as a list of pieces: bytes,
and extents of those tracks' media, interleaved by time.
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from fractions import Fraction
from heapq import merge
from math import lcm
from typing import Final, NamedTuple

from packager.bitstream import Buffer
from packager.cmaf.clock import rescale
from packager.cmaf.fragment import Encoded, fragment, renumbered
from packager.cmaf.header import Header, empty_tables, system_headers, trak
from packager.cmaf.moofs import lifted
from packager.cmaf.tables import SampleTables
from packager.isobmff.box import Box
from packager.isobmff.box import header as box_header
from packager.isobmff.fragments import Mehd, Mfra, Mfro, Mvex, RandomAccessPoint, Tfra, Trex
from packager.isobmff.movie import Edit, Ftyp, Hdlr, Moov, Mvhd, Tkhd, Trak
from packager.isobmff.tables import Cslg
from packager.media import NON_SYNC, Group, Sample

#: Seconds in a chunk, which is how far a player must read ahead to find all tracks.
_INTERLEAVE: Final = Fraction(1, 2)
#: An entity group's id must be no track's, and no track group's.
_FIRST_GROUP_ID: Final = 0x20000
#: The sample entry types that differ only in allowing parameter sets in the samples too.
_IN_BAND: Final = {"avc1": "avc3", "hvc1": "hev1", "vvc1": "vvi1", "dva1": "dvav", "dvh1": "dvhe"}


class Extent(NamedTuple):
    """Bytes of the media that was set aside under a key."""

    key: int
    offset: int
    size: int


Piece = bytes | Extent


class _Block(NamedTuple):
    """A chunk, or a fragment."""

    time: Fraction
    extent: Extent
    moof: bytes = b""
    sync_time: int | None = None


class MovieTrack:
    """What the file needs to remember of a track."""

    def __init__(self, header: Header, fragmented: bool, compact: bool = False) -> None:
        self.header = header  # as the first sample entry has it
        self.blocks: list[_Block] = []
        self.tables = SampleTables(header.timescale)
        self.entries: dict[int, Box] = {}  # by generation
        self.brands: dict[str, None] = {}
        self.size = 0
        self.start: int | None = None  # of a fragmented track
        self.end = 0
        self.lift = 0  # what would leave no composition offset of its fragments negative
        self.compact = compact  # it may have stz2
        self.more_tables: list[Box] = []
        self._fragmented = fragmented

    def add(self, header: Header, samples: list[Sample]) -> Encoded:
        """Take a segment's samples. Return what to set aside, under the track's id."""
        description = header.description
        self.entries[description.generation] = description.entry
        self.brands |= dict.fromkeys((*description.brands, *description.supplemental_brands))
        if len(self.entries) == 1:
            self.header = header
        self.header = self.header._replace(
            hides=header.hides,
            additions=self.header.additions._replace(in_mvex=header.additions.in_mvex),
        )
        # A plain file lists default groups like any other, as they may change with the entry.
        stated = self.header.description.default_groups if self._fragmented else ()
        if description.default_groups != stated:
            groups = tuple(map(Group, description.default_groups))
            samples = [sample.copy() for sample in samples]
            for sample in samples:
                sample.groups += groups
        if self._fragmented:
            return self._add_fragment(header, samples)
        if header.encryptor:
            samples = header.encryptor.store(description, samples)
        before = self.size
        parts: list[Buffer] = []
        for run in _chunks(samples, int(_INTERLEAVE * header.timescale)):
            self.tables.add_chunk(run, len(self.entries))
            self._add_block(run[0], sum([sample.size for sample in run]))
            for sample in run:
                parts += sample.parts
        self.tables.add_groups(samples)
        self.start, self.end = self.tables.start, self.tables.end
        return Encoded(parts, self.size - before)

    def place(self, sample: Sample, offset: int) -> None:
        """Take the next sample of a plain file, which was set aside out of turn."""
        self.entries[0] = sample.description.entry
        self.tables.add_chunk([sample], 1)
        self._add_block(sample, sample.size)
        block = self.blocks[-1]
        self.blocks[-1] = block._replace(extent=block.extent._replace(offset=offset))
        self.start, self.end = self.tables.start, self.tables.end

    def close(self, enabled: bool, more_tables: Sequence[Box]) -> None:
        """Take what is known only at the end."""
        self.header = self.header._replace(
            selection=self.header.selection._replace(enabled=enabled)
        )
        self.more_tables = list(more_tables)
        # FFmpeg drops the samples of an entry whose type is not that of the first.
        kinds = {entry.kind for entry in self.entries.values()}
        for generation, entry in self.entries.items():
            if _IN_BAND.get(entry.kind) in kinds:
                self.entries[generation] = entry.replace(kind=_IN_BAND[entry.kind])

    def refer_to_chapters(self, track_id: int) -> None:
        """Name the chapter track, if this one is audio or video that plays alone."""
        header = self.header
        if header.description.kind in ("video", "audio") and header.description.playable:
            self.header = header._replace(references=(*header.references, ("chap", (track_id,))))

    def _add_fragment(self, header: Header, samples: list[Sample]) -> Encoded:
        first, last = samples[0], samples[-1]
        if self.start is None:
            self.start = first.dts
        self.end = last.dts + last.duration
        self.lift = max([self.lift, *[s.dts - s.pts for s in samples if not s.hidden]])
        (moof, *parts), size = fragment(header, samples, 0, len(self.entries))
        sync = not first.flags & NON_SYNC and not first.hidden
        self._add_block(first, size - len(moof), bytes(moof), first.pts if sync else None)
        return Encoded(parts, size - len(moof))

    def _add_block(
        self, first: Sample, size: int, moof: bytes = b"", sync_time: int | None = None
    ) -> None:
        time = Fraction(first.dts, self.header.timescale)
        extent = Extent(self.header.track_id, self.size, size)
        self.blocks.append(_Block(time, extent, moof, sync_time))
        self.size += size


def _chunks(samples: list[Sample], ticks: int) -> Iterator[list[Sample]]:
    start = 0
    for index, sample in enumerate(samples):
        if sample.dts - samples[start].dts >= max(ticks, 1):
            yield samples[start:index]
            start = index
    yield samples[start:]


def _interleaved(tracks: Sequence[MovieTrack]) -> list[_Block]:
    return list(merge(*(track.blocks for track in tracks), key=lambda block: block.time))


def _file_type(tracks: Sequence[MovieTrack], brands: list[str], after_ftyp: bytes) -> bytes:
    more = {brand: None for track in tracks for brand in track.brands if not brand.startswith("c")}
    ftyp = Ftyp(major_brand=brands[0], compatible_brands=[*dict.fromkeys(brands) | more])
    return bytes(ftyp) + after_ftyp + _entity_groups(tracks)


def _entity_groups(tracks: Sequence[MovieTrack]) -> bytes:
    """Return the meta box of the file, if it has items or groups of tracks."""
    groups = [group for track in tracks for group in track.header.entity_groups]
    items = [box for track in tracks for box in track.header.additions.in_meta]
    whole = [box for track in tracks for box in track.header.additions.in_grpl]
    if not groups and not items and not whole:
        return b""
    from packager.isobmff.items import EntityGroup, Grpl, Meta
    from packager.isobmff.structure import Etyp, Tyco

    boxes = [
        EntityGroup(kind=kind, group_id=number, entity_id=ids)
        for number, (kind, ids) in enumerate(groups, _FIRST_GROUP_ID)
    ]
    items += [Grpl(children=[*boxes, *whole])] if boxes or whole else []
    # 14496-15 11.5.2.1: tracks refer to an opeg group, so they and the groups share their ids.
    unified = Etyp(children=[Tyco(compatible_brands=["unif"])])
    types = bytes(unified) if any(box.kind == "opeg" for box in whole) else b""
    return types + bytes(Meta(children=[Hdlr(handler_type="null"), *items]))


def _media(tracks: Sequence[MovieTrack]) -> Sequence[MovieTrack]:
    """Return the tracks that set the movie's timeline, which hint tracks only follow."""
    return [track for track in tracks if not track.header.additions.hint_header] or tracks


def _timescale(tracks: Sequence[MovieTrack]) -> int:
    """Edits are exact in a common multiple of the tracks' timescales, if that is of a sane size."""
    scales = [track.header.timescale for track in _media(tracks)]
    return lcm(*scales) if lcm(*scales) <= 10**6 else max(scales)


def plain_movie(
    tracks: Sequence[MovieTrack], user_data: Sequence[Box] = (), after_ftyp: bytes = b""
) -> list[Piece]:
    """Return a file with full sample tables."""
    blocks = _interleaved(tracks)
    scale = _timescale(tracks)
    origin = min(Fraction(max(t.tables.start, 0), t.header.timescale) for t in _media(tracks))
    for track in tracks:
        track.tables.close()
    ftyp = _file_type(tracks, ["iso6", "iso9", "mp42"], after_ftyp)
    mdat = box_header("mdat", sum(track.size for track in tracks))
    moov = b""
    # The offsets depend on the size of the moov, which grows when they need 64 bits.
    while True:
        offsets: dict[int, list[int]] = {track.header.track_id: [] for track in tracks}
        position = len(ftyp) + len(moov) + len(mdat)
        for block in blocks:
            offsets[block.extent.key].append(position)
            position += block.extent.size
        traks = [_plain_trak(t, offsets[t.header.track_id], origin, scale) for t in tracks]
        duration = max(tkhd.duration for box in traks for tkhd in box.find_all(Tkhd))
        mvhd = Mvhd(timescale=scale, duration=duration, next_track_id=max(offsets) + 1)
        boxes = [mvhd, *system_headers([track.header for track in tracks])]
        for track, box in zip(tracks, traks, strict=True):
            if encryptor := track.header.encryptor:
                encryptor.complete(box, len(ftyp) + len(bytes(Moov(children=boxes))))
            boxes.append(box)
        size, moov = len(moov), bytes(Moov(children=[*boxes, *user_data]))
        if len(moov) == size:
            return [ftyp + moov + mdat, *(block.extent for block in blocks)]


def _plain_trak(track: MovieTrack, offsets: list[int], origin: Fraction, scale: int) -> Trak:
    header, tables = track.header, track.tables
    start = max(tables.start, 0)
    delay = round((Fraction(start, header.timescale) - origin) * scale)
    edits = [Edit(segment_duration=delay, media_time=-1)] if delay > 0 else []
    cut = start < tables.kept_end < tables.end
    if edits or start != tables.first_dts or tables.hides or cut:
        # Rounding must neither lose the last picture nor show the first that is cut off.
        ticks = ((tables.kept_end if cut else tables.end) - start) * scale
        shown = ticks // header.timescale if cut else -(-ticks // header.timescale)
        edits.append(Edit(segment_duration=shown, media_time=max(start - tables.first_dts, 0)))
    boxes = tables.boxes(offsets, header.description.kind == "video", track.compact)
    boxes += (*header.description.table_boxes, *track.more_tables)
    return trak(header, list(track.entries.values()), boxes, edits, tables.duration, scale)


def _lifts(tracks: Sequence[MovieTrack]) -> dict[int, int]:
    """Return what to add to each track's composition times, and to take off again by an edit.

    FFmpeg, and so Chromium, would show a track late by its most negative offset. Tracks that make
    up one stream must keep the same times.
    """
    lifts = {track.header.track_id: track.lift for track in tracks}
    videos = [track for track in tracks if track.header.description.kind == "video"]
    if any(kind != "chap" for track in videos for kind, _ in track.header.references):
        for track in videos:
            if not track.header.description.playable and not track.header.references:
                continue  # it goes by decode time, and may have no offsets (14496-15 11.3.2.1)
            alike = (t.lift for t in videos if t.header.timescale == track.header.timescale)
            lifts[track.header.track_id] = max(alike)
    return lifts


def _lifted_properties(header: Header, lift: int) -> Iterator[Box]:
    """Yield a track's further boxes for the mvex, with any cslg true of the lifted times."""
    for box in map(deepcopy, header.additions.in_mvex):
        for cslg in box.find_all(Cslg):
            cslg.composition_to_dts_shift = 0
            cslg.least_decode_to_display_delta += lift
            cslg.greatest_decode_to_display_delta += lift
            cslg.composition_start_time += lift
            cslg.composition_end_time += lift
        yield box


def fragmented_movie(
    tracks: Sequence[MovieTrack], user_data: Sequence[Box] = (), after_ftyp: bytes = b""
) -> list[Piece]:
    """Return a file of fragments, with its duration before them and an index after."""
    scale = _timescale(tracks)
    lifts = _lifts(tracks)
    shifts = {t.header.track_id: t.header.shift + lifts[t.header.track_id] for t in tracks}
    traks = []
    properties: list[Box] = []
    for track in tracks:
        header = track.header
        shift = shifts[header.track_id]
        edits = [Edit(media_time=shift)] if shift or header.hides else []
        properties += _lifted_properties(header, lifts[header.track_id])
        tables = empty_tables(header.description)
        traks.append(trak(header, list(track.entries.values()), tables, edits))
    ids = [track.header.track_id for track in tracks]
    duration = max(rescale(track.end, scale, track.header.timescale) for track in tracks)
    mvex = Mvex(children=[Mehd(fragment_duration=duration), *(Trex(track_id=i) for i in ids)])
    mvex.children = [*mvex.children, *properties]
    moov = Moov(children=[Mvhd(timescale=scale, next_track_id=max(ids) + 1), *traks, mvex])
    moov.children = [*moov.children, *system_headers([t.header for t in tracks]), *user_data]
    head = _file_type(tracks, ["iso6", "iso9"], after_ftyp) + bytes(moov)
    pieces: list[Piece] = [head]
    position = len(head)
    points: dict[int, list[RandomAccessPoint]] = {track_id: [] for track_id in ids}
    for number, block in enumerate(_interleaved(tracks), 1):
        key = block.extent.key
        if block.sync_time is not None:
            time = block.sync_time + shifts[key]
            points[key].append(RandomAccessPoint(time=time, moof_offset=position))
        moof = lifted(block.moof, lifts[key]) if lifts[key] else block.moof
        pieces += [renumbered(moof, number), block.extent]
        position += len(moof) + block.extent.size
    # An empty tfra would say that every sample is a sync sample (8.8.10.3).
    index: list[Box] = [Tfra(track_id=i, entries=rows) for i, rows in points.items() if rows]
    size = len(bytes(Mfra(children=[*index, Mfro()])))
    return [*pieces, bytes(Mfra(children=[*index, Mfro(mfra_size=size)]))]
