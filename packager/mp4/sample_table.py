"""The run-length tables of an stbl, expanded into one value for each sample (14496-12 8.6, 8.7)."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain, pairwise, repeat
from operator import mul
from typing import TypeVar

from packager.isobmff.sample_info import Stz2
from packager.isobmff.tables import Ctts, Stbl, Stco, Stsc, Stsz, Stts
from packager.mp4.tree import BoxError, child, needed

T = TypeVar("T")


def expand(counts: Iterable[int], values: Iterable[T]) -> Iterator[T]:
    """Yield the values of a run-length table."""
    return chain.from_iterable(map(repeat, values, counts))


def table_count(stbl: Stbl | None) -> int:
    """Return the number of samples that a table claims."""
    if compact := child(stbl, Stz2):
        return len(compact.entry_size)
    stsz = child(stbl, Stsz)
    return stsz.sample_count if stsz else 0


def table_duration(stbl: Stbl | None) -> int:
    """Return the sum of the durations in a table."""
    stts = child(stbl, Stts)
    return sum(map(mul, stts.sample_count, stts.sample_delta)) if stts else 0


class SampleTable:
    """Columns in decode order. A method raises a BoxError if a box that it needs is missing."""

    def __init__(self, stbl: Stbl) -> None:
        sized = child(stbl, Stz2) or needed(stbl, Stsz)
        self.count = table_count(stbl)
        self.listed_sizes: Sequence[int] = sized.entry_size  # empty if all have one size
        self._constant_size = sized.sample_size if isinstance(sized, Stsz) else 0
        self._stbl = stbl

    def sizes(self) -> Iterator[int]:
        """Yield each sample's size."""
        constant = self._constant_size
        return repeat(constant, self.count) if constant else iter(self.listed_sizes)

    def durations(self) -> Iterator[int]:
        """Yield the duration of each sample that has one."""
        stts = needed(self._stbl, Stts)
        return expand(stts.sample_count, stts.sample_delta)

    def composition_offsets(self) -> Iterator[int]:
        """Yield each sample's composition offset, and then zeros."""
        ctts = child(self._stbl, Ctts)
        if ctts is None:
            return repeat(0)
        return chain(expand(ctts.sample_count, map(_signed, ctts.sample_offset)), repeat(0))

    def chunks(self) -> Iterator[tuple[int, int, int]]:
        """Yield each chunk's offset, number of samples and sample_description_index."""
        stsc, offsets = needed(self._stbl, Stsc), needed(self._stbl, Stco).chunk_offset
        if offsets and (not stsc.first_chunk or stsc.first_chunk[0] > 1):
            raise BoxError(stsc, "it does not describe the first chunk")
        starts = chain(accumulate(stsc.first_chunk[1:], max, initial=1), [len(offsets) + 1])
        runs = [end - start for start, end in pairwise(starts)]
        counts = expand(runs, stsc.samples_per_chunk)
        return zip(offsets, counts, expand(runs, stsc.sample_description_index), strict=False)

    def offsets(self, end: int | None = None) -> Iterator[int]:
        """Yield each sample's offset in the file, up to the first that reaches past `end`."""
        sizes = self.sizes()
        for offset, count, _ in self.chunks():
            for _ in range(count):
                size = next(sizes, None)
                if size is None or (end is not None and offset + size > end):
                    return
                yield offset
                offset += size

    def is_consistent(self) -> bool:
        """Say whether each table lists exactly all the samples, with its chunks in order."""
        stbl = self._stbl
        stts, ctts, stsc = needed(stbl, Stts), child(stbl, Ctts), needed(stbl, Stsc)
        starts = [*stsc.first_chunk, len(needed(stbl, Stco).chunk_offset) + 1]
        runs = [end - start for start, end in pairwise(starts)]
        return (
            starts[0] == 1
            and min(runs, default=0) > 0
            and sum(map(mul, runs, stsc.samples_per_chunk)) == self.count == sum(stts.sample_count)
            and (ctts is None or sum(ctts.sample_count) == self.count)
        )


def _signed(offset: int) -> int:
    """QuickTime, and writers that follow it, put negative offsets in version 0 of ctts."""
    return offset - 0x100000000 if offset >= 0x80000000 else offset
