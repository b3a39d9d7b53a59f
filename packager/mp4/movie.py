"""The tracks of a file or of an init segment, and their samples, plain or fragmented."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Final

from packager.isobmff.box import Box, Fault
from packager.isobmff.fragments import Mvex, Tfhd, Traf, Trex
from packager.isobmff.movie import Moov, Mvhd, Trak
from packager.isobmff.reader import readable
from packager.isobmff.segments import Trep
from packager.isobmff.tables import Cslg
from packager.mp4.files import MediaFile
from packager.mp4.fragment_samples import TrackFragment
from packager.mp4.sample_table import table_count, table_duration
from packager.mp4.table_samples import table_samples
from packager.mp4.tracks import StoredSample, StoredTrack
from packager.mp4.tree import BoxError, child, children, needed

MAX_TRACKS: Final = 4096
MAX_FAULTS: Final = 1000
#: Samples that a file may list beyond one for each of its bytes, as a cut file does.
SPARE_SAMPLES: Final = 1 << 16


class Movie:
    """The model of a file. A track or fragment that makes no sense is skipped, with a fault.

    The faults of single boxes are in the boxes: see `packager.isobmff.reader.faults`.
    """

    def __init__(self, file: MediaFile, moov: Box | None = None) -> None:
        """Read the moov of a file, unless it is given. A lone media segment has none."""
        self.file = file
        stored = moov or next(file.boxes("moov"), Box())
        found = readable(stored)
        self.moov = found if isinstance(found, Moov) else None
        mvhd = child(self.moov, Mvhd)
        self.timescale = mvhd.timescale if mvhd else 0
        self.tracks: dict[int, StoredTrack] = {}
        self.faults: dict[Fault, None] = {}  # an ordered set, which grows as samples are read
        for trak in children(self.moov, Trak):
            with self.noting():
                self._add(StoredTrack.read(trak, self.timescale), trak)
        #: The moov is all there, and none of its tracks was skipped.
        self.is_whole = isinstance(stored, Moov) and not self.faults
        for trex in children(child(self.moov, Mvex), Trex):
            if trex.track_id in self.tracks:
                self.tracks[trex.track_id].trex = trex
        for trep in children(child(self.moov, Mvex), Trep):
            if trep.track_id in self.tracks and (cslg := child(trep, Cslg)):
                self.tracks[trep.track_id].shifts["traf"] = cslg

    def fragments(self, segments: Iterable[MediaFile] = ()) -> Iterator[TrackFragment]:
        """Yield the track fragments of the movie's own file, and then of media segments."""
        reached = self.table_ends()
        for files in ([self.file], segments):
            for file in files:
                for moof in file.boxes("moof"):
                    yield from self.trafs(file, readable(moof), reached)

    def samples(
        self, segments: Iterable[MediaFile] = (), *, track_id: int | None = None
    ) -> Iterator[StoredSample]:
        """Yield the samples of one track or of all: those of the tables, then of the fragments.

        Each track's come in decode order. No media is read, and one moof is held at a time.
        """
        file, room = self.file, self.file.size + SPARE_SAMPLES
        for track in list(self.tracks.values()):
            if track.stbl and track_id in (None, track.track_id):
                with self.noting():
                    room = claim(room, table_count(track.stbl), track.stbl)
                    yield from table_samples(track, track.stbl, file)
        for fragment in self.fragments(segments):
            if fragment.file is not file:
                file, room = fragment.file, fragment.file.size + SPARE_SAMPLES
            if track_id in (None, fragment.track.track_id):
                with self.noting():
                    room = claim(room, fragment.count, fragment.traf)
                    yield from fragment.samples()

    def table_samples(self, track_id: int) -> Iterator[StoredSample]:
        """Yield the samples of a track that come before any fragment."""
        track = self.tracks[track_id]
        with self.noting():
            if track.stbl:
                claim(self.file.size + SPARE_SAMPLES, table_count(track.stbl), track.stbl)
                yield from table_samples(track, track.stbl, self.file)

    def fragment_samples(
        self, file: MediaFile, moof: Box, reached: dict[int, tuple[int, int]]
    ) -> Iterator[StoredSample]:
        """Yield the samples of one moof, and advance `reached`."""
        room = file.size - file.start + SPARE_SAMPLES
        for fragment in self.trafs(file, readable(moof), reached):
            with self.noting():
                room = claim(room, fragment.count, fragment.traf)
                yield from fragment.samples()

    def note(self, fault: Fault) -> None:
        """Add a fault, unless there are already too many to be of use."""
        if len(self.faults) < MAX_FAULTS:
            self.faults[fault] = None

    def table_ends(self) -> dict[int, tuple[int, int]]:
        """Return each track's count of samples and decode time before the first fragment."""
        return {
            number: (table_count(track.stbl), table_duration(track.stbl))
            for number, track in self.tracks.items()
        }

    def trafs(
        self, file: MediaFile, moof: Box, reached: dict[int, tuple[int, int]]
    ) -> Iterator[TrackFragment]:
        """Yield the track fragments of a moof, and advance `reached`, which is as `table_ends`."""
        base = moof.span.offset  # 8.8.7.1: later trafs go on where the data of the last ended
        for traf in children(moof, Traf):
            with self.noting():
                tfhd = needed(traf, Tfhd)
                number = tfhd.track_id
                if number not in self.tracks:
                    if self.moov:
                        raise BoxError(tfhd, f"the moov has no track {number}")
                    self._add(StoredTrack(number), traf)
                before = reached.get(number, (0, 0))
                fragment = TrackFragment(self.tracks[number], file, traf, tfhd, base, before)
                base = fragment.data_end
                reached[number] = (before[0] + fragment.count, fragment.dts + fragment.duration)
                yield fragment

    def _add(self, track: StoredTrack, box: Box) -> None:
        if track.track_id in self.tracks:
            raise BoxError(box, f"an earlier track also has the ID {track.track_id}")
        if len(self.tracks) >= MAX_TRACKS:
            raise BoxError(box, f"there are more than {MAX_TRACKS} tracks, which is the limit")
        self.tracks[track.track_id] = track

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Turn a BoxError into a fault."""
        try:
            yield
        except BoxError as error:
            self.note(error.fault)


def claim(room: int, count: int, box: Box) -> int:
    """Bound the work that a file can ask for: a few bytes can list billions of samples."""
    if count > room:
        raise BoxError(box, f"it lists {count} samples, more than the file has bytes for")
    return room - count
