"""The samples that a sample table lists (14496-12 8.6, 8.7)."""

from collections.abc import Iterator
from itertools import chain, islice, repeat

from packager.isobmff.sample_info import Padb, Stdp
from packager.isobmff.tables import Sdtp, Stbl, Stsc, Stss, Stts
from packager.media import NON_SYNC
from packager.mp4.annotations import Annotations
from packager.mp4.files import MediaFile
from packager.mp4.sample_table import SampleTable
from packager.mp4.tracks import StoredSample, StoredTrack
from packager.mp4.tree import BoxError, child, needed


def table_samples(track: StoredTrack, stbl: Stbl, file: MediaFile) -> Iterator[StoredSample]:
    """Yield the samples in decode order. Raise a BoxError where the tables stop agreeing."""
    table = SampleTable(stbl)
    total = table.count
    if not total:
        return
    durations, flags = table.durations(), _flags(stbl)
    rows = zip(table.offsets(), table.sizes(), table.composition_offsets(), strict=False)
    notes = Annotations(stbl, track.group_descriptions)
    number = dts = 0
    for index, (_, count, entry) in enumerate(table.chunks()):
        notes.start_run(index)
        for offset, size, shift in islice(rows, count):
            duration = next(durations, None)
            if duration is None:
                raise BoxError(needed(stbl, Stts), f"it gives times to {number} of {total} samples")
            number += 1
            times = (dts, dts + shift, duration)
            yield StoredSample(
                track, number, file, stbl, offset, size, *times, next(flags), entry, *notes.step()
            )
            dts += duration
    if number < total:
        raise BoxError(needed(stbl, Stsc), f"its chunks hold {number} of {total} samples")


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
