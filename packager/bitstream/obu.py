"""AV1 open bitstream units (AV1 5.3), and the two ways to pack them (5.2 and Annex B)."""

from typing import Final

from packager import limits
from packager.bitstream import Buffer
from packager.errors import BitstreamError, CutError, InputError

SEQUENCE_HEADER: Final = 1
TEMPORAL_DELIMITER: Final = 2
FRAME_HEADER: Final = 3
TILE_GROUP: Final = 4
METADATA: Final = 5
FRAME: Final = 6
REDUNDANT_FRAME_HEADER: Final = 7
TILE_LIST: Final = 8
PADDING: Final = 15

# Bits of the first byte of an OBU.
HAS_SIZE: Final = 2
HAS_EXTENSION: Final = 4
FORBIDDEN: Final = 0x80

#: obu_type, the extension byte or 0, and where the header, the payload and the next OBU begin.
Obu = tuple[int, int, int, int, int]


def read_leb128(data: Buffer, at: int, end: int) -> tuple[int, int]:
    """Return a leb128() value (4.10.5) and the index after it."""
    value = shift = 0
    while at < end:
        byte = data[at]
        at += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, at
        shift += 7
        if shift == 56:
            raise BitstreamError("a size field is longer than 8 bytes")
    raise CutError(at + 1)


def leb128(value: int) -> bytes:
    """Return the shortest leb128() code of a value."""
    code = bytearray()
    while value > 0x7F:
        code.append(value & 0x7F | 0x80)
        value >>= 7
    code.append(value)
    return bytes(code)


def read_obu(data: Buffer, at: int, end: int) -> Obu:
    """Locate the OBU at `at`. One without a size field runs to `end`."""
    if at >= end:
        raise CutError(at + 1)
    header = data[at]
    if header & FORBIDDEN:
        raise BitstreamError("obu_forbidden_bit is set")
    payload = at + 1
    layer = 0
    if header & HAS_EXTENSION:
        if payload == end:
            raise CutError(payload + 1)
        layer = data[payload]
        payload += 1
    if not header & HAS_SIZE:
        return header >> 3, layer, at, payload, end
    size, payload = read_leb128(data, payload, end)
    if payload + size > end:
        raise CutError(payload + size)
    return header >> 3, layer, at, payload, payload + size


def sized_header(data: Buffer, obu: Obu) -> bytes:
    """Return the header of an OBU with a size field, whether or not it had one."""
    _, layer, start, payload, end = obu
    extension = [layer] if data[start] & HAS_EXTENSION else []
    return bytes([data[start] | HAS_SIZE, *extension]) + leb128(end - payload)


def make_obu(kind: int, payload: bytes) -> bytes:
    """Return an OBU with a size field and no extension."""
    return bytes([kind << 3 | HAS_SIZE]) + leb128(len(payload)) + payload


def check_count(count: int) -> None:
    """Refuse a temporal unit of too many OBUs."""
    if count > limits.ACCESS_UNIT_PARTS:
        raise InputError(f"a temporal unit is past the limit of {limits.ACCESS_UNIT_PARTS} OBUs")


def split_obus(data: Buffer) -> list[Obu]:
    """Split a buffer of whole OBUs. Zero bytes may follow the last."""
    obus: list[Obu] = []
    at, end = 0, len(data)
    while at < end:
        if not data[at]:
            if bytes(data[at:]).strip(b"\0"):
                raise BitstreamError("an OBU header is zero")
            break
        obu = read_obu(data, at, end)
        obus.append(obu)
        at = obu[4]
        check_count(len(obus))
    return obus


def annexb_extent(data: Buffer, at: int, end: int) -> int:
    """Return the end of the Annex B temporal unit at `at`, judging only by its first bytes."""
    unit_size, unit = read_leb128(data, at, end)
    frame_size, frame = read_leb128(data, unit, end)
    obu_length, first = read_leb128(data, frame, end)
    if not (0 < obu_length <= 10 and first + obu_length <= frame + frame_size <= unit + unit_size):
        raise BitstreamError("the sizes of a temporal unit do not nest")
    if first + obu_length > end:
        raise CutError(first + obu_length)
    if data[first] >> 3 != TEMPORAL_DELIMITER:
        raise BitstreamError("a temporal unit does not start with a delimiter")
    return unit + unit_size


def split_annexb_unit(data: Buffer) -> list[Obu]:
    """Split one whole Annex B temporal unit, from its size field on (B.2)."""
    obus: list[Obu] = []
    end = len(data)
    _, at = read_leb128(data, 0, end)
    while at < end:
        frame_size, at = read_leb128(data, at, end)
        frame_end = at + frame_size
        if frame_end > end:
            raise BitstreamError("a frame unit is longer than its temporal unit")
        while at < frame_end:
            obu_length, at = read_leb128(data, at, frame_end)
            if at + obu_length > frame_end:
                raise BitstreamError("an OBU is longer than its frame unit")
            obus.append(read_obu(data, at, at + obu_length))
            at += obu_length
            check_count(len(obus))
    return obus


def split_packet(data: Buffer) -> list[Obu]:
    """Split a container's packet, which holds OBUs or, seldom, an Annex B temporal unit."""
    if len(data) > 4 and (data[0] != 0x12 or data[1]):
        try:
            if annexb_extent(data, 0, len(data)) == len(data):
                return split_annexb_unit(data)
        except BitstreamError:
            pass
    return split_obus(data)
