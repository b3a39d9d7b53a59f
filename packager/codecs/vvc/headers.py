"""Picture headers (7.3.2.8), and slice headers as far as their reference pictures (7.3.7)."""

from typing import Final

from packager.bitstream import BitReader
from packager.codecs.vvc import syntax
from packager.codecs.vvc.nal_types import IDR_N_LP, IDR_W_RADL
from packager.codecs.vvc.pps import Partition, Pps
from packager.codecs.vvc.references import NO_LISTS, Lists
from packager.codecs.vvc.sps import Sps
from packager.errors import BitstreamError

# sh_slice_type
B: Final = 0
P: Final = 1
INTRA: Final = 2

# An APS is known by the byte that begins it: aps_params_type, then its id. ALF is type 0.
_LMCS: Final = 1 << 5
_SCALING: Final = 2 << 5


class PictureHeader:
    """A picture_header_structure. It names its PPS, which `read_rest` then needs."""

    def __init__(self, bits: BitReader) -> None:
        random_access = bits.flag("ph_gdr_or_irap_pic_flag")
        self.unreferenced = bits.flag("ph_non_ref_pic_flag")
        self.gradual = random_access and bits.flag("ph_gdr_pic_flag")
        self.inter = bits.flag("ph_inter_slice_allowed_flag")
        self.intra = not self.inter or bits.flag("ph_intra_slice_allowed_flag")
        self.pps_id = bits.ue("ph_pic_parameter_set_id", 63)

    def read_rest(self, bits: BitReader, partition: Partition) -> None:
        """Read on to the end."""
        self.partition = partition
        sps, pps = partition.sps, partition.pps
        self.order_lsb = bits.u(sps.order_lsb_bits, "ph_pic_order_cnt_lsb")
        self.recovery = bits.ue("ph_recovery_poc_cnt", 1 << 16) if self.gradual else 0
        if sps.extra_picture_bits:
            bits.skip(sps.extra_picture_bits, "ph_extra_bit")
        self.order_msb = -1
        if sps.order_msb_bits and bits.flag("ph_poc_msb_cycle_present_flag"):
            self.order_msb = bits.u(sps.order_msb_bits, "ph_poc_msb_cycle_val")
        self._read_adaptation(bits, sps, pps)
        if sps.boundaries_in_header and bits.flag("ph_virtual_boundaries_present_flag"):
            syntax.read_virtual_boundaries(bits)
        self.hidden = (
            pps.has_output_flag and not self.unreferenced and not bits.flag("ph_pic_output_flag")
        )
        self.lists = NO_LISTS
        if pps.lists_in_header:
            self.lists = sps.references.read_lists(bits, pps.has_second_index)
        self._skip_splitting(bits, sps, pps)
        self.temporal_mvp = False
        if self.inter:
            self._read_prediction(bits, sps, pps)
        if pps.qp_in_header:
            bits.se("ph_qp_delta")
        bits.skip(sps.joint_chroma, "ph_joint_cbcr_sign_flag")
        if sps.has_sao and pps.sao_in_header:
            bits.skip(1 + (sps.chroma_format > 0), "ph_sao_luma_ and chroma_enabled_flag")
        if pps.deblocking_in_header:
            skip_deblocking(bits, pps)
        if pps.has_picture_extension:
            bits.skip(8 * bits.ue("ph_extension_length", 256), "ph_extension_data_byte")

    def _read_adaptation(self, bits: BitReader, sps: Sps, pps: Pps) -> None:
        self.adaptation = _read_alf(bits, sps) if sps.has_alf and pps.alf_in_header else []
        self.slice_switches = 0  # tools that each slice may leave unused
        if sps.has_lmcs and bits.flag("ph_lmcs_enabled_flag"):
            self.adaptation.append(_LMCS | bits.u(2, "ph_lmcs_aps_id"))
            bits.skip(sps.chroma_format > 0, "ph_chroma_residual_scale_flag")
            self.slice_switches = 1
        if sps.has_scaling_lists and bits.flag("ph_explicit_scaling_list_enabled_flag"):
            self.adaptation.append(_SCALING | bits.u(3, "ph_scaling_list_aps_id"))
            self.slice_switches += 1

    def _skip_splitting(self, bits: BitReader, sps: Sps, pps: Pps) -> None:
        override = sps.has_split_override and bits.flag("ph_partition_constraints_override_flag")
        subdivisions = pps.has_qp_delta + pps.has_chroma_offset_list
        if override or subdivisions:
            for trees in [1 + sps.dual_tree] * self.intra + [1] * self.inter:
                for _ in range(trees * override):
                    syntax.skip_split_limits(bits)
                for _ in range(subdivisions):
                    bits.ue("ph_cu_qp_delta_ or chroma_qp_offset_subdiv")

    def _read_prediction(self, bits: BitReader, sps: Sps, pps: Pps) -> None:
        first, second = len(self.lists[0].deltas), len(self.lists[1].deltas)
        self.temporal_mvp = sps.has_temporal_mvp and bits.flag("ph_temporal_mvp_enabled_flag")
        if self.temporal_mvp and pps.lists_in_header:
            from_first = not second or bits.flag("ph_collocated_from_l0_flag")
            if (first if from_first else second) > 1:
                bits.ue("ph_collocated_ref_idx", 28)
        bits.skip(sps.has_full_pel, "ph_mmvd_fullpel_only_flag")
        if second or not pps.lists_in_header:
            bits.skip(1 + sps.refinement_controls, "ph_mvd_l1_zero_, bdof_ and dmvr_disabled_flag")
        bits.skip(sps.has_prof_control, "ph_prof_disabled_flag")
        if pps.weights_in_header:
            skip_weights(bits, sps, [-1, -1] if pps.weighted_b and second else [-1])


