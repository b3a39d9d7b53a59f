"""NAL unit types (Table 7-1). Below BLA_W_LP, even types are sub-layer non-reference pictures."""

from typing import Final

from packager.bitstream import Buffer

TSA_N: Final = 2
STSA_N: Final = 4
RADL_N: Final = 6
RASL_N: Final = 8
RASL_R: Final = 9
BLA_W_LP: Final = 16
BLA_W_RADL: Final = 17
BLA_N_LP: Final = 18
IDR_W_RADL: Final = 19
IDR_N_LP: Final = 20
CRA: Final = 21
VPS: Final = 32
SPS: Final = 33
PPS: Final = 34
DELIMITER: Final = 35
END_OF_SEQUENCE: Final = 36
END_OF_BITSTREAM: Final = 37
FILLER: Final = 38
PREFIX_SEI: Final = 39
SUFFIX_SEI: Final = 40
# H.265 leaves these unspecified. 14496-15 Annex A and Dolby Vision give them a meaning.
AGGREGATOR: Final = 48
EXTRACTOR: Final = 49
DOLBY_RPU: Final = 62
DOLBY_LAYER: Final = 63


def layer_of(nal: Buffer) -> int:
    """Return nuh_layer_id."""
    return (nal[0] & 1) << 5 | nal[1] >> 3


def is_slice(kind: int) -> bool:
    """Say whether a type is that of a slice segment, and not reserved."""
    return kind <= RASL_R or BLA_W_LP <= kind <= CRA
