"""The groups, sub-samples and auxiliary information that an stbl or a traf gives its samples."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, cycle, islice, repeat
from typing import Final, NamedTuple

from packager.isobmff.box import Box
from packager.isobmff.groups import GroupEntry, Sbgp, Sgpd
from packager.isobmff.sample_info import Csgp, Saio, Saiz, Subs, SubSample
from packager.mp4.sample_table import expand
from packager.mp4.tree import BoxError, children

#: Tables in one stbl or traf. Every one of them costs time for every sample.
MAX_TABLES: Final = 64


class Membership(NamedTuple):
    """A sample's place in one grouping."""

    grouping_type: str
    parameter: int | None
    number: int  # group_description_index, above 0x10000 for an entry of the fragment
    entry: GroupEntry | None  # None if no sgpd has it


class SubSamples(NamedTuple):
    """One division of a sample."""

    flags: int  # of the subs box, by which a codec says what the parts are
    parts: Sequence[SubSample]


class Auxiliary(NamedTuple):
    """Where one piece of a sample's auxiliary information is in the file."""

    aux_info_type: str | None
    parameter: int
    offset: int
    size: int


def descriptions(container: Box | None) -> dict[str, Sgpd]:
    """Return the sample group descriptions of an stbl or traf, by type."""
    return {box.grouping_type: box for box in children(container, Sgpd)}


class Annotations:
    """Steps through the samples of one stbl or traf."""

    def __init__(self, container: Box, shared: Mapping[str, Sgpd], base: int = 0) -> None:
        """Take the descriptions of the track's stbl, and the offset that saio counts from."""
        local = descriptions(container) if container.kind == "traf" else {}
        mappings: list[Sbgp | Csgp] = [*children(container, Sbgp), *children(container, Csgp)]
        subs, sizes = children(container, Subs), children(container, Saiz)
        if max(len(mappings), len(subs), len(sizes), len(shared), len(local)) > MAX_TABLES:
            raise BoxError(container, f"there are more than {MAX_TABLES} tables of one kind")
        self._groups = [
            _Grouping(box.grouping_type, box, shared, local).memberships() for box in mappings
        ]
        for kind in sorted({*shared, *local} - {box.grouping_type for box in mappings}):
            unmapped = _Grouping(kind, None, shared, local)
            if unmapped.default:
                self._groups.append(unmapped.memberships())
        self._subs = [_divisions(box) for box in subs]
        offsets = {
            (box.aux_info_type, box.aux_info_type_parameter): box
            for box in children(container, Saio)
        }
        self._aux = [
            _AuxiliaryCursor(box, saio, base)
            for box in sizes
            if (saio := offsets.get((box.aux_info_type, box.aux_info_type_parameter)))
            and saio.offset
        ]

    def start_run(self, index: int) -> None:
        """Note that the next sample starts the chunk or run of this index, counted from 0."""
        for cursor in self._aux:
            cursor.start_run(index)

    def step(self) -> tuple[list[Membership], list[SubSamples], list[Auxiliary]]:
        """Return what there is for the next sample."""
        return (
            [found for table in self._groups if (found := next(table))],
            [parts for table in self._subs if (parts := next(table, None))],
            [place for cursor in self._aux if (place := cursor.step())],
        )


class _Grouping:
    """One grouping type and parameter (14496-12 8.9)."""

    def __init__(
        self,
        kind: str,
        box: Sbgp | Csgp | None,
        shared: Mapping[str, Sgpd],
        local: Mapping[str, Sgpd],
    ) -> None:
        self._kind, self._box = kind, box
        self._shared, self._local = shared.get(kind), local.get(kind)
        self._parameter = None
        if box and (box.version == 1 if isinstance(box, Sbgp) else box.flags & Csgp.HAS_PARAMETER):
            self._parameter = box.grouping_type_parameter
        # 8.9.3.3: the group of samples that no table maps.
        self.default = self._shared.default_group_description_index if self._shared else 0
        if self._local and (own := self._local.default_group_description_index):
            self.default = own | Sbgp.FRAGMENT_LOCAL

    def memberships(self) -> Iterator[Membership | None]:
        box = self._box
        mapped: Iterable[Membership | None] = ()
        if isinstance(box, Sbgp):
            mapped = expand(box.sample_count, map(self._resolve, box.group_description_index))
        elif box:
            mapped = self._patterns(box)
        return chain(mapped, repeat(self._resolve(self.default)))

    def _patterns(self, box: Csgp) -> Iterator[Membership | None]:
        mark = 1 << box.index_bits - 1 if box.flags & Csgp.MSB_IS_FRAGMENT_LOCAL else 0
        members = (
            self._resolve(index - mark + Sbgp.FRAGMENT_LOCAL if index & mark else index)
            for index in box.sample_group_description_index
        )
        for pattern in box.patterns:
            period = list(islice(members, pattern.pattern_length))
            yield from islice(cycle(period), pattern.sample_count)

    def _resolve(self, number: int) -> Membership | None:
        if not number:
            return None
        sgpd, index = self._shared, number
        if self._local and number > Sbgp.FRAGMENT_LOCAL:
            sgpd, index = self._local, number - Sbgp.FRAGMENT_LOCAL
        entry = sgpd.entries[index - 1] if sgpd and index <= len(sgpd.entries) else None
        return Membership(self._kind, self._parameter, number, entry)


def _divisions(box: Subs) -> Iterator[SubSamples | None]:
    for entry in box.entries:
        if entry.sample_delta:
            yield from repeat(None, entry.sample_delta - 1)
            yield SubSamples(box.flags, entry.subsamples) if entry.subsamples else None


class _AuxiliaryCursor:
    """One saiz and its saio, which has one offset or one for each chunk or run (8.7.9.3)."""

    def __init__(self, saiz: Saiz, saio: Saio, base: int) -> None:
        self._saio, self._base = saio, base
        self._offset = base + saio.offset[0]
        self._sizes = iter(
            saiz.sample_info_size or repeat(saiz.default_sample_info_size, saiz.sample_count)
        )

    def start_run(self, index: int) -> None:
        if index < len(self._saio.offset):
            self._offset = self._base + self._saio.offset[index]

    def step(self) -> Auxiliary | None:
        size, offset, saio = next(self._sizes, 0), self._offset, self._saio
        self._offset += size
        if not size:
            return None
        return Auxiliary(saio.aux_info_type, saio.aux_info_type_parameter, offset, size)
