"""Records, which are lists of fields, and boxes, which are records with a size and a type."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

from packager.bitstream import Buffer
from packager.isobmff.bits import BitSource, BitTarget
from packager.isobmff.fields import Column, Field, Integer, Wide, blob, children, pack, unpack

B = TypeVar("B", bound="Box")

#: Box classes by (parent's type, type). The parent is "" for a box that means the same anywhere.
REGISTRY: dict[tuple[str, str], type["Box"]] = {}


class BoxSpan(NamedTuple):
    """Where a box was read from."""

    offset: int
    size: int  # as its header gives it
    header: int  # bytes before the body

    @property
    def end(self) -> int:
        """The offset of the first byte after the box."""
        return self.offset + self.size


class Fault(NamedTuple):
    """What is wrong with a box."""

    path: str  # such as moov/trak/tkhd
    offset: int
    cause: str

    def __str__(self) -> str:
        return f"{self.path} at byte {self.offset}: {self.cause}"


class AdjacentColumns(Field):
    """Adjacent columns, which are read and written together."""

    def __init__(self, columns: list[Column]) -> None:
        self.columns = columns

    def load(self, source: BitSource, record: "Record") -> None:
        """Read the rows into the record's columns."""
        columns = [column for column in self.columns if record.stores(column)]
        rows = getattr(record, self.columns[0].rows)
        data = source.take_bytes(4 * rows * len(columns), f"a table of {rows} rows")
        for index, column in enumerate(columns):
            cells = data.cast("I")[index :: len(columns)].tobytes() if rows else b""
            setattr(record, column.name, unpack(column.cell.type_code(record), memoryview(cells)))

    def write(self, target: BitTarget, record: "Record", value: None) -> None:
        packed = [
            pack(column.cell.type_code(record), getattr(record, column.name), column.name)
            for column in self.columns
            if (getattr(record, column.name) is not None if column.flag else record.stores(column))
        ]
        if len(packed) > 1 and len(packed[0]) > 4:
            rows = memoryview(bytearray(len(packed) * len(packed[0]))).cast("I")
            for index, cells in enumerate(packed):
                rows[index :: len(packed)] = memoryview(cells).cast("I")
            packed = [rows.tobytes()]
        target.put_bytes(b"".join(packed))


def _plain_width(field: Field) -> int:
    """Return the bits of an unsigned integer that is always there, or 0 for any other field."""
    if type(field) is not Integer or field.signed or field.flag or field.condition:
        return 0
    return field.bits if isinstance(field.bits, int) else 0


@dataclass_transform(kw_only_default=True)
class Record:
    """A structure declared as annotated fields, in the order in which they are stored.

    This is not a dataclass, because making some hundred of those would double our start-up time.
    """

    fields: ClassVar[tuple[Field, ...]] = ()
    _steps: ClassVar[tuple[Field, ...]] = ()
    _plan: ClassVar[tuple[tuple[Field, str, int], ...]] = ()  # the steps, as `write` wants them
    _names: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        own = [(name, field) for name, field in vars(cls).items() if isinstance(field, Field)]
        for name, field in own:
            field.name = name
            setattr(cls, name, field.default)
        cls.fields = (*cls.fields, *(field for _, field in own))
        cls._names = cls._names | vars(cls).get("__annotations__", {}).keys() | dict(own).keys()
        steps: list[Field] = []
        for field in cls.fields:
            if not isinstance(field, Column):
                steps.append(field)
            elif steps and isinstance(steps[-1], AdjacentColumns):
                steps[-1].columns.append(field)
            else:
                steps.append(AdjacentColumns([field]))
        cls._steps = tuple(steps)
        cls._plan = tuple((field, field.name, _plain_width(field)) for field in steps)

    if not TYPE_CHECKING:  # type checkers derive the signature from the fields

        def __init__(self, **values):
            if not self._names.issuperset(values):
                raise TypeError(f"{type(self).__name__} has no {set(values) - self._names}")
            self.__dict__ = values

    @property
    def parent(self) -> Any:
        """The record around this one, once this one has been read or written."""
        return self.__dict__.get("_parent")

    @property
    def box(self) -> Any:
        """The nearest box around this record, or the record itself if it is one."""
        return self.parent.box

    def stores(self, field: Field) -> bool:
        """Say whether a field is present in the bytes of this record."""
        if field.flag:
            return bool(self.box.flags & field.flag)
        return field.condition is None or bool(field.condition(self))

    @classmethod
    def read(cls, source: BitSource, parent: "Record | None" = None) -> Self:
        """Read one record at the source's position."""
        record = cls()
        record.load(source, parent)
        return record

    @classmethod
    def parse(cls, body: Buffer) -> Self:
        """Read a record, or the body of a box without children, such as a codec's extradata."""
        return cls.read(BitSource(body))

    def load(self, source: BitSource, parent: "Record | None") -> None:
        """Read into this record, which keeps the fields that precede an error."""
        self.__dict__["_parent"] = parent
        for field in self._steps:
            if isinstance(field, AdjacentColumns):
                field.load(source, self)
            elif self.stores(field):
                self.__dict__[field.name] = field.read(source, self)

    def write(self, target: BitTarget, parent: "Record | None" = None) -> None:
        """Append the fields to a target."""
        self.__dict__["_parent"] = parent
        for field, name, bits in self._plan:
            if bits:
                target.put(bits, getattr(self, name), name)
            elif not (field.flag or field.condition) or self.stores(field):
                field.write(target, self, getattr(self, name, None))

    def body(self) -> bytes:
        """Return the bytes of the fields."""
        target = BitTarget()
        self.write(target, self.parent)
        return target.finish()

    def replace(self, **values: object) -> Self:
        """Return a copy with other values in some fields."""
        other = type(self)()
        other.__dict__ = self.__dict__ | values
        return other

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Record) and type(other) is type(self) and self.body() == other.body()
        )

    def __repr__(self) -> str:
        shown = (f"{f.name}={getattr(self, f.name)!r}" for f in self.fields if f.shown)
        return f"{type(self).__name__}({', '.join(shown)})"


