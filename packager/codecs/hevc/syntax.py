"""Syntax structures that several kinds of HEVC NAL unit share."""

from typing import Final, NamedTuple

from packager.bitstream import BitReader
from packager.errors import BitstreamError

MOST_REFERENCES: Final = 16


class Profile(NamedTuple):
    """The profile, tier and level of a sub-layer and those below it."""

    space: int
    tier: int
    idc: int
    compatibility: int
    constraints: int
    level: int = 0


def read_profiles(bits: BitReader, sub_layers: int, like: Profile | None = None) -> list[Profile]:
    """Read profile_tier_level (7.3.3). Return one for each sub-layer: the last is the general.

    `like` stands in for the profile where profilePresentFlag is 0.
    """
    general = (like or _read_profile(bits))._replace(level=bits.u(8, "general_level_idc"))
    present = [
        (bits.flag("sub_layer_profile_present_flag"), bits.flag("sub_layer_level_present_flag"))
        for _ in range(sub_layers - 1)
    ]
    if present:
        bits.skip(2 * (8 - len(present)), "reserved_zero_2bits")
    profiles = []
    for has_profile, has_level in present:
        profile = _read_profile(bits) if has_profile else general
        level = bits.u(8, "sub_layer_level_idc") if has_level else general.level
        profiles.append(profile._replace(level=level))
    return [*profiles, general]


def _read_profile(bits: BitReader) -> Profile:
    return Profile(
        bits.u(2, "profile_space"),
        bits.u(1, "tier_flag"),
        bits.u(5, "profile_idc"),
        bits.u(32, "profile_compatibility_flag"),
        bits.u(48, "the constraint flags"),
    )


def read_reorder(bits: BitReader, sub_layers: int) -> int:
    """Read the sub-layer ordering information. Return the reorder depth of the whole stream."""
    reorder = 0
    for _ in range(sub_layers if bits.flag("sub_layer_ordering_info_present_flag") else 1):
        bits.ue("max_dec_pic_buffering_minus1", MOST_REFERENCES)
        reorder = max(reorder, bits.ue("max_num_reorder_pics", MOST_REFERENCES))
        bits.ue("max_latency_increase_plus1")
    return reorder


def skip_scaling_lists(bits: BitReader) -> None:
    """Pass over scaling_list_data (7.3.4)."""
    for size in range(4):
        for _ in range(2 if size == 3 else 6):
            if not bits.flag("scaling_list_pred_mode_flag"):
                bits.ue("scaling_list_pred_matrix_id_delta", 5)
                continue
            if size > 1:
                bits.se("scaling_list_dc_coef_minus8")
            for _ in range(64 if size else 16):
                bits.se("scaling_list_delta_coef")


class ReferenceSet:
    """A short-term reference picture set, as differences of picture order count."""

    __slots__ = ("deltas", "used")

    def __init__(self, deltas: list[int], used: list[int]) -> None:
        self.deltas = deltas  # earlier pictures and then later ones, each with the nearest first
        self.used = used  # those that the current picture may refer to


NO_REFERENCES: Final = ReferenceSet([], [])


def read_reference_set(bits: BitReader, sets: list[ReferenceSet], in_slice: bool) -> ReferenceSet:
    """Read st_ref_pic_set (7.3.7). `sets` are those that the SPS has given so far."""
    if sets and bits.flag("inter_ref_pic_set_prediction_flag"):
        back = bits.ue("delta_idx_minus1", len(sets) - 1) if in_slice else 0
        return _predict_reference_set(bits, sets[-1 - back])
    earlier = bits.ue("num_negative_pics", MOST_REFERENCES)
    later = bits.ue("num_positive_pics", MOST_REFERENCES - earlier)
    deltas: list[int] = []
    used: list[int] = []
    delta = 0
    for _ in range(earlier):
        delta -= bits.ue("delta_poc_s0_minus1", 32767) + 1
        deltas.append(delta)
        if bits.flag("used_by_curr_pic_s0_flag"):
            used.append(delta)
    delta = 0
    for _ in range(later):
        delta += bits.ue("delta_poc_s1_minus1", 32767) + 1
        deltas.append(delta)
        if bits.flag("used_by_curr_pic_s1_flag"):
            used.append(delta)
    return ReferenceSet(deltas, used)


def _predict_reference_set(bits: BitReader, source: ReferenceSet) -> ReferenceSet:
    """Equations 7-61 and 7-62: shift another set, and its own picture, and keep some of them."""
    sign = -1 if bits.flag("delta_rps_sign") else 1
    shift = sign * (bits.ue("abs_delta_rps_minus1", 32767) + 1)
    deltas, used = [], []
    for delta in [*source.deltas, 0]:
        is_used = bits.flag("used_by_curr_pic_flag")
        if (is_used or bits.flag("use_delta_flag")) and delta + shift:
            deltas.append(delta + shift)
            if is_used:
                used.append(delta + shift)
    if len(deltas) > MOST_REFERENCES:
        raise BitstreamError("a reference picture set has more than 16 pictures")
    return ReferenceSet(sorted(deltas, key=lambda delta: (delta > 0, abs(delta))), used)
