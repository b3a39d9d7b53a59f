"""Finding boxes by their place in a tree, damaged or not."""

from collections.abc import Sequence
from typing import TypeVar

from packager.errors import InputError
from packager.isobmff.box import Box, Fault, Record
from packager.isobmff.reader import readable, spell

B = TypeVar("B", bound=Box)


def children(parent: Record | None, kind: type[B]) -> list[B]:
    """Return the direct children of a class. A damaged container counts for what it still has."""
    found: Sequence[Box] = getattr(parent, "children", ())
    usable = (readable(box) if hasattr(readable(box), "children") else box for box in found)
    return [box for box in usable if isinstance(box, kind)]


def child(parent: Record | None, kind: type[B]) -> B | None:
    """Return the first direct child of a class."""
    return next(iter(children(parent, kind)), None)


def fault_at(box: Box, cause: str) -> Fault:
    """Return a fault with the path and offset of a box."""
    path = []
    at: Box | None = box
    while at is not None:
        path.append(spell(at.kind))
        at = at.parent
    return Fault("/".join(reversed(path)), box.span.offset, cause)


class BoxError(InputError):
    """Boxes that could each be read do not make sense together."""

    def __init__(self, box: Box, cause: str) -> None:
        self.fault = fault_at(box, cause)
        super().__init__(str(self.fault))


def needed(parent: Box, kind: type[B]) -> B:
    """Return a child that a box has to have."""
    found = child(parent, kind)
    if found is None:
        raise BoxError(parent, f"there is no readable {kind.kind} box")
    return found
