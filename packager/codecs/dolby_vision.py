"""Dolby Vision: the profile that an RPU implies, and how a track signals it."""

from fractions import Fraction
from typing import Final

from packager.bitstream import BitReader, Buffer
from packager.errors import BitstreamError
from packager.isobmff.dolby_vision import DoviConfig
from packager.media import VideoFormat

_DUAL_LAYER_PROFILES: Final = (4, 7)
#: Its base layer is in Dolby's own colour space, so players must not take it for plain HEVC.
INCOMPATIBLE_PROFILE: Final = 5

_RPU_PREFIX: Final = 25
_UHD: Final = 3840 * 2160
#: The most pixels a second and the greatest width, from level 1.
_LEVELS: Final = (
    (1280 * 720 * 24, 1280),
    (1280 * 720 * 30, 1280),
    (1920 * 1080 * 24, 1920),
    (1920 * 1080 * 30, 2560),
    (1920 * 1080 * 60, 3840),
    (_UHD * 24, 3840),
    (_UHD * 30, 3840),
    (_UHD * 48, 3840),
    (_UHD * 60, 3840),
    (_UHD * 120, 3840),
    (_UHD * 120, 7680),
    (_UHD * 240, 7680),
)
_COMPATIBILITY_OF_PROFILE: Final = {4: 2, 5: 0, 7: 6}
_COMPATIBILITY_OF_TRANSFER: Final = {16: 1, 14: 4, 18: 4}  # any other is SDR
_SDR: Final = 2
#: With no rate to go by, the level must be high enough for any usual one.
_HIGHEST_USUAL_RATE: Final = 60


def rpu_profile(nal: Buffer) -> int:
    """Return the profile of an HEVC NAL unit of type 62, or 0 if it is no RPU that we know."""
    try:
        return _read_profile(BitReader(nal, 2, True))
    except BitstreamError:
        return 0


def _read_profile(bits: BitReader) -> int:
    if bits.u(8, "rpu_nal_prefix") != _RPU_PREFIX or bits.u(6, "rpu_type") != 2:
        return 0
    has_depths = not bits.u(11, "rpu_format") & 0x700
    profile = bits.u(4, "vdr_rpu_profile")
    bits.skip(4, "vdr_rpu_level")
    if profile > 1 or not bits.flag("vdr_seq_info_present_flag"):
        return 0
    bits.skip(1, "chroma_resampling_explicit_filter_flag")
    if not bits.u(2, "coefficient_data_type"):
        bits.ue("coefficient_log2_denom")
    bits.skip(2, "vdr_rpu_normalized_idc")
    full_range = bits.flag("bl_video_full_range_flag")
    if not profile:
        return INCOMPATIBLE_PROFILE if full_range else 0
    if not has_depths:
        return 8
    bits.ue("bl_bit_depth_minus8")
    bits.ue("el_bit_depth_minus8")
    depth = bits.ue("vdr_bit_depth_minus8") + 8
    bits.skip(4, "spatial_resampling_filter_flag and reserved_zero_3bits")
    if bits.flag("el_spatial_resampling_filter_flag") and not bits.flag("disable_residual_flag"):
        return 7 if depth == 12 else 4
    return 8


def configuration(
    profile: int, has_layer: bool, video: VideoFormat, frame_rate: Fraction | None
) -> DoviConfig:
    """Build the box for a track that holds a base layer, RPUs and perhaps an enhancement layer."""
    pixels = video.width * video.height * (frame_rate or _HIGHEST_USUAL_RATE)
    fitting = (
        level
        for level, (most, widest) in enumerate(_LEVELS, 1)
        if pixels <= most and video.width <= widest
    )
    by_colour = _COMPATIBILITY_OF_TRANSFER.get(video.colour.transfer if video.colour else 2, _SDR)
    return DoviConfig(
        kind=DoviConfig.kind_for(profile),
        dv_profile=profile,
        dv_level=next(fitting, len(_LEVELS) + 1),
        el_present_flag=int(has_layer and profile in _DUAL_LAYER_PROFILES),
        dv_bl_signal_compatibility_id=_COMPATIBILITY_OF_PROFILE.get(profile, by_colour),
    )


def compatibility_brands(config: DoviConfig, vui_transfer: int) -> tuple[str, ...]:
    """Return the brand that says what a player without Dolby Vision will see."""
    hlg = "db4h" if vui_transfer == 18 else "db4g"
    brand = {1: "db1p", _SDR: "db2g", 4: hlg}.get(config.dv_bl_signal_compatibility_id)
    return (brand,) if brand else ()
