"""Syntax structures that several parameter sets and headers share."""

from fractions import Fraction
from typing import Final, NamedTuple

from packager.bitstream import BitReader
from packager.codecs.video import plausible_rate
from packager.errors import BitstreamError

MOST_SLICES: Final = 1000  # in a picture, at any level of Table A.1
LARGEST_SIDE: Final = 0xFFFF
_CONSTRAINT_BITS: Final = 71  # of general_constraints_info, before gci_num_additional_bits


class Profile(NamedTuple):
    """A profile_tier_level structure (7.3.3.1)."""

    idc: int = 0
    tier: int = 0
    level: int = 0
    constraints: bytes = b"\0"  # from ptl_frame_only_constraint_flag to the alignment bits
    sublayer_levels: tuple[int | None, ...] = ()  # below the highest sub-layer, highest first
    sub_profiles: tuple[int, ...] = ()


def read_profile(bits: BitReader, top_level: int, earlier: Profile | None = None) -> Profile:
    """Read profile_tier_level. With `earlier`, the profile and tier are absent and are its."""
    if earlier is None:
        idc, tier = bits.u(7, "general_profile_idc"), bits.u(1, "general_tier_flag")
    else:
        idc, tier = earlier.idc, earlier.tier
    level = bits.u(8, "general_level_idc")
    flags = bits.u(2, "ptl_frame_only_constraint_flag and ptl_multilayer_enabled_flag")
    if earlier is None:
        constraints = _read_constraints(bits, flags)
    else:
        constraints = bytes([flags << 6 | earlier.constraints[0] & 0x3F]) + earlier.constraints[1:]
    present = [bits.flag("ptl_sublayer_level_present_flag") for _ in range(top_level)]
    bits.skip(-bits.position % 8, "ptl_reserved_zero_bit")
    levels = tuple(bits.u(8, "sublayer_level_idc") if given else None for given in present)
    if earlier is None:
        count = bits.u(8, "ptl_num_sub_profiles")
        sub_profiles = tuple(bits.u(32, "general_sub_profile_idc") for _ in range(count))
    else:
        sub_profiles = earlier.sub_profiles
    return Profile(idc, tier, level, constraints, levels, sub_profiles)


def _read_constraints(bits: BitReader, flags: int) -> bytes:
    start = bits.position - 2
    value = flags << 1 | bits.u(1, "gci_present_flag")
    if value & 1:
        for _ in range(_CONSTRAINT_BITS):
            value = value << 1 | bits.u(1, "a general constraint flag")
        more = bits.u(8, "gci_num_additional_bits")
        value = value << 8 | more
        for _ in range(more):
            value = value << 1 | bits.u(1, "gci_reserved_bit")
    padding = -bits.position % 8
    bits.skip(padding, "gci_alignment_zero_bit")
    return (value << padding).to_bytes((bits.position - start) // 8)


def read_reorder(bits: BitReader, top_level: int, each_level: bool) -> int:
    """Read dpb_parameters (7.3.4). Return dpb_max_num_reorder_pics of the highest sub-layer."""
    reorder = 0
    for _ in range(top_level + 1 if each_level else 1):
        bits.ue("dpb_max_dec_pic_buffering_minus1")
        reorder = bits.ue("dpb_max_num_reorder_pics", 16)
        bits.ue("dpb_max_latency_increase_plus1")
    return reorder


class Timing:
    """general_timing_hrd_parameters (7.3.5.1)."""

    def __init__(self, bits: BitReader) -> None:
        self._tick = bits.u(32, "num_units_in_tick")
        self._scale = bits.u(32, "time_scale")
        self._models = bits.u(2, "general_nal_ and vcl_hrd_params_present_flag").bit_count()
        self._has_units = False
        self._buffers = 0
        if self._models:
            bits.skip(1, "general_same_pic_timing_in_all_ols_flag")
            self._has_units = bits.flag("general_du_hrd_params_present_flag")
            bits.skip(20 if self._has_units else 8, "tick_divisor_minus2 and the scales")
            self._buffers = bits.ue("hrd_cpb_cnt_minus1", 31) + 1

    def read_rate(self, bits: BitReader, levels: int) -> Fraction | None:
        """Read ols_timing_hrd_parameters (7.3.5.2). Return the highest sub-layer's rate."""
        ticks = 1
        for _ in range(levels):
            ticks = 1
            if bits.flag("fixed_pic_rate_general_flag") or bits.flag(
                "fixed_pic_rate_within_cvs_flag"
            ):
                ticks = bits.ue("elemental_duration_in_tc_minus1", 2047) + 1
            elif self._buffers == 1:
                bits.skip(1, "low_delay_hrd_flag")
            for _ in range(self._models * self._buffers):
                for _ in range(4 if self._has_units else 2):
                    bits.ue("a bit rate or buffer size")
                bits.skip(1, "cbr_flag")
        return plausible_rate(self._scale, self._tick * ticks)


def skip_split_limits(bits: BitReader) -> None:
    """Pass over the limits on splitting blocks, for one kind of slice or tree."""
    bits.ue("log2_diff_min_qt_min_cb", 6)
    if bits.ue("max_mtt_hierarchy_depth", 12):
        bits.ue("log2_diff_max_bt_min_qt", 6)
        bits.ue("log2_diff_max_tt_min_qt", 6)


def read_virtual_boundaries(bits: BitReader) -> int:
    """Return how many virtual boundaries there are."""
    total = 0
    for _ in range(2):
        count = bits.ue("num_ver_ or hor_virtual_boundaries", 3)
        for _ in range(count):
            bits.ue("virtual_boundary_pos_minus1")
        total += count
    return total


def skip_signed(bits: BitReader, count: int, name: str) -> None:
    """Pass over signed Exp-Golomb codes."""
    for _ in range(count):
        bits.se(name)


def read_alignment(bits: BitReader, what: str) -> None:
    """Read the bits that end a header or a parameter set, which shows that it was read right."""
    if not bits.flag("the stop bit") or bits.u(-bits.position % 8, "the alignment bits"):
        raise BitstreamError(f"{what} does not end with its alignment bits")
