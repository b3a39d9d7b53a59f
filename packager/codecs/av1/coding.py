"""The rest of the frame header (AV1 5.9.2), which is read only to find where it ends."""

from typing import Final, NamedTuple

from packager.bitstream import BitReader
from packager.codecs.av1.frames import INTER, NO_PRIMARY, REFERENCES, Frame, distance
from packager.codecs.av1.sequence import SequenceHeader
from packager.errors import BitstreamError

_MOST_TILES_ACROSS: Final = 64
_MAX_TILE_WIDTH: Final = 4096
_MAX_TILE_AREA: Final = 4096 * 2304
#: Widths, with any sign, of the segmentation features after the quantizer.
_FEATURE_BITS: Final = (7, 7, 7, 7, 3, 0, 0)


class Tiling(NamedTuple):
    """What tile groups need of tile_info."""

    tiles: int
    index_bits: int
    size_bytes: int


def read_coding(
    bits: BitReader, sequence: SequenceHeader, slots: list[Frame], frame: Frame
) -> Tiling:
    """Read from after the render size to the end of uncompressed_header."""
    intra = not frame.kind & 1
    unscaled = frame.width == frame.upscaled_width
    intrabc = intra and frame.screen_content and unscaled and bits.flag("allow_intrabc")
    precise_mv = False
    if not intra:
        precise_mv = not frame.integer_mv and bits.flag("allow_high_precision_mv")
        if not bits.flag("is_filter_switchable"):
            bits.skip(2, "interpolation_filter")
        bits.skip(1, "is_motion_mode_switchable")
        if not frame.error_resilient and sequence.enable_ref_frame_mvs:
            bits.skip(1, "use_ref_frame_mvs")
    if not sequence.reduced and not frame.disable_cdf_update:
        bits.skip(1, "disable_frame_end_update_cdf")
    tiling = _tile_info(bits, sequence, frame)
    base_q_idx = bits.u(8, "base_q_idx")
    has_deltas = _quantizer_deltas(bits, sequence)
    _segmentation(bits, slots, frame)
    if base_q_idx and bits.flag("delta_q_present"):
        bits.skip(2, "delta_q_res")
        if not intrabc and bits.flag("delta_lf_present"):
            bits.skip(3, "delta_lf_res and delta_lf_multi")
    lossless = not has_deltas and base_q_idx + max(frame.alt_q, default=0) <= 0
    if not (lossless or intrabc):
        _loop_filter(bits, sequence)
        if sequence.enable_cdef:
            bits.skip(2, "cdef_damping_minus_3")
            strengths = 1 << bits.u(2, "cdef_bits")
            bits.skip(strengths * (6 if sequence.monochrome else 12), "cdef strengths")
    if sequence.enable_restoration and not ((lossless and unscaled) or intrabc):
        _restoration(bits, sequence)
    if not lossless:
        bits.skip(1, "tx_mode_select")
    if not intra:
        if bits.flag("reference_select") and _skip_mode_allowed(sequence, slots, frame):
            bits.skip(1, "skip_mode_present")
        if not frame.error_resilient and sequence.enable_warped_motion:
            bits.skip(1, "allow_warped_motion")
    bits.skip(1, "reduced_tx_set")
    if not intra:
        _global_motion(bits, precise_mv)
    if sequence.film_grain and (frame.shown or frame.showable) and bits.flag("apply_grain"):
        _film_grain(bits, sequence, frame)
    return tiling


