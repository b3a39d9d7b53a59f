"""Bit packing and checksums, for the frames that we make and the few that are in doubt."""

from collections.abc import Iterator
from functools import cache

from packager.bitstream import Buffer
from packager.isobmff.bits import BitTarget

Bits = tuple[int, int]  # a width, and a value


def aligned(fields: list[Bits]) -> list[Bits]:
    """Add zeros up to a byte boundary."""
    return [*fields, (-sum(bits for bits, _ in fields) % 8, 0)]


def pack(fields: list[Bits]) -> bytes:
    """Write fields, and zeros up to a byte boundary."""
    target = BitTarget()
    for bits, value in aligned(fields):
        target.put(bits, value, "a field of an audio frame")
    return target.finish()


@cache
def _table(polynomial: int, width: int) -> list[int]:
    table = [value << width - 8 for value in range(256)]
    for _ in range(8):
        table = [value << 1 ^ (polynomial if value >> width - 1 else 0) for value in table]
    return table


def crc8(data: Buffer) -> int:
    """Return the checksum of a FLAC frame header (RFC 9639 9.1.8)."""
    table = _table(0x107, 8)
    crc = 0
    for byte in data:
        crc = table[crc ^ byte]
    return crc


def running_crc16(data: Buffer) -> Iterator[int]:
    """Yield the checksum of AC-3 and FLAC after each byte. It is 0 after a right checksum."""
    table = _table(0x18005, 16)
    crc = 0
    for byte in data:
        crc = (crc & 0xFF) << 8 ^ table[crc >> 8 ^ byte]
        yield crc


def crc16(data: Buffer) -> int:
    """Return the last value of `running_crc16`."""
    return [0, *running_crc16(data)][-1]
