"""Sample group boxes (14496-12 8.9) from the groups that samples carry."""

from collections.abc import Sequence
from typing import Final

from packager.isobmff.box import Box
from packager.isobmff.groups import GroupEntry, Sbgp, Sgpd
from packager.media import Group, Sample

_UNIFORM_CACHE: Final[dict[tuple[tuple[Group, ...], int], bytes]] = {}


class _SampleToGroup:
    """The runs of one sbgp box."""

    def __init__(self) -> None:
        self.counts: list[int] = []
        self.indexes: list[int] = []
        self.total = 0

    def extend(self, until: int, index: int) -> None:
        """Give an index to the samples before number `until` that have none yet."""
        if until <= self.total:
            return
        if self.indexes and self.indexes[-1] == index:
            self.counts[-1] += until - self.total
        else:
            self.counts.append(until - self.total)
            self.indexes.append(index)
        self.total = until


class GroupTables:
    """Collects the groups of a fragment or of a whole track."""

    def __init__(self, timescale: int, first_index: int = 1) -> None:
        self._timescale = timescale
        self._first_index = first_index
        self._count = 0
        self._entries: dict[str, list[GroupEntry]] = {}
        self._known: dict[tuple[str, bytes], int] = {}
        self._memberships: dict[tuple[str, int | None], _SampleToGroup] = {}
        # For entries that hold measurements: the group, its place, and the result of each `add`.
        self._measured: list[tuple[Group, int, list[tuple[GroupEntry, int]]]] = []

    def add(self, samples: Sequence[Sample]) -> None:
        """Take the next samples."""
        indexes: dict[Group, int] = {}
        start = 0
        groups: tuple[Group, ...] = ()
        for position, sample in enumerate(samples):
            if sample.groups is not groups:
                self._add_run(groups, start, position, indexes)
                start, groups = position, sample.groups
        self._add_run(groups, start, len(samples), indexes)
        self._count += len(samples)
        for group, _, results in self._measured:
            ticks = sum([sample.duration for sample in samples])
            results.append((group.describe(samples, self._timescale), ticks))

    def boxes(self) -> list[Box]:
        """Return an sgpd for each type, and an sbgp for each type and parameter."""
        boxes: list[Box] = []
        for group, place, results in self._measured:
            entry = group.combine(results) if len(results) > 1 else results[0][0]
            self._entries[group.entry.kind][place] = entry
        for kind, entries in self._entries.items():
            lengths = {len(entry.body()) for entry in entries}
            length = lengths.pop() if len(lengths) == 1 else 0
            boxes.append(Sgpd(grouping_type=kind, default_length=length, entries=entries))
            for (grouping_type, parameter), membership in self._memberships.items():
                if grouping_type == kind:
                    membership.extend(self._count, 0)  # 8.9.4: the counts add up
                    boxes.append(
                        Sbgp(
                            version=int(parameter is not None),
                            grouping_type=kind,
                            grouping_type_parameter=parameter or 0,
                            sample_count=membership.counts,
                            group_description_index=membership.indexes,
                        )
                    )
        return boxes

    def _add_run(
        self, groups: tuple[Group, ...], start: int, end: int, indexes: dict[Group, int]
    ) -> None:
        for group in groups:
            index = indexes.get(group) or self._index(group, indexes)
            key = (group.entry.kind, group.parameter)
            membership = self._memberships.get(key)
            if membership is None:
                membership = self._memberships[key] = _SampleToGroup()
            membership.extend(self._count + start, 0)
            membership.extend(self._count + end, index)

    def _index(self, group: Group, indexes: dict[Group, int]) -> int:
        for earlier in group.after:
            if earlier not in indexes:
                self._index(earlier, indexes)
        entries = self._entries.setdefault(group.entry.kind, [])
        position = len(group.after)
        if position and position < len(entries):  # its place has a meaning, and is taken
            index = self._first_index + position
        else:
            # The first of such a list keeps its place too, whatever is measured later.
            key = (group.entry.kind, b"%d:" % position + group.entry.body())
            if key not in self._known:
                self._known[key] = self._first_index + len(entries)
                if type(group) is not Group:
                    self._measured.append((group, len(entries), []))
                entries.append(group.entry)
            index = self._known[key]
        indexes[group] = index
        return index


def fragment_groups(samples: list[Sample], timescale: int) -> bytes:
    """Return the group boxes of a track fragment."""
    groups = samples[0].groups
    uniform = all(sample.groups is groups for sample in samples)
    if uniform and not groups:
        return b""
    # In audio every fragment has the same, and they are not worth making again.
    key = (groups, len(samples))
    if uniform and key in _UNIFORM_CACHE:
        return _UNIFORM_CACHE[key]
    tables = GroupTables(timescale, Sbgp.FRAGMENT_LOCAL + 1)
    tables.add(samples)
    written = b"".join([bytes(box) for box in tables.boxes()])
    if uniform and all(type(group) is Group and not group.after for group in groups):
        if len(_UNIFORM_CACHE) > 256:
            _UNIFORM_CACHE.clear()
        _UNIFORM_CACHE[key] = written
    return written
