"""The H.264 slice header (7.3.3). It is read in three stages, each only where it is needed."""

from typing import Final

from mypy_extensions import mypyc_attr

from packager.bitstream import BitReader
from packager.codecs.avc.pps import Pps
from packager.codecs.avc.sps import SPS, Sps
from packager.errors import BitstreamError

NON_IDR: Final = 1
PARTITION_A: Final = 2
PARTITIONS_B_AND_C: Final = (3, 4)
IDR: Final = 5
PREFIX: Final = 14  # of SVC and MVC, before each slice of the base layer
SLICE_EXTENSION: Final = 20

P: Final = 0
B: Final = 1
INTRA: Final = 2
SP: Final = 3
SI: Final = 4

FRAME_PICTURE: Final = 0
TOP_FIELD: Final = 1
BOTTOM_FIELD: Final = 2

_MOST_OPERATIONS: Final = 100  # no list has more than 32 entries, nor any picture 66 markings


@mypyc_attr(allow_interpreted_subclasses=True)
class Slice:
    """A slice header, up to the fields that tell which picture it belongs to."""

    __slots__ = (
        "bits",
        "delta",
        "delta_bottom",
        "first_mb",
        "frame_num",
        "idr_id",
        "kind",
        "order_lsb",
        "pps",
        "redundant",
        "reference",
        "sps",
        "structure",
    )

    def __init__(
        self, header: int, bits: BitReader, first_mb: int, kind: int, sps: Sps, pps: Pps
    ) -> None:
        """Carry on from pic_parameter_set_id."""
        if first_mb >= sps.macroblocks:
            raise BitstreamError("first_mb_in_slice is outside the picture")
        self.bits = bits
        self.first_mb = first_mb
        self.kind = kind
        self.sps = sps
        self.pps = pps
        self.reference = header > 0x1F
        if sps.separate_colour_planes:
            bits.skip(2, "colour_plane_id")
        self.frame_num = bits.u(sps.frame_num_bits, "frame_num")
        self.structure = FRAME_PICTURE
        if not sps.frames_only and bits.flag("field_pic_flag"):
            self.structure = BOTTOM_FIELD if bits.flag("bottom_field_flag") else TOP_FIELD
        self.idr_id = -1
        if header & 0x1F == IDR:
            if kind != INTRA and kind != SI:
                raise BitstreamError("an IDR slice is not intra")
            self.idr_id = bits.ue("idr_pic_id", 65535)
        self.order_lsb = self.delta = self.delta_bottom = 0
        if sps.order_type == 0:
            self.order_lsb = bits.u(sps.order_lsb_bits, "pic_order_cnt_lsb")
            if pps.has_bottom_order and not self.structure:
                self.delta_bottom = bits.se("delta_pic_order_cnt_bottom")
        elif sps.has_order_deltas:
            self.delta = bits.se("delta_pic_order_cnt[0]")
            if pps.has_bottom_order and not self.structure:
                self.delta_bottom = bits.se("delta_pic_order_cnt[1]")
        self.redundant = bits.ue("redundant_pic_cnt", 127) if pps.has_redundant_count else 0

    def same_picture(self, other: "Slice") -> bool:
        """Apply 7.4.1.2.4, except to the PPS id: slices of one picture may differ in that."""
        return (
            self.order_lsb == other.order_lsb
            and self.frame_num == other.frame_num
            and self.structure == other.structure
            and self.reference == other.reference
            and self.idr_id == other.idr_id
            and self.delta == other.delta
            and self.delta_bottom == other.delta_bottom
        )

    def read_marking(self) -> bool:
        """Read on through dec_ref_pic_marking. Say whether it resets the order counts (MMCO 5)."""
        bits = self.bits
        if self.kind != INTRA and self.kind != SI:
            self._skip_prediction()
        if not self.reference:
            return False
        if self.idr_id >= 0:
            bits.skip(1, "no_output_of_prior_pics_flag")
            if bits.flag("long_term_reference_flag"):
                self._note_operation(6, 0, 0)  # 8.2.5.1: the effect is the same
            return False
        if not bits.flag("adaptive_ref_pic_marking_mode_flag"):
            return False
        resets = False
        for _ in range(_MOST_OPERATIONS):
            operation = bits.ue("memory_management_control_operation", 6)
            if not operation:
                return resets
            resets = resets or operation == 5
            first = 0 if operation == 5 else bits.ue("the picture number or index of a marking")
            second = bits.ue("long_term_frame_idx") if operation == 3 else 0
            self._note_operation(operation, first, second)
        raise BitstreamError("dec_ref_pic_marking does not end")

    def read_switch_flag(self) -> bool:
        """Read from after `read_marking` through sp_for_switch_flag, and return that."""
        bits = self.bits
        if self.pps.cabac and self.kind != INTRA and self.kind != SI:
            bits.ue("cabac_init_idc", 2)
        bits.se("slice_qp_delta")
        return self.kind == SP and bits.flag("sp_for_switch_flag")

    def read_rest(self) -> int:
        """Read from after `read_marking` to the end. Return slice_group_change_cycle."""
        bits, pps = self.bits, self.pps
        self.read_switch_flag()
        if self.kind in (SP, SI):
            bits.se("slice_qs_delta")
        if pps.has_deblocking_control and bits.ue("disable_deblocking_filter_idc", 6) != 1:
            bits.se("slice_alpha_c0_offset_div2")
            bits.se("slice_beta_offset_div2")
        if pps.slice_groups > 1 and 3 <= pps.map_type <= 5:
            cycles = -(-self.sps.map_units // pps.change_rate)
            return bits.u(cycles.bit_length(), "slice_group_change_cycle")
        return 0

    def _note_operation(self, operation: int, first: int, second: int) -> None:
        """Take a memory management control operation, with its arguments."""

    def _skip_prediction(self) -> None:
        bits, pps = self.bits, self.pps
        bidirectional = self.kind == B
        if bidirectional:
            bits.flag("direct_spatial_mv_pred_flag")
        count_l0, count_l1 = pps.references_l0, pps.references_l1
        if bits.flag("num_ref_idx_active_override_flag"):
            count_l0 = bits.ue("num_ref_idx_l0_active_minus1", 31) + 1
            if bidirectional:
                count_l1 = bits.ue("num_ref_idx_l1_active_minus1", 31) + 1
        if bits.flag("ref_pic_list_modification_flag_l0"):
            _skip_modifications(bits, self.sps)
        if bidirectional:
            if bits.flag("ref_pic_list_modification_flag_l1"):
                _skip_modifications(bits, self.sps)
            if pps.weighted_b:
                self._skip_weights(count_l0 + count_l1)
        elif pps.weighted_p:
            self._skip_weights(count_l0)

    def _skip_weights(self, references: int) -> None:
        bits, has_chroma = self.bits, self.sps.has_chroma
        bits.ue("luma_log2_weight_denom", 7)
        if has_chroma:
            bits.ue("chroma_log2_weight_denom", 7)
        for _ in range(references):
            if bits.flag("luma_weight_flag"):
                bits.se("luma_weight")
                bits.se("luma_offset")
            if has_chroma and bits.flag("chroma_weight_flag"):
                for _ in range(2):
                    bits.se("chroma_weight")
                    bits.se("chroma_offset")


def _skip_modifications(bits: BitReader, sps: Sps) -> None:
    highest = 3 if sps.key[0] == SPS else 5  # H.7.3.3.1.1 adds two that name other views
    for _ in range(_MOST_OPERATIONS):
        if bits.ue("modification_of_pic_nums_idc", highest) == 3:
            return
        bits.ue("abs_diff_pic_num_minus1 or long_term_pic_num")
    raise BitstreamError("ref_pic_list_modification does not end")
