"""The description of an H.264 track (14496-15 5.3.2, 5.4.2)."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Final

from packager.codecs.avc.pps import PPS
from packager.codecs.avc.sps import SPS, SPS_EXTENSION, Sps
from packager.codecs.nal.parameter_sets import Placement
from packager.codecs.video import VideoMetadata, visual_entry
from packager.isobmff.avc import PLAIN_PROFILES, AvcC, AvcFormat
from packager.isobmff.box import Box
from packager.isobmff.entries import VisualSampleEntry
from packager.media import Description

#: The one Dolby Vision profile of H.264: a single layer, which others play as SDR.
DOLBY_PROFILE: Final = 9


def describe(
    placement: Placement, metadata: VideoMetadata, generation: int, frame_rate: Fraction | None
) -> Description:
    """Describe every picture of a generation so far."""
    sequences = [sps for sps in placement.sequences if isinstance(sps, Sps)]
    sps = sequences[-1]
    video = metadata.applied_to(sps.video)
    compatibility = 0xFF
    for other in sequences:
        compatibility &= other.constraints
    record = AvcC(
        profile_indication=sps.profile_idc,
        profile_compatibility=compatibility,
        level_indication=max(other.level_idc for other in sequences),
        sequence_parameter_sets=placement.sets(SPS),
        picture_parameter_sets=placement.sets(PPS),
    )
    if sps.profile_idc in PLAIN_PROFILES:
        record.sequence_parameter_sets = placement.sets(SPS) + placement.sets(SPS_EXTENSION)
    else:
        record.format = AvcFormat(
            chroma_format=sps.chroma_format_idc,
            bit_depth_luma_minus8=sps.luma_depth - 8,
            bit_depth_chroma_minus8=sps.chroma_depth - 8,
            sequence_parameter_set_extensions=placement.sets(SPS_EXTENSION),
        )
    kind = "avc3" if placement.in_band else "avc1"
    description = Description(
        kind="video",
        codec="h264",
        codecs=f"{kind}.{sps.profile_idc:02x}{compatibility:02x}{record.level_indication:02x}",
        entry=visual_entry(kind, "AVC Coding", video, [record], metadata.boxes),
        generation=generation,
        video=video,
        frame_rate=sps.frame_rate,
        reorder=sps.reorder,
        captions=metadata.captions,
    )
    description = metadata.with_hdr10_plus(description)
    if not metadata.dolby_profile:
        return metadata.announce(description)
    from packager.codecs import dolby_vision

    config = dolby_vision.configuration(DOLBY_PROFILE, False, video, frame_rate or sps.frame_rate)
    dolby_kind = "dvav" if placement.in_band else "dva1"
    return replace(
        description,
        entry=description.entry.replace(children=[record, config, *boxes_of(description)[1:]]),
        brands=(*description.brands, "dby1"),
        supplemental_codecs=f"{dolby_kind}.{config.dv_profile:02}.{config.dv_level:02}",
        supplemental_brands=dolby_vision.compatibility_brands(config, 0),
    )


def boxes_of(description: Description) -> Sequence[Box]:
    """Return the boxes in a sample entry."""
    assert isinstance(description.entry, VisualSampleEntry)
    return description.entry.children
