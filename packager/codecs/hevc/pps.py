"""The HEVC picture parameter set (7.3.2.3), as far as slice headers depend on it."""

from packager.bitstream import BitReader
from packager.codecs.hevc.nal_types import PPS, SPS
from packager.codecs.hevc.syntax import skip_scaling_lists
from packager.codecs.nal.parameter_sets import ParameterSet


class Pps(ParameterSet):
    """A picture parameter set, up to the last field that packaging in the clear needs."""

    def __init__(self, nal: bytes) -> None:
        self._read(nal, BitReader(nal, 2, True))

    def stored_at(self, level: int) -> bytes:
        # 7.4.2.2: no unit has a lower TemporalId than its access unit.
        return _at_level(self.nal, level)

    def _read(self, nal: bytes, bits: BitReader) -> None:
        identifier = bits.ue("pps_pic_parameter_set_id", 63)
        self.sps_id = bits.ue("pps_seq_parameter_set_id", 15)
        super().__init__(_at_level(nal, 0), PPS, identifier, (SPS, self.sps_id))
        self.has_dependent_segments = bits.flag("dependent_slice_segments_enabled_flag")
        self.has_output_flag = bits.flag("output_flag_present_flag")
        self.extra_header_bits = bits.u(3, "num_extra_slice_header_bits")
        bits.skip(1, "sign_data_hiding_enabled_flag")
        self.has_cabac_init = bits.flag("cabac_init_present_flag")
        self.references_l0 = bits.ue("num_ref_idx_l0_default_active_minus1", 14) + 1
        self.references_l1 = bits.ue("num_ref_idx_l1_default_active_minus1", 14) + 1
        bits.se("init_qp_minus26")
        bits.skip(1, "constrained_intra_pred_flag")
        self.transform_skip = bits.flag("transform_skip_enabled_flag")
        if bits.flag("cu_qp_delta_enabled_flag"):
            bits.ue("diff_cu_qp_delta_depth")
        bits.se("pps_cb_qp_offset")
        bits.se("pps_cr_qp_offset")
        self.has_chroma_offsets = bits.flag("pps_slice_chroma_qp_offsets_present_flag")
        self.weighted_p = bits.flag("weighted_pred_flag")
        self.weighted_b = bits.flag("weighted_bipred_flag")
        bits.skip(1, "transquant_bypass_enabled_flag")
        self.tiles = bits.flag("tiles_enabled_flag")
        self.wavefronts = bits.flag("entropy_coding_sync_enabled_flag")


class WholePps(Pps):
    """A picture parameter set, with all that the end of a slice header depends on."""

    def __init__(self, nal: bytes) -> None:
        bits = BitReader(nal, 2, True)
        self._read(nal, bits)
        tiles_start = bits.position - 2
        self.columns = self.rows = 1
        self.tile_sizes: list[int] = []  # of all columns and then rows but the last, unless uniform
        self.filters_across_tiles = False
        if self.tiles:
            self.columns += bits.ue("num_tile_columns_minus1", 4095)
            self.rows += bits.ue("num_tile_rows_minus1", 4095)
            if not bits.flag("uniform_spacing_flag"):
                for _ in range(self.columns + self.rows - 2):
                    self.tile_sizes.append(bits.ue("column_width_minus1 or row_height_minus1") + 1)
            self.filters_across_tiles = bits.flag("loop_filter_across_tiles_enabled_flag")
        self.tile_fields = (tiles_start, bits.position)  # from tiles_enabled_flag on, in bits
        self.filters_across_slices = bits.flag("pps_loop_filter_across_slices_enabled_flag")
        self.has_deblocking_override = self.deblocking_disabled = False
        if bits.flag("deblocking_filter_control_present_flag"):
            self.has_deblocking_override = bits.flag("deblocking_filter_override_enabled_flag")
            self.deblocking_disabled = read_deblocking(bits)
        if bits.flag("pps_scaling_list_data_present_flag"):
            skip_scaling_lists(bits)
        self.has_list_modification = bits.flag("lists_modification_present_flag")
        bits.ue("log2_parallel_merge_level_minus2")
        self.has_header_extension = bits.flag("slice_segment_header_extension_present_flag")
        self.has_chroma_offset_list = self.refers_to_itself = self.has_act_offsets = False
        self.is_3d = False
        if bits.flag("pps_extension_present_flag"):
            self._read_extensions(bits)

    def _read_extensions(self, bits: BitReader) -> None:
        ranges = bits.flag("pps_range_extension_flag")
        layered = bits.u(2, "pps_multilayer_extension_flag and pps_3d_extension_flag")
        self.is_3d = bool(layered & 1)
        screen_content = bits.flag("pps_scc_extension_flag")
        bits.skip(4, "pps_extension_4bits")
        if ranges:
            if self.transform_skip:
                bits.ue("log2_max_transform_skip_block_size_minus2")
            bits.skip(1, "cross_component_prediction_enabled_flag")
            self.has_chroma_offset_list = bits.flag("chroma_qp_offset_list_enabled_flag")
            if self.has_chroma_offset_list:
                bits.ue("diff_cu_chroma_qp_offset_depth")
                for _ in range(2 * bits.ue("chroma_qp_offset_list_len_minus1", 5) + 2):
                    bits.se("cb_qp_offset_list or cr_qp_offset_list")
            bits.ue("log2_sao_offset_scale_luma")
            bits.ue("log2_sao_offset_scale_chroma")
        if screen_content and not layered:
            self.refers_to_itself = bits.flag("pps_curr_pic_ref_enabled_flag")
            if bits.flag("residual_adaptive_colour_transform_enabled_flag"):
                self.has_act_offsets = bits.flag("pps_slice_act_qp_offsets_present_flag")


def read_deblocking(bits: BitReader) -> bool:
    """Read the deblocking parameters of a PPS or a slice. Say whether the filter is off."""
    disabled = bits.flag("deblocking_filter_disabled_flag")
    if not disabled:
        bits.se("beta_offset_div2")
        bits.se("tc_offset_div2")
    return disabled


def _at_level(nal: bytes, level: int) -> bytes:
    return nal if nal[1] & 7 == level + 1 else bytes((nal[0], nal[1] & 0xF8 | level + 1)) + nal[2:]
