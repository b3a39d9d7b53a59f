"""The public view of a file and its boxes. The declared classes stay behind it."""

import os
import re
import stat
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, BinaryIO, Final, Self

from packager.boxes import values
from packager.boxes.layout import Extent, Layout, Original, children_of
from packager.boxes.offsets import Relocator
from packager.errors import BitstreamError, InputError, UsageError
from packager.files import explained, output_stream
from packager.isobmff import box as declared
from packager.isobmff.fields import Count
from packager.isobmff.reader import MAX_DEPTH, read_child, readable, spell
from packager.mp4.files import MediaFile, Unread

_BLOCK: Final = 1 << 20
_STEP: Final = re.compile(r"(?s)(.{1,4}?)(?:\[([1-9]\d*)\])?")


class _Parent:
    """What a file and a box have in common: boxes inside."""

    _file: "File"
    _children: "list[Box]"

    @property
    def children(self) -> "tuple[Box, ...]":
        """The boxes directly inside, in order."""
        return tuple(self._children)

    def find_all(self, path: str) -> "list[Box]":
        """Return the boxes at a path such as `moov/trak[2]/*/hdlr` or `**/tfdt`."""
        found: list[Any] = [self]
        steps = [_STEP.fullmatch(step) for step in str(path).split("/")]
        for step in steps:
            if step is None or (step[0] == "**" and step is steps[-1]):
                raise UsageError(f"a path is box types, like moov/trak[2]/tkhd, not {path!r}")
            if step[0] == "**":
                found = list(dict.fromkeys(each for parent in found for each in parent._all()))
                continue
            kind, number = step[1].ljust(4), int(step[2] or 0)
            groups = ([b for b in each._children if kind in (b.type, "*   ")] for each in found)
            found = [
                b for group in groups for b in (group[number - 1 : number] if number else group)
            ]
        if len(found) > 1 and "**" in path:
            order = {each: index for index, each in enumerate(self._all())}
            found.sort(key=order.__getitem__)
        return found

    def find(self, path: str) -> "Box":
        """Return the first box at a path. It is an error if there is none."""
        if found := self.find_all(path):
            return found[0]
        above, _, last = path.rpartition("/")
        if above.endswith("**"):
            raise values.AbsentError(f"{self._where} has no {path}")
        parent = self.find(above) if above else self
        held = ", ".join(dict.fromkeys(spell(box.type) for box in parent._children)) or "no boxes"
        raise values.AbsentError(f"{parent._where} has no {last}; it holds {held}")

    def add(
        self, box: "str | bytes | Box", /, *, before: "Box | None" = None, **fields: Any
    ) -> "Box":
        """Put a box inside, last or before another, and return it.

        A type makes a new box with these fields, and bytes are read as one. A box of this file is
        moved here.
        """
        inner = self._holder()
        if before is not None and before not in self._children:
            raise UsageError(f"`before` must be one of the children of {self._where}")
        if isinstance(box, Box):
            self._check_move(box, inner)
            new = box
        else:
            new = Box(self._file, self, self._made(box, inner, fields))
        if fields or isinstance(box, str):
            new.update(fields)
        if new is not before:
            if new is box and new._parent is not None:
                new.remove()
            new._parent = self
            vars(new._box)["_parent"] = inner
            index = len(self._children) if before is None else self._children.index(before)
            self._children.insert(index, new)
            self._store_children()
        return new

    def _made(self, box: object, inner: declared.Box | None, fields: Mapping[str, Any]) -> Any:
        if isinstance(box, bytes | bytearray | memoryview):
            try:
                made = read_child(bytes(box), inner, self._handler, strict=True)
            except BitstreamError as error:
                raise UsageError(f"the bytes are not one sound box: {error}") from None
            made.open_ended = False
            return made
        made = self._class_of(box, inner)(kind=str(box).ljust(4))
        vars(made)["_parent"] = inner
        if type(made) is declared.Opaque and set(fields) != {"data"}:
            homes = " or ".join(home for home, kind in declared.REGISTRY if kind == made.kind)
            known = f"is declared only inside {homes}" if homes else "is not a declared box"
            raise UsageError(f"{box} {known}; to make it here, give its body as `data`")
        return made

    def _class_of(self, kind: object, inner: declared.Box | None) -> type[declared.Box]:
        if not isinstance(kind, str) or not re.fullmatch(r"[\0-\xff]{3,4}", kind):
            raise UsageError(f"the type of a box is four characters of Latin-1, not {kind!r}")
        return type(readable(read_child(declared.header(kind.ljust(4), 0), inner, self._handler)))

    def _check_move(self, box: "Box", inner: declared.Box | None) -> None:
        if box._file is not self._file:
            raise UsageError(f"{box._where} is of another file; add bytes(box) for a copy")
        if self in box._all():
            raise UsageError(f"{box._where} cannot go inside itself")
        if isinstance(box._box, Unread):
            fits = inner is None
        else:
            fits = self._class_of(box.type, inner) is type(readable(box._box))
        if not fits:
            raise UsageError(f"{box._where} would not be the same box inside {self._where}")

    def _all(self) -> "Iterator[_Parent]":
        yield self
        for box in self._children:
            yield from box._all()

    @property
    def _where(self) -> str:
        return "the file"

    @property
    def _handler(self) -> str:
        return ""

    def _holder(self) -> declared.Box | None:
        """Return the declared box whose children are about to change."""
        return None

    def _store_children(self) -> None:
        pass


