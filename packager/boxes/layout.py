"""Where the boxes of a file were, and where they will be when it is written."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from typing import Final, NamedTuple

from packager.errors import UsageError
from packager.isobmff.box import Box, BoxSpan, Damaged, header
from packager.isobmff.reader import read_header, spell, walk
from packager.mp4.files import Unread

#: A new box of these types belongs to the subsegment that follows it.
_LEADING: Final = frozenset({"styp", "emsg", "prft", "moof", "mdat"})


class Extent(NamedTuple):
    """Bytes of the file that was opened."""

    offset: int
    size: int


def children_of(box: Box) -> Sequence[Box]:
    """Return the boxes that are written after a box's fields."""
    return getattr(box, "children", ())


class Original:
    """The tree as it was read. Boxes are known by their ids, so this keeps them all alive."""

    def __init__(self, boxes: Sequence[Box], size: int) -> None:
        self.boxes, self.size = tuple(boxes), size
        self.starts = [box.span.offset for box in boxes]
        self.children = {id(box): tuple(children_of(box)) for box in walk(boxes)}

    def end_of(self, box: Box) -> int:
        """Return where a top-level box ends. The last has the rest, whatever its header says."""
        return self.size if box is self.boxes[-1] else box.span.end

    def index_at(self, position: int) -> int:
        """Return the index of the top-level box that holds a byte."""
        return bisect_right(self.starts, position) - 1


class Layout:
    """The pieces of a file, with some boxes standing in for others."""

    def __init__(
        self, boxes: Sequence[Box], original: Original, stand_ins: Mapping[int, Box]
    ) -> None:
        self.boxes, self.original = boxes, original
        self._stand_ins = stand_ins
        self._sizes: dict[int, tuple[int, int, int]] = {}  # whole, header, and before the children
        self.pieces = self._all(boxes)
        self.spans = dict(self._placed(boxes, 0))
        self._order = {id(box): index for index, box in enumerate(boxes)}

    @property
    def moved(self) -> bool:
        """Whether any box of the original is gone, elsewhere, or of another size."""
        pending = list(self.original.boxes)
        while pending:
            box = pending.pop()
            new = self.spans.get(id(box))
            if not new or new.offset != box.span.offset or (new != box.span and not box.fault):
                return True
            pending += self.original.children[id(box)]
        return False

    def _all(self, boxes: Sequence[Box]) -> list[bytes | Extent]:
        return [
            piece
            for index, box in enumerate(boxes, 1)
            for piece in self._pieces(box, is_last=index == len(boxes))
        ]

    def _pieces(self, key: Box, is_last: bool) -> list[bytes | Extent]:
        box, span = self._stand_ins.get(id(key), key), key.span
        body: list[bytes | Extent]
        if isinstance(box, Damaged) or (isinstance(box, Unread) and box.fault):
            damaged = isinstance(box, Damaged)
            size = len(bytes(box)) if damaged else self.original.end_of(box) - span.offset
            if not is_last and not self._is_framed(box):
                raise UsageError(f"no box can follow a damaged one: {box.fault}")
            self._sizes[id(key)] = (size, span.header, 0)
            return [bytes(box) if damaged else Extent(span.offset, size)]
        if isinstance(box, Unread):
            body, fields = [Extent(span.offset + span.header, span.size - span.header)], b""
        else:
            inner = children_of(box)
            fields = (box.replace(children=()) if inner else box).body()
            body = [fields, *self._all(inner), box.trailing]
        size = sum(piece.size if isinstance(piece, Extent) else len(piece) for piece in body)
        head = header(box.kind, size, large=box.large or span.header == 16)
        if box.open_ended and is_last:
            head = bytes(4) + head[4:8]
        self._sizes[id(key)] = (len(head) + size, len(head), len(head) + len(fields))
        return [head, *body]

    def _is_framed(self, box: Box) -> bool:
        """Say whether the header of a box with a fault still leads to the next box."""
        if not isinstance(box, Damaged):
            return box is not self.original.boxes[-1]
        found = read_header(box.stored, 0, len(box.stored))
        return not (found.cause or found.open_ended)

    def _placed(self, boxes: Sequence[Box], offset: int) -> Iterator[tuple[int, BoxSpan]]:
        for box in boxes:
            size, head, before_children = self._sizes[id(box)]
            yield id(box), BoxSpan(offset, size, head)
            yield from self._placed(children_of(box), offset + before_children)
            offset += size

    def of_data(self, position: int) -> int:
        """Return where a byte of media will be. Empty samples may be at the very end of an mdat."""
        index = self.original.index_at(position - 1)
        for box in self.original.boxes[max(index, 0) : index + 1]:
            if box.kind == "mdat" and position == box.span.end and id(box) in self.spans:
                return self.spans[id(box)].end
        return self.of_byte(position)

    def of_byte(self, position: int) -> int:
        """Return where a byte will be. Those past the end of the file move with its last box."""
        index = self.original.index_at(position)
        if index < 0:
            return position
        box = self.original.boxes[index]
        if position >= self.original.size and not box.fault:
            kept = (each for each in reversed(self.original.boxes) if id(each) in self.spans)
            box = next(kept, box)
            return self._span(box, position).end + position - self.original.size
        while inner := [
            each
            for each in self.original.children[id(box)]
            if each.span.offset <= position < each.span.end
        ]:
            box = inner[0]
        new, into = self._span(box, position), position - box.span.offset
        if into < box.span.header:
            return new.offset + into
        into += new.header - box.span.header
        if into > new.size and not box.fault:
            raise UsageError(f"it points to byte {position}, which {spell(box.kind)} has lost")
        return new.offset + into

    def _span(self, box: Box, position: int) -> BoxSpan:
        if id(box) not in self.spans:
            raise UsageError(f"it points to byte {position}, in a {spell(box.kind)} that is gone")
        return self.spans[id(box)]

    def of_range(self, start: int, end: int) -> tuple[int, int]:
        """Return where a subsegment will be, with what was put before its first box."""
        original = self.original
        first, last = original.index_at(start), original.index_at(end - 1)
        if not 0 <= start < min(end, original.size):
            return self.of_byte(start), self.of_byte(end)
        kept = [box for box in original.boxes[first : last + 1] if id(box) in self.spans]
        if not kept:
            raise UsageError(f"it lists bytes {start} to {end - 1}, which are gone")
        if start == original.starts[first]:
            index = self._order.get(id(kept[0]), 0)
            while index and self._leads(self.boxes[index - 1]):
                index -= 1
            start = self.spans[id(self.boxes[index])].offset
        else:
            start = self.of_byte(start)
        whole = end == original.boxes[last].span.end and end <= original.size
        return start, self.spans[id(kept[-1])].end if whole else self.of_byte(end)

    def _leads(self, box: Box) -> bool:
        return box.kind in _LEADING and id(box) not in self.original.children
