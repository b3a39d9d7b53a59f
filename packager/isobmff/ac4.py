"""The configuration box of AC-4 (ETSI TS 103 190-2 Annex E)."""

from collections.abc import Sequence
from typing import Final

from packager.isobmff.box import Box, Record
from packager.isobmff.fields import array, blob, nested, optional, padding, reserved, uint, when

SINGLE_GROUP: Final = 0x1F  # presentation_config_v1
EMDF_ONLY: Final = 6
#: The substream groups of each presentation_config that has a fixed number.
GROUP_COUNTS: Final = {0: 2, 1: 2, 2: 2, 3: 3, 4: 3, SINGLE_GROUP: 1}


class BitrateDsi(Record):
    """E.7."""

    bit_rate_mode: int = uint(2)
    bit_rate: int = uint(32)
    bit_rate_precision: int = uint(32, 0xFFFFFFFF)


def _objects(substream: "SubstreamDsi") -> bool:
    return not substream.parent.b_channel_coded


class SubstreamDsi(Record):
    """One substream of a group (E.11)."""

    dsi_sf_multiplier: int = uint(2)
    b_substream_bitrate_indicator: int = uint(1)
    substream_bitrate_indicator: int = when(lambda s: s.b_substream_bitrate_indicator, uint(5))
    dsi_substream_channel_mask: int = when(lambda s: not _objects(s), uint(24))
    b_ajoc: int = when(_objects, uint(1))
    b_static_dmx: int = when(lambda s: s.b_ajoc, uint(1))
    n_dmx_objects_minus1: int = when(lambda s: s.b_ajoc and not s.b_static_dmx, uint(4))
    n_umx_objects_minus1: int = when(lambda s: s.b_ajoc, uint(6))
    b_substream_contains_bed_objects: int = when(_objects, uint(1))
    b_substream_contains_dynamic_objects: int = when(_objects, uint(1))
    b_substream_contains_isf_objects: int = when(_objects, uint(1))
    reserved_1: int = when(_objects, reserved(1))


class GroupDsi(Record):
    """A substream group (E.11)."""

    b_substreams_present: int = uint(1)
    b_hsf_ext: int = uint(1)
    b_channel_coded: int = uint(1)
    substreams: Sequence[SubstreamDsi] = array(SubstreamDsi, prefix=8)
    b_content_type: int = uint(1)
    content_classifier: int = when(lambda g: g.b_content_type, uint(3))
    b_language_indicator: int = when(lambda g: g.b_content_type, uint(1))
    language_tag_bytes: Sequence[int] = when(
        lambda g: g.b_language_indicator, array(uint(8), prefix=6)
    )


def _has_audio(presentation: "PresentationDsi") -> bool:
    return presentation.presentation_config_v1 != EMDF_ONLY


def _immersive(presentation: "PresentationDsi") -> bool:
    return 11 <= presentation.dsi_presentation_ch_mode <= 14


def _group_count(presentation: "PresentationDsi") -> int:
    config = presentation.presentation_config_v1
    return (
        presentation.n_substream_groups_minus2 + 2 if config == 5 else GROUP_COUNTS.get(config, 0)
    )


class AlternativeInfo(Record):
    """E.12."""

    reserved_1: int = padding()
    presentation_name: bytes = blob(prefix=16)
    targets: Sequence[int] = array(uint(11), prefix=5)


class Indicators(Record):
    """What later editions add to a presentation."""

    de_indicator: int = uint(1, 1)
    dolby_atmos_indicator: int = uint(1)
    reserved_1: int = reserved(4)
    b_extended_presentation_id: int = uint(1)
    extended_presentation_id: int = uint(lambda i: 9 if i.b_extended_presentation_id else 1)


