"""The size of a whole slice segment header (7.3.6), which Common Encryption leaves in the clear."""

from collections.abc import Callable

from packager.bitstream import BitReader, Buffer
from packager.codecs.hevc.nal_types import IDR_N_LP, IDR_W_RADL, PPS, SPS, VPS, is_slice
from packager.codecs.hevc.pps import WholePps, read_deblocking
from packager.codecs.hevc.slices import (
    DEPENDENT_SEGMENT,
    INTRA,
    B,
    SliceSegment,
    read_pps_id,
    read_references,
)
from packager.codecs.hevc.sps import Sps
from packager.codecs.hevc.syntax import MOST_REFERENCES
from packager.errors import BitstreamError, UnsupportedError


class SliceHeaders:
    """Takes the NAL units of a sample entry, and then those of its samples in decode order."""

    def __init__(self) -> None:
        self._sequences: dict[int, Sps] = {}
        self._pictures: dict[int, WholePps] = {}
        self._units: dict[tuple[int, int, int], bytes] = {}  # by type, id and layer; newest last
        self._upper: dict[tuple[int, int], tuple[Sps, WholePps, bytes]] = {}  # by layer and PPS

    def size(self, nal: Buffer) -> int | None:
        """Return the bytes before a slice segment's data, or None for any other NAL unit.

        They include the NAL unit header and any emulation prevention bytes.
        """
        if len(nal) < 2:
            raise BitstreamError("a NAL unit ends inside its header")
        kind = nal[0] >> 1
        layer = (nal[0] & 1) << 5 | nal[1] >> 3
        if is_slice(kind):
            return self._measure_upper(nal, kind, layer) if layer else self._measure(nal, kind)
        if VPS <= kind <= PPS:
            self._define(bytes(nal), kind, layer)
        return None

    def _define(self, nal: bytes, kind: int, layer: int) -> None:
        bits = BitReader(nal, 2, True)
        if kind == VPS:
            identifier = bits.u(4, "vps_video_parameter_set_id")
        elif kind == PPS:
            pps = WholePps(nal)
            identifier = pps.key[1]
            if not layer:
                self._pictures[identifier] = pps
        elif layer and bits.u(7, "the first fields of an SPS") & 7 == 7:
            identifier = bits.ue("sps_seq_parameter_set_id", 15)
        else:
            sps = Sps(nal)
            identifier = sps.key[1]
            if not layer:
                self._sequences[identifier] = sps
        self._units.pop((kind, identifier, layer), None)
        self._units[kind, identifier, layer] = nal
        self._upper.clear()

    def _latest(self, kind: int, identifier: int, layer: int) -> bytes:
        """The layers share the ids, and none uses a set of a layer above it."""
        for key, nal in reversed(self._units.items()):
            if key[:2] == (kind, identifier) and key[2] <= layer:
                return nal
        raise BitstreamError("a slice refers to a parameter set that was never sent")

    def _measure_upper(self, nal: Buffer, kind: int, number: int) -> int:
        from packager.codecs.hevc.layer_headers import InheritingSps, read_inter_layer
        from packager.codecs.hevc.layer_sets import layering

        bits = BitReader(nal, 2, True)
        key = (number, read_pps_id(bits, kind))
        if key not in self._upper:
            pps = WholePps(self._latest(PPS, key[1], number))
            unit = self._latest(SPS, pps.sps_id, number)
            declared = self._latest(VPS, unit[2] >> 4, number)
            vps = layering(declared)
            if vps.fault or number not in vps.layers:
                raise BitstreamError(vps.fault or f"the VPS does not declare layer {number}")
            if pps.is_3d or 0 in vps.dimensions:  # DepthLayerFlag
                raise UnsupportedError("the slice headers of 3D-HEVC cannot be measured")
            has_format = (unit[0] & 1 or unit[1] >> 3) and unit[2] >> 1 & 7 < 7
            sps = Sps(unit) if has_format else InheritingSps(unit, vps, vps.layers[number])
            self._upper[key] = (sps, pps, declared)
        sps, pps, declared = self._upper[key]
        vps = layering(declared)
        layer, level = vps.layers[number], (nal[1] & 7) - 1
        slice_type = SliceSegment(bits, kind, nal[2] >= 0x80, sps, pps).slice_type
        if slice_type != DEPENDENT_SEGMENT:
            if kind in (IDR_W_RADL, IDR_N_LP) and layer.idr_has_order:
                bits.skip(sps.order_lsb_bits, "slice_pic_order_cnt_lsb")
            skip_slice_fields(
                bits, kind, slice_type, sps, pps, lambda: read_inter_layer(bits, vps, layer, level)
            )
        return self._end(bits, sps, pps)

    def _measure(self, nal: Buffer, kind: int) -> int:
        bits = BitReader(nal, 2, True)
        pps = self._pictures.get(read_pps_id(bits, kind))
        if pps is None or pps.sps_id not in self._sequences:
            raise BitstreamError("a slice refers to a parameter set that was never sent")
        sps = self._sequences[pps.sps_id]
        slice_type = SliceSegment(bits, kind, nal[2] >= 0x80, sps, pps).slice_type
        if slice_type != DEPENDENT_SEGMENT:
            skip_slice_fields(bits, kind, slice_type, sps, pps)
        return self._end(bits, sps, pps)

    def _end(self, bits: BitReader, sps: Sps, pps: WholePps) -> int:
        if (pps.tiles or pps.wavefronts) and (
            entries := bits.ue("num_entry_point_offsets", sps.tree_blocks)
        ):
            width = bits.ue("offset_len_minus1", 31) + 1
            bits.skip(entries * width, "entry_point_offset_minus1")
        if pps.has_header_extension:
            length = bits.ue("slice_segment_header_extension_length", 256)
            bits.skip(8 * length, "slice_segment_header_extension_data_byte")
        if not bits.flag("alignment_bit_equal_to_one") or bits.u(
            -bits.position % 8, "alignment_bit_equal_to_zero"
        ):
            raise BitstreamError("a slice segment header does not end with its alignment bits")
        return bits.offset


