"""The H.264 sequence parameter set (7.3.2.1, E.1)."""

from contextlib import suppress
from typing import Final

from packager.bitstream import BitReader
from packager.codecs.nal.parameter_sets import ParameterSet, SequenceSet
from packager.codecs.nal.vui import read_appearance
from packager.codecs.video import plausible_rate
from packager.errors import BitstreamError
from packager.media import VideoFormat

SPS: Final = 7
SPS_EXTENSION: Final = 13
SUBSET_SPS: Final = 15

_HIGH_PROFILES: Final = (44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 144, 244)
KNOWN_PROFILES: Final = (66, 77, 88, *_HIGH_PROFILES)
_INTRA_PROFILES: Final = (44, 86, 100, 110, 122, 244)  # with constraint_set3_flag
_CONSTRAINT_SET1: Final = 0x40
_CONSTRAINT_SET3: Final = 0x10
_LONGEST_SIDE: Final = 4094  # in macroblocks; a sample entry has 16 bits for pixels
#: MaxDpbMbs of Table A-1, by the highest level_idc that has it.
_DPB_MACROBLOCKS: Final = (
    (10, 396),
    (11, 900),
    (20, 2376),
    (21, 4752),
    (30, 8100),
    (31, 18000),
    (32, 20480),
    (41, 32768),
    (42, 34816),
    (50, 110400),
    (52, 184320),
    (255, 696320),
)


