"""The sequence parameter set (23094-1 7.3.2.1) and its video usability information (E.2.1)."""

from fractions import Fraction
from typing import Final

from packager.bitstream import BitReader
from packager.codecs.cropping import cropped
from packager.codecs.evc.nal_types import HEADER_SIZE, SPS
from packager.codecs.nal.parameter_sets import SequenceSet
from packager.codecs.nal.vui import read_appearance
from packager.codecs.video import plausible_rate
from packager.media import Colour, VideoFormat

MOST_REFERENCES: Final = 21
_MOST_LISTS: Final = 64
_LARGEST_SIDE: Final = 0xFFFF

#: How far each reference picture is shown before the current one.
ReferenceList = tuple[int, ...]


def read_reference_list(bits: BitReader) -> ReferenceList:
    """Read ref_pic_list_struct (7.3.7)."""
    distances = []
    distance = 0
    for _ in range(bits.ue("num_strp_entries", MOST_REFERENCES)):
        step = bits.ue("delta_poc_st", 0x7FFF)
        distance += -step if step and bits.flag("strp_entry_sign_flag") else step
        distances.append(distance)
    return tuple(distances)


class Sps(SequenceSet):
    """What the slice header, the picture order and the sample entry need of an SPS."""

    def __init__(self, nal: bytes) -> None:
        bits = BitReader(nal, HEADER_SIZE)
        super().__init__(nal, SPS, bits.ue("sps_seq_parameter_set_id", 15))
        self.profile_idc = bits.u(8, "profile_idc")
        self.level_idc = bits.u(8, "level_idc")
        self.toolset_high = bits.u(32, "toolset_idc_h")
        self.toolset_low = bits.u(32, "toolset_idc_l")
        chroma = bits.ue("chroma_format_idc", 3)
        self.coded_width = bits.ue("pic_width_in_luma_samples", _LARGEST_SIDE)
        self.coded_height = bits.ue("pic_height_in_luma_samples", _LARGEST_SIDE)
        depth = bits.ue("bit_depth_luma_minus8", 8) + 8
        self.chroma_depth = bits.ue("bit_depth_chroma_minus8", 8) + 8
        self._read_tools(bits)
        self.alf = bits.flag("sps_alf_flag")
        bits.skip(1, "sps_htdf_flag")
        self.has_lists = bits.flag("sps_rpl_flag")
        self.counts_order = bits.flag("sps_pocs_flag")
        bits.skip(1, "sps_dquant_flag")
        self.dra = bits.flag("sps_dra_flag")
        self.order_lsb_bits = 0
        self.sub_gop_bits = 0
        self.lists: tuple[list[ReferenceList], list[ReferenceList]] = ([], [])
        self._read_structure(bits)
        margins = [0, 0, 0, 0]
        if bits.flag("picture_cropping_flag"):
            margins = [bits.ue("picture_crop_offset", _LARGEST_SIDE) for _ in margins]
        width, height = cropped(self.coded_width, self.coded_height, chroma, margins)
        self.origin = (margins[0] << (chroma in (1, 2)), margins[2] << (chroma == 1))  # of the crop
        if chroma and bits.flag("chroma_qp_table_present_flag"):
            _skip_chroma_tables(bits)
        aspect, colour, fields = Fraction(1), None, False
        if bits.flag("vui_parameters_present_flag"):
            aspect, colour, fields = self._read_vui(bits)
        self.video = VideoFormat(width, height, aspect, colour, depth, chroma, fields)
        # 14496-15 12.3.3.1: these must be the same in every SPS of a sample entry.
        self.profile = (self.profile_idc, self.toolset_high, self.toolset_low, self.chroma_depth)

    def _read_tools(self, bits: BitReader) -> None:
        """Read from sps_btt_flag to sps_addb_flag."""
        self.block_size = 64  # of a coding tree unit
        if bits.flag("sps_btt_flag"):
            self.block_size = 32 << bits.ue("log2_ctu_size_minus5", 16)
            for _ in range(4):
                bits.ue("the logarithm of a block size", 16)
        for _ in range(2 * bits.flag("sps_suco_flag")):
            bits.ue("the logarithm of a block size", 16)
        self.mmvd = False
        self.admvp = bits.flag("sps_admvp_flag")
        if self.admvp:
            bits.skip(3, "sps_affine_flag to sps_dmvr_flag")
            self.mmvd = bits.flag("sps_mmvd_flag")
            bits.skip(1, "sps_hmvp_flag")
        if bits.flag("sps_eipd_flag") and bits.flag("sps_ibc_flag"):
            bits.ue("log2_max_ibc_cand_size_minus2", 16)
        if bits.flag("sps_cm_init_flag"):
            bits.skip(1, "sps_adcc_flag")
        if bits.flag("sps_iqt_flag"):
            bits.skip(1, "sps_ats_flag")
        self.addb = bits.flag("sps_addb_flag")

    def _read_structure(self, bits: BitReader) -> None:
        if self.counts_order:
            self.order_lsb_bits = bits.ue("log2_max_pic_order_cnt_lsb_minus4", 12) + 4
        if not (self.counts_order and self.has_lists):
            self.sub_gop_bits = bits.ue("log2_sub_gop_length", 5)
            if not self.sub_gop_bits:
                bits.ue("log2_ref_pic_gap_length", 5)
        # A sub-GOP is coded level by level, so all of the lower levels but one picture come first.
        self.reorder = (1 << self.sub_gop_bits) // 2
        if not self.has_lists:
            bits.ue("max_num_tid0_ref_pics", MOST_REFERENCES)
            return
        buffers = bits.ue("sps_max_dec_pic_buffering_minus1", MOST_REFERENCES)
        bits.skip(1, "long_term_ref_pics_flag")
        same = bits.flag("rpl1_same_as_rpl0_flag")
        first = _read_lists(bits)
        self.lists = (first, first if same else _read_lists(bits))
        if self.counts_order:
            # Encoders state generous buffers. Lists that only look back mean low delay.
            distances = [d for lists in self.lists for each in lists for d in each]
            self.reorder = 0 if min(distances, default=-1) > 0 else min(buffers, 16)

    def _read_vui(self, bits: BitReader) -> tuple[Fraction, Colour | None, bool]:
        aspect, colour = read_appearance(bits)
        bits.skip(1, "neutral_chroma_indication_flag")
        fields = bits.flag("field_seq_flag")
        if bits.flag("timing_info_present_flag"):
            tick = bits.u(32, "num_units_in_tick")
            self.frame_rate = plausible_rate(bits.u(32, "time_scale"), tick)
            bits.skip(1, "fixed_pic_rate_flag")
        has_nal_hrd = _skip_hrd(bits)
        if _skip_hrd(bits) or has_nal_hrd:
            bits.skip(1, "low_delay_hrd_flag")
        bits.skip(1, "pic_struct_present_flag")
        if bits.flag("bitstream_restriction_flag"):
            bits.skip(1, "motion_vectors_over_pic_boundaries_flag")
            for _ in range(4):
                bits.ue("max_bytes_per_pic_denom to log2_max_mv_length_vertical")
            declared = min(bits.ue("num_reorder_pics"), 16)
            if self.counts_order:  # otherwise the sub-GOP tells, whatever an encoder wrote here
                self.reorder = declared
        return aspect, colour, fields


def _read_lists(bits: BitReader) -> list[ReferenceList]:
    count = bits.ue("num_ref_pic_lists_in_sps", _MOST_LISTS)
    return [read_reference_list(bits) for _ in range(count)]


def _skip_chroma_tables(bits: BitReader) -> None:
    tables = 1 if bits.flag("same_qp_table_for_chroma") else 2
    bits.skip(1, "global_offset_flag")
    for _ in range(tables):
        for _ in range(bits.ue("num_points_in_qp_table_minus1", 127) + 1):
            bits.skip(6, "delta_qp_in_val_minus1")
            bits.se("delta_qp_out_val")


def _skip_hrd(bits: BitReader) -> bool:
    """Pass over hrd_parameters (E.2.2), and say whether they were present."""
    if not bits.flag("hrd_parameters_present_flag"):
        return False
    buffers = bits.ue("cpb_cnt_minus1", 31) + 1
    bits.skip(8, "bit_rate_scale and cpb_size_scale")
    for _ in range(buffers):
        bits.ue("bit_rate_value_minus1")
        bits.ue("cpb_size_value_minus1")
        bits.skip(1, "cbr_flag")
    bits.skip(20, "the HRD's delay lengths")
    return True
