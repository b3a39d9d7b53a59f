"""Changes to the run of a moof that has already been written."""

from collections.abc import Callable, Iterator, Sequence

from packager.cmaf.fragment import NEVER_SHOWN
from packager.isobmff.box import header as box_header
from packager.isobmff.fragments import Moof, Traf, Trun


def _children(box: bytes) -> Iterator[bytes]:
    at = 8
    while at < len(box):
        size = int.from_bytes(box[at : at + 4])
        yield box[at : at + size]
        at += size


def with_runs(moof: bytes, change: Callable[[Trun], Sequence[Trun]]) -> bytes:
    """Replace the one run of a moof of ours. The new runs' offsets are as if it kept its size."""
    *before, traf = _children(moof)
    boxes = list(_children(traf))
    place = next(index for index, box in enumerate(boxes) if box[4:8] == b"trun")
    runs = change(Trun.parse(boxes[place][8:]))
    growth = sum(len(bytes(run)) for run in runs) - len(boxes[place])
    for run in runs:
        run.data_offset = (run.data_offset or 0) + growth
    boxes[place] = b"".join(map(bytes, runs))
    for index in range(place + 1, len(boxes)):
        if boxes[index][4:8] == b"saio":  # its one offset is to a box after the runs
            offset = int.from_bytes(boxes[index][-4:]) + growth
            boxes[index] = boxes[index][:-4] + offset.to_bytes(4)
    body = b"".join([*before, box_header(Traf.kind, len(traf) - 8 + growth), *boxes])
    return box_header(Moof.kind, len(body)) + body


def lifted(moof: bytes, ticks: int) -> bytes:
    """Add to the composition offsets of the samples that are shown."""

    def lift(run: Trun) -> list[Trun]:
        offsets = run.sample_composition_time_offset or [0] * run.sample_count
        run.version = 0
        run.sample_composition_time_offset = [
            offset if offset == NEVER_SHOWN else offset + ticks for offset in offsets
        ]
        return [run]

    return with_runs(moof, lift)
