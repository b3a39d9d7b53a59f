"""Reference picture lists (7.3.9, 7.3.10)."""

from typing import Final, NamedTuple

from packager.bitstream import BitReader
from packager.errors import BitstreamError

_MOST_ENTRIES: Final = 29


class ReferenceList(NamedTuple):
    """A ref_pic_list_struct."""

    deltas: tuple[int, ...] = ()  # of order counts; 0 for long-term and inter-layer entries
    long_term: int = 0
    lsb_in_header: bool = False


Lists = tuple[ReferenceList, ReferenceList]
NO_LISTS: Final[Lists] = (ReferenceList(), ReferenceList())


class ReferenceSyntax:
    """The part of an SPS that says how lists are coded, and its candidates for each list."""

    def __init__(self, bits: BitReader, lsb_bits: int, has_vps: bool) -> None:
        self._lsb_bits = lsb_bits
        self._weighted = bits.u(2, "sps_weighted_pred_flag and bipred_flag") > 0
        self._long_term = bits.flag("sps_long_term_ref_pics_flag")
        self._inter_layer = has_vps and bits.flag("sps_inter_layer_prediction_enabled_flag")
        self.in_idr = bits.flag("sps_idr_rpl_present_flag")
        same = bits.flag("sps_rpl1_same_as_rpl0_flag")
        first = self._read_candidates(bits)
        self._candidates = (first, first if same else self._read_candidates(bits))

    def read_lists(self, bits: BitReader, has_second_index: bool) -> Lists:
        """Read ref_pic_lists, in a picture header or a slice header."""
        lists: list[ReferenceList] = []
        from_sps, index = False, 0
        for candidates in self._candidates:
            if not candidates:
                from_sps = False
            elif not lists or has_second_index:
                from_sps = bits.flag("rpl_sps_flag")
                index = bits.u((len(candidates) - 1).bit_length(), "rpl_idx") if from_sps else 0
            if not from_sps:
                chosen = self._read_list(bits, False)
            elif index < len(candidates) or len(candidates) == 1:
                chosen = candidates[index % len(candidates)]
            else:
                raise BitstreamError("rpl_idx names no list of the SPS")
            for _ in range(chosen.long_term):
                bits.skip(self._lsb_bits * chosen.lsb_in_header, "poc_lsb_lt")
                if bits.flag("delta_poc_msb_cycle_present_flag"):
                    bits.ue("delta_poc_msb_cycle_lt")
            lists.append(chosen)
        return lists[0], lists[1]

    def _read_candidates(self, bits: BitReader) -> list[ReferenceList]:
        return [self._read_list(bits, True) for _ in range(bits.ue("sps_num_ref_pic_lists", 64))]

    def _read_list(self, bits: BitReader, in_sps: bool) -> ReferenceList:
        count = bits.ue("num_ref_entries", _MOST_ENTRIES)
        in_header = self._long_term and count > 0
        if in_header and in_sps:
            in_header = bits.flag("ltrp_in_header_flag")
        deltas = [0] * count
        delta = long_term = 0
        for index in range(count):
            if self._inter_layer and bits.flag("inter_layer_ref_pic_flag"):
                bits.ue("ilrp_idx", 63)
            elif not self._long_term or bits.flag("st_ref_pic_flag"):
                step = bits.ue("abs_delta_poc_st", 0x7FFF) + (not (self._weighted and index))
                delta += -step if step and bits.flag("strp_entry_sign_flag") else step
                deltas[index] = delta
            else:
                long_term += 1
                bits.skip(0 if in_header else self._lsb_bits, "rpls_poc_lsb_lt")
        return ReferenceList(tuple(deltas), long_term, in_header)