class PresentationDsi(Record):
    """A presentation of version 1 or 2 (E.10)."""

    presentation_config_v1: int = uint(5)
    mdcompat: int = when(_has_audio, uint(3))
    b_presentation_id: int = when(_has_audio, uint(1))
    presentation_id: int = when(lambda p: p.b_presentation_id, uint(5))
    dsi_frame_rate_multiply_info: int = when(_has_audio, uint(2))
    dsi_frame_rate_fraction_info: int = when(_has_audio, uint(2))
    presentation_emdf_version: int = when(_has_audio, uint(5))
    presentation_key_id: int = when(_has_audio, uint(10))
    b_presentation_channel_coded: int = when(_has_audio, uint(1))
    dsi_presentation_ch_mode: int = when(lambda p: p.b_presentation_channel_coded, uint(5))
    pres_b_4_back_channels_present: int = when(_immersive, uint(1))
    pres_top_channel_pairs: int = when(_immersive, uint(2))
    presentation_channel_mask_v1: int = when(lambda p: p.b_presentation_channel_coded, uint(24))
    b_presentation_core_differs: int = when(_has_audio, uint(1))
    b_presentation_core_channel_coded: int = when(lambda p: p.b_presentation_core_differs, uint(1))
    dsi_presentation_channel_mode_core: int = when(
        lambda p: p.b_presentation_core_channel_coded, uint(2)
    )
    b_presentation_filter: int = when(_has_audio, uint(1))
    b_enable_presentation: int = when(lambda p: p.b_presentation_filter, uint(1))
    filter_data: Sequence[int] = when(lambda p: p.b_presentation_filter, array(uint(8), prefix=8))
    b_multi_pid: int = when(
        lambda p: p.presentation_config_v1 not in (EMDF_ONLY, SINGLE_GROUP), uint(1)
    )
    n_substream_groups_minus2: int = when(lambda p: p.presentation_config_v1 == 5, uint(3))
    groups: Sequence[GroupDsi] = array(GroupDsi, _group_count)
    skip_data: Sequence[int] = when(
        lambda p: EMDF_ONLY < p.presentation_config_v1 < SINGLE_GROUP, array(uint(8), prefix=7)
    )
    b_pre_virtualized: int = when(_has_audio, uint(1))
    b_add_emdf_substreams: int = when(_has_audio, uint(1))
    emdf_versions_and_key_ids: Sequence[int] = when(
        lambda p: p.b_add_emdf_substreams or not _has_audio(p), array(uint(15), prefix=7)
    )
    b_presentation_bitrate_info: int = uint(1)
    bitrate: BitrateDsi | None = when(lambda p: p.b_presentation_bitrate_info, nested(BitrateDsi))
    b_alternative: int = uint(1)
    alternative: AlternativeInfo | None = when(lambda p: p.b_alternative, nested(AlternativeInfo))
    reserved_1: int = padding()
    indicators: Indicators | None = optional(nested(Indicators))


class StoredPresentation(Record):
    """A presentation of any version, behind its size."""

    presentation_version: int = uint(8)
    pres_bytes: int = uint(8)
    add_pres_bytes: int = when(lambda p: p.pres_bytes == 255, uint(16))
    data: bytes = blob(lambda p: p.pres_bytes + p.add_pres_bytes)


def _is_v1(box: "Dac4") -> bool:
    return box.ac4_dsi_version == 1


class Dac4(Box, kind="dac4"):
    """The configuration of AC-4 (E.6). In version 0, the presentations are not read."""

    ac4_dsi_version: int = uint(3, 1)
    bitstream_version: int = uint(7)
    fs_index: int = uint(1)
    frame_rate_index: int = uint(4)
    n_presentations: int = uint(9)
    b_program_id: int = when(lambda box: _is_v1(box) and box.bitstream_version > 1, uint(1))
    short_program_id: int = when(lambda box: box.b_program_id, uint(16))
    b_uuid: int = when(lambda box: box.b_program_id, uint(1))
    program_uuid: int = when(lambda box: box.b_uuid, uint(128))
    bitrate: BitrateDsi | None = when(_is_v1, nested(BitrateDsi))
    reserved_1: int = padding()
    presentations: Sequence[StoredPresentation] = when(
        _is_v1, array(StoredPresentation, lambda box: box.n_presentations)
    )
    rest: bytes = blob()
