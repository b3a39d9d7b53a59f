"""Inspects an MP4 or QuickTime file, or a segment."""

from collections.abc import Iterator
from itertools import islice
from typing import Final

from packager import limits
from packager.analysis.describe import Json, count_values, describe_box, describe_record
from packager.analysis.extraction.hints import PacketSizes
from packager.analysis.rows import add_contents, sample_row
from packager.codecs.units import UnitReader, read_contents, unit_reader
from packager.errors import InputError
from packager.isobmff.box import Box, Fault
from packager.isobmff.protection import Tenc
from packager.isobmff.reader import faults
from packager.mp4.files import MediaFile
from packager.mp4.items import ItemTable, item_tables
from packager.mp4.movie import MAX_FAULTS, Movie
from packager.mp4.protection import keying_of, row_of, source_of
from packager.mp4.sample_table import table_count, table_duration
from packager.mp4.sub_tracks import sub_tracks
from packager.mp4.tracks import StoredSample, StoredTrack, original_format
from packager.mp4.tree import fault_at

#: Boxes and records in the tree of one report.
MAX_TREE_VALUES: Final = 1_000_000
_MOST_SUB_TRACKS: Final = 1000


def inspect_movie(file: MediaFile, init: MediaFile | None, samples: int) -> Json:
    """Describe the boxes and tracks, and up to so many samples."""
    notes: list[str] = []
    found: list[Fault] = []
    boxes: list[Json] = []
    items: list[Json] = []
    moov, room = None, MAX_TREE_VALUES
    for box in file.boxes():
        boxes.append(describe_box(box))
        found += islice(faults([box]), MAX_FAULTS - len(found))
        items += [row for table in item_tables(file, box) for row in _items(table, found)]
        if box.kind == "moov":
            moov = moov or box
        room -= count_values(boxes[-1:])
        if room < 0 and box.span.end < file.size:
            notes.append(f"the tree stops at byte {box.span.end}, at its limit of size")
            break
    if init and not moov:
        movie, segments = Movie(init), [file]
        if not movie.moov:
            raise InputError(f"{init.name} has no moov box, so it is not an init segment")
    else:
        movie, segments = Movie(file, moov or Box()), []
    tracks = _summaries(movie, segments)
    if tracks and not movie.moov:
        notes.append("there is no moov, so defaults are unknown; name the init segment with --init")
    if samples:
        table = _SampleTable(movie, file)
        rows = movie.samples(segments)
        for sample in islice(rows, samples):
            tracks[sample.track.track_id].setdefault("samples", []).append(table.row(sample))
            if table.values > 4 * samples + MAX_TREE_VALUES:
                break
        if next(rows, None):
            notes.append("the table of samples stops at its limit; raise --max-samples")
    return {
        "format": "mp4",
        "boxes": boxes,
        "tracks": list(tracks.values()),
        "notes": notes,
        "faults": [fault._asdict() for fault in (*found, *movie.faults)],
    } | ({"items": items} if items else {})


def _items(table: ItemTable, found: list[Fault]) -> Iterator[Json]:
    for info in table.infos:
        number, size = info.item_id, None
        try:
            if not table.is_external(number):
                size = sum(length for _, length in table.runs(number))
        except InputError as error:
            found += [fault_at(info, str(error))][: MAX_FAULTS - len(found)]
        yield {
            "id": number,
            "name": info.item_name,
            "type": info.content_type or info.item_type,
            "size": size,
            "primary": number == table.primary,
        }


def _summaries(movie: Movie, segments: list[MediaFile]) -> dict[int, Json]:
    tracks = {number: _summary(track) for number, track in movie.tracks.items()}
    for fragment in islice(movie.fragments(segments), MAX_TREE_VALUES):
        number = fragment.track.track_id
        if number not in tracks:
            tracks[number] = _summary(fragment.track)
        summary = tracks[number]
        summary["sample_count"] += fragment.count
        summary["duration"] += fragment.duration
        summary["segments"].append(
            {
                "offset": fragment.moof.span.offset,
                "dts": fragment.dts,
                "duration": fragment.duration,
                "sample_count": fragment.count,
            }
        )
    return tracks