class Sps(SequenceSet):
    """The fields that slices, timing and the sample entry need."""

    def __init__(self, nal: bytes) -> None:
        bits = BitReader(nal, 1, True)
        self.profile_idc = bits.u(8, "profile_idc")
        self.constraints = bits.u(8, "constraint_set_flags")
        self.level_idc = bits.u(8, "level_idc")
        super().__init__(nal, nal[0] & 0x1F, bits.ue("seq_parameter_set_id", 31))
        # Baseline and Extended allow arbitrary slice order, unless they also conform to Main.
        self.any_order = self.profile_idc in (66, 88) and not self.constraints & _CONSTRAINT_SET1
        self.chroma_format_idc = 1
        self.separate_colour_planes = False
        self.luma_depth = self.chroma_depth = 8
        if self.profile_idc in _HIGH_PROFILES:
            self._read_format(bits)
        self.profile = (self.profile_idc, self.chroma_depth)
        self.frame_num_bits = bits.ue("log2_max_frame_num_minus4", 12) + 4
        self._read_order(bits)
        self.max_num_ref_frames = bits.ue("max_num_ref_frames", 16)
        self.gaps_allowed = bits.flag("gaps_in_frame_num_value_allowed_flag")
        self._read_size(bits)
        self.reorder = self._inferred_reorder()
        self.delay_bits = 0  # in a picture timing message, before pic_struct
        self.pic_struct_present = False
        if bits.flag("vui_parameters_present_flag"):
            # Encoders are known to cut the VUI short. Decoders use as much as there is.
            with suppress(BitstreamError):
                self._read_vui(bits)
        if self.order_type == 2:  # 8.2.1.3: output order is decode order
            self.reorder = 0
        self._read_extension(bits)

    def _read_extension(self, bits: BitReader) -> None:
        """Read what follows seq_parameter_set_data, which in a plain SPS is nothing."""

    def _read_format(self, bits: BitReader) -> None:
        self.chroma_format_idc = bits.ue("chroma_format_idc", 3)
        if self.chroma_format_idc == 3:
            self.separate_colour_planes = bits.flag("separate_colour_plane_flag")
        self.luma_depth += bits.ue("bit_depth_luma_minus8", 6)
        self.chroma_depth += bits.ue("bit_depth_chroma_minus8", 6)
        bits.skip(1, "qpprime_y_zero_transform_bypass_flag")
        if bits.flag("seq_scaling_matrix_present_flag"):
            for index in range(12 if self.chroma_format_idc == 3 else 8):
                if bits.flag("seq_scaling_list_present_flag"):
                    _skip_scaling_list(bits, 16 if index < 6 else 64)

    def _read_order(self, bits: BitReader) -> None:
        self.order_type = bits.ue("pic_order_cnt_type", 2)
        self.order_lsb_bits = 0
        self.has_order_deltas = False
        self.offset_for_non_ref = self.offset_for_bottom_field = 0
        self.cycle: list[int] = [0]  # running sums of offset_for_ref_frame
        if self.order_type == 0:
            self.order_lsb_bits = bits.ue("log2_max_pic_order_cnt_lsb_minus4", 12) + 4
        elif self.order_type == 1:
            self.has_order_deltas = not bits.flag("delta_pic_order_always_zero_flag")
            self.offset_for_non_ref = bits.se("offset_for_non_ref_pic")
            self.offset_for_bottom_field = bits.se("offset_for_top_to_bottom_field")
            for _ in range(bits.ue("num_ref_frames_in_pic_order_cnt_cycle", 255)):
                self.cycle.append(self.cycle[-1] + bits.se("offset_for_ref_frame"))

    def _read_size(self, bits: BitReader) -> None:
        self.width_in_mbs = bits.ue("pic_width_in_mbs_minus1", _LONGEST_SIDE) + 1
        rows = bits.ue("pic_height_in_map_units_minus1", _LONGEST_SIDE // 2 - 1) + 1
        self.frames_only = bits.flag("frame_mbs_only_flag")
        self.mbaff = not self.frames_only and bits.flag("mb_adaptive_frame_field_flag")
        bits.skip(1, "direct_8x8_inference_flag")
        fields = 1 if self.frames_only else 2
        self.map_units = self.width_in_mbs * rows
        self.macroblocks = self.map_units * fields
        self.has_chroma = bool(self.chroma_format_idc) and not self.separate_colour_planes
        width, height = 16 * self.width_in_mbs, 16 * rows * fields
        if bits.flag("frame_cropping_flag"):
            unit_x = 2 if self.chroma_format_idc in (1, 2) else 1
            unit_y = (2 if self.chroma_format_idc == 1 else 1) * fields
            width -= unit_x * (
                bits.ue("frame_crop_left_offset") + bits.ue("frame_crop_right_offset")
            )
            height -= unit_y * (
                bits.ue("frame_crop_top_offset") + bits.ue("frame_crop_bottom_offset")
            )
            if width <= 0 or height <= 0:
                raise BitstreamError("the SPS crops away the whole picture")
        self.video = VideoFormat(
            width,
            height,
            bit_depth=self.luma_depth,
            chroma_format=self.chroma_format_idc,
            interlaced=not self.frames_only,
        )

    def _inferred_reorder(self) -> int:
        """Return max_num_reorder_frames as E.2.1 infers it."""
        if self.profile_idc in _INTRA_PROFILES and self.constraints & _CONSTRAINT_SET3:
            return 0
        capacity = next(size for level, size in _DPB_MACROBLOCKS if self.level_idc <= level)
        # A picture too large for its level shows that the level cannot be believed.
        return min(16, max(capacity // self.macroblocks or 16, self.max_num_ref_frames))

    def _read_vui(self, bits: BitReader) -> None:
        aspect, colour = read_appearance(bits)
        self.video = self.video._replace(pixel_aspect=aspect, colour=colour)
        if bits.flag("timing_info_present_flag"):
            tick, scale = bits.u(32, "num_units_in_tick"), bits.u(32, "time_scale")
            self.frame_rate = plausible_rate(scale, 2 * tick)
            bits.skip(1, "fixed_frame_rate_flag")
        for name in ("nal_hrd_parameters_present_flag", "vcl_hrd_parameters_present_flag"):
            if bits.flag(name):
                self.delay_bits = _read_hrd(bits)
        if self.delay_bits:
            bits.skip(1, "low_delay_hrd_flag")
        self.pic_struct_present = bits.flag("pic_struct_present_flag")
        if bits.flag("bitstream_restriction_flag"):
            bits.skip(1, "motion_vectors_over_pic_boundaries_flag")
            bits.ue("max_bytes_per_pic_denom")
            bits.ue("max_bits_per_mb_denom")
            bits.ue("log2_max_mv_length_horizontal")
            bits.ue("log2_max_mv_length_vertical")
            reorder = bits.ue("max_num_reorder_frames", 16)
            bits.ue("max_dec_frame_buffering")
            self.reorder = reorder


def read_extension(nal: bytes) -> ParameterSet:
    """Parse as much of an SPS extension as says where it belongs."""
    identifier = BitReader(nal, 1, True).ue("seq_parameter_set_id", 31)
    return ParameterSet(nal, SPS_EXTENSION, identifier, (SPS, identifier))


def _skip_scaling_list(bits: BitReader, size: int) -> None:
    scale = 8
    for _ in range(size):
        scale = (scale + bits.se("delta_scale")) % 256
        if not scale:
            break


def _read_hrd(bits: BitReader) -> int:
    """Read hrd_parameters (E.1.2). Return the bits of the two delays in a timing message."""
    count = bits.ue("cpb_cnt_minus1", 31) + 1
    bits.skip(8, "bit_rate_scale and cpb_size_scale")
    for _ in range(count):
        bits.ue("bit_rate_value_minus1")
        bits.ue("cpb_size_value_minus1")
        bits.skip(1, "cbr_flag")
    bits.skip(5, "initial_cpb_removal_delay_length_minus1")
    removal = bits.u(5, "cpb_removal_delay_length_minus1") + 1
    output = bits.u(5, "dpb_output_delay_length_minus1") + 1
    bits.skip(5, "time_offset_length")
    return removal + output
