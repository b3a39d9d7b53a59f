"""Bytes to boxes. Nothing in the bytes is an exception: each box carries its own fault."""

from collections.abc import Iterable, Iterator
from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Final, NamedTuple, TypeVar

import packager.isobmff
from packager.bitstream import Buffer
from packager.errors import BitstreamError
from packager.isobmff.audio import AudioSampleEntry
from packager.isobmff.bits import BitSource, Budget
from packager.isobmff.box import REGISTRY, Box, BoxSpan, Damaged, Fault, Opaque, Record
from packager.isobmff.entries import UnknownSampleEntry, VisualSampleEntry
from packager.isobmff.fields import Count, Misstated
from packager.isobmff.groups import Sgpd
from packager.isobmff.movie import Hdlr

B = TypeVar("B", bound=Box)

#: Boxes around a box. The deepest that a standard defines has about a dozen.
MAX_DEPTH: Final = 32
#: Bytes that `read_header` may need.
HEADER_BYTES: Final = 16

#: The handler decides the layout of a sample entry whose type we do not know (14496-12 8.5.2.1).
_ENTRIES: Final[dict[str, type[Box]]] = {
    "vide": VisualSampleEntry,
    "auxv": VisualSampleEntry,
    "pict": VisualSampleEntry,
    "soun": AudioSampleEntry,
}


class BoxHeader(NamedTuple):
    """The start of a box (14496-12 4.2)."""

    kind: str
    span: BoxSpan
    open_ended: bool = False
    cause: str = ""  # why the size cannot be right; no box can then be found after this one


def read_header(data: Buffer, offset: int, room: int, around: str = "the file") -> BoxHeader:
    """Read the header at the start of `data`, where `room` bytes are left in what is around it."""
    if room < 8:
        cause = f"{around} ends {room} bytes into the header of a box"
        return BoxHeader("????", BoxSpan(offset, room, room), cause=cause)
    size, kind, length = int.from_bytes(data[:4]), str(data[4:8], "latin-1"), 8
    if size == 0:
        return BoxHeader(kind, BoxSpan(offset, room, 8), open_ended=True)
    if size == 1:
        if room < 16:
            cause = f"the size 1 announces a 64-bit size, and {around} ends inside it"
            return BoxHeader(kind, BoxSpan(offset, room, room), cause=cause)
        size, length = int.from_bytes(data[8:16]), 16
    cause = ""
    if size < length:
        cause = f"the size is {size}, less than the {length} bytes of its header"
    elif size > room:
        cause = f"the size is {size}, and {around} has only {room} bytes left"
    return BoxHeader(kind, BoxSpan(offset, size, length), cause=cause)


def read_boxes(data: Buffer, offset: int = 0, *, strict: bool = False) -> list[Box]:
    """Read all the boxes of a file, a segment or a sample, which starts at `offset` in its file.

    Joining `bytes(box)` of the results gives `data` again, whatever it was. A box of an unknown
    type is `Opaque`, and one that cannot be read is `Damaged`. `faults` lists what was wrong;
    with `strict`, the first is raised as a BitstreamError.
    """
    load_families()
    source = BitSource(data, offset=offset)
    boxes = []
    while source.left:
        source.budget = Budget()
        boxes.append(_BoxReader().box(source, None))
    if strict and (fault := next(faults(boxes), None)):
        raise BitstreamError(str(fault))
    return boxes


def read_child(data: Buffer, parent: Box | None, handler: str = "", *, strict: bool = False) -> Box:
    """Read one box as it would be read inside another, in a track with this handler."""
    load_families()
    source = BitSource(data)
    box = _BoxReader(handler).box(source, parent)
    if strict and (fault := next(faults([box]), None) or source.left):
        raise BitstreamError(str(fault) if isinstance(fault, Fault) else "bytes follow the box")
    return box


def readable(box: Box) -> Box:
    """Return a box, or as much as could be read of it if it is damaged."""
    return box.partial if isinstance(box, Damaged) and box.partial else box


