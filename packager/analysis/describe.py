"""Boxes as plain values that JSON can hold."""

import re
from collections.abc import Iterable
from typing import Any, Final

from packager.isobmff.box import REGISTRY, Box, FullBox, Opaque, Record
from packager.isobmff.metadata import TagData
from packager.isobmff.reader import readable
from packager.mp4.files import Unread

Json = dict[str, Any]

#: Fields that are declared as bytes, and hold text.
_TEXT_FIELDS: Final = frozenset({"text", "font", "url"})
_UTF8_TAG: Final = 1


def describe_box(box: Box) -> Json:
    """Return a box's type, place, fields and children, as far as they could be read."""
    inner = readable(box)
    layout = REGISTRY.get(("", box.kind), Opaque) if isinstance(box, Unread) else type(inner)
    found: Json = {
        "type": box.kind,
        "name": _title(layout),
        "offset": box.span.offset,
        "size": box.span.size,
    }
    if box.fault:
        found["fault"] = box.fault.cause
    fields = {} if isinstance(inner, Opaque) else describe_record(inner)
    children = fields.pop("children", None)
    found["fields"] = fields
    if children is not None:
        found["children"] = children
    return found


def describe_record(record: Record) -> Json:
    """Return the fields that a record stores, but for reserved ones."""
    names = [field.name for field in record.fields if field.shown]
    if isinstance(record, FullBox):
        names = ["version", "flags", *names]
    values = vars(record)
    found = {n: _field(record, n, values[n]) for n in names if values.get(n) is not None}
    if trailing := values.get("trailing"):
        found["trailing_bytes"] = len(trailing)
    return found


def count_values(boxes: Iterable[Any]) -> int:
    """Return the number of boxes and records in descriptions, with 16 numbers counting as one."""
    total = 0
    for value in boxes:
        if isinstance(value, dict):
            total += 1 + count_values(value.values())
        elif isinstance(value, list) and value:
            total += count_values(value) if isinstance(value[0], dict) else len(value) // 16
    return total


def _field(record: Record, name: str, value: Any) -> Any:
    if isinstance(value, bytes):
        if name == "compressorname":  # its first byte is its length
            value = value[1 : 1 + value[0]] if value[0] < len(value) else value.rstrip(b"\0")
        elif name not in _TEXT_FIELDS and not _is_text_tag(record):
            return value.hex()
        return value.decode("utf-8", "backslashreplace")
    return _value(value)


def _is_text_tag(record: Record) -> bool:
    return isinstance(record, TagData) and record.type_indicator == _UTF8_TAG


def _value(value: Any) -> Any:
    if isinstance(value, int):
        return int(value)
    if isinstance(value, str):  # lone surrogates, which stand for bad UTF-8, are not valid JSON
        return value.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, Box) and value.span.header:
        return describe_box(value)
    if isinstance(value, Record):
        return describe_record(value)
    return list(value) if value and type(value[0]) is int else [_value(item) for item in value]


def _title(layout: type) -> str:
    """Return the first sentence of a box's docstring."""
    if layout is Opaque:
        return "Unknown"
    sentence = re.split(r"\.(?:\s|$)", layout.__doc__ or "", maxsplit=1)[0]
    return re.sub(r" \(.*?\)", "", sentence).replace("`", "")
