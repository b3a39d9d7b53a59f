"""The picture parameter set (23094-1 7.3.2.2)."""

from typing import Final

from packager.bitstream import BitReader
from packager.codecs.evc.nal_types import HEADER_SIZE, PPS, SPS, at_level
from packager.codecs.evc.sps import MOST_REFERENCES
from packager.codecs.nal.parameter_sets import ParameterSet
from packager.errors import BitstreamError

# The highest level's limits.
_MOST_COLUMNS: Final = 20
_MOST_ROWS: Final = 22


class Pps(ParameterSet):
    """What the slice header needs of a PPS."""

    def __init__(self, nal: bytes) -> None:
        bits = BitReader(nal, HEADER_SIZE)
        identifier = bits.ue("pps_pic_parameter_set_id", 63)
        self.sps_id = bits.ue("pps_seq_parameter_set_id", 15)
        super().__init__(nal, PPS, identifier, (SPS, self.sps_id))
        self.active_references = [
            bits.ue("num_ref_idx_default_active_minus1", MOST_REFERENCES) + 1 for _ in range(2)
        ]
        bits.ue("additional_lt_poc_lsb_len", 32)
        self.chooses_second_list = bits.flag("rpl1_idx_present_flag")
        self.tiled = not bits.flag("single_tile_in_pic_flag")
        self.columns = self.rows = 1
        self.tile_sizes: list[int] = []  # of all columns and then rows but the last, unless uniform
        self.offset_bits = 0
        if self.tiled:
            self._read_grid(bits)
        self.tile_id_bits = bits.ue("tile_id_len_minus1", 15) + 1
        self.tile_ids = list(range(self.columns * self.rows))  # in raster order
        if bits.flag("explicit_tile_id_flag"):
            self.tile_ids = [bits.u(self.tile_id_bits, "tile_id_val") for _ in self.tile_ids]
        self.dra_id = bits.u(5, "pic_dra_aps_id") if bits.flag("pic_dra_enabled_flag") else -1
        self.arbitrary_slices = bits.flag("arbitrary_slice_present_flag")

    def stored_at(self, level: int) -> bytes:
        return at_level(self.nal, level)

    def _read_grid(self, bits: BitReader) -> None:
        self.columns += bits.ue("num_tile_columns_minus1", _MOST_COLUMNS - 1)
        self.rows += bits.ue("num_tile_rows_minus1", _MOST_ROWS - 1)
        if not bits.flag("uniform_tile_spacing_flag"):
            for _ in range(self.columns + self.rows - 2):
                size = bits.ue("tile_column_width_minus1 or tile_row_height_minus1")
                self.tile_sizes.append(size + 1)
        bits.skip(1, "loop_filter_across_tiles_enabled_flag")
        self.offset_bits = bits.ue("tile_offset_len_minus1", 31) + 1

    def tiles_between(self, first: int, last: int) -> list[int]:
        """Return the ids in a rectangle of tiles, which may wrap around the picture's edges."""
        ids, columns, rows = self.tile_ids, self.columns, self.rows
        if first not in ids or last not in ids:
            raise BitstreamError("a slice names a tile that its PPS lacks")
        top, left = divmod(ids.index(first), columns)
        bottom, right = divmod(ids.index(last), columns)
        return [
            ids[(top + y) % rows * columns + (left + x) % columns]
            for y in range((bottom - top) % rows + 1)
            for x in range((right - left) % columns + 1)
        ]
