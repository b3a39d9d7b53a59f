"""Corrects every field that holds a position in the file, for a new layout of its boxes.

The tree keeps the offsets of the file that was opened. Corrected copies stand in for its boxes.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Final

from packager.boxes.layout import Layout, Original, children_of
from packager.errors import BitstreamError, InputError, UnsupportedError, UsageError
from packager.isobmff.box import Box, Damaged, FullBox
from packager.isobmff.fragments import Mfra, Mfro, Moof, Sidx, Tfhd, Tfra, Traf, Trex, Trun
from packager.isobmff.items import Iloc
from packager.isobmff.movie import Dinf, Dref, Moov, Tkhd, Trak, Url
from packager.isobmff.reader import find_all, readable, walk
from packager.isobmff.sample_info import Saio
from packager.isobmff.segments import Ssix
from packager.isobmff.tables import Stbl, Stco, Stsc, Stsd
from packager.mp4.files import Unread
from packager.mp4.tree import child, children, fault_at

#: Boxes that hold offsets, or hold those that do.
_WITH_OFFSETS: Final = (
    *("moov", "trak", "mdia", "minf", "stbl", "stco", "co64", "saio", "iloc"),
    *("moof", "traf", "tfhd", "trun", "sidx", "ssix", "mfra", "tfra"),
)
_COMPRESSED: Final = frozenset({"cmov", "!mov", "!mof", "!six", "!ssx"})
#: Wider offsets move the media, which may widen others. That settles in a few rounds.
_MAX_ROUNDS: Final = 50


class Relocator:
    """Knows where the runs of the original were, which a change to those before them would hide."""

    def __init__(self, original: Original) -> None:
        self.original = original
        self._places: dict[int, int] = {}  # the base of each traf, and the start of each trun
        self._read_movie(original.boxes)
        for moof in original.boxes:
            end = moof.span.offset
            for traf, tfhd in _fragments(moof):
                end = base = self._places[id(traf)] = _base(tfhd, moof.span.offset, end)
                for run in children(traf, Trun):
                    start = end if run.data_offset is None else base + run.data_offset
                    self._places[id(run)] = start - base
                    end = start + self._run_size(run, tfhd)

    def lay_out(self, boxes: Sequence[Box]) -> Layout:
        """Return the pieces of a tree, with offsets that are true of them."""
        self._read_movie(boxes)
        try:
            layout = Layout(boxes, self.original, {})
            if not layout.moved:
                return layout
            _check_readable(boxes)
            for _ in range(_MAX_ROUNDS):
                stand_ins = {id(old): new for old, new in self._corrected(layout)}
                before, layout = layout, Layout(boxes, self.original, stand_ins)
                if layout.spans == before.spans:
                    return layout
        except BitstreamError as error:
            raise UsageError(f"the boxes cannot be written in this order: {error}") from None
        raise UsageError("the offsets do not settle with the boxes in this order")

    def _read_movie(self, boxes: Sequence[Box]) -> None:
        movies = [box for box in boxes if isinstance(box, Moov)]
        self._defaults = {trex.track_id: trex for trex in find_all(movies, Trex)}
        self._external = {
            tkhd.track_id: _external_entries(stbl)
            for trak in find_all(movies, Trak)
            if (tkhd := child(trak, Tkhd)) and (stbl := trak.find(Stbl))
        }

    def _run_size(self, run: Trun, tfhd: Tfhd) -> int:
        size = tfhd.default_sample_size
        if size is None:
            size = self._defaults.get(tfhd.track_id, Trex()).default_sample_size
        return sum(run.sample_size or [size * run.sample_count])

    def _corrected(self, layout: Layout) -> Iterator[tuple[Box, Box]]:
        subsegments: list[tuple[int, int, int]] = []  # of the last sidx
        for top in layout.boxes:
            is_old = id(top) in self.original.children
            for box in walk([top]):
                if id(box) not in layout.spans:  # it is inside a damaged box
                    continue
                with _naming(box):
                    if isinstance(box, Stbl):
                        yield from _tables(box, layout)
                    elif isinstance(box, Moof) and is_old:
                        yield from self._runs(box, layout)
                    elif isinstance(box, Iloc) and not isinstance(top, Moof):
                        yield box, _items(box, layout, 0, 0)
                    elif isinstance(box, Iloc) and is_old:  # these count from the moof (8.11.3.1)
                        origins = top.span.offset, layout.spans[id(top)].offset
                        yield box, _items(box, layout, *origins)
                    elif isinstance(box, Sidx):
                        subsegments = []
                        yield box, _index(box, layout, subsegments) if is_old else box
                    elif isinstance(box, Ssix) and subsegments:
                        yield box, _levels(box, layout, subsegments)
                    elif isinstance(box, Tfra):
                        rows = [
                            row.replace(moof_offset=layout.of_byte(row.moof_offset))
                            for row in box.entries
                        ]
                        yield box, box.replace(entries=rows)
                    elif isinstance(box, Mfro) and isinstance(top, Mfra):
                        size = layout.spans[id(top)].size
                        if size != top.span.size:
                            yield box, box.replace(mfra_size=size)

    def _runs(self, moof: Box, layout: Layout) -> Iterator[tuple[Box, Box]]:
        """14496-12 8.8.7, 8.8.8. A run gets an offset if it no longer follows the one before."""
        old_end = moof.span.offset
        end = new_moof = layout.spans[id(moof)].offset
        for traf, tfhd in _fragments(moof):
            old_base = tfhd.base_data_offset
            if old_base is None:
                old_base = self._places.get(id(traf), _base(tfhd, moof.span.offset, old_end))
            trex = self._defaults.get(tfhd.track_id, Trex())
            entry = tfhd.sample_description_index or trex.default_sample_description_index
            if entry in self._external.get(tfhd.track_id, ()):
                continue
            base = _base(tfhd, new_moof, end)
            if tfhd.base_data_offset is not None:
                base = new_moof if old_base == moof.span.offset else layout.of_data(old_base)
                yield tfhd, tfhd.replace(base_data_offset=base)
            old_end, end = old_base, base
            for run in children(traf, Trun):
                old = old_base + self._places.get(id(run), old_end - old_base)
                if run.data_offset is not None:
                    old = old_base + run.data_offset
                size = self._run_size(run, tfhd)
                is_stated = run.data_offset is not None
                start = layout.of_data(old) if run.sample_count or is_stated else end
                if is_stated or start != end:
                    yield run, run.replace(data_offset=start - base)
                old_end, end = old + size, start + size
            for saio in children(traf, Saio):
                offsets = [_auxiliary(old_base + at, traf, layout) - base for at in saio.offset]
                yield saio, saio.replace(offset=offsets)


@contextmanager
def _naming(box: Box) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        path = fault_at(box, "").path
        raise UsageError(f"the offsets of {path} cannot be corrected: {error}") from None


def _check_readable(boxes: Sequence[Box]) -> None:
    for box in walk(boxes):
        if box.kind in _COMPRESSED:
            raise UnsupportedError(f"the offsets in a compressed {box.kind} cannot be corrected")
        unread = isinstance(box, Damaged | Unread) and box.fault
        if unread and any(b.kind in _WITH_OFFSETS for b in (box, *children_of(readable(box)))):
            raise InputError(f"boxes cannot move while offsets are unreadable: {box.fault}")


def _fragments(moof: Box) -> Iterator[tuple[Traf, Tfhd]]:
    for traf in children(moof, Traf):
        if tfhd := child(traf, Tfhd):
            yield traf, tfhd


def _base(tfhd: Tfhd, moof: int, previous_end: int) -> int:
    if tfhd.base_data_offset is not None:
        return tfhd.base_data_offset
    return moof if tfhd.flags & Tfhd.DEFAULT_BASE_IS_MOOF else previous_end


def _external_references(holder: Box | None) -> set[int]:
    """Return the numbers of the data references that lead out of the file."""
    dref = child(child(holder, Dinf), Dref)
    return {
        number
        for number, box in enumerate(dref.children if dref else (), 1)
        if isinstance(box, FullBox) and not box.flags & 1
        if not isinstance(box, Url) or box.location
    }


def _external_entries(stbl: Stbl) -> set[int]:
    external, stsd = _external_references(stbl.parent), child(stbl, Stsd)
    return {
        number
        for number, entry in enumerate(stsd.children if stsd else (), 1)
        if getattr(readable(entry), "data_reference_index", 0) in external
    }


def _auxiliary(position: int, holder: Box, layout: Layout) -> int:
    """With no rows in it, the information is at the very end of its box."""
    for box in children_of(holder):
        if box.kind == "senc" and id(box) in layout.original.children and position == box.span.end:
            return layout.spans[id(box)].end
    return layout.of_data(position)


def _tables(stbl: Stbl, layout: Layout) -> Iterator[tuple[Box, Box]]:
    """14496-12 8.7.5, 8.7.9. Auxiliary information is in the same file as its chunk."""
    external, stsc = _external_entries(stbl), child(stbl, Stsc) or Stsc()
    entries = dict(zip(stsc.first_chunk, stsc.sample_description_index, strict=True))

    def local(offsets: Sequence[int]) -> Iterator[tuple[int, bool]]:
        entry = 1
        for chunk, offset in enumerate(offsets, 1):
            entry = entries.get(chunk, entry)
            yield offset, entry not in external

    for stco in children(stbl, Stco):
        offsets = [layout.of_data(at) if here else at for at, here in local(stco.chunk_offset)]
        kind = "co64" if max(offsets, default=0) >> 32 else stco.kind
        yield stco, stco.replace(kind=kind, chunk_offset=offsets)
    for saio in children(stbl, Saio):
        offsets = [_auxiliary(at, stbl, layout) if here else at for at, here in local(saio.offset)]
        yield saio, saio.replace(offset=offsets)


def _items(iloc: Iloc, layout: Layout, old_origin: int, origin: int) -> Iloc:
    """14496-12 8.11.3. Fields are widened where they have to be."""
    external = _external_references(iloc.parent)
    items = []
    for item in iloc.items:
        base, offsets = item.base_offset, [extent.extent_offset for extent in item.extents]
        if offsets and not item.construction_method and item.data_reference_index not in external:
            # An extent at 0 with no length is the whole file, wherever its first box goes.
            old = [old_origin + base + offset for offset in offsets]
            places = [at and layout.of_data(at) - origin for at in old]
            if base or not iloc.offset_size:
                base = max(min(places[0] - offsets[0], *places), 0)
            offsets = [place - base for place in places]
        pairs = zip(item.extents, offsets, strict=True)
        extents = [extent.replace(extent_offset=offset) for extent, offset in pairs]
        items.append(item.replace(base_offset=base, extents=extents))

    def width(least: int, values: list[int]) -> int:
        largest = max(values, default=0)
        return least if largest < 1 << 8 * least else 8 if largest >> 32 else 4

    return iloc.replace(
        items=items,
        base_offset_size=width(iloc.base_offset_size, [item.base_offset for item in items]),
        offset_size=width(iloc.offset_size, [e.extent_offset for i in items for e in i.extents]),
    )


def _index(sidx: Sidx, layout: Layout, subsegments: list[tuple[int, int, int]]) -> Sidx:
    """14496-12 8.16.3. List each subsegment's old start, new start and new end, for an ssix."""
    if not sidx.references:
        return sidx
    sizes = (reference.referenced_size for reference in sidx.references)
    old = list(accumulate(sizes, initial=sidx.span.end + sidx.first_offset))
    ranges = [layout.of_range(start, end) for start, end in pairwise(old)]
    new = [*(start for start, _ in ranges), ranges[-1][1]]
    references = []
    for reference, was, (start, end) in zip(sidx.references, old, pairwise(new), strict=False):
        references.append(reference.replace(referenced_size=end - start))
        subsegments += [] if reference.reference_type else [(was, start, end)]
    first_offset = new[0] - layout.spans[id(sidx)].end
    if first_offset < 0 or new != sorted(new):
        raise UsageError("its subsegments must follow it, in their order")
    return sidx.replace(first_offset=first_offset, references=references)


def _levels(ssix: Ssix, layout: Layout, places: list[tuple[int, int, int]]) -> Ssix:
    """14496-12 8.16.4. The ranges of a subsegment cover all of it."""
    if len(places) != len(ssix.subsegments):
        raise UsageError(f"it has {len(ssix.subsegments)} subsegments, and its sidx {len(places)}")
    subsegments = []
    for subsegment, (old, start, end) in zip(ssix.subsegments, places, strict=True):
        ranges = []
        for number, part in enumerate(subsegment.ranges, 1):
            old += part.range_size
            stop = start
            if part.range_size:
                stop = end if number == len(subsegment.ranges) else min(layout.of_data(old), end)
            ranges.append(part.replace(range_size=stop - start))
            start = stop
        subsegments.append(subsegment.replace(ranges=ranges))
    return ssix.replace(subsegments=subsegments)
