"""Takes one track's samples past the rules."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Final

from packager.analysis.extraction.hints import PacketSizes
from packager.analysis.validation.bindings import AV1
from packager.analysis.validation.findings import Findings
from packager.analysis.validation.pictures import PictureStream
from packager.analysis.validation.subjects import (
    AudioStart,
    Coded,
    Hinted,
    MovieTrack,
    Piece,
    Protected,
    StoredEntry,
    Tiled,
    Timed,
    groups_of,
)
from packager.analysis.validation.trial import Trial, trial_for
from packager.codecs.audio.measured import stsd_of
from packager.codecs.av1.tiles import TileFinder
from packager.codecs.base import Parser, ParserOptions
from packager.codecs.units import UnitReader, unit_reader
from packager.diagnostics import Unheard
from packager.errors import BitstreamError, InputError, PackagerError
from packager.isobmff.av1 import Av1C
from packager.isobmff.groups import Rap, Roll, Sap
from packager.limits import MIB
from packager.media import DEPENDS_MASK, INDEPENDENT
from packager.mp4.files import MAX_BOX_BYTES
from packager.mp4.tracks import StoredSample

#: Composition times that are remembered. No codec reorders this far.
_RECENT: Final = 64


class TrackWalk:
    """What is remembered of a track from one sample to the next."""

    def __init__(
        self, header: MovieTrack, findings: Findings, *, whole: bool, sparse: bool
    ) -> None:
        self.header = header
        self.coded = [Coded(StoredEntry(header, box), whole=whole) for box in header.track.entries]
        self.decode_end: int | None = None
        self.sequence_number: int | None = None
        self._findings, self._sparse = findings, sparse
        self._previous: StoredSample | None = None
        self._times: dict[int, None] = {}
        self._stream: PictureStream | None = None
        self._tiles: TileFinder | None = None
        self._trial: Trial | None = None
        self._audio: Parser | None = None
        self._hints = PacketSizes(header.movie) if header.track.handler == "hint" else None
        self._current: Coded | None = None
        self._shown_from = next((e.media_time for e in header.track.edits if e.media_time >= 0), 0)

    def run(self, samples: Iterable[StoredSample], piece: Piece) -> None:
        """Check the samples of a table or a fragment, and sum them up in `piece`."""
        piece.complete = False
        track = self.header.track
        for sample in samples:
            known = 0 < sample.entry_number <= len(self.coded)
            coded = self.coded[sample.entry_number - 1] if known else None
            timed = Timed(sample, self._previous, sample.pts in self._times)
            self._findings.checked["samples"] += 1
            self._findings.check(
                timed, sample.file.name, sample, coded.entry.format if coded else ""
            )
            self._previous = sample
            self._times[sample.pts] = None
            if len(self._times) > _RECENT:
                del self._times[next(iter(self._times))]
            self._sum(sample, piece)
            if track.is_external(sample.entry):
                self._findings.note("samples that are stored in other files were not read")
                continue
            if not sample.file.holds(sample.offset, sample.size):
                self.interrupt()
                return
            if sample.size:
                low, high = piece.data or (sample.offset, 0)
                piece.data = min(low, sample.offset), max(high, sample.offset + sample.size)
            if coded:
                self._read(sample, coded)
        piece.complete = True

    def interrupt(self) -> None:
        """Note that the next sample does not go on from the last."""
        for coded in self.coded:
            coded.whole = False
        self._switch(None)
        self.decode_end = self.sequence_number = self._previous = None
        self._times = {}

    def close(self, file: str) -> None:
        """End the track, whose moov is in `file`."""
        self._switch(None)
        for coded in self.coded:
            self._findings.check(coded, file, coded.entry.box, coded.entry.format)

    def _read(self, sample: StoredSample, coded: Coded) -> None:
        coded.first = coded.first or sample
        coded.has_sync |= sample.is_sync
        if coded is not self._current:
            self._switch(coded)
        entry, file = coded.entry, sample.file
        if entry.protected:
            self._findings.note("protected samples were not compared with their bitstream")
            self._findings.check(Protected(sample, entry), file.name, sample, entry.format)
        reader = self._stream or self._trial or self._audio or self._hints
        if (reader or entry.format in AV1) and sample.size:
            # Samples can all name the same bytes, and so ask for work without end.
            if sample.size > MAX_BOX_BYTES or file.bytes_read > 8 * file.size + MIB:
                self._findings.note("samples that overlap, or are very large, were not read")
                self.interrupt()
                return
            if self._hints:
                self._build_packets(self._hints, sample, entry)
            if self._trial:
                self._trial.add(sample)
            if self._audio and sample.is_sync:
                start = AudioStart(_starts(self._audio, sample))
                self._findings.check(start, file.name, sample, entry.format)
            if self._stream:
                self._stream.add(sample)
            elif entry.protected:
                self._find_tiles(sample, entry)

    def _build_packets(self, hints: PacketSizes, sample: StoredSample, entry: StoredEntry) -> None:
        try:
            if (sizes := hints.of(sample)) is None:
                self._findings.note("the packets of some hint samples could not be built here")
            hinted = Hinted(entry, sizes or ())
        except InputError as error:
            hinted = Hinted(entry, (), str(error))
        self._findings.check(hinted, sample.file.name, sample, entry.format)

    def _find_tiles(self, sample: StoredSample, entry: StoredEntry) -> None:
        """AV1's headers are clear, but can be read only from a sync sample on."""
        try:
            if sample.is_sync and (record := entry.find(Av1C)):
                self._tiles = TileFinder(record.config_obus)
            if self._tiles:
                tiled = Tiled(Protected(sample, entry), self._tiles.find(sample.read()))
                self._findings.check(tiled, sample.file.name, sample, entry.format)
        except BitstreamError:
            self._findings.note("the tiles of some protected AV1 samples could not be found")
            self._tiles = None

    def _switch(self, coded: Coded | None) -> None:
        if self._stream:
            self._stream.close()
        if self._trial:
            self._trial.close()
        self._current, self._stream, self._tiles = coded, None, None
        self._trial = trial_for(coded.entry, self._findings) if coded else None
        self._audio = _audio_parser(coded.entry) if coded else None
        if coded and not coded.entry.protected and (reader := _reader(coded.entry)):
            self._stream = PictureStream(coded, reader, self._findings, self._sparse)

    def _sum(self, sample: StoredSample, piece: Piece) -> None:
        shift = self.header.track.edit_offset
        time, end = max(sample.pts, self._shown_from) + shift, sample.pts + sample.duration + shift
        if not piece.count:
            piece.first_pts, piece.first_time = sample.pts, time
            piece.sap = _sap_type(sample)
        elif piece.sap == 1 and time < piece.first_time and end > time:
            piece.sap = 2
        if self.header.track.handler == "vide" and _sap_type(sample):
            piece.access_times.append(sample.pts + shift)
        piece.count += 1
        piece.independent |= sample.is_sync or sample.flags & DEPENDS_MASK == INDEPENDENT
        piece.duration += sample.duration
        piece.last_duration = sample.duration
        if end > time or sample.pts >= self._shown_from:  # 14496-12 8.16.3.1
            piece.start = time if piece.start is None else min(piece.start, time)
            piece.end, piece.last = max(piece.end, end), max(piece.last, time)


