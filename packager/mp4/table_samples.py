"""The samples that a sample table lists (14496-12 8.6, 8.7)."""

from collections.abc import Iterator
from itertools import chain, repeat

from packager.isobmff.sample_info import Padb, Stdp, Stz2
from packager.isobmff.tables import Ctts, Sdtp, Stbl, Stco, Stsc, Stss, Stsz, Stts
from packager.media import NON_SYNC
from packager.mp4.annotations import Annotations, expand
from packager.mp4.files import MediaFile
from packager.mp4.tracks import StoredSample, StoredTrack
from packager.mp4.tree import BoxError, child, needed


def table_count(stbl: Stbl | None) -> int:
    """Return the number of samples that a table claims."""
    if compact := child(stbl, Stz2):
        return len(compact.entry_size)
    stsz = child(stbl, Stsz)
    return stsz.sample_count if stsz else 0


def table_duration(stbl: Stbl | None) -> int:
    """Return the sum of the durations in a table."""
    stts = child(stbl, Stts)
    return sum(map(int.__mul__, stts.sample_count, stts.sample_delta)) if stts else 0


def table_samples(track: StoredTrack, stbl: Stbl, file: MediaFile) -> Iterator[StoredSample]:
    """Yield the samples in decode order. Raise a BoxError where the tables stop agreeing."""
    sized = child(stbl, Stz2) or needed(stbl, Stsz)
    total = table_count(stbl)
    if not total:
        return
    constant = sized.sample_size if isinstance(sized, Stsz) else 0
    sizes = repeat(constant) if constant else iter(sized.entry_size)
    stts, ctts = needed(stbl, Stts), child(stbl, Ctts)
    durations = expand(stts.sample_count, stts.sample_delta)
    shifts = expand(ctts.sample_count, ctts.sample_offset) if ctts else iter(())
    flags = _flags(stbl)
    notes = Annotations(stbl, track.group_descriptions)
    number = dts = 0
    for index, (offset, count, entry) in enumerate(_chunks(stbl)):
        notes.start_run(index)
        for _ in range(min(count, total - number)):
            size, duration = next(sizes), next(durations, None)
            if duration is None:
                raise BoxError(stts, f"it gives times to {number} of {total} samples")
            number += 1
            # QuickTime, and writers that follow it, put negative offsets in version 0.
            shift = (next(shifts, 0) + 0x80000000) % (1 << 32) - 0x80000000
            times = (dts, dts + shift, duration)
            yield StoredSample(
                track, number, file, stbl, offset, size, *times, next(flags), entry, *notes.step()
            )
            offset += size
            dts += duration
    if number < total:
        raise BoxError(needed(stbl, Stsc), f"its chunks hold {number} of {total} samples")


def _chunks(stbl: Stbl) -> Iterator[tuple[int, int, int]]:
    """Yield each chunk's offset, number of samples and sample_description_index."""
    stsc = needed(stbl, Stsc)
    row = -1
    for number, offset in enumerate(needed(stbl, Stco).chunk_offset, 1):
        while row + 1 < len(stsc.first_chunk) and stsc.first_chunk[row + 1] <= number:
            row += 1
        if row < 0:
            raise BoxError(stsc, "it does not describe the first chunk")
        yield offset, stsc.samples_per_chunk[row], stsc.sample_description_index[row]


def _flags(stbl: Stbl) -> Iterator[int]:
    stss, sdtp = child(stbl, Stss), child(stbl, Sdtp)
    padb, stdp = child(stbl, Padb), child(stbl, Stdp)
    sync = set(stss.sample_number) if stss else None
    pads = (byte >> shift & 7 for byte in (padb.pads if padb else ()) for shift in (4, 0))
    columns = (sdtp.dependencies if sdtp else (), pads, stdp.priority if stdp else ())
    rows = zip(*(chain(column, repeat(0)) for column in columns), strict=False)
    for number, (dependencies, pad, priority) in enumerate(rows, 1):
        non_sync = 0 if sync is None or number in sync else NON_SYNC
        yield dependencies << 20 | pad << 17 | non_sync | priority