class _Fields(Mapping[str, Any]):
    """The fields of a box, or of a record in one. Setting one changes the box."""

    def __init__(self, owner: "Box", record: declared.Record) -> None:
        self._owner, self._record = owner, record

    def _stored(self) -> dict[str, Any]:
        return values.stored(self._record, isinstance(self._owner._box, declared.Damaged))

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored())

    def __len__(self) -> int:
        return len(self._stored())

    def __contains__(self, name: object) -> bool:
        return self.get(str(name)) is not None

    def __getitem__(self, name: str) -> Any:
        field = values.field_named(self._record, name, self._owner._where)
        return self._shown(self._stored().get(field.name))

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and not hasattr(type(self), name):
            raise AttributeError(f"a field is set by its key, as in box[{name!r}] = value")
        super().__setattr__(name, value)

    def __setitem__(self, name: str, value: Any) -> None:
        self.update({name: value})

    def update(self, fields: Mapping[str, Any] | None = None, /, **more: Any) -> None:
        """Set several fields at once. If one is wrong, none changes."""
        owner = self._owner
        owner._check_sound()
        values.change(
            owner._box, self._record, {**(fields or {}), **more}, owner._where, owner._handler
        )

    def _shown(self, value: Any) -> Any:
        if isinstance(value, declared.Box) and value.span.header:
            return Box(self._owner._file, self._owner, value)
        if isinstance(value, declared.Record):
            return _Fields(self._owner, value)
        if isinstance(value, int | str):  # some are of subclasses that say how they were stored
            return int(value) if isinstance(value, int) else str(value)
        if value is None or isinstance(value, bytes):
            return value
        return tuple(value if value and isinstance(value[0], int) else map(self._shown, value))

    def __repr__(self) -> str:
        return repr(dict(self))


class Box(_Parent, _Fields):
    """One box: a mapping of its fields, and the boxes inside it. A `File` makes these."""

    def __init__(self, file: "File", parent: _Parent, box: declared.Box) -> None:
        self._file, self._box = file, box
        self._parent: _Parent | None = parent
        super().__init__(self, readable(box))
        self._children = [Box(file, self, each) for each in children_of(readable(box))]

    @property
    def type(self) -> str:
        """The four characters. It can be set to another type of the same layout."""
        return self._box.kind

    @type.setter
    def type(self, kind: str) -> None:
        self._check_sound()
        box, old = self._box, self._box.kind
        layouts = [self._class_of(each, box.parent) for each in (kind, old)]
        if layouts[0] is not layouts[1]:
            raise UsageError(f"{self._where} cannot become {kind}, which has other fields")
        box.kind = kind.ljust(4)
        try:
            self.update()
        except UsageError:
            box.kind = old
            raise

    @property
    def offset(self) -> int | None:
        """Where it began in the file that was opened. A new box has None."""
        return self._box.span.offset if id(self._box) in self._file._original.children else None

    @property
    def size(self) -> int:
        """Its bytes as it is now, with its header."""
        return self._layout().spans[id(self._box)].size

    @property
    def fault(self) -> str | None:
        """What is wrong with it, if anything."""
        return self._box.fault.cause if self._box.fault else None

    def remove(self) -> None:
        """Take it out of the file. It can be added again."""
        parent = self._parent
        if parent is None or self not in parent._children:
            raise UsageError(f"{self._where} is not among the children of a box or a file")
        parent._holder()
        parent._children.remove(self)
        parent._store_children()
        self._parent = None

    def __getitem__(self, name: str) -> Any:
        return self._loaded()[name] if isinstance(self._box, Unread) else super().__getitem__(name)

    def _stored(self) -> dict[str, Any]:
        if not isinstance(self._box, Unread):
            return super()._stored()
        return values.stored(self._class_of(self.type, None)())

    def _loaded(self) -> "_Fields":
        """Read the body of a box that was passed over."""
        box = read_child(bytes(self), None)
        return _Fields(self, box if not box.fault else declared.Opaque(data=bytes(self)[8:]))

    def update(self, fields: Mapping[str, Any] | None = None, /, **more: Any) -> None:
        """Set several fields at once. If one is wrong, none changes."""
        box = self._box
        if isinstance(box, Unread):
            if not fields and not more:
                return
            self._check_sound()
            # Offsets follow a box by its identity, so it takes on its body in place.
            loaded = read_child(bytes(self), None)
            box.__class__ = loaded.__class__  # type: ignore[assignment]
            box.__dict__ = vars(loaded) | {"span": box.span}
        super().update(fields, **more)

    def __bytes__(self) -> bytes:
        return b"".join(self._file._blocks(self._layout()))

    def _layout(self) -> Layout:
        try:
            return Layout([self._box], self._file._original, {})
        except BitstreamError as error:
            raise UsageError(f"{self._where}: {error}") from None

    def __bool__(self) -> bool:
        return True

    # Unlike other mappings, a box is only ever equal to itself.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<Box {self._where}>"

    def _lineage(self) -> "list[Box]":
        return [*self._parent._lineage(), self] if isinstance(self._parent, Box) else [self]

    @property
    def _where(self) -> str:
        return "/".join(spell(box.type) for box in self._lineage())

    @property
    def _handler(self) -> str:
        found = (b for mdia in self._lineage() if mdia.type == "mdia" for b in mdia._children)
        return next((getattr(b._box, "handler_type", "") for b in found if b.type == "hdlr"), "")

    def _check_sound(self) -> None:
        for box in self._lineage():
            if isinstance(box._box, declared.Damaged | Unread) and box.fault:
                raise InputError(f"a damaged box can be removed, but not changed: {box._box.fault}")

    def _holder(self) -> declared.Box:
        self._check_sound()
        if not hasattr(self._box, "children"):
            raise UsageError(f"{self._where} cannot hold boxes")
        if len(self._lineage()) >= MAX_DEPTH:
            raise UsageError(f"boxes cannot be nested more than {MAX_DEPTH} deep")
        return self._box

    def _store_children(self) -> None:
        box = self._box
        vars(box)["children"] = [each._box for each in self._children]
        for field in box.fields:
            if isinstance(field, Count) and field.of == ("children",):
                setattr(box, field.name, len(self._children))
                box.fault = None


