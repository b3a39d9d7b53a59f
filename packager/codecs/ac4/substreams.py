"""The substream groups in a table of contents (ETSI TS 103 190-2 6.2.1.6 to 6.2.1.13)."""

from typing import Final, NamedTuple

from packager.bitstream import BitReader
from packager.errors import BitstreamError
from packager.isobmff.ac4 import GroupDsi, SubstreamDsi

#: The speaker groups of each ch_mode, from mono to 22.2.
MASKS: Final = (
    *(0x2, 0x1, 0x3, 0x7, 0x47, 0xF, 0x4F, 0x20007, 0x20047, 0x40007, 0x40047),
    *(0x3F, 0x7F, 0x1003F, 0x1007F, 0x2FF7F),
)
CENTRE, BACK, TOP_FOUR, LFE, TOP_TWO = 0x2, 0x8, 0x30, 0x40, 0x80
_MOST: Final = 1 << 20


class Group(NamedTuple):
    """A substream group, with what its record does not keep."""

    record: GroupDsi
    modes: list[int]  # each substream's ch_mode; for A-JOC that of a static downmix, or else -1
    atmos: bool


def variable(bits: BitReader, width: int, name: str) -> int:
    """Read variable_bits."""
    value = bits.u(width, name)
    while bits.flag(name):
        value = (value + 1 << width) + bits.u(width, name)
        if value > _MOST:
            raise BitstreamError(f"{name} is too large")
    return value


def extended(bits: BitReader, width: int, more: int, name: str) -> int:
    """Read a field whose highest value has variable_bits added."""
    value = bits.u(width, name)
    return value + variable(bits, more, name) if value == (1 << width) - 1 else value


def read_group(bits: BitReader, version: int, factor: int, fs_index: int) -> Group:
    """Read an ac4_substream_group_info, given its presentation's version and frame rate factor."""
    present, hsf = bits.u(1, "b_substreams_present"), bits.u(1, "b_hsf_ext")
    count = 1 if bits.flag("b_single_substream") else extended(bits, 2, 2, "n_lf_substreams") + 2
    channels = bits.u(1, "b_channel_coded")
    if not channels and bits.flag("b_oamd_substream"):
        bits.skip(1, "b_oamd_ndot")
        if present:
            extended(bits, 2, 2, "substream_index")
    substreams, modes, atmos = [], [], False
    for _ in range(count):
        substream = SubstreamDsi()
        if channels:
            mode = _channel_mode(bits)
            if version == 2 and mode in (5, 6):  # immersive stereo, and what it was made from
                mode, atmos = 1, atmos or mode == 6
            substream.dsi_substream_channel_mask = _speakers(bits, mode)
        elif bits.flag("b_ajoc"):
            mode, atmos = _joint_objects(bits, substream), True
        else:
            mode = _objects(bits, substream)
        if fs_index and bits.flag("b_sf_multiplier"):
            substream.dsi_sf_multiplier = 1 + bits.u(1, "sf_multiplier")
        if bits.flag("b_bitrate_info"):
            code = bits.u(3, "bitrate_indicator")
            code = code << 2 | bits.u(2, "bitrate_indicator") if code & 1 else code
            substream.b_substream_bitrate_indicator, substream.substream_bitrate_indicator = 1, code
        bits.skip((7 <= mode <= 10) + factor, "add_ch_base and b_audio_ndot")
        for _ in range(present * (1 + hsf)):
            extended(bits, 2, 2, "substream_index")
        substreams.append(substream)
        modes.append(mode)
    record = GroupDsi(
        b_substreams_present=present, b_hsf_ext=hsf, b_channel_coded=channels, substreams=substreams
    )
    if bits.flag("b_content_type"):
        _content_type(bits, record)
    return Group(record, modes, atmos)


def _channel_mode(bits: BitReader) -> int:
    """Read channel_mode, each part of which has an escape to the next."""
    mode = 0
    for width, values in ((1, 1), (1, 1), (2, 3), (3, 6)):
        code = bits.u(width, "channel_mode")
        if code < values:
            return mode + code
        mode += values
    if code == 6:
        return 11 + bits.u(1, "channel_mode")
    if (code := bits.u(2, "channel_mode")) == 3:
        raise BitstreamError("channel_mode is a reserved one")
    return 13 + code


