"""Segment indexes of several boxes: a hierarchy or a chain (14496-12 8.16.3, Annex K)."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from math import isqrt
from typing import Final

from packager.cmaf.fragment import segment_index
from packager.cmaf.header import Header
from packager.errors import UnsupportedError
from packager.isobmff.fragments import Reference

_MOST_REFERENCES: Final = 0xFFFF
_LONGEST: Final = (1 << 32) - 1
#: referenced_size has 31 bits, and must also take in the indexes of a group.
_LARGEST: Final = (1 << 31) - (1 << 24)

#: The bytes of the index that go before the subsegment of each number.
InnerIndexes = dict[int, bytes]


def hierarchy(
    header: Header, start: int, references: Sequence[Reference], after: Callable[[int, int], bytes]
) -> tuple[bytes, InnerIndexes]:
    """Return a sidx of indexes, and those indexes (K.2.2).

    `after` gives what follows the sidx of a range of subsegments, which is their ssix or nothing.
    """
    times = _times(start, references)
    leaves: InnerIndexes = {}
    rows = []
    for first, end in pairwise(_boundaries(references)):
        own = references[first:end]
        more = after(first, end)
        leaves[first] = segment_index(header, times[first], own, len(more)) + more
        size = len(leaves[first]) + sum(row.referenced_size for row in own)
        rows.append(_to_index(own, size))
    if len(rows) > _MOST_REFERENCES:
        raise UnsupportedError("the track is too long for an index of two levels")
    return segment_index(header, start, rows), leaves


def fits_chain(references: Sequence[Reference]) -> bool:
    """Say whether a link's 32 bits can state the duration of all that comes after it."""
    return (
        sum(row.subsegment_duration for row in references[_boundaries(references)[1] :]) <= _LONGEST
    )


def chain(
    header: Header, start: int, references: Sequence[Reference]
) -> tuple[bytes, InnerIndexes]:
    """Return the first sidx of a chain, and the others. Each ends by naming the next (K.2.3)."""
    times = _times(start, references)
    links: InnerIndexes = {}
    onward: list[Reference] = []
    for first, end in reversed(list(pairwise(_boundaries(references)))):
        rows = [*references[first:end], *onward]
        links[first] = segment_index(header, times[first], rows)
        onward = [_to_index(rows, len(links[first]))]
    return links.pop(0), links


def _times(start: int, references: Sequence[Reference]) -> list[int]:
    return list(accumulate((row.subsegment_duration for row in references), initial=start))


def _boundaries(references: Sequence[Reference]) -> list[int]:
    return [*_starts(references), len(references)]


def _starts(references: Sequence[Reference]) -> Iterator[int]:
    """Groups the size of the square root leave a player the least to fetch for one seek."""
    most = min(isqrt(len(references) - 1) + 1, _MOST_REFERENCES - 1)
    count, size, ticks = most, 0, 0
    for index, row in enumerate(references):
        count, size, ticks = count + 1, size + row.referenced_size, ticks + row.subsegment_duration
        if count > most or size > _LARGEST or ticks > _LONGEST:
            count, size, ticks = 1, row.referenced_size, row.subsegment_duration
            yield index


def _to_index(rows: Sequence[Reference], size: int) -> Reference:
    """A reference to an index describes all its subsegments (8.16.3.3, Table 4)."""
    all_start = all(row.starts_with_sap for row in rows)
    known = all_start and all(row.sap_type for row in rows)
    return Reference(
        reference_type=1,
        referenced_size=size,
        subsegment_duration=sum(row.subsegment_duration for row in rows),
        starts_with_sap=int(all_start),
        sap_type=max(row.sap_type for row in rows) if known else 0,
        sap_delta_time=rows[0].sap_delta_time if all_start else 0,
    )
