"""The items of a file, and where their bytes are (14496-12 8.11)."""

from collections.abc import Iterator
from functools import cached_property
from typing import Final, NamedTuple

from packager import limits
from packager.errors import InputError
from packager.isobmff.box import Box
from packager.isobmff.items import Idat, Iinf, Iloc, Infe, Iref, ItemReference, Meta, Pitm
from packager.isobmff.movie import Dinf, Dref, Trak
from packager.isobmff.reader import readable
from packager.mp4.files import MediaFile
from packager.mp4.tree import child, children

#: Runs of bytes in one item. Items that are made of items could multiply them without end.
_MOST_RUNS: Final = 1 << 16
_DEEPEST: Final = 4

#: Where some bytes are in the file, and how many.
Run = tuple[int, int]


class ItemTable:
    """One meta box."""

    def __init__(self, meta: Box, file: MediaFile) -> None:
        self.meta, self.file = meta, file
        self.infos = children(child(meta, Iinf), Infe)
        self.locations = {row.item_id: row for box in children(meta, Iloc) for row in box.items}
        self.references = children(child(meta, Iref), ItemReference)
        self.primary = next((box.item_id for box in children(meta, Pitm)), None)
        self._idat = child(meta, Idat)
        self._places = children(child(child(meta, Dinf), Dref), Box)
        self._known: dict[int, list[list[Run]]] = {}
        self._steps = 0

    def is_external(self, item_id: int) -> bool:
        """Say whether an item's bytes are in another file."""
        row = self.locations.get(item_id)
        index = row.data_reference_index if row and not row.construction_method else 0
        return 0 < index <= len(self._places) and not getattr(self._places[index - 1], "flags", 0)

    def extents(self, item_id: int, depth: int = 0) -> list[list[Run]]:
        """Return the runs of each extent of an item. Raise an InputError if they cannot be read."""
        if item_id not in self._known:
            row = self.locations.get(item_id)
            if self.is_external(item_id):
                raise InputError(f"item {item_id} is stored in another file, which is not read")
            if depth > _DEEPEST:
                raise InputError(f"item {item_id} is made of itself, or of too many others")
            found = []
            for extent in row.extents if row else ():
                assert row is not None
                whole = self._container(item_id, extent.item_reference_index, depth)
                self._steps += len(whole)
                if self._steps > 16 * _MOST_RUNS:
                    raise InputError("the items have too many extents to follow")
                start = row.base_offset + extent.extent_offset
                found.append(part_of(whole, start, extent.extent_length, f"item {item_id}"))
            self._known[item_id] = found
        return self._known[item_id]

    def runs(self, item_id: int, depth: int = 0) -> list[Run]:
        """Return all the runs of an item."""
        runs = [run for extent in self.extents(item_id, depth) for run in extent]
        if sum(size for _, size in runs) > 16 * self.file.size:
            raise InputError(f"item {item_id} is many times as large as its file")
        return runs

    @cached_property
    def _sources(self) -> dict[int, ItemReference]:
        return {box.from_item_id: box for box in self.references if box.kind == "iloc"}

    def _container(self, item_id: int, index: int, depth: int) -> list[Run]:
        """Return what an extent's offset counts in."""
        method = self.locations[item_id].construction_method
        if not method:
            return [(0, self.file.size)]
        if method == 1 and self._idat:
            span = self._idat.span
            return [(span.offset + span.header, span.size - span.header)]
        others = self._sources[item_id].to_item_id if item_id in self._sources else ()
        if method == 2 and (index or 1) <= len(others):
            return self.runs(others[(index or 1) - 1], depth + 1)
        raise InputError(f"item {item_id} has construction method {method}, and no data for it")


def part_of(runs: list[Run], start: int, length: int, what: str) -> list[Run]:
    """Return some bytes of runs. A length of 0 is all the rest."""
    total = sum(size for _, size in runs)
    if start + length > total:
        raise InputError(f"{what} reaches to byte {start + length} of data that ends at {total}")
    found, left = [], length or total - start
    for offset, size in runs:
        if (taken := min(size - start, left)) > 0:
            found.append((offset + start, taken))
            left -= taken
        start = max(start - size, 0)
    return found


class Item(NamedTuple):
    """One item."""

    table: ItemTable
    info: Infe

    def blocks(self) -> Iterator[bytes]:
        """Yield its bytes as they are stored."""
        for offset, size in self.table.runs(self.info.item_id):
            for at in range(0, size, limits.MIB):
                yield self.table.file.read(offset + at, min(size - at, limits.MIB))


def item_tables(file: MediaFile, top: Box) -> list[ItemTable]:
    """Return the tables in a top-level box: that of the file, or those of the movie and tracks."""
    top = readable(top)
    holders = [top, *children(top, Trak)] if top.kind == "moov" else []
    metas = [top] if isinstance(top, Meta) else [m for h in holders for m in children(h, Meta)]
    return [ItemTable(meta, file) for meta in metas if child(meta, Iinf) or child(meta, Iloc)]


def items_of(file: MediaFile) -> list[Item]:
    """Return all items, those of the file's own meta box first."""
    tops = sorted(file.boxes("meta", "moov"), key=lambda box: box.kind)
    tables = (table for top in tops for table in item_tables(file, top))
    return [Item(table, info) for table in tables for info in table.infos]