class Box(Record):
    """A box. Subclasses name their types: `class Moov(Container, kind="moov")`.

    `kind` may list several types that share a layout; the first is the default. `inside` limits
    the meaning to some parents, in which the type "*" stands for any.
    """

    kind: str = ""
    trailing: bytes = b""  # bytes after the last field, kept so that a file is written back whole
    large: bool = False  # the header has a 64-bit size
    open_ended: bool = False  # the header has the size 0, which means "to the end of the file"
    span: BoxSpan = BoxSpan(0, 0, 0)
    fault: Fault | None = None

    def __init_subclass__(
        cls, kind: str | Sequence[str] = (), inside: str | Sequence[str] = ""
    ) -> None:
        super().__init_subclass__()
        kinds = [kind] if isinstance(kind, str) else kind
        if kinds and kinds[0] != "*":
            cls.kind = kinds[0]
        for parent in [inside] if isinstance(inside, str) else inside:
            REGISTRY.update({(parent, name): cls for name in kinds})

    @property
    def box(self) -> Any:
        return self

    def find_all(self, kind: type[B]) -> Iterator[B]:
        """Yield the boxes of a class at any depth below this one."""
        for child in getattr(self, "children", ()):
            if isinstance(child, kind):
                yield child
            yield from child.find_all(kind)

    def find(self, kind: type[B]) -> B | None:
        """Return the first box of a class at any depth below this one."""
        return next(self.find_all(kind), None)

    def __bytes__(self) -> bytes:
        body = self.body() + self.trailing
        if self.open_ended:
            return bytes(4) + self.kind.encode("latin-1") + body
        return header(self.kind, len(body), large=self.large) + body


class FullBox(Box):
    """A box with a version and flags. Both are raised to what the values need when written."""

    version: int = 0
    flags: int = 0
    _wide: ClassVar[tuple[Wide, ...]] = ()
    _flagged: ClassVar[tuple[Field, ...]] = ()

    def __init_subclass__(
        cls, kind: str | Sequence[str] = (), inside: str | Sequence[str] = ""
    ) -> None:
        super().__init_subclass__(kind, inside)
        cls._wide = tuple(field for field in cls.fields if isinstance(field, Wide))
        cls._flagged = tuple(field for field in cls.fields if field.flag)

    def least_version(self) -> int:
        """Return the lowest version that can hold the values."""
        for field in self._wide:
            if not field.fits(getattr(self, field.name)):
                return 1
        return 0

    def load(self, source: BitSource, parent: Record | None) -> None:
        self.version = source.take(8, "version")
        self.flags = source.take(24, "flags")
        super().load(source, parent)

    def write(self, target: BitTarget, parent: Record | None = None) -> None:
        self.version = self.version or self.least_version()
        for field in self._flagged:
            if getattr(self, field.name) is None:
                self.flags &= ~field.flag
            else:
                self.flags |= field.flag
        target.put(32, self.version << 24 | self.flags, "version and flags")
        super().write(target, parent)


class Container(Box):
    """A box that holds only boxes."""

    children: Sequence[Box] = children()


class Opaque(Box):
    """A box that is kept as bytes."""

    data: bytes = blob()


class Damaged(Opaque):
    """A box that could not be read. `fault` says why, and it is written back as it was."""

    stored: Buffer = b""  # with its header
    partial: Box | None = None  # the fields and children that precede the fault

    def __bytes__(self) -> bytes:
        return bytes(self.stored)


def header(kind: str, body_size: int, *, large: bool = False) -> bytes:
    """Return the header of a box (14496-12 4.2)."""
    name = kind.encode("latin-1")
    if large or body_size + 8 > 0xFFFFFFFF:
        return b"\0\0\0\1" + name + (body_size + 16).to_bytes(8)
    return (body_size + 8).to_bytes(4) + name
