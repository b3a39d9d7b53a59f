"""The start of the video usability information, which H.264 and HEVC share (E.1.1, E.2.1)."""

from fractions import Fraction
from typing import Final

from packager.bitstream import BitReader
from packager.media import Colour

_EXTENDED_SAR: Final = 255
# Table E-1, from aspect_ratio_idc 1.
_SAR_WIDTHS: Final = (1, 12, 10, 16, 40, 24, 20, 32, 80, 18, 15, 64, 160, 4, 3, 2)
_SAR_HEIGHTS: Final = (1, 11, 11, 11, 33, 11, 11, 11, 33, 11, 11, 33, 99, 3, 2, 1)


def read_aspect(bits: BitReader) -> Fraction:
    """Read aspect_ratio_idc and what it calls for. An unspecified pixel aspect is taken as 1."""
    idc = bits.u(8, "aspect_ratio_idc")
    width = height = 0
    if idc == _EXTENDED_SAR:
        width, height = bits.u(16, "sar_width"), bits.u(16, "sar_height")
    elif 1 <= idc <= len(_SAR_WIDTHS):
        width, height = _SAR_WIDTHS[idc - 1], _SAR_HEIGHTS[idc - 1]
    return Fraction(width, height) if width and height else Fraction(1)


def read_appearance(bits: BitReader) -> tuple[Fraction, Colour | None]:
    """Read up to and including the chroma location. Return the pixel aspect and the colour."""
    aspect = read_aspect(bits) if bits.flag("aspect_ratio_info_present_flag") else Fraction(1)
    if bits.flag("overscan_info_present_flag"):
        bits.skip(1, "overscan_appropriate_flag")
    colour = Colour()
    if bits.flag("video_signal_type_present_flag"):
        bits.skip(3, "video_format")
        colour = Colour(full_range=bits.flag("video_full_range_flag"))
        if bits.flag("colour_description_present_flag"):
            colour = Colour(
                bits.u(8, "colour_primaries"),
                bits.u(8, "transfer_characteristics"),
                bits.u(8, "matrix_coefficients"),
                colour.full_range,
            )
    if bits.flag("chroma_loc_info_present_flag"):
        bits.ue("chroma_sample_loc_type_top_field")
        bits.ue("chroma_sample_loc_type_bottom_field")
    return aspect, None if colour == Colour() else colour
