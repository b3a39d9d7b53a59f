"""The values in RTMP's commands: AMF0, and the AMF3 that it can switch to."""

from struct import pack, unpack
from typing import Any, Final

from packager.errors import InputError

#: Objects and arrays inside each other.
MOST_DEPTH: Final = 16
_OBJECT_END: Final = b"\0\0\x09"

Value = float | str | dict[str, "Value"] | None


def encode(*values: Value) -> bytes:
    """Write values as AMF0."""
    return b"".join(map(_encoded, values))


def _encoded(value: Value) -> bytes:
    if value is None:
        return b"\5"
    if isinstance(value, str):
        return b"\2" + _name(value)
    if isinstance(value, dict):
        return b"\3" + b"".join(_name(k) + _encoded(v) for k, v in value.items()) + _OBJECT_END
    return pack(">Bd", 0, value)


def _name(text: str) -> bytes:
    data = text.encode(errors="replace")
    return len(data).to_bytes(2) + data


def decode(data: bytes) -> list[Any]:
    """Read all the values. Each takes at least a byte, so their number is bounded by the size."""
    reader, values = _Reader(data), []
    while reader.left:
        values.append(reader.amf0(0))
    return values


class _Reader:
    """A reference to an object is read as None. No command needs one, and it could be a loop."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0
        self._strings: list[str] = []
        self._traits: list[tuple[list[str], bool]] = []

    @property
    def left(self) -> int:
        return len(self._data) - self._at

    def amf0(self, depth: int) -> Any:
        match self._marker(depth):
            case 0:
                return self._double()
            case 1:
                return bool(self._number(1))
            case 2:
                return self._text(self._number(2))
            case 3:
                return self._properties(depth)
            case 5 | 6 | 13:  # null, undefined, unsupported
                return None
            case 7:  # reference
                self._take(2)
                return None
            case 8:  # ECMA array, whose count is only a hint
                self._take(4)
                return self._properties(depth)
            case 10:
                return [self.amf0(depth + 1) for _ in range(self._number(4))]
            case 11:  # date, and a time zone
                return unpack(">dh", self._take(10))[0]
            case 12 | 15:  # long string, XML
                return self._text(self._number(4))
            case 16:  # typed object
                self._take(self._number(2))
                return self._properties(depth)
            case 17:
                return self._amf3(depth)
        raise InputError("an AMF0 value is of an unknown type")

    def _properties(self, depth: int) -> dict[str, Any]:
        found = {}
        while not self._data.startswith(_OBJECT_END, self._at):
            name = self._text(self._number(2))
            found[name] = self.amf0(depth + 1)
        self._take(3)
        return found

    def _amf3(self, depth: int) -> Any:
        marker = self._marker(depth)
        if marker < 4:
            return (None, None, False, True)[marker]
        if marker == 4:
            return (self._u29() ^ 1 << 28) - (1 << 28)
        if marker == 5:
            return self._double()
        if marker == 6:
            return self._string()
        if marker > 12:
            raise InputError("an AMF3 value is of a type that no command has")
        count, is_inline = divmod(self._u29(), 2)
        if not is_inline:
            return None
        if marker == 8:  # date
            return self._double()
        if marker == 9:  # array
            named = self._members(depth)
            return [self._amf3(depth + 1) for _ in range(count)] or named
        return self._object(count, depth) if marker == 10 else self._take(count)

    def _object(self, flags: int, depth: int) -> dict[str, Any]:
        if flags & 3 == 3:
            raise InputError("an AMF3 object has a form of its own")
        if flags & 1:
            self._string()  # its class
            self._traits.append(([self._string() for _ in range(flags >> 3)], bool(flags & 4)))
        names, is_dynamic = self._traits[-1] if flags & 1 else _known(self._traits, flags >> 1)
        sealed = {name: self._amf3(depth + 1) for name in names}
        return sealed | self._members(depth) if is_dynamic else sealed

    def _members(self, depth: int) -> dict[str, Any]:
        return {name: self._amf3(depth + 1) for name in iter(self._string, "")}

    def _string(self) -> str:
        size, is_inline = divmod(self._u29(), 2)
        if not is_inline:
            return str(_known(self._strings, size))
        if text := self._text(size):
            self._strings.append(text)
        return text

    def _u29(self) -> int:
        value = 0
        for _ in range(3):
            byte = self._number(1)
            value = value << 7 | byte & 0x7F
            if byte < 0x80:
                return value
        return value << 8 | self._number(1)

    def _marker(self, depth: int) -> int:
        if depth > MOST_DEPTH:
            raise InputError(f"AMF values are nested over {MOST_DEPTH} deep")
        return self._number(1)

    def _double(self) -> float:
        return float(unpack(">d", self._take(8))[0])

    def _text(self, size: int) -> str:
        return self._take(size).decode(errors="replace")

    def _number(self, size: int) -> int:
        return int.from_bytes(self._take(size))

    def _take(self, size: int) -> bytes:
        if size > self.left:
            raise InputError("a command ends inside an AMF value")
        self._at += size
        return self._data[self._at - size : self._at]


def _known(table: list[Any], index: int) -> Any:
    if index >= len(table):
        raise InputError("an AMF3 value refers to one that has not come")
    return table[index]
