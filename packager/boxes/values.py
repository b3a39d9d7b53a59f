"""The fields of declared boxes as plain values, by the names of the standards."""

import re
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any, Final, SupportsBytes

from packager.errors import BitstreamError, UsageError
from packager.isobmff import fields as declared
from packager.isobmff.audio import Descriptor, OpaqueDescriptor
from packager.isobmff.box import Box, Damaged, FullBox, Record
from packager.isobmff.fields import Array, Column, Count, Field, Integer, Nested, Omissible
from packager.isobmff.groups import GROUP_ENTRIES, OpaqueEntry, Sgpd
from packager.isobmff.reader import read_child, spell

#: Names in the standards that differ from ours by more than case and underscores.
_ALIASES: Final = {
    "size": "mfra_size",
    "parentsize": "mfra_size",
    "extentindex": "item_reference_index",
    "defaultsampledescriptionindex": "default_group_description_index",
    "defaultcryptbyteblock": "crypt_byte_block",
    "defaultskipbyteblock": "skip_byte_block",
    "defaultisprotected": "is_protected",
    "defaultpersampleivsize": "per_sample_iv_size",
    "defaultkid": "kid",
    "defaultconstantiv": "constant_iv",
    "kid": "kids",
    "sequenceparametersetnalunit": "sequence_parameter_sets",
    "pictureparametersetnalunit": "picture_parameter_sets",
    "nalunit": "nal_units",
}
_TEXT: Final[dict[type, tuple[str, str]]] = {
    declared.FourCC: (r"[\0-\xff]{4}", "four characters of Latin-1"),
    declared.Language: (r"[`-\x7f]{3}", "three small letters, such as 'eng'"),
    declared.String: (r"[^\0]*", "a string with no null in it"),
    declared.Text: (r"(?s).*", "a string"),
}


class AbsentError(UsageError, KeyError):
    """There is no such field or box."""

    def __str__(self) -> str:
        return str(self.args[0])


def _header_field(name: str, bits: int) -> Field:
    field = Integer(bits, False, 0)
    field.name = name
    return field


_VERSION_AND_FLAGS: Final = (_header_field("version", 8), _header_field("flags", 24))
_TAG: Final = (_header_field("tag", 8),)


def _fields(record: Record) -> list[Field]:
    first: tuple[Field, ...] = _TAG if isinstance(record, Descriptor) else ()
    if isinstance(record, FullBox):
        first = _VERSION_AND_FLAGS
    hidden = "children" if isinstance(record, Box) else ""
    return [*first, *(field for field in record.fields if field.shown and field.name != hidden)]


def _folded(name: object) -> str:
    return str(name).replace("_", "").lower()


def field_named(record: Record, name: str, where: str) -> Field:
    """Return the field of a name, whatever its case and underscores."""
    known = {_folded(field.name): field for field in _fields(record)}
    folded = _folded(name)
    if field := known.get(folded) or known.get(_folded(_ALIASES.get(folded))):
        return field
    close = get_close_matches(folded, known, 1)
    listed = ", ".join(field.name for field in known.values()) or "none"
    advice = f"did you mean {known[close[0]].name}?" if close else f"it has {listed}"
    raise AbsentError(f"{where} has no field {name!r}; {advice}")


def stored(record: Record, partial: bool = False) -> dict[str, Any]:
    """Return the values that are in a record's bytes. A `partial` one was read up to a fault."""
    fields = [field for field in _fields(record) if not partial or field.name in vars(record)]
    values = {field.name: getattr(record, field.name) for field in fields if record.stores(field)}
    return {name: value for name, value in values.items() if value is not None}


def change(box: Box, record: Record, values: Mapping[str, Any], where: str, handler: str) -> None:
    """Set fields of a box, or of a record in it. If they do not read back, nothing changes."""
    before = [(each, dict(vars(each))) for each in (box, record)]
    try:
        given: list[tuple[Record, str, Any]] = []
        _assign(record, values, where, given)
        if record is not box and _is_plain_row(record):
            return
        again = read_child(bytes(box), box.parent, handler)
        for owner, name, value in given:
            kept = stored(owner).get(name)
            if kept is None and value is not None:
                cause = "with this version and these other fields, so set them together"
                raise UsageError(f"{where} does not store {name} {cause}")
            if isinstance(value, int) and kept != value:
                raise UsageError(f"{where}: the other fields make {name} {kept}, not {value}")
        cause = again.fault.cause if isinstance(again, Damaged) and again.fault else ""
        if cause := cause or _difference(box, again):
            raise UsageError(f"{where} would not read back, as its fields disagree: {cause}")
    except BaseException as error:
        for each, state in before:
            each.__dict__ = state
        if isinstance(error, BitstreamError | UnicodeError):
            raise UsageError(f"{where}: {error}") from None
        raise


def _is_plain_row(record: Record) -> bool:
    """Say whether a row is only numbers that fit, so that its long table needs no new check."""
    if record.box.kind == "csgp" or any(
        not isinstance(field, Integer) or field.condition for field in record.fields
    ):
        return False
    try:
        return _fields(record) == list(record.fields) and bool(record.body())
    except (BitstreamError, OverflowError):
        return False


