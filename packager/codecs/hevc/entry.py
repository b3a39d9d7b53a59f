"""The description of an HEVC track (14496-15 8.3.2, 8.4.1, Annex E)."""

from dataclasses import replace
from functools import reduce
from operator import and_
from typing import Final

from packager.codecs import dolby_vision
from packager.codecs.base import ParserOptions
from packager.codecs.hevc.nal_types import PPS, SPS, VPS
from packager.codecs.hevc.pps import Pps
from packager.codecs.hevc.sps import Sps
from packager.codecs.nal.parameter_sets import Placement
from packager.codecs.video import VideoMetadata, visual_entry
from packager.isobmff.hevc import HvcC, NalArray
from packager.media import Colour, Description

#: parallelismType, by whether every PPS has tiles and whether every PPS has wavefronts.
_PARALLELISM: Final = {(False, False): 1, (True, False): 2, (False, True): 3}


def describe(
    placement: Placement,
    metadata: VideoMetadata,
    generation: int,
    options: ParserOptions,
    has_dolby_layer: bool,
) -> Description:
    """Describe every picture of a generation so far."""
    sequences = [sps for sps in placement.sequences if isinstance(sps, Sps)]
    sps = sequences[-1]
    video = metadata.applied_to(sps.video)
    record = _record(placement, sequences)
    kind = "hev1" if placement.in_band else "hvc1"
    description = Description(
        kind="video",
        codec="hevc",
        codecs=codecs_string(kind, record),
        entry=visual_entry(kind, "HEVC Coding", video, [record], metadata.boxes),
        generation=generation,
        brands=() if options.open_gop_sync else ("nras",),  # 8.4.3
        video=video,
        frame_rate=sps.frame_rate,
        reorder=sps.reorder,
        captions=metadata.captions,
    )
    description = metadata.with_hdr10_plus(description)
    if not metadata.dolby_profile:
        return description
    rate = options.frame_rate or sps.frame_rate
    config = dolby_vision.configuration(metadata.dolby_profile, has_dolby_layer, video, rate)
    dolby_kind = "dvhe" if placement.in_band else "dvh1"
    codecs = f"{dolby_kind}.{config.dv_profile:02}.{config.dv_level:02}"
    if config.dv_profile == dolby_vision.INCOMPATIBLE_PROFILE:
        kind = dolby_kind
        description = replace(description, codecs=codecs)
    else:
        brands = dolby_vision.compatibility_brands(config, (sps.video.colour or Colour()).transfer)
        description = replace(description, supplemental_codecs=codecs, supplemental_brands=brands)
    return replace(
        description,
        entry=visual_entry(kind, "HEVC Coding", video, [record, config], metadata.boxes),
        brands=tuple(
            dict.fromkeys((*description.brands, "dby1", *description.supplemental_brands))
        ),
    )


def codecs_string(kind: str, record: HvcC) -> str:
    """Return the RFC 6381 name of a sample entry (E.3)."""
    space = ("", "A", "B", "C")[record.general_profile_space]
    compatibility = int(f"{record.general_profile_compatibility_flags:032b}"[::-1], 2)
    constraints = record.general_constraint_indicator_flags.to_bytes(6).rstrip(b"\0")
    return ".".join(
        [
            kind,
            f"{space}{record.general_profile_idc}",
            f"{compatibility:X}",
            f"{'LH'[record.general_tier_flag]}{record.general_level_idc}",
            *(f"{byte:02X}" for byte in constraints),
        ]
    )


def _record(placement: Placement, sequences: list[Sps]) -> HvcC:
    """8.3.2.1.1: each field must hold for every parameter set that is activated."""
    sps = sequences[-1]
    profiles = [other.profiles[-1] for other in sequences]
    segmentation = min(other.timing.min_spatial_segmentation for other in sequences)
    tools = {(s.tiles, s.wavefronts) for s in placement.entry.values() if isinstance(s, Pps)}
    known = segmentation and len(tools) == 1 and not placement.in_band
    return HvcC(
        general_profile_space=profiles[-1].space,
        general_tier_flag=max(profile.tier for profile in profiles),
        general_profile_idc=profiles[-1].idc,
        general_profile_compatibility_flags=reduce(and_, (p.compatibility for p in profiles)),
        general_constraint_indicator_flags=reduce(and_, (p.constraints for p in profiles)),
        general_level_idc=max(profile.level for profile in profiles),
        min_spatial_segmentation_idc=segmentation,
        parallelism_type=_PARALLELISM.get(tools.pop(), 0) if known else 0,
        chroma_format_idc=sps.video.chroma_format,
        # The record has three bits for these, so 16-bit video gets the nearest value.
        bit_depth_luma_minus8=min(sps.video.bit_depth - 8, 7),
        bit_depth_chroma_minus8=min(sps.chroma_depth - 8, 7),
        num_temporal_layers=max(other.sub_layers for other in sequences),
        temporal_id_nested=int(all(other.nested for other in sequences)),
        arrays=[
            NalArray(
                array_completeness=int(not placement.in_band), nal_unit_type=kind, nal_units=units
            )
            for kind in (VPS, SPS, PPS)
            if (units := placement.sets(kind))
        ],
    )
