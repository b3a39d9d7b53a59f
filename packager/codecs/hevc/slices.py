"""The start of the HEVC slice segment header (7.3.6.1)."""

from typing import Final

from packager.bitstream import BitReader
from packager.codecs.hevc.nal_types import BLA_W_LP, IDR_N_LP, IDR_W_RADL
from packager.codecs.hevc.pps import Pps
from packager.codecs.hevc.sps import Sps
from packager.codecs.hevc.syntax import NO_REFERENCES, ReferenceSet, read_reference_set
from packager.errors import BitstreamError

B: Final = 0
P: Final = 1
INTRA: Final = 2
#: In place of a slice type, for a segment that takes its header from the one before it.
DEPENDENT_SEGMENT: Final = 3


def read_pps_id(bits: BitReader, kind: int) -> int:
    """Read the first fields of a slice segment in a NAL unit of this type."""
    bits.u(1 if kind < BLA_W_LP else 2, "first_slice_segment_in_pic_flag")
    return bits.ue("slice_pic_parameter_set_id", 63)


class SliceSegment:
    """A slice segment header, up to the fields that tell which picture it belongs to."""

    __slots__ = ("address", "hidden", "order_lsb", "slice_type")

    def __init__(self, bits: BitReader, kind: int, first: bool, sps: Sps, pps: Pps) -> None:
        """Carry on from slice_pic_parameter_set_id."""
        self.address = self.order_lsb = 0
        self.hidden = False
        if not first:
            dependent = pps.has_dependent_segments and bits.flag("dependent_slice_segment_flag")
            self.address = bits.u(sps.address_bits, "slice_segment_address")
            if self.address >= sps.tree_blocks:
                raise BitstreamError("slice_segment_address is outside the picture")
            if dependent:
                self.slice_type = DEPENDENT_SEGMENT
                return
        if pps.extra_header_bits:
            bits.skip(pps.extra_header_bits, "slice_reserved_flag")
        self.slice_type = bits.ue("slice_type", INTRA)
        if pps.has_output_flag:
            self.hidden = not bits.flag("pic_output_flag")
        if sps.separate_colour_planes:
            bits.skip(2, "colour_plane_id")
        if kind != IDR_W_RADL and kind != IDR_N_LP:
            self.order_lsb = bits.u(sps.order_lsb_bits, "slice_pic_order_cnt_lsb")


def read_references(bits: BitReader, kind: int, sps: Sps) -> ReferenceSet:
    """Carry on from a `Segment` that is not dependent, through its short-term references."""
    if kind == IDR_W_RADL or kind == IDR_N_LP:  # noqa: SIM109 (faster)
        return NO_REFERENCES
    sets = sps.reference_sets
    if not bits.flag("short_term_ref_pic_set_sps_flag"):
        return read_reference_set(bits, sets, True)
    index = bits.u((len(sets) - 1).bit_length(), "short_term_ref_pic_set_idx")
    if index >= len(sets):
        raise BitstreamError("short_term_ref_pic_set_idx names no set of the SPS")
    return sets[index]
