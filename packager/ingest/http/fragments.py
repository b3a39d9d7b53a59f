"""The bytes of a CMAF ingest request, as headers and runs of samples. There is no I/O here."""

import zlib
from collections.abc import Iterator
from fractions import Fraction
from typing import Final, NamedTuple

from packager.errors import PackagerError
from packager.ingest.http.answers import Rejected
from packager.isobmff.fragments import Mvex, Tfdt
from packager.isobmff.reader import faults, read_header
from packager.limits import MIB
from packager.mp4.files import UNKNOWN_SIZE, MediaFile
from packager.mp4.fragment_samples import TrackFragment
from packager.mp4.movie import Movie
from packager.mp4.tracks import StoredTrack
from packager.mp4.tree import child
from packager.sources.mp4 import encrypted_tracks

#: Bytes of a moov box, of a moof box, and of any box or a moof with its mdat.
LARGEST_HEADER: Final = 64 << 10
LARGEST_MOOF: Final = 256 << 10
LARGEST_FRAGMENT: Final = 64 * MIB
MOST_SAMPLES: Final = 8192  # of a fragment
#: Seconds of a run. Tracks are interleaved so finely, however long their segments are.
_RUN: Final = Fraction(1, 4)
#: Bytes that a sample and a run cost beside their data.
_OVERHEAD: Final = 256
_FIRST_BOXES: Final = ("ftyp", "styp", "moov", "moof", "sidx", "emsg", "prft", "mfra", "free")
_DAMAGED: Final = "a fragment is damaged"


class Sample(NamedTuple):
    """Its times are in its track's ticks."""

    dts: int
    duration: int
    flags: int
    composition_offset: int
    data: bytes


class Run(NamedTuple):
    """Samples that follow each other. Its times are in seconds, after any edit."""

    start: Fraction
    end: Fraction
    track: StoredTrack
    entry_number: int
    samples: list[Sample]
    size: int  # in memory


class Fragment(NamedTuple):
    """What a moof and its mdat hold of one track."""

    runs: list[Run]
    checksum: int


class Header:
    """A CMAF header."""

    def __init__(self, moov: bytes) -> None:
        self.moov = moov
        movie = self._movie = Movie(MediaFile.of(moov))
        self.tracks = list(movie.tracks.values())
        usable = all(track.timescale and track.entries for track in self.tracks)
        if not (movie.is_whole and self.tracks and usable):
            raise Rejected(400, "a CMAF header is damaged")
        if not child(movie.moov, Mvex) or any(n for n, _ in movie.table_ends().values()):
            raise Rejected(415, "a header lists samples or lacks mvex; FFmpeg needs -movflags cmaf")
        if encrypted_tracks(movie):
            raise Rejected(415, "a track is encrypted; push it in the clear, over HTTPS")

    def fragments(self, file: MediaFile) -> list[Fragment]:
        """Read a moof and its mdat."""
        movie, moof = self._movie, next(file.boxes("moof"))
        movie.faults.clear()
        trafs = list(movie.trafs(file, moof, {}))
        if any(faults([moof])):
            raise Rejected(400, _DAMAGED)
        if movie.faults:
            raise Rejected(412, "a fragment does not fit the CMAF header of its track")
        if sum(traf.count for traf in trafs) > MOST_SAMPLES:
            raise Rejected(413, f"a fragment has more than {MOST_SAMPLES} samples")
        try:
            room, found = file.size - file.start, []
            for traf in trafs:
                room -= sum(sample.size for sample in traf.samples())
                if room < 0:  # samples may overlap, and each is copied
                    raise Rejected(400, _DAMAGED)
                if runs := list(_runs(traf)):
                    runs[0] = runs[0]._replace(size=runs[0].size + len(self.moov))  # it keeps that
                    found.append(Fragment(runs, zlib.crc32(runs[0].samples[0].data)))
        except PackagerError:
            raise Rejected(400, _DAMAGED) from None
        return found


def _runs(traf: TrackFragment) -> Iterator[Run]:
    track = traf.track
    if child(traf.traf, Tfdt) is None:
        raise Rejected(415, "a fragment has no tfdt box, which CMAF needs")
    if track.entry(traf.entry_number) is None:
        raise Rejected(412, "a fragment does not fit the CMAF header of its track")
    if traf.dts + traf.duration + abs(track.edit_offset) >> 63:
        raise Rejected(400, _DAMAGED)
    samples: list[Sample] = []
    ticks = int(_RUN * track.timescale)
    for number, each in enumerate(traf.samples(), 1):
        offset = each.pts - each.dts
        offset -= (offset >= 1 << 31) << 32  # some writers put negative ones in version 0
        samples.append(Sample(each.dts, each.duration, each.flags, offset, each.read()))
        first, last = samples[0].dts, each.dts + each.duration
        if last - first >= ticks or number == traf.count:
            start, end = (Fraction(t + track.edit_offset, track.timescale) for t in (first, last))
            size = sum(len(sample.data) + _OVERHEAD for sample in samples) + _OVERHEAD
            yield Run(start, end, track, traf.entry_number, samples, size)
            samples = []


class Body:
    """Divides the body of one request."""

    def __init__(self) -> None:
        self.is_last = False  # it has said that its track ends
        self.has_events = False
        self._held = bytearray()
        self._offset = 0  # of what is held
        self._at = 0  # of the next box in it, which is 0 unless a moof is held

    def __len__(self) -> int:
        return len(self._held)

    def feed(self, data: bytes) -> Iterator[bytes | MediaFile]:
        """Yield each moov box, and each moof with its mdat, once it is whole."""
        held = self._held
        held += data
        while len(head := held[self._at : self._at + 16]) >= (16 if head[:4] == b"\0\0\0\1" else 8):
            box = read_header(bytes(head), self._at, UNKNOWN_SIZE)
            kind, end = box.kind, box.span.end
            if not self._offset + self._at and kind not in _FIRST_BOXES:
                raise Rejected(415, "it is not CMAF; push other streams to /NAME/ingest itself")
            misplaced = kind in ("moof", "moov") if self._at else kind == "mdat"
            if box.cause or box.open_ended or misplaced:
                raise Rejected(400, "its boxes are not those of a CMAF track")
            limit = {"moov": LARGEST_HEADER, "moof": LARGEST_MOOF}.get(kind, LARGEST_FRAGMENT)
            if end > limit:
                raise Rejected(413, f"a box or a fragment is past its limit of {limit >> 10} KiB")
            if len(held) < end:
                return
            if kind == "moof" or (self._at and kind != "mdat"):
                self._at = end
                continue
            unit, offset = bytes(memoryview(held)[:end]), self._offset
            del held[:end]
            self._at, self._offset = 0, offset + end
            brands = (unit[at : at + 4] for at in range(8, min(end, 256), 4))
            self.is_last |= kind == "mfra" or (kind == "styp" and b"lmsg" in brands)
            self.has_events |= kind == "emsg"
            if kind in ("moov", "mdat"):
                yield unit if kind == "moov" else MediaFile.of(unit, start=offset)
