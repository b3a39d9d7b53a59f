"""The samples that a track fragment lists (14496-12 8.8)."""

from collections.abc import Iterator
from itertools import repeat

from packager.isobmff.fragments import Tfdt, Tfhd, Traf, Trun
from packager.mp4.annotations import Annotations
from packager.mp4.files import MediaFile
from packager.mp4.tracks import StoredSample, StoredTrack
from packager.mp4.tree import child, children


def _first(own: int | None, default: int) -> int:
    return default if own is None else own


class TrackFragment:
    """One traf, with its defaults resolved. Making one does not step through its samples."""

    def __init__(
        self,
        track: StoredTrack,
        file: MediaFile,
        traf: Traf,
        tfhd: Tfhd,
        implied_base: int,
        before: tuple[int, int],
    ) -> None:
        """Take where the previous traf's data ended, and the track's count and time so far."""
        self.track, self.file, self.traf = track, file, traf
        self.moof = traf.parent
        self.runs = children(traf, Trun)
        self.before, self.dts = before
        if tfdt := child(traf, Tfdt):
            self.dts = tfdt.base_media_decode_time
        if tfhd.flags & Tfhd.DEFAULT_BASE_IS_MOOF:
            implied_base = self.moof.span.offset
        self.base = _first(tfhd.base_data_offset, implied_base)
        trex = track.trex
        self.entry_number = _first(
            tfhd.sample_description_index, trex.default_sample_description_index
        )
        self._duration = _first(tfhd.default_sample_duration, trex.default_sample_duration)
        self._size = _first(tfhd.default_sample_size, trex.default_sample_size)
        self._flags = _first(tfhd.default_sample_flags, trex.default_sample_flags)
        self.count = sum(run.sample_count for run in self.runs)
        self.duration = self._duration if tfhd.flags & Tfhd.DURATION_IS_EMPTY else 0
        self.data_end = self.base
        self._starts: list[int] = []
        for run in self.runs:
            start = self.data_end if run.data_offset is None else self.base + run.data_offset
            self._starts.append(start)
            self.data_end = start + sum(run.sample_size or [self._size * run.sample_count])
            self.duration += sum(run.sample_duration or [self._duration * run.sample_count])

    def flags(self) -> Iterator[int]:
        """Yield the flags of each sample."""
        for run in self.runs:
            for row, flags in zip(
                range(run.sample_count), run.sample_flags or repeat(self._flags), strict=False
            ):
                yield flags if row else _first(run.first_sample_flags, flags)

    def samples(self) -> Iterator[StoredSample]:
        """Yield the samples in decode order."""
        notes = Annotations(self.traf, self.track.group_descriptions, self.base)
        number, dts, flags = self.before, self.dts, self.flags()
        for index, (run, offset) in enumerate(zip(self.runs, self._starts, strict=True)):
            notes.start_run(index)
            rows = zip(
                range(run.sample_count),
                run.sample_size or repeat(self._size),
                run.sample_duration or repeat(self._duration),
                run.sample_composition_time_offset or repeat(0),
                strict=False,
            )
            for _, size, duration, shift in rows:
                number += 1
                place = (self.track, number, self.file, self.traf, offset, size)
                times = (dts, dts + shift, duration)
                yield StoredSample(*place, *times, next(flags), self.entry_number, *notes.step())
                offset += size
                dts += duration
