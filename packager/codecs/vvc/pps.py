"""The picture parameter set (7.3.2.5), and how it divides a picture (6.5.1)."""

from bisect import bisect_left, bisect_right
from itertools import pairwise

from packager.bitstream import BitReader
from packager.codecs.nal.parameter_sets import ParameterSet
from packager.codecs.video import Region
from packager.codecs.vvc.nal_types import PPS, SPS, header
from packager.codecs.vvc.sps import Sps
from packager.codecs.vvc.syntax import LARGEST_SIDE, MOST_SLICES, skip_signed
from packager.errors import BitstreamError


class Pps(ParameterSet):
    """A picture parameter set. It can be read without its SPS."""

    def __init__(self, nal: bytes) -> None:
        bits = BitReader(nal, 2, True)
        identifier = bits.u(6, "pps_pic_parameter_set_id")
        self.sps_id = bits.u(4, "pps_seq_parameter_set_id")
        super().__init__(nal, PPS, identifier, (SPS, self.sps_id))
        self.mixed_types = bits.flag("pps_mixed_nalu_types_in_pic_flag")
        start = bits.position
        self.width = bits.ue("pps_pic_width_in_luma_samples", LARGEST_SIDE)
        self.height = bits.ue("pps_pic_height_in_luma_samples", LARGEST_SIDE)
        for _ in range(4 * bits.flag("pps_conformance_window_flag")):
            bits.ue("pps_conf_win_offset")
        self.has_scaling_window = bits.flag("pps_scaling_window_explicit_signalling_flag")
        skip_signed(bits, 4 * self.has_scaling_window, "pps_scaling_win_offset")
        self.has_output_flag = bits.flag("pps_output_flag_present_flag")
        self.divided = not bits.flag("pps_no_pic_partition_flag")
        self.subpicture_ids: tuple[int, ...] = ()
        if bits.flag("pps_subpic_id_mapping_present_flag"):
            last = bits.ue("pps_num_subpics_minus1", MOST_SLICES - 1) if self.divided else 0
            width = bits.ue("pps_subpic_id_len_minus1", 15) + 1
            self.subpicture_ids = tuple(bits.u(width, "pps_subpic_id") for _ in range(last + 1))
        self.columns = [0]  # where each tile column begins, in blocks, and where the last ends
        self.rows = [0]
        self.rectangular = True
        self.slices: list[Region] = []  # empty if they are the subpictures, or not rectangular
        self.filters_across_tiles = self.filters_across_slices = False
        if self.divided:
            self._read_partition(bits)
        self.geometry_bits = (start, bits.position)
        self._read_prediction(bits)
        self._read_filters(bits)

    def stored_at(self, level: int) -> bytes:
        # 7.4.2.2 and 7.4.3.8: neither below the level of its picture unit, nor above it.
        return header(PPS, self.nal[0], level) + self.nal[2:]

    def _read_partition(self, bits: BitReader) -> None:
        size = 32 << bits.u(2, "pps_log2_ctu_size_minus5")
        across, down = -(-self.width // size), -(-self.height // size)
        if not across * down:
            raise BitstreamError("a PPS has a picture of no size")
        columns = bits.ue("pps_num_exp_tile_columns_minus1", across - 1) + 1
        rows = bits.ue("pps_num_exp_tile_rows_minus1", down - 1) + 1
        self.columns = _read_edges(bits, columns, across, "pps_tile_column_width_minus1")
        self.rows = _read_edges(bits, rows, down, "pps_tile_row_height_minus1")
        if len(self.columns) + len(self.rows) > 4:
            self.filters_across_tiles = bits.flag("pps_loop_filter_across_tiles_enabled_flag")
            self.rectangular = bits.flag("pps_rect_slice_flag")
        if self.rectangular and not bits.flag("pps_single_slice_per_subpic_flag"):
            self._read_slices(bits, bits.ue("pps_num_slices_in_pic_minus1", MOST_SLICES - 1) + 1)
        if len(self.slices) != 1:
            self.filters_across_slices = bits.flag("pps_loop_filter_across_slices_enabled_flag")

    def _read_slices(self, bits: BitReader, count: int) -> None:
        columns, rows, slices = self.columns, self.rows, self.slices
        across, down = len(columns) - 1, len(rows) - 1
        jumps = count > 2 and bits.flag("pps_tile_idx_delta_present_flag")
        tile, height = 0, 1
        while len(slices) < count:
            y, x = divmod(tile, across)
            last = len(slices) == count - 1
            width = across - x
            if width > 1 and not last:
                width = bits.ue("pps_slice_width_in_tiles_minus1", width - 1) + 1
            if last or y >= down - 1:
                height = down - y
            elif jumps or not x:
                height = bits.ue("pps_slice_height_in_tiles_minus1") + 1
            if not 0 <= y < y + height <= down:
                raise BitstreamError("a slice lies outside its picture")
            edges = [0, rows[y + height] - rows[y]]
            if width == height == 1 and edges[1] > 1 and not last:
                given = bits.ue("pps_num_exp_slices_in_tile", edges[1] - 1)
                edges = _read_edges(bits, given, edges[1], "pps_exp_slice_height_in_ctus_minus1")
            for top, bottom in pairwise(edges):
                span = columns[x + width] - columns[x]
                slices.append(Region(columns[x], rows[y] + top, span, bottom - top))
            if jumps and len(slices) < count:
                tile += bits.se("pps_tile_idx_delta_val")
            else:
                tile += width if x + width < across else width + (height - 1) * across
        if len(slices) > count:
            raise BitstreamError("a tile has more slices than its picture")

    def _read_prediction(self, bits: BitReader) -> None:
        self.has_cabac_init = bits.flag("pps_cabac_init_present_flag")
        self.references = [bits.ue("pps_num_ref_idx_default_active_minus1", 14) + 1 for _ in "01"]
        self.has_second_index = bits.flag("pps_rpl1_idx_present_flag")
        self.weighted_p = bits.flag("pps_weighted_pred_flag")
        self.weighted_b = bits.flag("pps_weighted_bipred_flag")
        if bits.flag("pps_ref_wraparound_enabled_flag"):
            bits.ue("pps_pic_width_minus_wraparound_offset")
        bits.se("pps_init_qp_minus26")
        self.has_qp_delta = bits.flag("pps_cu_qp_delta_enabled_flag")
        self.has_chroma_tools = bits.flag("pps_chroma_tool_offsets_present_flag")
        self.has_chroma_offsets = self.has_chroma_offset_list = False
        if self.has_chroma_tools:
            skip_signed(bits, 2, "pps_cb_ and cr_qp_offset")
            joint = bits.flag("pps_joint_cbcr_qp_offset_present_flag")
            skip_signed(bits, joint, "pps_joint_cbcr_qp_offset_value")
            self.has_chroma_offsets = bits.flag("pps_slice_chroma_qp_offsets_present_flag")
            self.has_chroma_offset_list = bits.flag("pps_cu_chroma_qp_offset_list_enabled_flag")
            if self.has_chroma_offset_list:
                length = bits.ue("pps_chroma_qp_offset_list_len_minus1", 5) + 1
                skip_signed(bits, length * (2 + joint), "pps_qp_offset_list")

    def _read_filters(self, bits: BitReader) -> None:
        divided = self.divided
        self.has_deblocking_override = self.deblocking_disabled = self.deblocking_in_header = False
        if bits.flag("pps_deblocking_filter_control_present_flag"):
            self.has_deblocking_override = bits.flag("pps_deblocking_filter_override_enabled_flag")
            self.deblocking_disabled = bits.flag("pps_deblocking_filter_disabled_flag")
            if divided and self.has_deblocking_override:
                self.deblocking_in_header = bits.flag("pps_dbf_info_in_ph_flag")
            if not self.deblocking_disabled:
                skip_signed(bits, 2 + 4 * self.has_chroma_tools, "pps_beta_ or tc_offset_div2")
        self.lists_in_header = divided and bits.flag("pps_rpl_info_in_ph_flag")
        self.sao_in_header = divided and bits.flag("pps_sao_info_in_ph_flag")
        self.alf_in_header = divided and bits.flag("pps_alf_info_in_ph_flag")
        weighted = self.lists_in_header and (self.weighted_p or self.weighted_b)
        self.weights_in_header = weighted and bits.flag("pps_wp_info_in_ph_flag")
        self.qp_in_header = divided and bits.flag("pps_qp_delta_info_in_ph_flag")
        self.has_picture_extension = bits.flag("pps_picture_header_extension_present_flag")
        self.has_slice_extension = bits.flag("pps_slice_header_extension_present_flag")


def _read_edges(bits: BitReader, given: int, total: int, name: str) -> list[int]:
    """Divide a length into the sizes that are given, and repeat the last of them to its end."""
    edges, size = [0], total
    for _ in range(given):
        size = bits.ue(name) + 1
        edges.append(edges[-1] + size)
    if edges[-1] > total:
        raise BitstreamError(f"{name} reaches outside the picture or tile")
    return [*edges[:-1], *range(edges[-1], total, size), total]


class Partition:
    """The subpictures, tiles and slices of the pictures that use one PPS with one SPS."""

    def __init__(self, sps: Sps, pps: Pps) -> None:
        self.sps = sps
        self.pps = pps
        self.ids = pps.subpicture_ids or sps.subpicture_ids
        self.indexes = {identifier: index for index, identifier in enumerate(self.ids)}
        if not len(self.ids) == len(self.indexes) == len(sps.subpictures):
            raise BitstreamError("the subpicture ids do not fit the subpictures of the SPS")
        if not (0 < pps.width <= sps.width and 0 < pps.height <= sps.height):
            raise BitstreamError("the picture size of a PPS does not fit its SPS")
        whole = Region(0, 0, -(-pps.width // sps.block_size), -(-pps.height // sps.block_size))
        self.columns = pps.columns if pps.divided else [0, whole.width]
        self.rows = pps.rows if pps.divided else [0, whole.height]
        self.tiles = (len(self.columns) - 1) * (len(self.rows) - 1)
        self._slices: dict[int, list[Region]] = {}
        if len(self.ids) == 1:
            self._slices[0] = pps.slices or [whole]

    def slices(self, subpicture: int) -> list[Region]:
        """Return the rectangular slices of a subpicture, by sh_slice_address."""
        found = self._slices.get(subpicture)
        if found is None:
            blocks = self.sps.subpictures[subpicture].blocks
            found = list(filter(blocks.holds, self.pps.slices or [blocks]))
            self._slices[subpicture] = found
        return found

    def entry_points(self, subpicture: int, address: int, tiles: int) -> int:
        """Return NumEntryPoints of a slice (7.4.8)."""
        columns, rows, wavefronts = self.columns, self.rows, self.sps.wavefronts
        if self.pps.rectangular:
            x, y, width, height = self.slices(subpicture)[address]
            across = bisect_left(columns, x + width) - bisect_right(columns, x) + 1
            down = bisect_left(rows, y + height) - bisect_right(rows, y) + 1
            return across * (height if wavefronts else down) - 1
        if not wavefronts:
            return tiles - 1
        across = len(columns) - 1
        total = 0
        for row in range(address // across, (address + tiles - 1) // across + 1):
            covered = min(address + tiles, (row + 1) * across) - max(address, row * across)
            total += covered * (rows[row + 1] - rows[row])
        return total - 1
