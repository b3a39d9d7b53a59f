"""Uncompressed frame headers (VP9 6.2) and superframes (Annex B)."""

from typing import Final, NamedTuple

from packager.bitstream import BitReader, Buffer
from packager.errors import BitstreamError

SYNC_CODE: Final = 0x498342
SLOTS: Final = 8
MOST_FRAMES: Final = 8  # in a superframe

KEY: Final = 0
INTER: Final = 1
INTRA_ONLY: Final = 2
EXISTING: Final = 3  # show_existing_frame

_RGB: Final = 7
#: The matrix coefficients of H.273 for each color_space (7.2.2).
_MATRICES: Final = (2, 5, 1, 6, 7, 9, 2, 0)
#: The bits of each segmentation feature, with its sign.
_FEATURE_BITS: Final = (9, 7, 2, 0)

Size = tuple[int, int]


class ColourConfig(NamedTuple):
    """What a key frame says of all frames up to the next."""

    profile: int
    bit_depth: int
    subsampling_x: int
    subsampling_y: int
    matrix: int
    full_range: bool


class Frame(NamedTuple):
    """What is needed of a frame header."""

    kind: int
    shown: bool
    size: Size
    header_size: int  # bytes of the uncompressed header
    compressed_size: int = 0  # and of the compressed one
    refresh: int = 0  # a bit for each slot that it replaces
    config: ColourConfig | None = None  # of a key frame


def split_superframe(data: Buffer) -> tuple[list[Buffer], Buffer]:
    """Return the frames of a packet, and what follows them: its index, if it has one."""
    marker = data[-1] if data else 0
    width = (marker >> 3 & 3) + 1
    start = len(data) - 2 - width * ((marker & 7) + 1)
    if marker >> 5 != 6 or start < 0 or data[start] != marker:
        return [data], b""
    view, at = memoryview(data), 0
    frames: list[Buffer] = []
    for place in range(start + 1, len(data) - 1, width):
        end = at + int.from_bytes(view[place : place + width], "little")
        if end > start:
            raise BitstreamError("a frame is longer than its superframe")
        if end > at:
            frames.append(view[at:end])
        at = end
    return frames, view[at:]


def superframe_index(frames: list[Buffer]) -> bytes:
    """Return what joins up to eight frames."""
    width = (max(map(len, frames)).bit_length() + 7) // 8
    marker = bytes([0xC0 | width - 1 << 3 | len(frames) - 1])
    return marker + b"".join(len(frame).to_bytes(width, "little") for frame in frames) + marker


def is_placeholder(frame: Buffer) -> bool:
    """Say whether it is the one byte that libvpx writes for a layer that it has dropped."""
    return len(frame) == 1 and frame[0] >> 6 != 2


