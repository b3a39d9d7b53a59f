"""Fragments whose data is ordered by temporal level, and their index (14496-12 8.8.13, 8.16.4)."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Final

from packager.bitstream import Buffer
from packager.cmaf.fragment import Encoded, SegmentTimes, segment_index
from packager.cmaf.header import Header
from packager.cmaf.moofs import with_runs
from packager.codecs.levels import levels_of
from packager.isobmff.fragments import Trun
from packager.isobmff.movie import Ftyp
from packager.isobmff.segments import Leva, LevelAssignment, LevelRange, Ssix, Subsegment
from packager.media import Sample

_LARGEST_RANGE: Final = (1 << 24) - 1
#: CMAF allows one run in a fragment, so its brand is left out. `sims` is DASH's for an ssix.
_STYP: Final = bytes(
    Ftyp(kind="styp", major_brand="msdh", compatible_brands=["msdh", "msix", "sims"])
)
_COLUMNS: Final = (
    "sample_duration",
    "sample_size",
    "sample_flags",
    "sample_composition_time_offset",
)


def level_assignment(track_id: int, highest: int) -> Leva:
    """Say that level n holds the samples of `tele` entry n. There must be two levels or more."""
    return Leva(levels=[LevelAssignment(track_id=track_id, grouping_type="tele")] * max(highest, 2))


def by_level(fragment: Encoded, samples: list[Sample]) -> tuple[Encoded, Subsegment]:
    """Store each level's samples together, lowest first. Runs keep them in decode order."""
    levels = levels_of(samples)
    moof, mdat, *payload = fragment.parts
    stored = list(_by_sample(payload, samples))  # as they are in the mdat, which may be encrypted
    parts: list[Buffer] = []
    places = [0] * len(samples)
    sizes = dict.fromkeys(sorted(set(levels)), 0)
    at = 0
    for index in sorted(range(len(samples)), key=levels.__getitem__):
        places[index] = at
        parts += stored[index]
        at += samples[index].size
        sizes[levels[index]] += samples[index].size
    head = with_runs(bytes(moof), lambda run: list(_runs(run, levels, places)))
    sizes[min(sizes)] += len(head) + len(mdat)
    if len(sizes) == 1:  # range_count is at least 2
        sizes[levels[0] + 1] = 0
    ranges = [
        LevelRange(level=level, range_size=min(size - start, _LARGEST_RANGE))
        for level, size in sizes.items()
        for start in range(0, size or 1, _LARGEST_RANGE)
    ]
    return Encoded([head, mdat, *parts], sum(sizes.values())), Subsegment(ranges=ranges)


def size_before_first(samples: list[Sample]) -> int:
    """Return the bytes of the samples that precede the first, being of a lower level."""
    levels = levels_of(samples)
    return sum(s.size for s, level in zip(samples, levels, strict=True) if level < levels[0])


def subsegment_index(subsegments: Sequence[Subsegment]) -> bytes:
    """Return the ssix that follows the sidx of these subsegments."""
    return bytes(Ssix(subsegments=subsegments))


def levelled_segment(
    header: Header, body: Encoded, samples: list[Sample], times: SegmentTimes
) -> Encoded:
    """Order a fragment by level, and put styp, sidx and ssix before it."""
    body, ranges = by_level(body, samples)
    ssix = subsegment_index([ranges])
    sidx = segment_index(header, times.start, [times.reference(body.size)], len(ssix))
    return body.after(_STYP + sidx + ssix)


def _by_sample(parts: list[Buffer], samples: list[Sample]) -> Iterator[list[Buffer]]:
    source = iter(parts)
    for sample in samples:
        own, left = [], sample.size
        while left > 0:
            own.append(next(source))
            left -= len(own[-1])
        yield own


def _runs(whole: Trun, levels: list[int], places: list[int]) -> Iterator[Trun]:
    start = 0
    for _, members in groupby(levels):
        end = start + len(list(members))
        run = Trun(sample_count=end - start, data_offset=(whole.data_offset or 0) + places[start])
        run.first_sample_flags = None if start else whole.first_sample_flags
        for name in _COLUMNS:
            if (column := getattr(whole, name)) is not None:
                setattr(run, name, column[start:end])
        yield run
        start = end
