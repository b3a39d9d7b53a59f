"""The kinds of field that boxes are declared with.

One declaration serves reading, writing and inspection. A width, count or condition may be a
function of the record that holds the field; `record.parent` is the record or box around that.
The lower-case functions return `Any` so that the annotation gives the attribute its type.
"""

import re
from array import array as packed
from collections.abc import Callable, Sequence
from sys import byteorder
from typing import Any, Final

from packager.errors import BitstreamError
from packager.isobmff.bits import BitSource, BitTarget

Size = int | Callable[[Any], int]
Condition = Callable[[Any], object]

_TYPE_CODES: Final = {8: "B", 16: "H", 32: "I", 64: "Q"}
_NULL: Final = re.compile(b"\0")
#: Items of no bits that one list may have. Their number is otherwise unbounded by its box.
_MAX_EMPTY_ITEMS: Final = 16


def _size(size: Size, record: Any) -> int:
    return size if isinstance(size, int) else size(record)


class Field:
    """How one attribute of a record is stored."""

    name = ""
    default: Any = None
    condition: Condition | None = None  # stored only if this holds
    flag = 0  # stored only if this bit of the box's flags is set, which follows from the value
    shown = True  # of interest to a person who inspects the box

    def read(self, source: BitSource, record: Any) -> Any:
        """Return the value at the source's position."""
        raise NotImplementedError

    def write(self, target: BitTarget, record: Any, value: Any) -> None:
        """Append the value to the target."""
        raise NotImplementedError


class Integer(Field):
    """A big-endian integer of any width."""

    def __init__(self, bits: Size, signed: bool | Condition, default: int) -> None:
        self.bits = bits
        self.signed = signed
        self.default = default

    def is_signed(self, record: Any) -> bool:
        """Say whether the value is in two's complement in this record."""
        return self.signed if isinstance(self.signed, bool) else bool(self.signed(record))

    def type_code(self, record: Any) -> str:
        """Return the `array` module's code for this field, or "" if it has none."""
        code = _TYPE_CODES.get(_size(self.bits, record), "")
        return code.lower() if self.is_signed(record) else code

    def read(self, source: BitSource, record: Any) -> int:
        bits = _size(self.bits, record)
        value = source.take(bits, self.name)
        return (
            value - (1 << bits) if bits and value >> bits - 1 and self.is_signed(record) else value
        )

    def write(self, target: BitTarget, record: Any, value: int) -> None:
        bits = self.bits if isinstance(self.bits, int) else self.bits(record)
        if self.signed and bits and self.is_signed(record):
            if value >> bits - 1 not in (0, -1):
                raise BitstreamError(f"{self.name} is {value}, which does not fit in {bits} bits")
            value &= (1 << bits) - 1
        target.put(bits, value, self.name)


class Wide(Integer):
    """32 bits in version 0 of a box, and 64 in version 1."""

    def __init__(self, signed: bool, default: int) -> None:
        super().__init__(lambda record: 64 if record.box.version else 32, signed, default)

    def fits(self, value: int) -> bool:
        """Say whether version 0 can hold the value."""
        return -(1 << 31) <= value < 1 << 31 if self.signed else value < 1 << 32


class Misstated(int):
    """A count that disagreed with what it counts when it was read, and is written back so."""


class Count(Integer):
    """The length of the first of some other fields that is present."""

    def __init__(self, bits: Size, of: tuple[str, ...]) -> None:
        super().__init__(bits, False, 0)
        self.of = of

    def write(self, target: BitTarget, record: Any, value: int) -> None:
        for name in () if isinstance(value, Misstated) else self.of:
            if items := getattr(record, name):
                value = len(items)
                break
        super().write(target, record, value)


class Padding(Field):
    """Bits up to the next whole byte."""

    default = 0
    shown = False

    def read(self, source: BitSource, record: Any) -> int:
        return source.take(-source.position & 7, self.name)

    def write(self, target: BitTarget, record: Any, value: int) -> None:
        target.put(-target.odd_bits & 7, value, self.name)


class FourCC(Field):
    """A four-character code."""

    def read(self, source: BitSource, record: Any) -> str:
        return str(source.take_bytes(4, self.name), "latin-1")

    def write(self, target: BitTarget, record: Any, value: str) -> None:
        target.put(32, int.from_bytes(value.encode("latin-1")), self.name)


class Language(Field):
    """An ISO 639-2/T code in three 5-bit letters."""

    default = "und"

    def read(self, source: BitSource, record: Any) -> str:
        return "".join(chr(source.take(5, self.name) + 0x60) for _ in range(3))

    def write(self, target: BitTarget, record: Any, value: str) -> None:
        for letter in value:
            target.put(5, ord(letter) - 0x60, self.name)


