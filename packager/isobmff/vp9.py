"""The boxes of the VP Codec ISO Media File Format Binding."""

from collections.abc import Sequence

from packager.isobmff.box import FullBox
from packager.isobmff.fields import array, blob, uint, when


def _is_current(box: "VpcC") -> bool:
    return box.version > 0


class VpcC(FullBox, kind="vpcC"):
    """The VP codec configuration record. Version 0 is deprecated, and codes colour otherwise."""

    profile: int = uint(8)
    level: int = uint(8)
    bit_depth: int = uint(4)
    chroma_subsampling: int = when(_is_current, uint(3))
    video_full_range_flag: int = when(_is_current, uint(1))
    colour_primaries: int = when(_is_current, uint(8))
    transfer_characteristics: int = when(_is_current, uint(8))
    matrix_coefficients: int = when(_is_current, uint(8))
    colour_of_version_0: int = when(lambda box: not box.version, uint(12))
    codec_initialization_data: bytes = blob(prefix=16)


class SmDm(FullBox, kind="SmDm"):
    """SMPTE ST 2086 mastering display metadata."""

    primaries: Sequence[int] = array(uint(16), 6)  # x, y of red, green, blue, as 0.16
    white_point: Sequence[int] = array(uint(16), 2)
    luminance_max: int = uint(32)  # cd/m2 as 24.8
    luminance_min: int = uint(32)  # as 18.14


class CoLL(FullBox, kind="CoLL"):
    """Content light level of VP9."""

    max_cll: int = uint(16)
    max_fall: int = uint(16)