class File(_Parent):
    """The boxes of a file or a segment, from a path or from bytes. Its media is not read.

    A path stays open until `close`, or the end of a `with`.
    """

    def __init__(self, source: str | os.PathLike[str] | bytes = b"") -> None:
        self._file = self
        self._stream: BinaryIO | None = None
        if isinstance(source, bytes | bytearray | memoryview):
            self._media = MediaFile.of(bytes(source), "the data")
        elif isinstance(source, str | os.PathLike):
            self._media = self._open(os.fspath(source))
        else:
            raise UsageError(f"a File is made of a path or of bytes, not {source!r:.60}")
        try:
            boxes = list(self._media.boxes())
            if boxes and boxes[0].fault and not re.fullmatch("[ -~]{4}(?<![?]{4})", boxes[0].kind):
                raise InputError(f"{self._media.name} is not made of boxes")
            self._original = Original(boxes, self._media.size)
            self._relocator = Relocator(self._original)
            self._children = [Box(self, self, box) for box in boxes]
        except BaseException:
            self.close()
            raise

    def _open(self, name: str) -> MediaFile:
        try:
            if not stat.S_ISREG(os.stat(name).st_mode):
                raise InputError(f"{name} is not a regular file")
            stream = self._stream = open(name, "rb", 0)  # noqa: SIM115
            opened = os.fstat(stream.fileno())
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {name}: {getattr(error, 'strerror', error)}") from None

        def read_at(offset: int, size: int) -> bytes:
            if stream.closed:
                raise UsageError(f"{name} has been closed")
            try:
                data, now = os.pread(stream.fileno(), size, offset), os.fstat(stream.fileno())
            except OSError as error:
                raise InputError(f"cannot read {name}: {error.strerror}") from None
            if (now.st_size, now.st_mtime_ns) != (opened.st_size, opened.st_mtime_ns):
                raise InputError(f"{name} has changed since it was opened")
            return data

        return MediaFile(read_at, opened.st_size, name)

    def write(self, target: str | os.PathLike[str] | BinaryIO) -> None:
        """Write the file with its offsets corrected. A path is replaced whole or not at all."""
        blocks = self._written()
        if not isinstance(target, str | os.PathLike):
            if not hasattr(target, "write"):
                raise UsageError(f"write to a path or a binary file, not {target!r:.60}")
            with explained("write", "the file"):
                for block in blocks:
                    while (count := target.write(block)) is not None and count < len(block):
                        block = block[count:]
            return
        with output_stream(os.path.abspath(target)) as (stream, is_file):
            if is_file and os.path.exists(target):
                old = os.stat(target)
                with suppress(OSError):
                    os.fchown(stream.fileno(), old.st_uid, old.st_gid)
                with suppress(OSError):
                    os.fchmod(stream.fileno(), stat.S_IMODE(old.st_mode))
            stream.writelines(blocks)

    def __bytes__(self) -> bytes:
        return b"".join(self._written())

    def _written(self) -> Iterator[bytes]:
        return self._blocks(self._relocator.lay_out([box._box for box in self._children]))

    def _blocks(self, layout: Layout) -> Iterator[bytes]:
        for piece in layout.pieces:
            if isinstance(piece, Extent):
                for done in range(0, piece.size, _BLOCK):
                    yield self._media.read(piece.offset + done, min(_BLOCK, piece.size - done))
            elif piece:
                yield piece

    def close(self) -> None:
        """Close the file that was opened. Nothing is written."""
        if self._stream:
            self._stream.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
