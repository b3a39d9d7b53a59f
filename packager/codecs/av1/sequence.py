"""The sequence header OBU (AV1 5.5)."""

from fractions import Fraction
from typing import Final

from packager.bitstream import BitReader
from packager.bitstream.obu import SEQUENCE_HEADER, make_obu
from packager.codecs.video import plausible_rate
from packager.errors import BitstreamError
from packager.media import Colour

#: seq_force_screen_content_tools or seq_force_integer_mv: each frame chooses.
SELECT: Final = 2

_SRGB: Final = (1, 13, 0)
_LARGEST: Final = 4096


class SequenceHeader:
    """The fields that frame headers and the sample entry depend on."""

    def __init__(self, payload: bytes) -> None:
        if len(payload) > _LARGEST:
            raise BitstreamError("a sequence header is larger than 4 KiB")
        self.payload = payload
        self.obu = make_obu(SEQUENCE_HEADER, payload)
        #: The bits that are fixed for a coded video sequence: all but the buffer delays (7.5).
        self.identity = int.from_bytes(payload)
        self.frame_rate: Fraction | None = None
        self.decoder_model = False
        self.presentation_time_bits = 0  # 0 if frames have no temporal_point_info
        self.removal_time_bits = 0
        self.modelled_points: list[int] = []  # operating_point_idc of those with a decoder model
        # These four are of operating point 0, which the binding describes.
        self.layers = self.level = self.tier = 0
        self.display_delay = 0  # in frames, or 0 if not given
        self.frame_id_bits = self.delta_frame_id_bits = self.order_hint_bits = 0
        self.enable_warped_motion = self.enable_ref_frame_mvs = False
        self.screen_content_tools = self.integer_mv = SELECT

        bits = BitReader(payload)
        self.profile = bits.u(3, "seq_profile")
        if self.profile > 2:
            raise BitstreamError(f"seq_profile is {self.profile}, above its limit of 2")
        self.still_picture = bits.flag("still_picture")
        self.reduced = bits.flag("reduced_still_picture_header")
        if not self.reduced:
            self._operating_points(bits, self._timing(bits))
        elif self.still_picture:
            self.level = bits.u(5, "seq_level_idx")
        else:
            raise BitstreamError("reduced_still_picture_header is set without still_picture")
        self.top_spatial_id = max((self.layers >> 8).bit_length() - 1, 0)
        self.width_bits = bits.u(4, "frame_width_bits_minus_1") + 1
        self.height_bits = bits.u(4, "frame_height_bits_minus_1") + 1
        self.width = bits.u(self.width_bits, "max_frame_width_minus_1") + 1
        self.height = bits.u(self.height_bits, "max_frame_height_minus_1") + 1
        if not self.reduced and bits.flag("frame_id_numbers_present_flag"):
            self.delta_frame_id_bits = bits.u(4, "delta_frame_id_length_minus_2") + 2
            additional = bits.u(3, "additional_frame_id_length_minus_1") + 1
            self.frame_id_bits = self.delta_frame_id_bits + additional
        self.large_superblocks = bits.flag("use_128x128_superblock")
        bits.skip(2, "enable_filter_intra and enable_intra_edge_filter")
        if not self.reduced:
            self._inter_tools(bits)
        self.enable_superres = bits.flag("enable_superres")
        self.enable_cdef = bits.flag("enable_cdef")
        self.enable_restoration = bits.flag("enable_restoration")
        self._color_config(bits)
        self.film_grain = bits.flag("film_grain_params_present")
        if not bits.flag("trailing_one_bit"):
            raise BitstreamError("a sequence header does not end where its fields do")
        self.identity >>= 8 * len(payload) - bits.position

    def _timing(self, bits: BitReader) -> int:
        """Read timing_info and decoder_model_info. Return the width of a buffer delay."""
        if not bits.flag("timing_info_present_flag"):
            return 0
        tick = bits.u(32, "num_units_in_display_tick")
        time_scale = bits.u(32, "time_scale")
        equal_interval = bits.flag("equal_picture_interval")
        if equal_interval:
            tick *= bits.ue("num_ticks_per_picture_minus_1") + 1
        # With unequal intervals the tick is only a clock, but encoders set it to the usual one.
        self.frame_rate = plausible_rate(time_scale, tick)
        self.decoder_model = bits.flag("decoder_model_info_present_flag")
        if not self.decoder_model:
            return 0
        delay_bits = bits.u(5, "buffer_delay_length_minus_1") + 1
        bits.skip(32, "num_units_in_decoding_tick")
        self.removal_time_bits = bits.u(5, "buffer_removal_time_length_minus_1") + 1
        time_bits = bits.u(5, "frame_presentation_time_length_minus_1") + 1
        self.presentation_time_bits = 0 if equal_interval else time_bits
        return delay_bits

    def _operating_points(self, bits: BitReader, delay_bits: int) -> None:
        has_delays = bits.flag("initial_display_delay_present_flag")
        for index in range(bits.u(5, "operating_points_cnt_minus_1") + 1):
            layers = bits.u(12, "operating_point_idc")
            level = bits.u(5, "seq_level_idx")
            tier = bits.u(1, "seq_tier") if level > 7 else 0
            if self.decoder_model and bits.flag("decoder_model_present_for_this_op"):
                self.modelled_points.append(layers)
                width = 2 * delay_bits + 1
                bits.skip(width, "operating_parameters_info")
                self.identity |= ((1 << width) - 1) << (8 * len(self.payload) - bits.position)
            delay = 0
            if has_delays and bits.flag("initial_display_delay_present_for_this_op"):
                delay = bits.u(4, "initial_display_delay_minus_1") + 1
            if not index:
                self.layers, self.level, self.tier, self.display_delay = layers, level, tier, delay

    def _inter_tools(self, bits: BitReader) -> None:
        bits.skip(2, "enable_interintra_compound and enable_masked_compound")
        self.enable_warped_motion = bits.flag("enable_warped_motion")
        bits.skip(1, "enable_dual_filter")
        enable_order_hint = bits.flag("enable_order_hint")
        if enable_order_hint:
            bits.skip(1, "enable_jnt_comp")
            self.enable_ref_frame_mvs = bits.flag("enable_ref_frame_mvs")
        if not bits.flag("seq_choose_screen_content_tools"):
            self.screen_content_tools = bits.u(1, "seq_force_screen_content_tools")
        if self.screen_content_tools and not bits.flag("seq_choose_integer_mv"):
            self.integer_mv = bits.u(1, "seq_force_integer_mv")
        if enable_order_hint:
            self.order_hint_bits = bits.u(3, "order_hint_bits_minus_1") + 1

    def _color_config(self, bits: BitReader) -> None:
        self.bit_depth = 10 if bits.flag("high_bitdepth") else 8
        if self.profile == 2 and self.bit_depth == 10 and bits.flag("twelve_bit"):
            self.bit_depth = 12
        self.monochrome = self.profile != 1 and bits.flag("mono_chrome")
        points = (2, 2, 2)
        if bits.flag("color_description_present_flag"):
            points = (
                bits.u(8, "color_primaries"),
                bits.u(8, "transfer_characteristics"),
                bits.u(8, "matrix_coefficients"),
            )
        srgb = points == _SRGB and not self.monochrome
        self.colour = Colour(*points, srgb or bits.flag("color_range"))
        self.subsampling_x = self.subsampling_y = 1
        self.chroma_sample_position = 0
        self.separate_uv_delta_q = False
        if self.monochrome:
            return
        if srgb or self.profile == 1:
            self.subsampling_x = self.subsampling_y = 0
        elif self.bit_depth == 12:
            self.subsampling_x = bits.u(1, "subsampling_x")
            self.subsampling_y = self.subsampling_x and bits.u(1, "subsampling_y")
        elif self.profile == 2:
            self.subsampling_y = 0
        if self.subsampling_y:
            self.chroma_sample_position = bits.u(2, "chroma_sample_position")
        self.separate_uv_delta_q = bits.flag("separate_uv_delta_q")
