"""The configuration boxes of DTS."""

from collections.abc import Sequence

from packager.isobmff.box import Box
from packager.isobmff.fields import array, blob, padding, reserved, uint


class Ddts(Box, kind="ddts"):
    """The configuration of DTS and DTS-HD (ETSI TS 102 114 Annex E)."""

    dts_sampling_frequency: int = uint(32)
    max_bitrate: int = uint(32)
    avg_bitrate: int = uint(32)
    pcm_sample_depth: int = uint(8)
    frame_duration: int = uint(2)  # 512 samples, doubled so many times
    stream_construction: int = uint(5)
    core_lfe_present: int = uint(1)
    core_layout: int = uint(6)
    core_size: int = uint(14)
    stereo_downmix: int = uint(1)
    representation_type: int = uint(3)
    channel_layout: int = uint(16)
    multi_asset_flag: int = uint(1)
    lbr_duration_mod: int = uint(1)
    reserved_box_present: int = uint(1)
    reserved_1: int = reserved(5)


class Udts(Box, kind="udts"):
    """The configuration of DTS-UHD (ETSI TS 103 491 Annex B)."""

    decoder_profile_code: int = uint(6)  # the profile, less 2
    frame_duration_code: int = uint(2)  # 512 samples, doubled so many times
    max_payload_code: int = uint(3)  # 2048 bytes, doubled so many times
    num_presentations_code: int = uint(5)  # one less than their number
    channel_mask: int = uint(32)
    base_sampling_frequency_code: int = uint(1)
    sample_rate_mod: int = uint(2)
    representation_type: int = uint(3)
    stream_index: int = uint(3)
    expansion_box_present: int = uint(1)
    id_tag_present: Sequence[int] = array(
        uint(1), lambda box: box.num_presentations_code + 1, default=(0,)
    )
    reserved_1: int = padding()
    id_tags_and_expansion: bytes = blob()
