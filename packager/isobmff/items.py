"""Untimed items and groups of entities (14496-12 8.11, 8.18)."""

from collections.abc import Sequence
from typing import Any

from packager.isobmff.bits import BitSource
from packager.isobmff.box import Box, Container, FullBox, Opaque, Record
from packager.isobmff.fields import (
    array,
    blob,
    children,
    count,
    fourcc,
    nested,
    optional,
    reserved,
    string,
    uint,
    when,
)


def id_bits(record: Any) -> int:
    """Return the width of item IDs and counts in most boxes: 16 bits in version 0, else 32."""
    return 32 if record.box.version else 16


class Meta(Box, kind="meta"):
    """Metadata. QuickTime's form has no version and flags."""

    quicktime: bool = False
    version_and_flags: int = when(lambda box: not box.quicktime, reserved(32))
    children: Sequence[Box] = children()

    def load(self, source: BitSource, parent: Record | None) -> None:
        # In QuickTime's form these are the size of the first child.
        self.quicktime = int.from_bytes(source.rest[:4]) >= 8
        super().load(source, parent)


class Xml(FullBox, kind="xml "):
    """An XML document."""

    xml: str = string()


class Bxml(FullBox, kind="bxml"):
    """A binary XML document."""

    data: bytes = blob()


class ItemExtent(Record):
    """A run of an item's bytes."""

    item_reference_index: int = when(
        lambda row: row.box.version and row.box.index_size, uint(lambda row: 8 * row.box.index_size)
    )
    extent_offset: int = uint(lambda row: 8 * row.box.offset_size)
    extent_length: int = uint(lambda row: 8 * row.box.length_size)


class ItemLocation(Record):
    """Where one item is."""

    item_id: int = uint(lambda row: 16 if row.box.version < 2 else 32)
    reserved_1: int = when(lambda row: row.box.version, reserved(12))
    construction_method: int = when(lambda row: row.box.version, uint(4))
    data_reference_index: int = uint(16)
    base_offset: int = uint(lambda row: 8 * row.box.base_offset_size)
    extents: Sequence[ItemExtent] = array(ItemExtent, prefix=16)


class Iloc(FullBox, kind="iloc"):
    """Item locations."""

    offset_size: int = uint(4, 4)
    length_size: int = uint(4, 4)
    base_offset_size: int = uint(4)
    index_size: int = uint(4)  # reserved in version 0
    items: Sequence[ItemLocation] = array(
        ItemLocation, prefix=lambda box: 16 if box.version < 2 else 32
    )


class Pitm(FullBox, kind="pitm"):
    """Primary item."""

    item_id: int = uint(id_bits)


class Ipro(FullBox, kind="ipro"):
    """Item protection."""

    protection_count: int = count(16, "children")
    children: Sequence[Box] = children()


class Iinf(FullBox, kind="iinf"):
    """Item information."""

    entry_count: int = count(id_bits, "children")
    children: Sequence[Box] = children()


class FileDeliveryInfo(Record):
    """The item information extension `fdel`."""

    content_location: str = string()
    content_md5: str = string()
    content_length: int = uint(64)
    transfer_length: int = uint(64)
    group_id: Sequence[int] = array(uint(32), prefix=8)


def _has_mime_type(box: "Infe") -> bool:
    return box.version < 2 or box.item_type == "mime"


class Infe(FullBox, kind="infe"):
    """Item information entry."""

    item_id: int = uint(lambda box: 16 if box.version < 3 else 32)
    item_protection_index: int = uint(16)
    item_type: str = when(lambda box: box.version >= 2, fourcc())
    item_name: str = string()
    content_type: str = when(_has_mime_type, string())
    content_encoding: str | None = when(_has_mime_type, optional(string()))
    item_uri_type: str = when(lambda box: box.item_type == "uri ", string())
    extension_type: str | None = when(lambda box: box.version == 1, optional(fourcc(), 32))
    extension: FileDeliveryInfo | None = when(
        lambda box: box.extension_type == "fdel", nested(FileDeliveryInfo)
    )


class Idat(Opaque, kind="idat"):
    """Item data."""


class Iref(FullBox, kind="iref"):
    """Item references."""

    children: Sequence[Box] = children()


def _reference_bits(box: Box) -> int:
    return id_bits(box.parent) if box.parent else 16


class ItemReference(Box, kind="*", inside="iref"):
    """References of one type, which is the type of the box, from one item."""

    from_item_id: int = uint(_reference_bits)
    to_item_id: Sequence[int] = array(uint(_reference_bits), prefix=16)


class Iprp(Container, kind="iprp"):
    """Item properties."""


class Ipco(Container, kind="ipco"):
    """Item property container."""


class Association(Record):
    """One property of an item."""

    essential: int = uint(1)
    property_index: int = uint(lambda row: 15 if row.box.flags & 1 else 7)


class ItemAssociations(Record):
    """The properties of one item."""

    item_id: int = uint(id_bits)
    associations: Sequence[Association] = array(Association, prefix=8)


class Ipma(FullBox, kind="ipma"):
    """Item property associations."""

    entries: Sequence[ItemAssociations] = array(ItemAssociations, prefix=32)


class Meco(Container, kind="meco"):
    """Additional metadata."""


class Mere(FullBox, kind="mere"):
    """The relation between two meta boxes."""

    first_metabox_handler_type: str = fourcc()
    second_metabox_handler_type: str = fourcc()
    metabox_relation: int = uint(8)


class Ipmp(FullBox, kind=("imif", "ipmc")):
    """IPMP information and control, which hold descriptors of 14496-1."""

    descriptors: bytes = blob()


class Grpl(Container, kind="grpl"):
    """Groups of entities."""


class EntityGroup(FullBox, kind="*", inside="grpl"):
    """A group of tracks and items, whose type is the type of the box."""

    group_id: int = uint(32)
    entity_id: Sequence[int] = array(uint(32), prefix=32)
