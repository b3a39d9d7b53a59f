"""File delivery over ALC/LCT and FLUTE (14496-12 8.13, 9.2)."""

from collections.abc import Sequence

from packager.isobmff.box import Box, Container, FullBox, Record
from packager.isobmff.fields import array, blob, children, nested, reserved, string, uint, when
from packager.isobmff.items import id_bits


class Fiin(FullBox, kind="fiin"):
    """File delivery item information."""

    entry_count: int = uint(16)  # of the paen boxes only
    children: Sequence[Box] = children()


class Paen(Container, kind="paen"):
    """Partition entry."""


class SourceBlocks(Record):
    """Source blocks of one size."""

    block_count: int = uint(16)
    block_size: int = uint(32)


class Fpar(FullBox, kind="fpar"):
    """File partition."""

    item_id: int = uint(id_bits)
    packet_payload_size: int = uint(16)
    reserved_1: int = reserved(8)
    fec_encoding_id: int = uint(8)
    fec_instance_id: int = uint(16)
    max_source_block_length: int = uint(16)
    encoding_symbol_length: int = uint(16)
    max_number_of_encoding_symbols: int = uint(16)
    scheme_specific_info: str = string()
    entries: Sequence[SourceBlocks] = array(SourceBlocks, prefix=id_bits)


class Symbols(Record):
    """The item that holds the symbols of one source block."""

    item_id: int = uint(id_bits)
    symbol_count: int = uint(32)


class Reservoir(FullBox, kind=("fecr", "fire")):
    """A reservoir of repair symbols, or of source symbols."""

    entries: Sequence[Symbols] = array(Symbols, prefix=id_bits)


class SessionGroup(Record):
    """File groups, and the channels that send them."""

    group_id: Sequence[int] = array(uint(32), prefix=8)
    hint_track_id: Sequence[int] = array(uint(32), prefix=16)


class Segr(Box, kind="segr"):
    """Session groups."""

    session_groups: Sequence[SessionGroup] = array(SessionGroup, prefix=16)


class GroupName(Record):
    """The name of a file group."""

    group_id: int = uint(32)
    group_name: str = string()


class Gitn(FullBox, kind="gitn"):
    """Group ID to name."""

    entries: Sequence[GroupName] = array(GroupName, prefix=16)


class Fdsa(Container, kind="fdsa"):
    """A sample of a file delivery hint track."""


class LctExtension(Record):
    """An LCT header extension. One of a type above 127 has a fixed length."""

    header_extension_type: int = uint(8)
    length: int = when(lambda row: row.header_extension_type < 128, uint(8))
    content: bytes = blob(
        lambda row: 3 if row.header_extension_type > 127 else max(4 * row.length - 2, 0)
    )


class Fdpa(Box, kind="fdpa"):
    """One packet of a file delivery hint sample."""

    sender_current_time_present: int = uint(1)
    expected_residual_time_present: int = uint(1)
    session_close_bit: int = uint(1)
    object_close_bit: int = uint(1)
    reserved_1: int = reserved(4)
    transport_object_identifier: int = uint(16)
    header_extension_constructors: Sequence[LctExtension] = array(LctExtension, prefix=16)
    packet_constructors: Sequence[bytes] = array(blob(16), prefix=16)


class Feci(Box, kind="feci"):
    """FEC information."""

    fec_encoding_id: int = uint(8)
    fec_instance_id: int = uint(16)
    source_block_number: int = uint(16)
    encoding_symbol_id: int = uint(16)


class Extr(Box, kind="extr"):
    """Extra data of a hint sample, after a feci box."""

    feci_header: int = reserved(64, int.from_bytes(b"\0\0\0\x0ffeci"))
    feci: Feci = nested(Feci)
    extradata: bytes = blob()
