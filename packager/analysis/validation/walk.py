"""Takes a file, or an init segment and its media segments, past the rules."""

from collections.abc import Iterator
from typing import Final

from packager import limits
from packager.analysis.validation.findings import Findings
from packager.analysis.validation.samples import TrackWalk
from packager.analysis.validation.subjects import (
    Coded,
    File,
    MovieTrack,
    Piece,
    Role,
    StoredFragment,
    StoredTable,
    Unreadable,
)
from packager.errors import InputError
from packager.isobmff.box import Box, Damaged
from packager.isobmff.fragments import Mfhd
from packager.isobmff.movie import Ftyp
from packager.isobmff.reader import readable, walk
from packager.mp4.files import MediaFile, Unread
from packager.mp4.fragment_samples import TrackFragment
from packager.mp4.items import item_tables
from packager.mp4.movie import MAX_FAULTS, SPARE_SAMPLES, Movie, claim
from packager.mp4.sample_table import table_count, table_duration
from packager.mp4.table_samples import table_samples
from packager.mp4.tree import child

#: Memory for what is remembered of one file's top-level boxes.
_MOST_KEPT: Final = 1024 * limits.MIB
_BOX_COST: Final = 512
_KEPT_WHOLE: Final = ("ftyp", "styp", "sidx", "ssix", "prft", "mfra")
_MOST_FEATURES: Final = 4096


def has_boxes(file: MediaFile) -> bool:
    """Say whether a file starts as an MP4 file or a segment does, even a damaged one."""
    first = next(file.headers(), None)
    if first is None:
        return False
    usual = first.kind in (*_KEPT_WHOLE, "moov", "moof", "mdat", "emsg", "free")
    return usual or (not first.cause and first.kind.isascii() and first.kind.strip().isalnum())


class MovieWalk:
    """One moov, and the samples that it describes."""

    def __init__(
        self, file: MediaFile, findings: Findings, *, whole: bool = True, sparse: bool = False
    ) -> None:
        """Find the moov in a file, which is then to be passed to `read`."""
        self.movie = Movie(file)
        self._findings, self._name = findings, file.name
        ftyp = next(file.boxes("ftyp"), None)
        self._brands = frozenset(
            (ftyp.major_brand, *ftyp.compatible_brands) if isinstance(ftyp, Ftyp) else ()
        )
        self._reached = self.movie.table_ends()
        self._room = 0
        self._tracks = {
            number: TrackWalk(
                MovieTrack(track, self.movie, self._brands), findings, whole=whole, sparse=sparse
            )
            for number, track in self.movie.tracks.items()
        }

    def read(self, file: MediaFile, role: Role) -> File:
        """Check the next file."""
        seen = File(file, role, self.movie, self._brands)
        self._findings.checked["files"] += 1
        self._room = file.size - file.start + SPARE_SAMPLES
        try:
            for box in self._boxes(seen):
                if box.kind == "moof":
                    self._moof(readable(box), seen)
                elif self.movie.moov and box.span == self.movie.moov.span and role != "segment":
                    self._moov(seen)
            self._findings.check(seen, file.name)
        except InputError as error:
            self._findings.check(Unreadable(str(error), "file"), file.name)
            self.interrupt()
        for fault in self.movie.faults:
            self._findings.check(fault, file.name, fault)
        self.movie.faults.clear()
        return seen

    def interrupt(self) -> None:
        """Note that the next segment does not go on from the last."""
        for track in self._tracks.values():
            track.interrupt()

    def close(self) -> list[Coded]:
        """End the tracks, and return what their samples held."""
        for track in self._tracks.values():
            track.close(self._name)
        return [coded for track in self._tracks.values() for coded in track.coded]

    def _boxes(self, seen: File) -> Iterator[Box]:
        """Yield the top-level boxes, once the rules about single boxes have seen them."""
        kept = damaged = 0
        for top in seen.file.boxes():
            for box in walk([top]):
                if box.fault:
                    damaged += 1
                    self._findings.check(box.fault, seen.file.name, box.fault)
                if not isinstance(box, Damaged):
                    self._findings.check(box, seen.file.name, box)
                if len(seen.kinds) < _MOST_FEATURES:
                    seen.kinds.add(features(box))
            for table in item_tables(seen.file, top):
                self._findings.check(table, seen.file.name, table.meta)
            whole = top.kind in _KEPT_WHOLE and not isinstance(top, Damaged)
            seen.boxes.append(
                top if whole else Unread(kind=top.kind, span=top.span, fault=top.fault)
            )
            kept += _BOX_COST + (32 * top.span.size if whole else 0)
            if kept > _MOST_KEPT or damaged > MAX_FAULTS:
                raise InputError(
                    f"too many boxes, or damaged ones, to read past byte {top.span.offset}"
                )
            yield top

    def _moov(self, seen: File) -> None:
        file = seen.file
        for walked in self._tracks.values():
            track = walked.header.track
            assert track.stbl is not None
            self._findings.check(walked.header, file.name, track.trak)
            for coded in walked.coded:
                self._findings.check(coded.entry, file.name, coded.entry.box, coded.entry.format)
            count = table_count(track.stbl)
            self._table(
                StoredTable(track.stbl, track, count, self._brands, track.entries), walked, file
            )
            if count:
                seen.pieces.append(piece := Piece(track, track.stbl))
                walked.decode_end = table_duration(track.stbl)
                with self.movie.noting():
                    self._room = claim(self._room, count, track.stbl)
                    walked.run(table_samples(track, track.stbl, file), piece)

    def _moof(self, moof: Box, seen: File) -> None:
        if self.movie.moov is None:
            self._findings.note("with no moov, only boxes were checked; validate the manifest")
            return
        mfhd = child(moof, Mfhd)
        walked = []
        for fragment in self.movie.trafs(seen.file, moof, self._reached):
            walked.append(self._tracks[fragment.track.track_id])
            self._traf(fragment, walked[-1], seen)
        for track in walked:
            track.sequence_number = mfhd.sequence_number if mfhd else None

    def _traf(self, fragment: TrackFragment, walked: TrackWalk, seen: File) -> None:
        before = (walked.decode_end, walked.sequence_number)
        subject = StoredFragment(fragment, *before, in_segment=seen.role == "segment")
        self._findings.check(subject, seen.file.name, fragment.traf)
        entries = fragment.track.entries[fragment.entry_number - 1 : fragment.entry_number]
        table = StoredTable(fragment.traf, fragment.track, fragment.count, self._brands, entries)
        self._table(table, walked, seen.file)
        walked.decode_end = fragment.dts + fragment.duration
        seen.pieces.append(piece := Piece(fragment.track, fragment.traf))
        piece.complete = False
        with self.movie.noting():
            self._room = claim(self._room, fragment.count, fragment.traf)
            walked.run(fragment.samples(), piece)

    def _table(self, table: StoredTable, walked: TrackWalk, file: MediaFile) -> None:
        entry_format = walked.coded[0].entry.format if walked.coded else ""
        self._findings.check(table, file.name, table.box, entry_format)


def features(box: Box) -> tuple[str, str, int]:
    """Return a box's type, its parent's, and its version or, for a tfhd, its flags."""
    detail = getattr(box, "flags" if box.kind == "tfhd" else "version", 0)
    return box.kind, getattr(box.parent, "kind", ""), detail
