"""The sample tables of an unfragmented track (14496-12 8.5 to 8.7)."""

from array import array
from collections.abc import Sequence

from packager.cmaf.fragment import NEVER_SHOWN, composition_offsets
from packager.cmaf.grouping import GroupTables
from packager.isobmff.box import Box
from packager.isobmff.tables import Cslg, Ctts, Sdtp, Stco, Stsc, Stss, Stsz, Stts
from packager.media import NON_SYNC, Sample


class _Runs:
    """Values, each with the number of times that it repeats."""

    def __init__(self) -> None:
        self.counts = array("I")
        self.values = array("q")

    def add(self, value: int) -> None:
        if self.values and self.values[-1] == value:
            self.counts[-1] += 1
        else:
            self.counts.append(1)
            self.values.append(value)


class SampleTables:
    """Keeps a few bytes for each sample, and none of its payload."""

    def __init__(self, timescale: int) -> None:
        self.first_dts = 0  # times are those of the presentation
        self.start = 0
        self.end = 0
        self.kept_end = 0  # without the pictures that the source's last edit cuts off
        self.hides = False
        self._durations = _Runs()
        self._offsets = _Runs()
        self._sizes = array("I")
        self._sync = array("I")
        self._dependencies = bytearray()
        self.groups = GroupTables(timescale)
        self._chunks: list[tuple[int, int, int]] = []  # rows of stsc
        self._chunk_count = 0
        self._closed = False
        self._last: tuple[int, int] | None = None  # decode time and duration

    @property
    def duration(self) -> int:
        """The sum of the samples' durations."""
        return sum(self._last or ()) - self.first_dts

    def add_chunk(self, samples: list[Sample], entry: int) -> None:
        """Take samples that are stored together and share a sample entry."""
        self._chunk_count += 1
        if not self._chunks or self._chunks[-1][1:] != (len(samples), entry):
            self._chunks.append((self._chunk_count, len(samples), entry))
        if self._last is None:
            self.first_dts = samples[0].dts
            self.start = self.end = min((s.pts for s in samples if not s.hidden), default=0)
        for sample, offset in zip(samples, composition_offsets(samples), strict=True):
            if self._last is not None:  # a gap can only be told by a longer sample
                self._durations.add(sample.dts - self._last[0])
            self._last = (sample.dts, sample.duration)
            self._offsets.add(offset)
            self._sizes.append(sample.size)
            self._dependencies.append(sample.flags >> 20 & 0xFF)
            if not sample.flags & NON_SYNC:
                self._sync.append(len(self._sizes))
            if sample.hidden:
                self.hides = True
            else:
                self.start = min(self.start, sample.pts)
                self.end = max(self.end, sample.pts + sample.duration)
                if sample.stamp is None or not sample.stamp.discard:
                    self.kept_end = max(self.kept_end, sample.pts + sample.duration)

    def add_groups(self, samples: list[Sample]) -> None:
        """Take the groups of a whole segment, which is what their measurements are made over."""
        self.groups.add(samples)

    def close(self) -> None:
        """End the last sample."""
        if self._last is not None and not self._closed:
            self._durations.add(self._last[1])
        self._closed = True

    def boxes(self, chunk_offsets: Sequence[int], is_video: bool, compact: bool) -> list[Box]:
        """Return the tables that follow stsd."""
        durations, offsets, sizes = self._durations, self._offsets, self._sizes
        boxes: list[Box] = [Stts(sample_count=durations.counts, sample_delta=durations.values)]
        if any(offsets.values):
            shown = [offset for offset in offsets.values if offset != NEVER_SHOWN] or [0]
            boxes += [
                Ctts(sample_count=offsets.counts, sample_offset=offsets.values),
                Cslg(
                    composition_to_dts_shift=max(0, -min(shown)),
                    least_decode_to_display_delta=min(shown),
                    greatest_decode_to_display_delta=max(shown),
                    composition_start_time=self.start - self.first_dts,
                    composition_end_time=self.end - self.first_dts,
                ),
            ]
        if len(self._sync) < len(sizes):
            boxes.append(Stss(sample_number=self._sync))
        if is_video:
            boxes.append(Sdtp(dependencies=list(self._dependencies)))
        first_chunk, samples_per_chunk, entries = zip(*self._chunks, strict=True)
        return [
            *boxes,
            Stsc(
                first_chunk=first_chunk,
                samples_per_chunk=samples_per_chunk,
                sample_description_index=entries,
            ),
            _size_table(sizes, compact),
            Stco(kind="co64" if chunk_offsets[-1] >> 32 else "stco", chunk_offset=chunk_offsets),
            *self.groups.boxes(),
        ]


def _size_table(sizes: Sequence[int], compact: bool) -> Box:
    if sizes[0] and sizes.count(sizes[0]) == len(sizes):
        return Stsz(sample_size=sizes[0], sample_count=len(sizes))
    if compact and (bits := max(sizes).bit_length()) <= 16:
        from packager.isobmff.sample_info import Stz2

        return Stz2(field_size=next(size for size in (4, 8, 16) if bits <= size), entry_size=sizes)
    return Stsz(entry_size=sizes)
