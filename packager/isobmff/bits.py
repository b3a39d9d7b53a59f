"""The cursors that fields are read from and written to."""

from collections.abc import Callable
from typing import Any, Final

from packager.bitstream import Buffer
from packager.errors import BitstreamError

#: Takes a source and the record that is being read from it, and returns the boxes that are left.
ChildReader = Callable[["BitSource", Any], list[Any]]

#: Boxes, records and strings in one top-level box. Tables of plain numbers do not count.
MAX_OBJECTS: Final = 400_000


class Budget:
    """Bounds the objects made from one box, each of which is far larger than its bytes."""

    def __init__(self) -> None:
        self.left = MAX_OBJECTS

    def spend(self, count: int, name: str) -> None:
        """Account for objects that are about to be made."""
        if count > self.left:
            raise BitstreamError(f"{name} passes the limit of {MAX_OBJECTS} items in one box")
        self.left -= count


class BitSource:
    """A position in the body of one box."""

    def __init__(
        self,
        data: Buffer,
        read_children: ChildReader | None = None,
        offset: int = 0,
        budget: Budget | None = None,
    ) -> None:
        self.data = memoryview(data)
        self.position = 0  # in bits
        self.read_children = read_children
        self.offset = offset  # of the data in its file
        self.budget = budget or Budget()

    @property
    def rest(self) -> memoryview:
        """The bytes not yet read."""
        return self.data[self.position >> 3 :]

    def part(self, count: int, name: str) -> "BitSource":
        """Read some bytes as a source of their own."""
        offset = self.offset + (self.position >> 3)
        return BitSource(self.take_bytes(count, name), self.read_children, offset, self.budget)

    @property
    def left(self) -> int:
        """Bits not yet read."""
        return 8 * len(self.data) - self.position

    def take(self, bits: int, name: str) -> int:
        """Read an unsigned integer."""
        end = self.position + bits
        if not 0 <= bits <= self.left:
            raise BitstreamError(f"the box ends inside {name}")
        value = int.from_bytes(self.data[self.position >> 3 : (end + 7) >> 3])
        self.position = end
        return value >> (-end & 7) & ((1 << bits) - 1)

    def take_bytes(self, count: int, name: str) -> memoryview:
        """Read whole bytes, without copying them."""
        if not 0 <= 8 * count <= self.left:
            raise BitstreamError(f"{name} needs {count} bytes, and {self.left // 8} are left")
        if self.position & 7:
            raise BitstreamError(f"{name} does not start at a whole byte")
        start = self.position >> 3
        self.position += 8 * count
        return self.data[start : start + count]


class BitTarget:
    """The bytes of one box as they are written."""

    __slots__ = ("_bits", "_parts", "_value")

    def __init__(self) -> None:
        self._parts: list[Buffer] = []
        self._value = 0
        self._bits = 0

    def put(self, bits: int, value: int, name: str) -> None:
        """Write an unsigned integer. One that does not fit is an error, never wrapped."""
        if value >> bits:
            raise BitstreamError(f"{name} is {value}, which does not fit in {bits} bits")
        self._value = self._value << bits | value
        self._bits += bits
        if self._bits >= 512 and not self._bits & 7:
            self.put_bytes(b"")

    @property
    def odd_bits(self) -> int:
        """Bits written since the last whole byte."""
        return self._bits & 7

    def put_bytes(self, data: Buffer) -> None:
        """Write whole bytes."""
        if self._bits:
            self._parts.append(self._value.to_bytes(self._bits >> 3))
            self._value = self._bits = 0
        self._parts.append(data)

    def finish(self) -> bytes:
        """Return all that was written."""
        self.put_bytes(b"")
        return b"".join(self._parts)
