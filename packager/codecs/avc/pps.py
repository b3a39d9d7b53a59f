"""The H.264 picture parameter set (7.3.2.2), as far as slice headers depend on it."""

from typing import Final

from packager.bitstream import BitReader
from packager.codecs.avc.sps import SPS
from packager.codecs.nal.parameter_sets import ParameterSet

PPS: Final = 8

_MOST_MAP_UNITS: Final = 139264  # MaxFS of level 6.2


class Pps(ParameterSet):
    """A picture parameter set."""

    def __init__(self, nal: bytes) -> None:
        bits = BitReader(nal, 1, True)
        identifier = bits.ue("pic_parameter_set_id", 255)
        self.sps_id = bits.ue("seq_parameter_set_id", 31)
        super().__init__(nal, PPS, identifier, (SPS, self.sps_id))
        self.cabac = bits.flag("entropy_coding_mode_flag")
        self.has_bottom_order = bits.flag("bottom_field_pic_order_in_frame_present_flag")
        self.slice_groups = bits.ue("num_slice_groups_minus1", 7) + 1
        self.map_type = 0
        # By map type: run lengths (0) or rectangle corners (2).
        self.map_values: list[int] = []
        self._map_position = self._map_units = 0  # type 6, which is too large to unpack
        self.change_direction = False
        self.change_rate = 1
        if self.slice_groups > 1:
            self._read_slice_groups(bits)
        self.references_l0 = bits.ue("num_ref_idx_l0_default_active_minus1", 31) + 1
        self.references_l1 = bits.ue("num_ref_idx_l1_default_active_minus1", 31) + 1
        self.weighted_p = bits.flag("weighted_pred_flag")
        self.weighted_b = bits.u(2, "weighted_bipred_idc") == 1
        bits.se("pic_init_qp_minus26")
        bits.se("pic_init_qs_minus26")
        bits.se("chroma_qp_index_offset")
        self.has_deblocking_control = bits.flag("deblocking_filter_control_present_flag")
        bits.skip(1, "constrained_intra_pred_flag")
        self.has_redundant_count = bits.flag("redundant_pic_cnt_present_flag")

    def explicit_group(self, unit: int) -> int:
        """Return slice_group_id of a map unit, in map type 6."""
        if unit >= self._map_units:
            return 0
        bits, width = BitReader(self.nal, 1, True), (self.slice_groups - 1).bit_length()
        bits.skip(self._map_position + unit * width, "slice_group_id")
        return bits.u(width, "slice_group_id")

    def _read_slice_groups(self, bits: BitReader) -> None:
        self.map_type = bits.ue("slice_group_map_type", 6)
        if self.map_type == 0:
            self.map_values = [bits.ue("run_length_minus1") + 1 for _ in range(self.slice_groups)]
        elif self.map_type == 2:
            corners = 2 * (self.slice_groups - 1)
            self.map_values = [bits.ue("top_left or bottom_right") for _ in range(corners)]
        elif self.map_type in (3, 4, 5):
            self.change_direction = bits.flag("slice_group_change_direction_flag")
            self.change_rate = bits.ue("slice_group_change_rate_minus1") + 1
        elif self.map_type == 6:
            self._map_units = bits.ue("pic_size_in_map_units_minus1", _MOST_MAP_UNITS) + 1
            self._map_position = bits.position
            bits.skip(self._map_units * (self.slice_groups - 1).bit_length(), "slice_group_id")