def _summary(track: StoredTrack) -> Json:
    parts = [
        {"id": part.number, "contents": part.contents(track)}
        for part in sub_tracks(track)[:_MOST_SUB_TRACKS]
    ]
    return {
        "id": track.track_id,
        "handler": track.handler,
        "entries": [entry.kind for entry in track.entries],
        "formats": [original_format(entry) for entry in track.entries],
        "language": track.language,
        "timescale": track.timescale,
        "edit_offset": track.edit_offset,
        "sample_count": table_count(track.stbl),
        "duration": table_duration(track.stbl),
        "segments": [],
        **({"sub_tracks": parts} if parts else {}),
    }


class _SampleTable:
    """Makes rows, which takes reading the samples of video and of encrypted tracks."""

    def __init__(self, movie: Movie, file: MediaFile) -> None:
        self.values = 0  # list items in the rows so far
        self._movie = movie
        self._hints = PacketSizes(movie)
        self._entries: dict[tuple[int, int], tuple[UnitReader | None, Tenc | None]] = {}
        self._noted: set[tuple[int, str]] = set()
        # Samples may overlap, so a small file could have us read without end.
        self._room = 4 * file.size + limits.MIB

    def row(self, sample: StoredSample) -> Json:
        times = (sample.dts, sample.pts, sample.duration)
        row = sample_row(sample.number, times, sample.size, sample.flags)
        row |= {"offset": sample.offset, "entry": sample.entry_number}
        row |= {name: items for name, items in _annotations(sample) if items}
        if sample.entry is None and sample.track.trak:
            self._note(sample, "has a sample entry that does not exist")
        elif sample.track.is_external(sample.entry):
            row["external"] = True
        elif not sample.file.holds(sample.offset, sample.size):
            self._note(sample, "lies outside the file")
        elif sample.entry:
            try:
                self._look_inside(sample, sample.entry, row)
            except InputError as error:
                self._note(sample, "cannot be read", f": {error}")
        self.values += sum(len(value) for value in row.values() if isinstance(value, list))
        return row

    def _look_inside(self, sample: StoredSample, entry: Box, row: Json) -> None:
        key = (sample.track.track_id, sample.entry_number)
        if key not in self._entries:
            self._entries[key] = (unit_reader(entry), entry.find(Tenc))
        reader, tenc = self._entries[key]
        if tenc and (encryption := _encryption(sample, tenc)):
            row["encryption"] = encryption
        if sample.track.handler == "hint" and self._room > 0 and (sizes := self._hints.of(sample)):
            self._room -= sample.size
            row["packets"] = sizes
        if reader and sample.size <= self._room:
            self._room -= sample.size
            protected = entry.kind == "encv"
            contents = read_contents(reader, sample.read(), protected=protected)
            add_contents(row, contents)
            # Schemes other than Common Encryption hide the framing too.
            if contents.damage and (tenc or not protected):
                self._note(sample, "is damaged", f": {contents.damage}")

    def _note(self, sample: StoredSample, what: str, detail: str = "") -> None:
        """Note the first sample of a track that has a kind of fault."""
        key = (sample.track.track_id, what)
        if key not in self._noted:
            self._noted.add(key)
            cause = f"sample {sample.number} of track {key[0]}, at byte {sample.offset}, {what}"
            self._movie.note(fault_at(sample.container, cause + detail))


def _annotations(sample: StoredSample) -> Iterator[tuple[str, list[Json]]]:
    groups = [
        {"type": group.grouping_type, "parameter": group.parameter, "index": group.number}
        for group in sample.groups
    ]
    yield "groups", groups
    divisions = [
        {"flags": division.flags, "sizes": [part.subsample_size for part in division.parts]}
        for division in sample.subsamples
    ]
    yield "subsamples", divisions
    yield "auxiliary", [place._asdict() for place in sample.auxiliary]


def _encryption(sample: StoredSample, tenc: Tenc) -> Json:
    """Return a sample's key ID, initialization vector and protected ranges (23001-7 6, 7.1)."""
    keying = keying_of(source_of(sample, tenc))
    if keying is None:
        return {}
    key = keying.key
    found: Json = {"kid": key.kid.hex()}
    if row := row_of(sample, key):
        found |= describe_record(row)
    if key.constant_iv:
        found["initialization_vector"] = key.constant_iv.hex()
    return found