class Unterminated(str):
    """A string that ran to the end of its box with no null, and is written back so."""


class String(Field):
    """UTF-8 ended by a null. Bytes that are not UTF-8 survive as surrogates."""

    default = ""

    def read(self, source: BitSource, record: Any) -> str:
        null = _NULL.search(source.rest)
        text = source.take_bytes(null.end() if null else source.left // 8, self.name)
        value = str(text[:-1] if null else text, "utf-8", "surrogateescape")
        return value if null else Unterminated(value)

    def write(self, target: BitTarget, record: Any, value: str) -> None:
        null = b"" if isinstance(value, Unterminated) else b"\0"
        target.put_bytes(value.encode("utf-8", "surrogateescape") + null)


class Repeated(Field):
    """A field whose length precedes it in `prefix` bits, else is given, else is all the rest."""

    def __init__(self, length: Size | None, prefix: Size) -> None:
        self.length = length
        self.prefix = prefix

    def read_length(self, source: BitSource, record: Any) -> int | None:
        """Return the number of items, or None if they run to the end."""
        if bits := _size(self.prefix, record):
            return source.take(bits, f"the length of {self.name}")
        return None if self.length is None else _size(self.length, record)

    def write_length(self, target: BitTarget, record: Any, length: int) -> None:
        """Write the prefix, if there is one."""
        if bits := _size(self.prefix, record):
            target.put(bits, length, f"the length of {self.name}")

    def read_bytes(self, source: BitSource, record: Any) -> memoryview:
        """Read a field whose items are bytes."""
        length = self.read_length(source, record)
        return source.take_bytes(source.left // 8 if length is None else length, self.name)

    def write_bytes(self, target: BitTarget, record: Any, value: bytes) -> None:
        """Write a field whose items are bytes."""
        self.write_length(target, record, len(value))
        target.put_bytes(value)


class Blob(Repeated):
    """Opaque bytes."""

    def read(self, source: BitSource, record: Any) -> bytes:
        return bytes(self.read_bytes(source, record))

    def write(self, target: BitTarget, record: Any, value: bytes) -> None:
        self.write_bytes(target, record, value)


class Text(Repeated):
    """UTF-8 with no null after it."""

    default = ""

    def read(self, source: BitSource, record: Any) -> str:
        return str(self.read_bytes(source, record), "utf-8", "surrogateescape")

    def write(self, target: BitTarget, record: Any, value: str) -> None:
        self.write_bytes(target, record, value.encode("utf-8", "surrogateescape"))


class Array(Repeated):
    """Items of one kind."""

    def __init__(self, item: Field, length: Size | None, prefix: Size) -> None:
        super().__init__(length, prefix)
        self.item = item

    def read(self, source: BitSource, record: Any) -> Sequence[Any]:
        self.item.name = self.name
        length = self.read_length(source, record)
        if code := self._type_code(record, source.position):
            width = packed(code).itemsize
            length = source.left // (8 * width) if length is None else length
            return unpack(code, source.take_bytes(width * length, self.name))
        too_many = f"{self.name} claims {length} items, more than the box can hold"
        if length is not None and length > source.left + _MAX_EMPTY_ITEMS:
            raise BitstreamError(too_many)
        items: list[Any] = []
        empty = 0
        while source.left >= 8 if length is None else len(items) < length:
            start = source.position
            source.budget.spend(1, self.name)
            items.append(self.item.read(source, record))
            empty += source.position == start
            if empty > _MAX_EMPTY_ITEMS:
                raise BitstreamError(too_many)
        return items

    def write(self, target: BitTarget, record: Any, value: Sequence[Any]) -> None:
        self.item.name = self.name
        self.write_length(target, record, len(value))
        if len(value) > 16 and (code := self._type_code(record, target.odd_bits)):
            target.put_bytes(pack(code, value, self.name))
        else:
            for item in value:
                self.item.write(target, record, item)

    def _type_code(self, record: Any, position: int) -> str:
        aligned = isinstance(self.item, Integer) and not position & 7
        return self.item.type_code(record) if aligned and isinstance(self.item, Integer) else ""


class Column(Field):
    """One 32-bit column of a table. Adjacent columns of a record are stored row by row.

    Sample tables can have millions of rows, so they are never a record for each row.
    """

    default: Any = ()

    def __init__(self, rows: str, signed: bool | Condition) -> None:
        self.rows = rows  # the field that counts the rows
        self.cell = Integer(32, signed, 0)


class Nested(Field):
    """A record inside another. `kind` is its class, or a function that chooses the class."""

    def __init__(self, kind: Any) -> None:
        self.kind = kind

    def read(self, source: BitSource, record: Any) -> Any:
        kind: Any = self.kind if isinstance(self.kind, type) else self.kind(record)
        return kind.read(source, record)

    def write(self, target: BitTarget, record: Any, value: Any) -> None:
        value.write(target, record)


class Omissible(Field):
    """A field that a box may end before. It is then None."""

    def __init__(self, item: Field, bits: int) -> None:
        self.item = item
        self.bits = bits

    def read(self, source: BitSource, record: Any) -> Any:
        self.item.name = self.name
        return self.item.read(source, record) if source.left >= self.bits else None

    def write(self, target: BitTarget, record: Any, value: Any) -> None:
        if value is not None:
            self.item.write(target, record, value)


class Children(Field):
    """The boxes that fill the rest of a box."""

    default: Any = ()

    def read(self, source: BitSource, record: Any) -> Any:
        if source.read_children is None:
            raise TypeError("boxes with children are read with packager.isobmff.reader")
        return source.read_children(source, record)

    def write(self, target: BitTarget, record: Any, value: Sequence[Any]) -> None:
        for box in value:
            target.put_bytes(bytes(box))


def pack(code: str, values: Sequence[int], name: str) -> bytes:
    """Return integers of one `array` type as big-endian bytes."""
    try:
        items = packed(code, values)
    except OverflowError:
        raise BitstreamError(f"a value of {name} does not fit in its field") from None
    if byteorder == "little":
        items.byteswap()
    return items.tobytes()


def unpack(code: str, data: memoryview) -> Sequence[int]:
    """Reverse `pack`. A long table stays an array, which takes a tenth of a list's memory."""
    items = packed(code)
    items.frombytes(data)
    if byteorder == "little":
        items.byteswap()
    return items if len(items) > 4096 else items.tolist()


def uint(bits: Size, default: int = 0) -> Any:
    """An unsigned integer."""
    return Integer(bits, False, default)


def sint(bits: Size, default: int = 0) -> Any:
    """A signed integer."""
    return Integer(bits, True, default)


def wide(default: int = 0, *, signed: bool = False) -> Any:
    """An integer whose size decides, and is decided by, the version of its box."""
    return Wide(signed, default)


def reserved(bits: Size, value: int = 0) -> Any:
    """Bits with a fixed value. What was read is written back."""
    field = Integer(bits, False, value)
    field.shown = False
    return field


def padding() -> Any:
    """Bits up to the next whole byte."""
    return Padding()


def count(bits: Size, *of: str) -> Any:
    """A count that is stored apart from what it counts."""
    return Count(bits, of)


def fourcc(default: str = "\0\0\0\0") -> Any:
    """A four-character code."""
    field = FourCC()
    field.default = default
    return field


def language() -> Any:
    """A packed three-letter language code."""
    return Language()


def string() -> Any:
    """A null-terminated string."""
    return String()


def blob(length: Size | None = None, *, prefix: Size = 0) -> Any:
    """Bytes."""
    field = Blob(length, prefix)
    field.default = bytes(length) if isinstance(length, int) else b""
    return field


def text(length: Size | None = None, *, prefix: Size = 0) -> Any:
    """A string that is not null-terminated."""
    return Text(length, prefix)


def array(
    item: Any, length: Size | None = None, *, prefix: Size = 0, default: Sequence[Any] = ()
) -> Any:
    """A list of a field or of a record class."""
    field = Array(item if isinstance(item, Field) else Nested(item), length, prefix)
    field.default = default
    return field


def column(rows: str, *, signed: bool | Condition = False) -> Any:
    """A column of a table that has as many rows as the field `rows` says."""
    return Column(rows, signed)


def nested(kind: Any) -> Any:
    """A record."""
    return Nested(kind)


def optional(field: Any, bits: int = 8) -> Any:
    """A field that is present if so many bits are left."""
    return Omissible(field, bits)


def children() -> Any:
    """Child boxes."""
    return Children()


def when(condition: Condition, field: Any) -> Any:
    """Store a field only if a condition holds. Otherwise it has its default."""
    field.condition = condition
    return field


def flagged(flag: int, field: Any) -> Any:
    """Store a field only if it is not None, and say so in this bit of the box's flags."""
    field.flag = flag
    field.default = None
    return field