def _assign(
    record: Record, values: Mapping[str, Any], where: str, given: list[tuple[Record, str, Any]]
) -> None:
    named = {field_named(record, name, where).name: value for name, value in values.items()}
    for field in _fields(record):  # in order, as a field may decide the layout of later ones
        name = field.name
        if name in named:
            value = named[name]
            needed = isinstance(field, Nested) and record.stores(field)
            if value is not None or field.default is not None or needed:
                value = _converted(field, record, value, f"{where}: {name}", given)
            if field in _VERSION_AND_FLAGS and not 0 <= value < (
                256 if name != "flags" else 1 << 24
            ):
                raise UsageError(f"{where}: {name} cannot be {value}")
            setattr(record, name, value)
            given.append((record, name, value))
    for field in record.fields:
        if isinstance(field, Count) and named.keys() & field.of:
            lists = [getattr(record, name) for name in field.of]
            if any(lists) or any(record.stores(f) for f in record.fields if f.name in field.of):
                setattr(record, field.name, max(len(each or ()) for each in lists))
        elif isinstance(field, Count) and field.name in named:
            length = max(len(getattr(record, name) or ()) for name in field.of)
            setattr(record, field.name, length or named[field.name])
        elif isinstance(field, Column) and named.get(field.name) and field.rows not in named:
            setattr(record, field.rows, len(getattr(record, field.name)))
    for field in record.fields:
        value = getattr(record, field.name)
        if isinstance(field, Column):
            if value is not None and len(value) != (rows := getattr(record, field.rows)):
                cause = f"{field.name} has {len(value)} values for {rows} rows"
                raise UsageError(f"{where}: {cause}; set all the columns together")
        elif not (value or field.flag or field.name in named) and record.stores(field):
            _complete(field, record, where, given)


def _complete(
    field: Field, record: Record, where: str, given: list[tuple[Record, str, Any]]
) -> None:
    """Give defaults to a record that must be there, and to a list or bytes of a fixed length."""
    if isinstance(field, Nested):
        setattr(record, field.name, _converted(field, record, {}, where, given))
    elif isinstance(field, Array | declared.Blob) and field.length is not None:
        length = field.length if isinstance(field.length, int) else field.length(record)
        if not 0 < length <= 256:
            return
        value: Any = bytes(length)
        if isinstance(field, Array):
            item = {} if isinstance(field.item, Nested) else field.item.default
            value = _converted(field, record, [item] * length, where, given)
        setattr(record, field.name, value)


def _converted(
    field: Field, record: Record, value: Any, where: str, given: list[tuple[Record, str, Any]]
) -> Any:
    if isinstance(field, Omissible):
        return _converted(field.item, record, value, where, given)
    if isinstance(field, Integer):
        if isinstance(value, int):
            return int(value)
        wanted = "an integer"
    elif type(field) in _TEXT:
        pattern, wanted = _TEXT[type(field)]
        if isinstance(value, str) and re.fullmatch(pattern, value):
            return str(value)
    elif isinstance(field, declared.Blob) or isinstance(field.default, bytes):
        length = getattr(field, "length", None)
        wanted = f"{length} bytes" if isinstance(length, int) else "bytes"
        if isinstance(value, bytes | bytearray | memoryview) and (
            wanted == "bytes" or len(value) == length
        ):
            return bytes(value)
    elif isinstance(field, Array | Column) or isinstance(field.default, tuple):
        if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping):
            return list(_items(field, record, value, where, given))
        wanted = "a list"
    elif isinstance(value, Mapping):
        return _made(field, record, value, where, given)
    else:
        wanted = "a dict of fields"
    raise UsageError(f"{where} must be {wanted}, not {value!r:.60}")


def _items(
    field: Field, record: Record, values: Any, where: str, given: list[tuple[Record, str, Any]]
) -> Iterator[Any]:
    item = getattr(field, "item", None) or getattr(field, "cell", None)
    for index, value in enumerate(values):
        if type(value) is int and isinstance(item, Integer):
            yield value
        elif item:
            yield _converted(item, record, value, f"{where}[{index}]", given)
        elif isinstance(field, declared.Children) and isinstance(value, SupportsBytes):
            yield read_child(bytes(value), record.box, strict=True)
        elif isinstance(value, Mapping) and not isinstance(field, declared.Children):
            yield _made(field, record, value, f"{where}[{index}]", given)
        else:
            raise UsageError(f"{where}[{index}] cannot be {value!r:.60}")


def _made(
    field: Field,
    parent: Record,
    values: Mapping[str, Any],
    where: str,
    given: list[tuple[Record, str, Any]],
) -> Record:
    kind: Any
    if isinstance(field, Nested):
        kind = field.kind if isinstance(field.kind, type) else field.kind(parent)
    elif isinstance(parent, Sgpd):
        kind = GROUP_ENTRIES.get(parent.grouping_type, OpaqueEntry)
    else:
        kinds = vars(field)["kinds"].items()
        kind = next((each for tag, each in kinds if tag == values.get("tag")), OpaqueDescriptor)
    record: Record = kind()
    vars(record)["_parent"] = parent
    _assign(record, values, where, given)
    return record


def _difference(meant: Any, found: Any, name: str = "") -> str:
    """Say which value differs from what was read back, if any."""
    if isinstance(meant, Record) and isinstance(found, Record):
        ours, theirs = stored(meant), stored(found)
        pairs = [(ours.get(key), theirs.get(key), key) for key in ours | theirs]
        pairs.append((getattr(meant, "trailing", b""), getattr(found, "trailing", b""), "the rest"))
    elif isinstance(meant, int | str | bytes | memoryview | None) or found is None:
        return "" if meant == found else f"{spell(name)} would be {found!r:.60}"
    elif len(meant) != len(found):
        return f"{name} would have {len(found)} values, not {len(meant)}"
    elif not meant or (isinstance(meant[0], int) and list(meant) == list(found)):
        return ""
    else:
        pairs = [(one, other, name) for one, other in zip(meant, found, strict=True)]
    return next(filter(None, (_difference(*pair) for pair in pairs)), "")
