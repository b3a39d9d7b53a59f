"""The slice header (23094-1 7.3.4)."""

from typing import Final

from packager.bitstream import BitReader
from packager.codecs.evc.pps import Pps
from packager.codecs.evc.sps import MOST_REFERENCES, ReferenceList, Sps, read_reference_list
from packager.errors import BitstreamError

B_SLICE: Final = 0
P_SLICE: Final = 1
I_SLICE: Final = 2

#: aps_params_type. An APS is known by its first byte: its id, then this in three bits.
_ALF: Final = 0
_DRA: Final = 1


def read_place(bits: BitReader, pps: Pps) -> tuple[list[int], int]:
    """Read on from slice_pic_parameter_set_id. Return the ids of its tiles, and slice_type."""
    tiles = [0]
    if pps.tiled:
        single = bits.flag("single_tile_in_slice_flag")
        tiles = [bits.u(pps.tile_id_bits, "first_tile_id")]
        if not single and pps.arbitrary_slices and bits.flag("arbitrary_slice_flag"):
            for _ in range(bits.ue("num_remaining_tiles_in_slice_minus1", len(pps.tile_ids)) + 1):
                tiles.append(tiles[-1] + bits.ue("delta_tile_id_minus1") + 1)
        elif not single:
            tiles = pps.tiles_between(tiles[0], bits.u(pps.tile_id_bits, "last_tile_id"))
    return tiles, bits.ue("slice_type", I_SLICE)


class SliceHeader:
    """Read on from slice_pic_parameter_set_id, as far as the reference picture lists."""

    def __init__(self, bits: BitReader, is_idr: bool, sps: Sps, pps: Pps) -> None:
        self.tiles, self.slice_type = read_place(bits, pps)
        self.first_tile = self.tiles[0]
        self.adaptations: list[int] = []  # the first byte of each APS that it uses
        self.order_lsb = 0
        self.kept: ReferenceList = ()  # pictures that it, or a later one, may refer to
        self.used: ReferenceList = ()  # those that it may refer to itself
        if is_idr:
            bits.skip(1, "no_output_of_prior_pics_flag")
        if sps.mmvd and self.slice_type != I_SLICE:
            bits.skip(1, "mmvd_group_enable_flag")
        if sps.alf and bits.flag("slice_alf_enabled_flag"):
            self._read_filters(bits, sps.video.chroma_format)
        if sps.dra and pps.dra_id >= 0:
            self.adaptations.append(pps.dra_id << 3 | _DRA)
        if not is_idr:
            self.order_lsb = bits.u(sps.order_lsb_bits, "slice_pic_order_cnt_lsb")
            if sps.has_lists:
                self._read_lists(bits, sps, pps)

    def read_rest(self, bits: BitReader, sps: Sps, pps: Pps) -> None:
        """Pass over what only the size of the header depends on."""
        if self.slice_type != I_SLICE:
            lists = 2 if self.slice_type == B_SLICE else 1
            if not sps.has_lists and bits.flag("num_ref_idx_active_override_flag"):
                for _ in range(lists):
                    bits.ue("num_ref_idx_active_minus1", MOST_REFERENCES)
            if sps.admvp and bits.flag("temporal_mvp_assigned_flag"):
                bits.skip(2 * lists - 1, "the collocated picture")
        if bits.flag("slice_deblocking_filter_flag") and sps.addb:
            bits.se("slice_alpha_offset")
            bits.se("slice_beta_offset")
        bits.skip(6, "slice_qp")
        bits.se("slice_cb_qp_offset")
        bits.se("slice_cr_qp_offset")
        bits.skip((len(self.tiles) - 1) * pps.offset_bits, "entry_point_offset_minus1")
        if bits.u(-bits.position % 8, "alignment_bit_equal_to_zero"):
            raise BitstreamError("a slice header does not end with its alignment bits")

    def _read_filters(self, bits: BitReader, chroma_format: int) -> None:
        self.adaptations.append(bits.u(5, "slice_alf_luma_aps_id") << 3 | _ALF)
        bits.skip(1, "slice_alf_map_flag")
        planes = bits.u(2, "slice_alf_chroma_idc")
        if chroma_format == 3:
            for _ in range(planes.bit_count()):
                self.adaptations.append(bits.u(5, "slice_alf_chroma_aps_id") << 3 | _ALF)
                bits.skip(1, "slice_alf_chroma_map_flag")
        elif chroma_format and planes:
            self.adaptations.append(bits.u(5, "slice_alf_chroma_aps_id") << 3 | _ALF)

    def _read_lists(self, bits: BitReader, sps: Sps, pps: Pps) -> None:
        lists: list[ReferenceList] = []
        from_sps, index = False, 0
        for candidates in sps.lists:
            if not lists or pps.chooses_second_list:
                from_sps = bool(candidates) and bits.flag("ref_pic_list_sps_flag")
                index = bits.ue("ref_pic_list_idx") if from_sps and len(candidates) > 1 else 0
            if from_sps and index >= len(candidates):
                raise BitstreamError("ref_pic_list_idx names a list that the SPS lacks")
            lists.append(candidates[index] if from_sps else read_reference_list(bits))
        self.kept = lists[0] + lists[1]
        if self.slice_type != I_SLICE:
            override = bits.flag("num_ref_idx_active_override_flag")
            for which in range(2 if self.slice_type == B_SLICE else 1):
                count = pps.active_references[which]
                if override:
                    count = bits.ue("num_ref_idx_active_minus1", MOST_REFERENCES) + 1
                self.used += lists[which][:count]
