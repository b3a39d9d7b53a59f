"""The sequence parameter set (7.3.2.4), with its video usability information (H.274 7.2)."""

from fractions import Fraction
from typing import Final, NamedTuple

from packager.bitstream import BitReader
from packager.codecs.nal.parameter_sets import SequenceSet
from packager.codecs.nal.vui import read_aspect
from packager.codecs.video import Region
from packager.codecs.vvc import syntax
from packager.codecs.vvc.nal_types import SPS, VPS
from packager.codecs.vvc.references import ReferenceSyntax
from packager.codecs.vvc.syntax import LARGEST_SIDE, MOST_SLICES, Profile, Timing
from packager.codecs.vvc.vps import Storage
from packager.errors import BitstreamError
from packager.media import Colour, VideoFormat

#: SubWidthC and SubHeightC, by sps_chroma_format_idc (Table 2).
CHROMA_STEPS: Final = ((1, 1), (2, 2), (2, 1), (1, 1))


class Subpicture(NamedTuple):
    """One subpicture of the layout."""

    blocks: Region
    independent: bool = True  # it is not predicted from outside itself
    filtered: bool = False  # loop filters cross its edges


class Sps(SequenceSet):
    """A sequence parameter set. All of it is read, because the timing comes last."""

    def __init__(self, nal: bytes) -> None:
        bits = BitReader(nal, 2, True)
        identifier = bits.u(4, "sps_seq_parameter_set_id")
        self.vps_id = bits.u(4, "sps_video_parameter_set_id")
        super().__init__(nal, SPS, identifier, (VPS, self.vps_id))
        top_level = bits.u(3, "sps_max_sublayers_minus1")
        self.sub_layers = top_level + 1
        self.chroma_format = bits.u(2, "sps_chroma_format_idc")
        self.block_size = 32 << bits.u(2, "sps_log2_ctu_size_minus5")
        if top_level > 6 or self.block_size > 128:
            raise BitstreamError("an SPS has a reserved count of sub-layers or block size")
        self.ptl: Profile | None = None
        if bits.flag("sps_ptl_dpb_hrd_params_present_flag"):
            self.ptl = syntax.read_profile(bits, top_level)
        elif not self.vps_id:
            raise BitstreamError("an SPS has neither a profile nor a VPS")
        bits.skip(1, "sps_gdr_enabled_flag")
        if bits.flag("sps_ref_pic_resampling_enabled_flag"):
            bits.skip(1, "sps_res_change_in_clvs_allowed_flag")
        start = bits.position
        self._read_size(bits)
        self._read_subpictures(bits)
        self.geometry_bits = (start, bits.position)
        depth = bits.ue("sps_bitdepth_minus8", 8) + 8
        self.storage = Storage(self.width, self.height, self.chroma_format, depth)
        self._read_header_shape(bits)
        if self.ptl:
            each_level = top_level > 0 and bits.flag("sps_sublayer_dpb_params_flag")
            self.reorder = syntax.read_reorder(bits, top_level, each_level)
        large_transforms = self._read_transforms(bits)
        self.references = ReferenceSyntax(bits, self.order_lsb_bits, self.vps_id > 0)
        self._read_inter_tools(bits)
        self._read_other_tools(bits, large_transforms)
        self.picture_rate: Fraction | None = None
        if self.ptl and bits.flag("sps_timing_hrd_params_present_flag"):
            timing = Timing(bits)
            each_level = top_level > 0 and bits.flag("sps_sublayer_cpb_params_present_flag")
            self.picture_rate = timing.read_rate(bits, self.sub_layers if each_level else 1)
        self._read_appearance(bits, depth)
        self._read_extensions(bits)
        # 14496-15 11.2.4.2.3: the size before cropping must not change under one entry either.
        self.profile = (self.ptl.idc if self.ptl else 0, self.storage)

    def region(self, subpicture: Subpicture) -> Region:
        """Return the luma samples of a subpicture."""
        whole = Region(0, 0, self.width, self.height)
        return Region(*(self.block_size * value for value in subpicture.blocks)).within(whole)

    def _read_size(self, bits: BitReader) -> None:
        self.width = bits.ue("sps_pic_width_max_in_luma_samples", LARGEST_SIDE)
        self.height = bits.ue("sps_pic_height_max_in_luma_samples", LARGEST_SIDE)
        left = right = top = bottom = 0
        if bits.flag("sps_conformance_window_flag"):
            across, down = CHROMA_STEPS[self.chroma_format]
            left, right, top, bottom = (
                step * bits.ue("sps_conf_win_offset") for step in (across, across, down, down)
            )
        self.window = Region(left, top, self.width - left - right, self.height - top - bottom)
        if self.window.width <= 0 or self.window.height <= 0:
            raise BitstreamError("an SPS leaves no picture after cropping")

    def _read_subpictures(self, bits: BitReader) -> None:
        whole = Region(0, 0, -(-self.width // self.block_size), -(-self.height // self.block_size))
        self.subpictures = [Subpicture(whole)]
        self.subpicture_id_bits = 0
        self.subpicture_ids: tuple[int, ...] = (0,)
        if not bits.flag("sps_subpic_info_present_flag"):
            return
        count = bits.ue("sps_num_subpics_minus1", MOST_SLICES - 1) + 1
        if count > 1:
            self.subpictures = _read_layout(bits, count, whole)
        width = self.subpicture_id_bits = bits.ue("sps_subpic_id_len_minus1", 15) + 1
        self.subpicture_ids = tuple(range(count))
        if bits.flag("sps_subpic_id_mapping_explicitly_signalled_flag") and bits.flag(
            "sps_subpic_id_mapping_present_flag"
        ):
            self.subpicture_ids = tuple(bits.u(width, "sps_subpic_id") for _ in range(count))

    def _read_header_shape(self, bits: BitReader) -> None:
        self.wavefronts = bits.flag("sps_entropy_coding_sync_enabled_flag")
        self.has_entry_points = bits.flag("sps_entry_point_offsets_present_flag")
        self.order_lsb_bits = bits.u(4, "sps_log2_max_pic_order_cnt_lsb_minus4") + 4
        if self.order_lsb_bits > 16:
            raise BitstreamError("sps_log2_max_pic_order_cnt_lsb_minus4 is above 12")
        self.order_msb_bits = 0
        if bits.flag("sps_poc_msb_cycle_flag"):
            self.order_msb_bits = bits.ue("sps_poc_msb_cycle_len_minus1", 27) + 1
        self.extra_picture_bits, self.extra_slice_bits = (
            bits.u(8 * bits.u(2, "sps_num_extra_bytes"), "sps_extra_bit_present_flag").bit_count()
            for _ in range(2)
        )

    def _read_transforms(self, bits: BitReader) -> bool:
        bits.ue("sps_log2_min_luma_coding_block_size_minus2", 4)
        self.has_split_override = bits.flag("sps_partition_constraints_override_enabled_flag")
        syntax.skip_split_limits(bits)
        self.dual_tree = self.chroma_format > 0 and bits.flag("sps_qtbtt_dual_tree_intra_flag")
        for _ in range(1 + self.dual_tree):
            syntax.skip_split_limits(bits)
        large = self.block_size > 32 and bits.flag("sps_max_luma_transform_size_64_flag")
        self.has_transform_skip = bits.flag("sps_transform_skip_enabled_flag")
        if self.has_transform_skip:
            bits.ue("sps_log2_transform_skip_max_size_minus2", 3)
            bits.skip(1, "sps_bdpcm_enabled_flag")
        bits.skip(2 * bits.flag("sps_mts_enabled_flag"), "sps_explicit_mts_enabled_flag")
        self._has_lfnst = bits.flag("sps_lfnst_enabled_flag")
        self.joint_chroma = self.chroma_format > 0 and bits.flag("sps_joint_cbcr_enabled_flag")
        if self.chroma_format:
            same = bits.flag("sps_same_qp_table_for_chroma_flag")
            for _ in range(1 if same else 2 + self.joint_chroma):
                bits.se("sps_qp_table_start_minus26")
                for _ in range(2 * bits.ue("sps_num_points_in_qp_table_minus1", 110) + 2):
                    bits.ue("sps_delta_qp_in_val_minus1 or diff_val")
        self.has_sao = bits.flag("sps_sao_enabled_flag")
        self.has_alf = bits.flag("sps_alf_enabled_flag")
        self.has_ccalf = (
            self.has_alf and self.chroma_format > 0 and bits.flag("sps_ccalf_enabled_flag")
        )
        self.has_lmcs = bits.flag("sps_lmcs_enabled_flag")
        return large

    def _read_inter_tools(self, bits: BitReader) -> None:
        bits.skip(1, "sps_ref_wraparound_enabled_flag")
        self.has_temporal_mvp = bits.flag("sps_temporal_mvp_enabled_flag")
        bits.skip(self.has_temporal_mvp, "sps_sbtmvp_enabled_flag")
        amvr = bits.flag("sps_amvr_enabled_flag")
        bdof = bits.u(bits.flag("sps_bdof_enabled_flag"), "sps_bdof_control_present_in_ph_flag")
        bits.skip(1, "sps_smvd_enabled_flag")
        dmvr = bits.u(bits.flag("sps_dmvr_enabled_flag"), "sps_dmvr_control_present_in_ph_flag")
        self.refinement_controls = bdof + dmvr
        mmvd = bits.flag("sps_mmvd_enabled_flag")
        self.has_full_pel = mmvd and bits.flag("sps_mmvd_fullpel_only_enabled_flag")
        merge_candidates = 6 - bits.ue("sps_six_minus_max_num_merge_cand", 5)
        bits.skip(1, "sps_sbt_enabled_flag")
        self.has_prof_control = False
        if bits.flag("sps_affine_enabled_flag"):
            bits.ue("sps_five_minus_max_num_subblock_merge_cand", 5)
            bits.skip(1 + amvr, "sps_6param_affine_ and affine_amvr_enabled_flag")
            if bits.flag("sps_affine_prof_enabled_flag"):
                self.has_prof_control = bits.flag("sps_prof_control_present_in_ph_flag")
        bits.skip(2, "sps_bcw_ and ciip_enabled_flag")
        if merge_candidates >= 2 and bits.flag("sps_gpm_enabled_flag") and merge_candidates >= 3:
            bits.ue("sps_max_num_merge_cand_minus_max_num_gpm_cand", 4)
        bits.ue("sps_log2_parallel_merge_level_minus2", 5)

    def _read_other_tools(self, bits: BitReader, large_transforms: bool) -> None:
        chroma = self.chroma_format
        bits.skip(3 + (chroma > 0), "sps_isp_, mrl_, mip_ and cclm_enabled_flag")
        bits.skip(2 * (chroma == 1), "sps_chroma_collocated_flag")
        palette = bits.flag("sps_palette_enabled_flag")
        act = chroma == 3 and not large_transforms and bits.flag("sps_act_enabled_flag")
        if self.has_transform_skip or palette:
            bits.ue("sps_min_qp_prime_ts", 8)
        if bits.flag("sps_ibc_enabled_flag"):
            bits.ue("sps_six_minus_max_num_ibc_merge_cand", 5)
        if bits.flag("sps_ladf_enabled_flag"):
            intervals = bits.u(2, "sps_num_ladf_intervals_minus2") + 1
            syntax.skip_signed(bits, 1 + 2 * intervals, "an LADF offset or threshold")
        self.has_scaling_lists = bits.flag("sps_explicit_scaling_list_enabled_flag")
        if self.has_scaling_lists:
            bits.skip(self._has_lfnst, "sps_scaling_matrix_for_lfnst_disabled_flag")
            if act and bits.flag("sps_scaling_matrix_for_alternative_colour_space_disabled_flag"):
                bits.skip(1, "sps_scaling_matrix_designated_colour_space_flag")
        self.has_dependent_quantization = bits.flag("sps_dep_quant_enabled_flag")
        self.has_sign_hiding = bits.flag("sps_sign_data_hiding_enabled_flag")
        self.has_boundaries = bits.flag("sps_virtual_boundaries_enabled_flag")
        self.boundaries_in_header = self.has_boundaries
        if self.has_boundaries and bits.flag("sps_virtual_boundaries_present_flag"):
            self.boundaries_in_header = False
            self.has_boundaries = syntax.read_virtual_boundaries(bits) > 0

    def _read_appearance(self, bits: BitReader, depth: int) -> None:
        fields = self.field_sequence = bits.flag("sps_field_seq_flag")
        aspect, colour, interlaced = Fraction(1), None, False
        if bits.flag("sps_vui_parameters_present_flag"):
            size = bits.ue("sps_vui_payload_size_minus1", 1023) + 1
            bits.skip(-bits.position % 8, "sps_vui_alignment_zero_bit")
            payload = bytes(bits.u(8, "vui_payload") for _ in range(size))
            aspect, colour, interlaced = _read_vui(BitReader(payload))
        # 14496-15 4.5: the size is that of a frame, never that of a field.
        width, height = self.window.width, self.window.height << fields
        if height > LARGEST_SIDE:
            raise BitstreamError(f"an SPS gives a frame more than {LARGEST_SIDE} lines")
        self.video = VideoFormat(
            width, height, aspect, colour, depth, self.chroma_format, fields or interlaced
        )

    def _read_extensions(self, bits: BitReader) -> None:
        self.has_rice_index = self.has_reverse_last = False
        if bits.flag("sps_extension_flag"):
            has_range = bits.flag("sps_range_extension_flag")
            unknown = bits.u(7, "sps_extension_7bits")
            if has_range:
                bits.skip(1, "sps_extended_precision_flag")
                self.has_rice_index = self.has_transform_skip and bits.flag(
                    "sps_ts_residual_coding_rice_present_in_sh_flag"
                )
                bits.skip(2, "sps_rrc_rice_extension_ and persistent_rice_adaptation_flag")
                self.has_reverse_last = bits.flag("sps_reverse_last_sig_coeff_enabled_flag")
            if unknown:
                return
        syntax.read_alignment(bits, "an SPS")


def _read_layout(bits: BitReader, count: int, whole: Region) -> list[Subpicture]:
    independent = bits.flag("sps_independent_subpics_flag")
    same_size = bits.flag("sps_subpic_same_size_flag")
    across, down = (whole.width - 1).bit_length(), (whole.height - 1).bit_length()
    layout: list[Subpicture] = []
    x = y = width = height = 0
    for index in range(count):
        if same_size and index:
            row, column = divmod(index, whole.width // width)
            x, y = column * width, row * height
        else:
            if index:
                x = bits.u(across, "sps_subpic_ctu_top_left_x")
                y = bits.u(down, "sps_subpic_ctu_top_left_y")
            width, height = whole.width - x, whole.height - y
            if index < count - 1:
                width = bits.u(across, "sps_subpic_width_minus1") + 1
                height = bits.u(down, "sps_subpic_height_minus1") + 1
        if not (0 < width <= whole.width - x and 0 < height <= whole.height - y):
            raise BitstreamError("a subpicture lies outside its picture")
        alone = independent or bits.flag("sps_subpic_treated_as_pic_flag")
        filtered = not independent and bits.flag("sps_loop_filter_across_subpic_enabled_flag")
        layout.append(Subpicture(Region(x, y, width, height), alone, filtered))
    return layout


def _read_vui(bits: BitReader) -> tuple[Fraction, Colour | None, bool]:
    """Return the pixel aspect, the colour, and whether the source is interlaced."""
    interlaced = bits.u(2, "vui_progressive_ and interlaced_source_flag") == 1
    bits.skip(2, "vui_non_packed_ and non_projected_constraint_flag")
    aspect = Fraction(1)
    if bits.flag("vui_aspect_ratio_info_present_flag"):
        bits.skip(1, "vui_aspect_ratio_constant_flag")
        aspect = read_aspect(bits)
    bits.skip(bits.flag("vui_overscan_info_present_flag"), "vui_overscan_appropriate_flag")
    colour = Colour()
    if bits.flag("vui_colour_description_present_flag"):
        colour = Colour(
            bits.u(8, "vui_colour_primaries"),
            bits.u(8, "vui_transfer_characteristics"),
            bits.u(8, "vui_matrix_coeffs"),
            bits.flag("vui_full_range_flag"),
        )
    return aspect, None if colour == Colour() else colour, interlaced
