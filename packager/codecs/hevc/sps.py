"""The HEVC sequence parameter set (7.3.2.2)."""

from contextlib import suppress
from typing import Final

from packager.bitstream import BitReader, unescape
from packager.codecs.hevc.nal_types import SPS, VPS
from packager.codecs.hevc.syntax import (
    ReferenceSet,
    read_profiles,
    read_reference_set,
    read_reorder,
    skip_scaling_lists,
)
from packager.codecs.hevc.vui import Timing
from packager.codecs.nal.parameter_sets import SequenceSet
from packager.codecs.nal.vui import read_appearance
from packager.errors import BitstreamError
from packager.media import VideoFormat

_LONGEST_SIDE: Final = 0xFFFF  # a sample entry has 16 bits for it
_INTERLACED_SOURCE: Final = 1  # general_progressive_source_flag, general_interlaced_source_flag


class Sps(SequenceSet):
    """The fields that slices, timing and the sample entry need."""

    def __init__(self, nal: bytes) -> None:
        bits = BitReader(nal, 2, True)
        self.vps_id = bits.u(4, "sps_video_parameter_set_id")
        self.sub_layers = bits.u(3, "sps_max_sub_layers_minus1") + 1
        if self.sub_layers > 7:
            raise BitstreamError("sps_max_sub_layers_minus1 is 7, above its limit of 6")
        self.nested = bits.flag("sps_temporal_id_nesting_flag")
        self.profiles = read_profiles(bits, self.sub_layers)
        super().__init__(nal, SPS, bits.ue("sps_seq_parameter_set_id", 15), (VPS, self.vps_id))
        self._read_format(bits)
        self.order_lsb_bits = bits.ue("log2_max_pic_order_cnt_lsb_minus4", 12) + 4
        self.reorder = read_reorder(bits, self.sub_layers)
        self._read_tools(bits)
        self._read_references(bits)
        self.timing = Timing(self.sub_layers)
        self.adaptive_mv_resolution = False
        # Encoders are known to cut the VUI short. Decoders use as much as there is.
        with suppress(BitstreamError):
            bits.skip(1, "strong_intra_smoothing_enabled_flag")
            if bits.flag("vui_parameters_present_flag"):
                self._read_vui(bits)
            else:
                self._read_extensions(bits)
        general, fields = self.profiles[-1], self.timing.field_sequence
        self.profile = (general.space, general.idc, self.chroma_depth, fields)
        if fields or general.constraints >> 46 == _INTERLACED_SOURCE:
            # 14496-15 4.5: the size is that of a frame, even where pictures are fields.
            height = min(self.video.height << fields, _LONGEST_SIDE)
            self.video = self.video._replace(height=height, interlaced=True)

    def _read_format(self, bits: BitReader) -> None:
        chroma = bits.ue("chroma_format_idc", 3)
        self.separate_colour_planes = chroma == 3 and bits.flag("separate_colour_plane_flag")
        self.has_chroma = chroma > 0 and not self.separate_colour_planes
        size_start = bits.position
        self.coded_width = width = bits.ue("pic_width_in_luma_samples", _LONGEST_SIDE)
        self.coded_height = height = bits.ue("pic_height_in_luma_samples", _LONGEST_SIDE)
        if not width or not height:
            raise BitstreamError("the picture has no width or no height")
        self.margins = [0, 0, 0, 0]  # left, right, top and bottom, in chroma samples
        if bits.flag("conformance_window_flag"):
            margins = [bits.ue("conf_win_offset") for _ in range(4)]
            across, down = sum(margins[:2]), sum(margins[2:])
            across *= 2 if chroma in (1, 2) else 1
            down *= 2 if chroma == 1 else 1
            if across < width and down < height:  # decoders ignore a window that leaves nothing
                width, height, self.margins = width - across, height - down, margins
        self.size_fields = (size_start, bits.position)  # where they lie in the payload, in bits
        depth = bits.ue("bit_depth_luma_minus8", 8) + 8
        self.chroma_depth = bits.ue("bit_depth_chroma_minus8", 8) + 8
        self.video = VideoFormat(width, height, bit_depth=depth, chroma_format=chroma)

    def _read_tools(self, bits: BitReader) -> None:
        shift = bits.ue("log2_min_luma_coding_block_size_minus3", 3) + 3
        shift += bits.ue("log2_diff_max_min_luma_coding_block_size", 6 - shift)
        self.tree_shift = shift
        self._count_blocks()
        bits.ue("log2_min_luma_transform_block_size_minus2", 3)
        bits.ue("log2_diff_max_min_luma_transform_block_size", 3)
        bits.ue("max_transform_hierarchy_depth_inter")
        bits.ue("max_transform_hierarchy_depth_intra")
        if bits.flag("scaling_list_enabled_flag"):
            self._skip_scaling(bits)
        bits.skip(1, "amp_enabled_flag")
        self.has_sao = bits.flag("sample_adaptive_offset_enabled_flag")
        if bits.flag("pcm_enabled_flag"):
            bits.skip(8, "the PCM bit depths")
            bits.ue("log2_min_pcm_luma_coding_block_size_minus3")
            bits.ue("log2_diff_max_min_pcm_luma_coding_block_size")
            bits.skip(1, "pcm_loop_filter_disabled_flag")

    def _count_blocks(self) -> None:
        shift = self.tree_shift
        self.tree_blocks = -(-self.coded_width >> shift) * -(-self.coded_height >> shift)
        self.address_bits = (self.tree_blocks - 1).bit_length()

    def _skip_scaling(self, bits: BitReader) -> None:
        if bits.flag("sps_scaling_list_data_present_flag"):
            skip_scaling_lists(bits)

    def _read_references(self, bits: BitReader) -> None:
        self.reference_sets: list[ReferenceSet] = []
        for _ in range(bits.ue("num_short_term_ref_pic_sets", 64)):
            self.reference_sets.append(read_reference_set(bits, self.reference_sets, False))
        self.has_long_term = bits.flag("long_term_ref_pics_present_flag")
        self.long_term_used: list[bool] = []
        if self.has_long_term:
            for _ in range(bits.ue("num_long_term_ref_pics_sps", 32)):
                bits.skip(self.order_lsb_bits, "lt_ref_pic_poc_lsb_sps")
                self.long_term_used.append(bits.flag("used_by_curr_pic_lt_sps_flag"))
        self.has_temporal_mvp = bits.flag("sps_temporal_mvp_enabled_flag")

    def _read_vui(self, bits: BitReader) -> None:
        aspect, colour = read_appearance(bits)
        self.video = self.video._replace(pixel_aspect=aspect, colour=colour)
        # Encoders built on a draft of the standard write no default_display_window_flag. Take
        # their layout only if it ends exactly at the stop bit, and the standard's does not.
        start = bits.position
        draft = not self._fits(start, True) and self._fits(start, False)
        self.timing.read_vui(bits, not draft)
        self._read_extensions(bits)

    def _fits(self, start: int, has_window_flag: bool) -> bool:
        payload = unescape(self.nal[2:])
        bits = BitReader(payload)
        try:
            bits.skip(start, "the start of the SPS")
            Timing(self.sub_layers).read_vui(bits, has_window_flag)
            if bits.flag("sps_extension_present_flag"):
                return has_window_flag
            return bits.flag("rbsp_stop_one_bit") and not bits.u(
                8 * len(payload) - bits.position, "rbsp_alignment_zero_bit"
            )
        except BitstreamError:
            return False

    def _read_extensions(self, bits: BitReader) -> None:
        if not bits.flag("sps_extension_present_flag"):
            return
        ranges = bits.flag("sps_range_extension_flag")
        multilayer = bits.flag("sps_multilayer_extension_flag")
        depth_maps = bits.flag("sps_3d_extension_flag")
        screen_content = bits.flag("sps_scc_extension_flag")
        bits.skip(4, "sps_extension_4bits")
        if not screen_content or depth_maps:
            return
        bits.skip(9 * ranges + multilayer, "the range and multilayer extensions")
        bits.skip(1, "sps_curr_pic_ref_enabled_flag")
        if bits.flag("palette_mode_enabled_flag"):
            bits.ue("palette_max_size")
            bits.ue("delta_palette_max_predictor_size")
            if bits.flag("sps_palette_predictor_initializers_present_flag"):
                entries = bits.ue("sps_num_palette_predictor_initializers_minus1", 127) + 1
                chroma = 2 * self.chroma_depth if self.video.chroma_format else 0
                bits.skip(entries * (self.video.bit_depth + chroma), "the palette predictor")
        self.adaptive_mv_resolution = bits.u(2, "motion_vector_resolution_control_idc") == 2