def _speakers(bits: BitReader, mode: int) -> int:
    mask = MASKS[mode]
    if 11 <= mode <= 14:
        mask &= ~(BACK * (not bits.flag("b_4_back_channels_present")))
        mask &= ~(CENTRE * (not bits.flag("b_centre_present")))
        mask = mask & ~TOP_FOUR | (0, TOP_TWO, TOP_TWO, TOP_FOUR)[bits.u(2, "top_channels_present")]
    return mask


def _joint_objects(bits: BitReader, substream: SubstreamDsi) -> int:
    """Read the start of an ac4_substream_info_ajoc."""
    lfe, static = bits.u(1, "b_lfe"), bits.u(1, "b_static_dmx")
    substream.b_ajoc, substream.b_static_dmx = 1, static
    if not static:
        substream.n_dmx_objects_minus1 = bits.u(4, "n_fullband_dmx_signals_minus1")
        _assignment(bits, substream.n_dmx_objects_minus1 + 1)
    if bits.flag("b_oamd_common_data_present"):
        bits.skip(1 + 5 * (not bits.flag("b_default_screen_size_ratio")), "oamd_common_data")
        if bits.flag("b_additional_data"):
            bits.skip(8 * (extended(bits, 1, 2, "add_data_bytes_minus1") + 1), "add_data")
    signals = extended(bits, 4, 3, "n_fullband_upmix_signals_minus1") + 1
    bed, isf = _assignment(bits, signals)
    substream.n_umx_objects_minus1 = signals - 1
    substream.b_substream_contains_bed_objects = int(bed > 0)
    substream.b_substream_contains_isf_objects = int(isf > 0)
    substream.b_substream_contains_dynamic_objects = int(signals > bed + isf)
    return 3 + lfe if static else -1


def _assignment(bits: BitReader, signals: int) -> tuple[int, int]:
    """Read a bed_dyn_obj_assignment. Return the numbers of bed objects and of ISF objects."""
    if bits.flag("b_dyn_objects_only"):
        return 0, 0
    if bits.flag("b_isf"):
        return 0, (4, 8, 10, 14, 15, 30, 0, 0)[bits.u(3, "isf_config")]
    if bits.flag("b_ch_assign_code"):
        return (2, 3, 6, 8, 10, 8, 10, 12)[bits.u(3, "bed_chan_assign_code")], 0
    if bits.flag("b_chan_assign_mask"):
        return _bed_mask(bits), 0
    count = bits.u((signals - 1).bit_length(), "n_bed_signals_minus1") + 1
    bits.skip(4 * count, "nonstd_bed_channel_assignment")
    return count, 0


def _bed_mask(bits: BitReader) -> int:
    if bits.flag("b_nonstd_bed_channel_assignment"):
        return bits.u(17, "nonstd_bed_channel_assignment_mask").bit_count()
    mask = bits.u(10, "std_bed_channel_assignment_mask")
    return mask.bit_count() + (mask & 0x1F9).bit_count()


def _objects(bits: BitReader, substream: SubstreamDsi) -> int:
    """Read the start of an ac4_substream_info_obj."""
    bits.skip(3, "n_objects_code")
    if bits.flag("b_dynamic_objects"):
        substream.b_substream_contains_dynamic_objects = 1
        bits.skip(1, "b_lfe")
    elif bits.flag("b_bed_objects"):
        substream.b_substream_contains_bed_objects = 1
        if bits.flag("b_bed_start"):
            if bits.flag("b_ch_assign_code"):
                bits.skip(3, "bed_chan_assign_code")
            else:
                _bed_mask(bits)
    elif bits.flag("b_isf"):
        substream.b_substream_contains_isf_objects = 1
        bits.skip(3 * bits.flag("b_isf_start"), "isf_config")
    else:
        bits.skip(8 * bits.u(4, "res_bytes"), "reserved_data")
    return -1


def _content_type(bits: BitReader, record: GroupDsi) -> None:
    record.b_content_type, record.content_classifier = 1, bits.u(3, "content_classifier")
    if not bits.flag("b_language_indicator"):
        return
    if bits.flag("b_serialized_language_tag"):  # spread over frames, and so not stated in the box
        bits.skip(17, "language_tag_chunk")
        return
    count = bits.u(6, "n_language_tag_bytes")
    record.b_language_indicator = 1
    record.language_tag_bytes = [bits.u(8, "language_tag_bytes") for _ in range(count)]