def _reader(entry: StoredEntry) -> UnitReader | None:
    """A tile or slice track has no record. Its lengths are as in its base, if the file has that."""
    tracks = entry.header.movie.tracks
    numbers = (*entry.references.get("tbas", ()), *entry.references.get("evcr", ()))
    bases = (tracks[number] for number in numbers if number in tracks)
    boxes = [entry.box, *(box for base in bases for box in base.entries[:1])]
    return next(filter(None, map(unit_reader, boxes)), None)


def _audio_parser(entry: StoredEntry) -> Parser | None:
    if entry.protected or not entry.codec or not entry.codec.takes_entry:
        return None
    parser = entry.codec.parser()(ParserOptions(), Unheard())
    with suppress(PackagerError):  # the rules on boxes report a damaged entry
        parser.configure(stsd_of(entry.format, entry.boxes))
    return parser


def _starts(parser: Parser, sample: StoredSample) -> bool:
    try:
        return any(frame.sap for frame in parser.feed_packet(sample.read(), None))
    except PackagerError:
        return False


def _sap_type(sample: StoredSample) -> int:
    """Return the best type that a sample can have (14496-12 I.3). A sync sample may prove a 2."""
    if sample.is_sync:
        return 1
    if not sample.groups:
        return 0
    if stated := groups_of(sample, Sap):
        return stated[0].sap_type
    if stated_open := groups_of(sample, Rap):
        return 3 if stated_open[0].num_leading_samples else 1
    gradual = groups_of(sample, Roll) or any(g.grouping_type == "av1f" for g in sample.groups)
    return 4 if gradual else 0
