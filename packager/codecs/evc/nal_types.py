"""NAL unit types (23094-1 Table 4), and the header that holds them (7.3.1.2)."""

from typing import Final

from packager.bitstream import Buffer

NON_IDR: Final = 0
IDR: Final = 1
SPS: Final = 24
PPS: Final = 25
APS: Final = 26
FILLER: Final = 27
SEI: Final = 28
FIRST_UNSPECIFIED: Final = 56

HEADER_SIZE: Final = 2
#: The SEI message with the hash of the picture before it. Its stated size is that of one plane's.
_PICTURE_SIGNATURE: Final = b"\x10"


def type_of(nal: Buffer) -> int:
    """Return NalUnitType. It is above 62 if forbidden_zero_bit is set."""
    return (nal[0] >> 1) - 1


def is_suffix(nal: Buffer) -> bool:
    """Say whether a unit follows its picture's slices: filler, or the SEI message with a hash."""
    kind = type_of(nal)
    return kind == FILLER or (kind == SEI and bytes(nal[2:3]) == _PICTURE_SIGNATURE)


def level_of(nal: Buffer) -> int:
    """Return TemporalId."""
    return (nal[0] & 1) << 2 | nal[1] >> 6


def at_level(nal: bytes, level: int) -> bytes:
    """Return a unit with another TemporalId."""
    return bytes([nal[0] & 0xFE | level >> 2, nal[1] & 0x3F | (level & 3) << 6]) + nal[2:]