def walk(boxes: Iterable[Box]) -> Iterator[Box]:
    """Yield boxes and all that are inside them, in file order, entering damaged ones too."""
    for box in boxes:
        yield box
        inner = readable(box)
        for record in inner.entries if isinstance(inner, Sgpd) else (inner,):
            yield from walk(getattr(record, "children", ()))


def find_all(boxes: Iterable[Box], kind: type[B]) -> list[B]:
    """Return the boxes of a class among some boxes, at any depth."""
    return [box for box in walk(boxes) if isinstance(box, kind)]


def faults(boxes: Iterable[Box]) -> Iterator[Fault]:
    """Yield the faults of some boxes, at any depth."""
    return (box.fault for box in walk(boxes) if box.fault)


def spell(text: str) -> str:
    """Make a box's type, or any text from a file, safe to print."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


@cache
def load_families() -> None:
    """Import every family of boxes. Writing needs only a few, so none does this on import."""
    for module in iter_modules(packager.isobmff.__path__):
        import_module(f"packager.isobmff.{module.name}")


class _BoxReader:
    """Reads one top-level box."""

    def __init__(self, handler: str = "") -> None:
        self._path: list[str] = []
        self._handler = handler

    def box(self, source: BitSource, parent: Box | None) -> Box:
        rest = source.rest
        around = spell(parent.kind) if parent else "the file"
        header = read_header(rest, source.offset + (source.position >> 3), len(rest), around)
        span, cause = header.span, header.cause
        stored = source.take_bytes(len(rest) if cause else span.size, header.kind)
        body = BitSource(stored[span.header :], self._children, span.offset + span.header)
        body.budget = source.budget
        box = self._class(header.kind, parent)()
        box.kind, box.span = header.kind, span
        box.large, box.open_ended = span.header == 16, header.open_ended
        self._path.append(header.kind)
        try:
            if len(self._path) > MAX_DEPTH:
                raise BitstreamError(f"boxes are nested more than {MAX_DEPTH} deep")
            if span.size >= span.header:
                box.load(body, parent)
                if body.left:
                    box.trailing = bytes(body.take_bytes(body.left // 8, "the end of the box"))
        except BitstreamError as error:
            cause = cause or str(error)
        if cause:
            box = Damaged(kind=box.kind, span=span, stored=stored, partial=box)
            box.__dict__.update(data=body.data, _parent=parent)
        elif header.open_ended and parent:
            cause = "the size is 0, which only the last box of a file may have"
        else:
            cause = _check_count(box)
        if cause:
            box.fault = Fault("/".join(map(spell, self._path)), span.offset, cause)
        self._path.pop()
        if isinstance(box, Hdlr) and parent and parent.kind == "mdia":
            self._handler = box.handler_type
        return box

    def _children(self, source: BitSource, record: Record) -> list[Box]:
        children = record.__dict__["children"] = []  # kept if the budget runs out
        # QuickTime may end a list of boxes with zeros, which become the parent's trailing bytes.
        while source.left and any(source.rest[:8]):
            source.budget.spend(1, "the number of boxes")
            children.append(self.box(source, record.box))
        return children

    def _class(self, kind: str, parent: Box | None) -> type[Box]:
        inside = parent.kind if parent else ""
        if known := REGISTRY.get((inside, kind)):
            return known
        if inside == "stsd":
            return _ENTRIES.get(self._handler, UnknownSampleEntry)
        return REGISTRY.get((inside, "*")) or REGISTRY.get(("", kind), Opaque)


def _check_count(box: Box) -> str:
    """Compare a box's count of its children with them."""
    for field in box.fields if "children" in box.__dict__ else ():
        if isinstance(field, Count) and field.of == ("children",):
            stated, found = getattr(box, field.name), len(box.__dict__["children"])
            if stated != found:
                setattr(box, field.name, Misstated(stated))
                return f"{field.name} is {stated}, and the box holds {found}"
    return ""
