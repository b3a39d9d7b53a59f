"""The sample group entries of NAL codecs (14496-15 8.4.4 to 8.4.7)."""

from packager.isobmff.fields import reserved, uint
from packager.isobmff.groups import GroupEntry


class Sync(GroupEntry, kind="sync"):
    """Sync samples of one NAL unit type (8.4.4)."""

    reserved_1: int = reserved(2)
    nal_unit_type: int = uint(6)


class Tscl(GroupEntry, kind="tscl"):
    """A temporal layer. All but its id describe it together with those below it (8.4.5)."""

    temporal_layer_id: int = uint(8)
    tl_profile_space: int = uint(2)
    tl_tier_flag: int = uint(1)
    tl_profile_idc: int = uint(5)
    tl_profile_compatibility_flags: int = uint(32)
    tl_constraint_indicator_flags: int = uint(48)
    tl_level_idc: int = uint(8)
    tl_max_bit_rate: int = uint(16)  # in 1000 bit/s
    tl_avg_bit_rate: int = uint(16)
    tl_constant_frame_rate: int = uint(8)
    tl_avg_frame_rate: int = uint(16)  # in frames per 256 s


class Tsas(GroupEntry, kind="tsas"):
    """Temporal sub-layer access (8.4.6)."""


class Stsa(GroupEntry, kind="stsa"):
    """Step-wise temporal sub-layer access (8.4.7)."""