class FrameReader:
    """Reads headers in decode order, since a frame may take its size from a reference slot.

    Before a key frame, the slots count as the narrowest there can be. A header may then be
    measured as shorter than it is, and never as longer.
    """

    def __init__(self) -> None:
        self._sizes: list[Size] = [(1, 1)] * SLOTS

    def read(self, data: Buffer) -> Frame:
        """Read the next frame's header."""
        bits = BitReader(data)
        if bits.u(2, "frame_marker") != 2:
            raise BitstreamError("frame_marker is not 2")
        profile = bits.u(1, "profile_low_bit") | bits.u(1, "profile_high_bit") << 1
        if profile == 3 and bits.flag("reserved_zero"):
            raise BitstreamError("the profile is above 3")
        if bits.flag("show_existing_frame"):
            size = self._sizes[bits.u(3, "frame_to_show_map_idx")]
            return Frame(EXISTING, True, size, bits.offset)
        kind, shown = bits.u(1, "frame_type"), bits.flag("show_frame")
        resilient = bits.flag("error_resilient_mode")
        if kind == INTER:
            if not shown and bits.flag("intra_only"):
                kind = INTRA_ONLY
            bits.skip(0 if resilient else 2, "reset_frame_context")
        config = None
        if kind != INTER:
            if bits.u(24, "frame_sync_code") != SYNC_CODE:
                raise BitstreamError("frame_sync_code is wrong")
            config = _colour_config(bits, profile) if kind == KEY or profile else None
        refresh = 0xFF if kind == KEY else bits.u(8, "refresh_frame_flags")
        size = self._size_with_refs(bits) if kind == INTER else _frame_size(bits)
        if bits.flag("render_and_frame_size_different"):
            bits.skip(32, "render_size")
        if kind == INTER and not bits.u(2, "is_filter_switchable") & 1:
            bits.skip(2, "raw_interpolation_filter")
        bits.skip(2 if resilient else 4, "frame_context_idx")
        _skip_coding_tools(bits)
        _skip_tile_info(bits, size[0])
        compressed = bits.u(16, "header_size_in_bytes")
        for slot in range(SLOTS):
            if refresh >> slot & 1:
                self._sizes[slot] = size
        config = config if kind == KEY else None
        return Frame(kind, shown, size, bits.offset, compressed, refresh, config)

    def _size_with_refs(self, bits: BitReader) -> Size:
        references = bits.u(12, "ref_frame_idx")  # each of the three before its sign bias
        for shift in (9, 5, 1):
            if bits.flag("found_ref"):
                return self._sizes[references >> shift & 7]
        return _frame_size(bits)


def _frame_size(bits: BitReader) -> Size:
    return bits.u(16, "frame_width_minus_1") + 1, bits.u(16, "frame_height_minus_1") + 1


def _colour_config(bits: BitReader, profile: int) -> ColourConfig:
    depth = 8 if profile < 2 else 12 if bits.flag("ten_or_twelve_bit") else 10
    space = bits.u(3, "color_space")
    if space == _RGB and not profile & 1:
        raise BitstreamError(f"profile {profile} cannot hold RGB")
    full_range = space == _RGB or bits.flag("color_range")
    subsampling = 3
    if profile & 1:
        subsampling = 0 if space == _RGB else bits.u(2, "subsampling_x and subsampling_y")
        bits.skip(1, "reserved_zero")
    matrix = _MATRICES[space]
    return ColourConfig(profile, depth, subsampling >> 1, subsampling & 1, matrix, full_range)


def _skip_optional(bits: BitReader, count: int, width: int, name: str) -> None:
    """Pass over values that each follow a flag."""
    for _ in range(count):
        if bits.flag(name):
            bits.skip(width, name)


def _skip_coding_tools(bits: BitReader) -> None:
    """The parameters of the loop filter, of quantization and of segmentation (6.2.8 to 6.2.11)."""
    bits.skip(9, "loop_filter_level and loop_filter_sharpness")
    if bits.flag("loop_filter_delta_enabled") and bits.flag("loop_filter_delta_update"):
        _skip_optional(bits, 6, 7, "loop_filter_deltas")
    bits.skip(8, "base_q_idx")
    _skip_optional(bits, 3, 5, "delta_q")
    if not bits.flag("segmentation_enabled"):
        return
    if bits.flag("segmentation_update_map"):
        _skip_optional(bits, 7, 8, "segmentation_tree_probs")
        if bits.flag("segmentation_temporal_update"):
            _skip_optional(bits, 3, 8, "segmentation_pred_prob")
    if bits.flag("segmentation_update_data"):
        bits.skip(1, "segmentation_abs_or_delta_update")
        for width in _FEATURE_BITS * 8:
            _skip_optional(bits, 1, width, "feature_value")


def _skip_tile_info(bits: BitReader, width: int) -> None:
    """A tile is 4 to 64 superblocks wide (6.2.13, 6.2.14)."""
    columns = (width + 63) >> 6
    least, most = ((columns - 1) >> 6).bit_length(), max(columns.bit_length() - 3, 0)
    while least < most and bits.flag("increment_tile_cols_log2"):
        least += 1
    _skip_optional(bits, 1, 1, "tile_rows_log2")
