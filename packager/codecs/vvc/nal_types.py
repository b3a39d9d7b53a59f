"""NAL unit types (Table 5), and the NAL unit header (7.3.1.2)."""

from typing import Final

from packager.bitstream import Buffer

TRAIL: Final = 0
STSA: Final = 1
RADL: Final = 2
RASL: Final = 3
IDR_W_RADL: Final = 7
IDR_N_LP: Final = 8
CRA: Final = 9
GDR: Final = 10
OPI: Final = 12
DCI: Final = 13
VPS: Final = 14
SPS: Final = 15
PPS: Final = 16
PREFIX_APS: Final = 17
SUFFIX_APS: Final = 18
PICTURE_HEADER: Final = 19
DELIMITER: Final = 20
END_OF_SEQUENCE: Final = 21
END_OF_BITSTREAM: Final = 22
PREFIX_SEI: Final = 23
SUFFIX_SEI: Final = 24
FILLER: Final = 25
RESERVED_PREFIX: Final = 26
RESERVED_SUFFIX: Final = 27

HIGHEST_LAYER: Final = 55
#: The types that cannot come before the first slice of a picture (7.4.2.4.4).
SUFFIXES: Final = frozenset(
    {END_OF_SEQUENCE, END_OF_BITSTREAM, SUFFIX_APS, SUFFIX_SEI, FILLER, RESERVED_SUFFIX}
)


def is_slice(kind: int) -> bool:
    """Say whether a type is that of a slice, and not reserved."""
    return kind <= RASL or IDR_W_RADL <= kind <= GDR


def kind_of(nal: Buffer) -> int:
    """Return nal_unit_type."""
    return nal[1] >> 3


def header(kind: int, layer: int, level: int) -> bytes:
    """Return a NAL unit header."""
    return bytes((layer, kind << 3 | level + 1))
