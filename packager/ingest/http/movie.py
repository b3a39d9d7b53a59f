"""The fragmented MP4 stream that a CMAF ingest publisher gives."""

from collections.abc import Hashable
from typing import Generic, TypeVar

from packager.ingest.http.fragments import Run
from packager.isobmff.box import Box, header
from packager.isobmff.fragments import Mfhd, Moof, Mvex, Tfdt, Tfhd, Traf, Trex, Trun
from packager.isobmff.movie import Edit, Edts, Elst, Mdia, Moov, Mvhd, Tkhd, Trak
from packager.mp4.tracks import StoredTrack
from packager.mp4.tree import children, needed
from packager.sources.sniff import MERGED

K = TypeVar("K", bound=Hashable)


class MovieWriter(Generic[K]):
    """The header comes again whenever a track is added or changed. Tracks keep their places."""

    def __init__(self) -> None:
        self._tracks: dict[K, tuple[int, StoredTrack]] = {}
        self._changed = False
        self._is_begun = False  # a filler has begun the first header
        self._sequence = 0

    def has(self, key: K) -> bool:
        """Say whether a track has been declared."""
        return key in self._tracks

    def declare(self, key: K, track: StoredTrack) -> None:
        """Add a track, unless it is there."""
        if key not in self._tracks:
            self._tracks[key], self._changed = (len(self._tracks) + 1, track), True

    def write(self, key: K, run: Run) -> bytes:
        """Return a fragment, after the header if that is due."""
        number, track = self._tracks[key]
        self._tracks[key] = number, run.track
        start = self._header() if self._changed or track is not run.track else b""
        self._changed, self._sequence = False, self._sequence % 0xFFFFFFFF + 1
        times, durations, flags, offsets, data = zip(*run.samples, strict=True)
        sizes = list(map(len, data))
        tfhd = Tfhd(
            flags=Tfhd.DEFAULT_BASE_IS_MOOF,
            track_id=number,
            sample_description_index=run.entry_number,
        )
        tfdt = Tfdt(base_media_decode_time=times[0] + max(run.track.edit_offset, 0))
        trun = Trun(
            sample_count=len(sizes),
            data_offset=0,
            sample_duration=durations,
            sample_size=sizes,
            sample_flags=flags,
            sample_composition_time_offset=offsets,
        )
        boxes = [Mfhd(sequence_number=self._sequence), Traf(children=[tfhd, tfdt, trun])]
        moof = bytearray(bytes(Moof(children=boxes)))
        at = len(moof) - 16 * len(sizes) - 4  # the data_offset, before the four columns
        moof[at : at + 4] = (len(moof) + 8).to_bytes(4)
        return b"".join((start, moof, header("mdat", sum(sizes)), *data))

    def filler(self) -> bytes:
        """Return a free box or, at the very start, the ftyp box."""
        if self._sequence or self._is_begun:
            return header("free", 0)
        self._is_begun = True
        return MERGED

    def _header(self) -> bytes:
        start, self._is_begun = b"" if self._is_begun else MERGED, False
        tracks = self._tracks.values()
        mvhd = Mvhd(timescale=1000, next_track_id=len(tracks) + 1)
        mvex = Mvex(children=[Trex(track_id=number) for number, _ in tracks])
        return start + bytes(Moov(children=[mvhd, *(_trak(*each) for each in tracks), mvex]))


def _trak(number: int, track: StoredTrack) -> Trak:
    """An empty edit is in the ticks of the sender's movie, so it goes into the times instead."""
    assert track.trak is not None
    boxes: list[Box] = [needed(track.trak, Tkhd).replace(track_id=number, duration=0)]
    if track.edit_offset < 0:
        boxes.append(Edts(children=[Elst(entries=[Edit(media_time=-track.edit_offset)])]))
    boxes.append(needed(track.trak, Mdia))
    return Trak(children=boxes + [box for box in children(track.trak, Box) if box.kind == "udta"])
