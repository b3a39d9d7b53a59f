"""Sample groups (14496-12 8.9), and the entries that 14496-12 itself defines (clause 10)."""

from collections.abc import Sequence
from typing import Any, ClassVar

from packager.isobmff.bits import BitSource, BitTarget
from packager.isobmff.box import FullBox, Record
from packager.isobmff.fields import (
    Field,
    array,
    blob,
    column,
    count,
    fourcc,
    reserved,
    sint,
    uint,
    when,
)

GROUP_ENTRIES: dict[str, type["GroupEntry"]] = {}


class GroupEntry(Record):
    """A sample group description entry. Subclasses name their type: `kind="roll"`."""

    kind: ClassVar[str] = ""
    trailing: bytes = b""

    def __init_subclass__(cls, kind: str = "") -> None:
        super().__init_subclass__()
        if kind:
            cls.kind = kind
            GROUP_ENTRIES[kind] = cls


class OpaqueEntry(GroupEntry):
    """An entry of a type that we do not know."""

    data: bytes = blob()


class _GroupEntryField(Field):
    """One entry, whose length is the box's default, stored before it, or left to its type."""

    def read(self, source: BitSource, record: Any) -> GroupEntry:
        kind = GROUP_ENTRIES.get(record.grouping_type, OpaqueEntry)
        if not record.version:
            return kind.read(source, record)
        length = record.default_length or source.take(32, "description_length")
        inner = source.part(length, self.name)
        entry = kind.read(inner, record)
        entry.trailing = bytes(inner.take_bytes(inner.left // 8, self.name))
        return entry

    def write(self, target: BitTarget, record: Any, value: GroupEntry) -> None:
        data = value.body() + value.trailing
        if record.version and not record.default_length:
            target.put(32, len(data), "description_length")
        target.put_bytes(data)


class Sgpd(FullBox, kind="sgpd"):
    """Sample group descriptions. Version 2 has lengths too, as editions after 2015 make clear."""

    version: int = 1
    grouping_type: str = fourcc()
    default_length: int = when(lambda box: box.version, uint(32))
    default_group_description_index: int = when(lambda box: box.version > 1, uint(32))
    entries: Sequence[GroupEntry] = array(_GroupEntryField(), prefix=32)


class Sbgp(FullBox, kind="sbgp"):
    """Sample to group."""

    FRAGMENT_LOCAL = 0x10000  # added to the index of an entry in the same traf (8.9.4)

    grouping_type: str = fourcc()
    grouping_type_parameter: int = when(lambda box: box.version == 1, uint(32))
    entry_count: int = count(32, "sample_count")
    sample_count: Sequence[int] = column("entry_count")
    group_description_index: Sequence[int] = column("entry_count")


class Roll(GroupEntry, kind="roll"):
    """Gradual recovery after a positive distance, or audio pre-roll of a negative one (10.1)."""

    roll_distance: int = sint(16)


class Prol(Roll, kind="prol"):
    """Pre-roll in audio of which not every sample is a sync sample (10.1)."""


class Rap(GroupEntry, kind="rap "):
    """An open random access point (10.4)."""

    num_leading_samples_known: int = uint(1)
    num_leading_samples: int = uint(7)


class Tele(GroupEntry, kind="tele"):
    """A temporal level (10.5)."""

    level_independently_decodable: int = uint(1)
    reserved_1: int = reserved(7)


class Sap(GroupEntry, kind="sap "):
    """A stream access point (10.6)."""

    dependent_flag: int = uint(1)
    reserved_1: int = reserved(3)
    sap_type: int = uint(4)