class SliceStart:
    """A slice header, from after its picture header to the count of its reference pictures."""

    def __init__(self, bits: BitReader, kind: int, header: PictureHeader, alone: bool) -> None:
        """`alone` is sh_picture_header_in_slice_header_flag."""
        sps, pps = header.partition.sps, header.partition.pps
        self._read_place(bits, header.partition)
        self.slice_type = bits.ue("sh_slice_type", INTRA) if header.inter else INTRA
        if kind >= IDR_W_RADL:
            bits.skip(1, "sh_no_output_of_prior_pics_flag")
        self.adaptation = _read_alf(bits, sps) if sps.has_alf and not pps.alf_in_header else []
        if not alone:
            bits.skip(header.slice_switches, "sh_lmcs_ and explicit_scaling_list_used_flag")
        self.lists = header.lists
        is_idr = IDR_W_RADL <= kind <= IDR_N_LP
        if not pps.lists_in_header and (sps.references.in_idr or not is_idr):
            self.lists = sps.references.read_lists(bits, pps.has_second_index)
        self.active: list[int] = []  # NumRefIdxActive of each list that it uses
        if self.slice_type != INTRA:
            self.active = _read_active(bits, self.lists, self.slice_type, pps)

    def _read_place(self, bits: BitReader, partition: Partition) -> None:
        sps, rectangular = partition.sps, partition.pps.rectangular
        self.subpicture = 0
        if sps.subpicture_id_bits:
            identifier = bits.u(sps.subpicture_id_bits, "sh_subpic_id")
            self.subpicture = partition.indexes.get(identifier, -1)
            if self.subpicture < 0:
                raise BitstreamError("sh_subpic_id names no subpicture")
        places = len(partition.slices(self.subpicture)) if rectangular else partition.tiles
        self.address = bits.u((places - 1).bit_length(), "sh_slice_address") if places > 1 else 0
        if self.address >= places:
            raise BitstreamError("sh_slice_address lies outside the picture")
        if sps.extra_slice_bits:
            bits.skip(sps.extra_slice_bits, "sh_extra_bit")
        self.tiles = 1
        if not rectangular and places - self.address > 1:
            self.tiles += bits.ue("sh_num_tiles_in_slice_minus1", places - self.address - 1)


def _read_active(bits: BitReader, lists: Lists, slice_type: int, pps: Pps) -> list[int]:
    entries = [len(lists[0].deltas), len(lists[1].deltas)][: 2 - slice_type]
    if not all(entries):
        raise BitstreamError("a predicted slice has no reference pictures")
    if max(entries) > 1 and bits.flag("sh_num_ref_idx_active_override_flag"):
        return [bits.ue("sh_num_ref_idx_active_minus1", 14) + 1 if n > 1 else 1 for n in entries]
    return [min(count, pps.references[index]) for index, count in enumerate(entries)]


def _read_alf(bits: BitReader, sps: Sps) -> list[int]:
    """Return the ids of the adaptive loop filters that a header uses."""
    if not bits.flag("alf_enabled_flag"):
        return []
    used = [bits.u(3, "alf_aps_id_luma") for _ in range(bits.u(3, "num_alf_aps_ids_luma"))]
    if sps.chroma_format and bits.u(2, "alf_cb_ and cr_enabled_flag"):
        used.append(bits.u(3, "alf_aps_id_chroma"))
    for _ in range(2 * sps.has_ccalf):
        if bits.flag("alf_cc_enabled_flag"):
            used.append(bits.u(3, "alf_cc_aps_id"))
    return used


def skip_deblocking(bits: BitReader, pps: Pps) -> None:
    """Pass over a header's own deblocking parameters. They enable what the PPS disables."""
    if bits.flag("deblocking_params_present_flag") and (
        pps.deblocking_disabled or not bits.flag("deblocking_filter_disabled_flag")
    ):
        syntax.skip_signed(bits, 2 + 4 * pps.has_chroma_tools, "beta_ or tc_offset_div2")


def skip_weights(bits: BitReader, sps: Sps, counts: list[int]) -> None:
    """Pass over pred_weight_table (7.3.8). A negative count is to be read from the table."""
    has_chroma = sps.chroma_format > 0
    syntax.skip_signed(bits, 1 + has_chroma, "a log2_weight_denom")
    for given in counts:
        count = given if given >= 0 else bits.ue("num_weights", 15)
        luma = bits.u(count, "luma_weight_flag").bit_count()
        chroma = bits.u(count * has_chroma, "chroma_weight_flag").bit_count()
        syntax.skip_signed(bits, 2 * luma + 4 * chroma, "a prediction weight or offset")