def skip_slice_fields(
    bits: BitReader,
    kind: int,
    slice_type: int,
    sps: Sps,
    pps: WholePps,
    inter_layer: Callable[[], int] = int,
) -> None:
    """Pass over what only an independent slice segment has, from its references on.

    `inter_layer` reads the references to other layers, and returns their number.
    """
    pictures = len(read_references(bits, kind, sps).used) + pps.refers_to_itself  # NumPicTotalCurr
    temporal_mvp = False
    if kind not in (IDR_W_RADL, IDR_N_LP):
        if sps.has_long_term:
            pictures += _read_long_term(bits, sps)
        temporal_mvp = sps.has_temporal_mvp and bits.flag("slice_temporal_mvp_enabled_flag")
    pictures += inter_layer()
    sao = sps.has_sao and bits.u(1 + sps.has_chroma, "slice_sao_luma_flag and chroma_flag") > 0
    if slice_type != INTRA:
        _skip_prediction(bits, slice_type == B, pictures, temporal_mvp, sps, pps)
    bits.se("slice_qp_delta")
    for _ in range(2 * pps.has_chroma_offsets + 3 * pps.has_act_offsets):
        bits.se("a chroma or ACT QP offset")
    if pps.has_chroma_offset_list:
        bits.skip(1, "cu_chroma_qp_offset_enabled_flag")
    unfiltered = pps.deblocking_disabled
    if pps.has_deblocking_override and bits.flag("deblocking_filter_override_flag"):
        unfiltered = read_deblocking(bits)
    if pps.filters_across_slices and (sao or not unfiltered):
        bits.skip(1, "slice_loop_filter_across_slices_enabled_flag")


def _read_long_term(bits: BitReader, sps: Sps) -> int:
    """Return how many long-term pictures the current picture may refer to."""
    candidates = sps.long_term_used
    from_sps = bits.ue("num_long_term_sps", len(candidates)) if candidates else 0
    used = 0
    for index in range(from_sps + bits.ue("num_long_term_pics", MOST_REFERENCES)):
        if index < from_sps:
            chosen = bits.u((len(candidates) - 1).bit_length(), "lt_idx_sps")
            if chosen >= len(candidates):
                raise BitstreamError("lt_idx_sps names no picture of the SPS")
            used += candidates[chosen]
        else:
            bits.skip(sps.order_lsb_bits, "poc_lsb_lt")
            used += bits.flag("used_by_curr_pic_lt_flag")
        if bits.flag("delta_poc_msb_present_flag"):
            bits.ue("delta_poc_msb_cycle_lt")
    return used


def _skip_prediction(
    bits: BitReader, bidirectional: bool, pictures: int, temporal_mvp: bool, sps: Sps, pps: WholePps
) -> None:
    if not pictures:
        raise BitstreamError("a predicted slice has no reference pictures")
    counts = [pps.references_l0, pps.references_l1] if bidirectional else [pps.references_l0]
    if bits.flag("num_ref_idx_active_override_flag"):
        counts = [bits.ue("num_ref_idx_active_minus1", 14) + 1 for _ in counts]
    weighted = [
        _read_list(bits, count, pictures, not index, pps) for index, count in enumerate(counts)
    ]
    if bidirectional:
        bits.skip(1, "mvd_l1_zero_flag")
    if pps.has_cabac_init:
        bits.skip(1, "cabac_init_flag")
    if temporal_mvp:
        from_l1 = bidirectional and not bits.flag("collocated_from_l0_flag")
        if counts[from_l1] > 1:
            bits.ue("collocated_ref_idx", 14)
    if pps.weighted_b if bidirectional else pps.weighted_p:
        _skip_weights(bits, weighted, sps.has_chroma)
    bits.ue("five_minus_max_num_merge_cand", 4)
    if sps.adaptive_mv_resolution:
        bits.skip(1, "use_integer_mv_flag")


def _read_list(bits: BitReader, count: int, pictures: int, is_l0: bool, pps: WholePps) -> int:
    """Read a list's modification. Return how many of its entries are other pictures (8.3.4)."""
    if pps.has_list_modification and pictures > 1 and bits.flag("ref_pic_list_modification_flag"):
        entries = [bits.u((pictures - 1).bit_length(), "list_entry") for _ in range(count)]
    elif pps.refers_to_itself:
        entries = [index % pictures for index in range(count)]
        if is_l0 and pictures > count:
            entries[-1] = pictures - 1
    else:
        return count
    # Screen content coding puts the current picture last among the candidates.
    return count - entries.count(pictures - 1) if pps.refers_to_itself else count


def _skip_weights(bits: BitReader, counts: list[int], has_chroma: bool) -> None:
    """Pass over pred_weight_table (7.3.6.3)."""
    bits.ue("luma_log2_weight_denom", 7)
    if has_chroma:
        bits.se("delta_chroma_log2_weight_denom")
    for count in counts:
        values = 2 * bits.u(count, "luma_weight_flag").bit_count()
        if has_chroma:
            values += 4 * bits.u(count, "chroma_weight_flag").bit_count()
        for _ in range(values):
            bits.se("a prediction weight or offset")
