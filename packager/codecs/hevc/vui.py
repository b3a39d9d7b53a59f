"""The part of the HEVC video usability information that H.264 lacks (E.2.1, E.2.2)."""

from fractions import Fraction

from packager.bitstream import BitReader
from packager.codecs.video import plausible_rate


class Timing:
    """What a VPS, or a VUI after its chroma location, says. It keeps what precedes an error."""

    def __init__(self, sub_layers: int) -> None:
        self.sub_layers = sub_layers
        self.field_sequence = False
        self.has_pic_struct = False
        self.picture_rate: Fraction | None = None  # of fields, in a field sequence
        self.fixed_rate = False
        self.min_spatial_segmentation = 0
        self._clock = (0, 0)
        self._hrd = (0, False)

    def read_vui(self, bits: BitReader, has_window_flag: bool) -> None:
        """Read from neutral_chroma_indication_flag to the end of the VUI."""
        bits.skip(1, "neutral_chroma_indication_flag")
        self.field_sequence = bits.flag("field_seq_flag")
        self.has_pic_struct = bits.flag("frame_field_info_present_flag")
        if has_window_flag and bits.flag("default_display_window_flag"):
            for _ in range(4):
                bits.ue("def_disp_win_offset", 0xFFFF)
        if bits.flag("vui_timing_info_present_flag"):
            self.read_clock(bits)
            if bits.flag("vui_hrd_parameters_present_flag"):
                self.read_hrd(bits)
        if bits.flag("bitstream_restriction_flag"):
            bits.skip(3, "tiles_fixed_structure_flag to restricted_ref_pic_lists_flag")
            segmentation = bits.ue("min_spatial_segmentation_idc", 4095)
            bits.ue("max_bytes_per_pic_denom")
            bits.ue("max_bits_per_min_cu_denom")
            bits.ue("log2_max_mv_length_horizontal")
            bits.ue("log2_max_mv_length_vertical")
            self.min_spatial_segmentation = segmentation

    def read_clock(self, bits: BitReader) -> None:
        """Read the timing information up to the HRD parameters."""
        tick = bits.u(32, "num_units_in_tick")
        self._clock = (bits.u(32, "time_scale"), tick)
        self.picture_rate = plausible_rate(*self._clock)
        if bits.flag("poc_proportional_to_timing_flag"):
            bits.ue("num_ticks_poc_diff_one_minus1")

    def read_hrd(self, bits: BitReader, has_common_part: bool = True) -> None:
        """Read hrd_parameters, which may say that pictures are several clock ticks apart."""
        if has_common_part:
            kinds = bits.u(1, "nal_hrd_parameters_present_flag")
            kinds += bits.u(1, "vcl_hrd_parameters_present_flag")
            sub_pictures = kinds > 0 and bits.flag("sub_pic_hrd_params_present_flag")
            if sub_pictures:
                bits.skip(23, "the sub-picture HRD parameters")
            if kinds:
                bits.skip(23, "the HRD's scales and delay lengths")
            self._hrd = (kinds, sub_pictures)
        kinds, sub_pictures = self._hrd
        ticks = 0
        for _ in range(self.sub_layers):
            ticks = 0
            if bits.flag("fixed_pic_rate_general_flag") or bits.flag(
                "fixed_pic_rate_within_cvs_flag"
            ):
                ticks = bits.ue("elemental_duration_in_tc_minus1", 2047) + 1
            low_delay = not ticks and bits.flag("low_delay_hrd_flag")
            buffers = 1 if low_delay else bits.ue("cpb_cnt_minus1", 31) + 1
            for _ in range(kinds * buffers):
                for _ in range(4 if sub_pictures else 2):
                    bits.ue("bit_rate_value_minus1 or cpb_size_value_minus1")
                bits.skip(1, "cbr_flag")
        if ticks:
            self.fixed_rate = True
            self.picture_rate = plausible_rate(self._clock[0], self._clock[1] * ticks)