def _log2(size: int, target: int) -> int:
    """tile_log2 (5.9.16)."""
    return max(-(-target // size) - 1, 0).bit_length()


def _ns(bits: BitReader, values: int, name: str) -> int:
    """Read ns(n) (4.10.7)."""
    width = values.bit_length()
    short = (1 << width) - values
    value = bits.u(width - 1, name)
    return value if value < short else 2 * value - short + bits.u(1, name)


def _tile_info(bits: BitReader, sequence: SequenceHeader, frame: Frame) -> Tiling:
    if not frame.width:
        raise BitstreamError("a frame takes its size from a reference that is missing")
    shift = 7 if sequence.large_superblocks else 6
    across, down = -(-frame.width >> shift), -(-frame.height >> shift)
    widest = _MAX_TILE_WIDTH >> shift
    least_columns = _log2(widest, across)
    least_tiles = max(least_columns, _log2(_MAX_TILE_AREA >> 2 * shift, across * down))
    if bits.flag("uniform_tile_spacing_flag"):
        column_bits, columns = _uniform(bits, least_columns, across, "increment_tile_cols_log2")
        least_rows = max(least_tiles - column_bits, 0)
        row_bits, rows = _uniform(bits, least_rows, down, "increment_tile_rows_log2")
    else:
        widths = _explicit(bits, across, widest, "width_in_sbs_minus_1")
        area = across * down >> (least_tiles + 1 if least_tiles else 0)
        heights = _explicit(bits, down, max(area // max(widths), 1), "height_in_sbs_minus_1")
        columns, rows = len(widths), len(heights)
        column_bits, row_bits = _log2(1, columns), _log2(1, rows)
    index_bits = column_bits + row_bits
    if not index_bits:
        return Tiling(1, 0, 0)
    bits.skip(index_bits, "context_update_tile_id")
    return Tiling(columns * rows, index_bits, bits.u(2, "tile_size_bytes_minus_1") + 1)


def _uniform(bits: BitReader, log2: int, superblocks: int, name: str) -> tuple[int, int]:
    most = _log2(1, min(superblocks, _MOST_TILES_ACROSS))
    while log2 < most and bits.flag(name):
        log2 += 1
    size = -(-superblocks >> log2)
    return log2, -(-superblocks // size)


def _explicit(bits: BitReader, superblocks: int, largest: int, name: str) -> list[int]:
    sizes: list[int] = []
    while superblocks:
        if len(sizes) == _MOST_TILES_ACROSS:
            raise BitstreamError(f"{name} makes more than {_MOST_TILES_ACROSS} tiles in a line")
        sizes.append(_ns(bits, min(superblocks, largest), name) + 1)
        superblocks -= sizes[-1]
    return sizes


def _quantizer_deltas(bits: BitReader, sequence: SequenceHeader) -> bool:
    """Read quantization_params after base_q_idx. Say whether any delta is not zero."""
    deltas = bits.flag("delta_coded") and bits.u(7, "delta_q") != 0
    if not sequence.monochrome:
        separate = sequence.separate_uv_delta_q and bits.flag("diff_uv_delta")
        for _ in range(4 if separate else 2):
            if bits.flag("delta_coded") and bits.u(7, "delta_q"):
                deltas = True
    if bits.flag("using_qmatrix"):
        bits.skip(12 if sequence.separate_uv_delta_q else 8, "qm_y, qm_u and qm_v")
    return deltas


def _segmentation(bits: BitReader, slots: list[Frame], frame: Frame) -> None:
    if not bits.flag("segmentation_enabled"):
        return
    if frame.primary != NO_PRIMARY:
        if bits.flag("segmentation_update_map"):
            bits.skip(1, "segmentation_temporal_update")
        if not bits.flag("segmentation_update_data"):
            frame.alt_q = slots[frame.slot(frame.primary)].alt_q
            return
    alt_q = []
    for _ in range(8):
        enabled = bits.flag("feature_enabled")
        alt_q.append(max((bits.u(9, "feature_value") ^ 256) - 256, -255) if enabled else 0)
        for width in _FEATURE_BITS:
            if bits.flag("feature_enabled"):
                bits.skip(width, "feature_value")
    frame.alt_q = tuple(alt_q)


def _loop_filter(bits: BitReader, sequence: SequenceHeader) -> None:
    if bits.u(12, "loop_filter_level") and not sequence.monochrome:
        bits.skip(12, "loop_filter_level")
    bits.skip(3, "loop_filter_sharpness")
    if bits.flag("loop_filter_delta_enabled") and bits.flag("loop_filter_delta_update"):
        for _ in range(10):
            if bits.flag("update_ref_delta or update_mode_delta"):
                bits.skip(7, "loop_filter_ref_deltas or loop_filter_mode_deltas")


def _restoration(bits: BitReader, sequence: SequenceHeader) -> None:
    luma = bits.u(2, "lr_type")
    chroma = 0 if sequence.monochrome else bits.u(4, "lr_type")
    if luma or chroma:
        if bits.flag("lr_unit_shift") and not sequence.large_superblocks:
            bits.skip(1, "lr_unit_extra_shift")
        if chroma and sequence.subsampling_y:
            bits.skip(1, "lr_uv_shift")


def _skip_mode_allowed(sequence: SequenceHeader, slots: list[Frame], frame: Frame) -> bool:
    """Skip mode needs an earlier reference, and a later one or a still earlier one (5.9.22)."""
    hints = [slots[frame.slot(reference)].order_hint for reference in range(REFERENCES)]
    earlier = [hint for hint in hints if distance(sequence, hint, frame.order_hint) < 0]
    if not earlier:
        return False
    nearest = max(earlier, key=lambda hint: distance(sequence, hint, frame.order_hint))
    return any(
        distance(sequence, hint, frame.order_hint) > 0 or distance(sequence, hint, nearest) < 0
        for hint in hints
    )


def _global_motion(bits: BitReader, precise_mv: bool) -> None:
    """The codes' lengths do not depend on the earlier parameters that they are relative to."""
    for _ in range(REFERENCES):
        if not bits.flag("is_global"):
            continue
        if bits.flag("is_rot_zoom"):
            parameters, magnitude_bits = 4, 12
        elif bits.flag("is_translation"):
            parameters, magnitude_bits = 2, 8 + precise_mv
        else:
            parameters, magnitude_bits = 6, 12
        for _ in range(parameters):
            _subexp(bits, (2 << magnitude_bits) + 1)


def _subexp(bits: BitReader, symbols: int) -> None:
    """Pass over decode_subexp (5.9.28)."""
    step = 0
    while True:
        width = max(step + 2, 3)
        if symbols <= 3 << width:
            _ns(bits, symbols, "subexp_final_bits")
            return
        if not bits.flag("subexp_more_bits"):
            bits.skip(width, "subexp_bits")
            return
        symbols -= 1 << width
        step += 1


def _film_grain(bits: BitReader, sequence: SequenceHeader, frame: Frame) -> None:
    bits.skip(16, "grain_seed")
    if frame.kind == INTER and not bits.flag("update_grain"):
        bits.skip(3, "film_grain_params_ref_idx")
        return
    luma = _points(bits, "num_y_points")
    from_luma = not sequence.monochrome and bits.flag("chroma_scaling_from_luma")
    chroma_planes = 0  # those with points of their own
    if not (sequence.monochrome or from_luma or (sequence.subsampling_y and not luma)):
        chroma_planes = _points(bits, "num_cb_points") + _points(bits, "num_cr_points")
    bits.skip(2, "grain_scaling_minus_8")
    lag = bits.u(2, "ar_coeff_lag")
    positions = 2 * lag * (lag + 1)
    coefficients = luma * positions + (2 if from_luma else chroma_planes) * (positions + luma)
    bits.skip(8 * coefficients, "ar_coeffs_plus_128")
    bits.skip(4, "ar_coeff_shift_minus_6 and grain_scale_shift")
    bits.skip(25 * chroma_planes, "the chroma multipliers and offsets")
    bits.skip(2, "overlap_flag and clip_to_restricted_range")


def _points(bits: BitReader, name: str) -> bool:
    """Pass over a plane's scaling points, and say whether it has any."""
    count = bits.u(4, name)
    bits.skip(16 * count, "the film grain scaling points")
    return count > 0
