"""The description of an EVC track, and its sample groups (14496-15 12.3.3, 12.4, E.9)."""

from functools import cache
from typing import Final

from packager.codecs.evc.nal_types import APS, PPS, SPS, type_of
from packager.codecs.evc.sps import Sps
from packager.codecs.nal.parameter_sets import Placement
from packager.codecs.video import VideoMetadata, temporal_level, visual_entry
from packager.isobmff.evc import EvcC, Pss1
from packager.isobmff.hevc import NalArray
from packager.media import Description, Group, Sample, VideoFormat

_SAMPLINGS: Final = ("400", "420", "422", "444")


def describe(placement: Placement, metadata: VideoMetadata, generation: int) -> Description:
    """Describe every picture of a generation so far."""
    sequences = [sps for sps in placement.sequences if isinstance(sps, Sps)]
    sps = sequences[-1]
    video = metadata.applied_to(sps.video)
    complete = int(not placement.in_band)
    record = EvcC(
        profile_idc=sps.profile_idc,
        level_idc=max(other.level_idc for other in sequences),
        toolset_idc_h=sps.toolset_high,
        toolset_idc_l=sps.toolset_low,
        chroma_format_idc=video.chroma_format,
        # The record has three bits for these, so 16-bit video gets the nearest value.
        bit_depth_luma_minus8=min(video.bit_depth - 8, 7),
        bit_depth_chroma_minus8=min(sps.chroma_depth - 8, 7),
        pic_width_in_luma_samples=max(other.coded_width for other in sequences),
        pic_height_in_luma_samples=max(other.coded_height for other in sequences),
        arrays=[
            NalArray(
                array_completeness=complete, nal_unit_type=kind, nal_units=placement.sets(kind)
            )
            for kind in (SPS, PPS)
        ],
    )
    return Description(
        kind="video",
        codec="evc",
        codecs=codecs_string(record, video),
        entry=visual_entry("evc1", "EVC Coding", video, [record], metadata.boxes),
        generation=generation,
        video=video,
        frame_rate=sps.frame_rate,
        reorder=sps.reorder,
        captions=metadata.captions,
    )


def codecs_string(record: EvcC, video: VideoFormat) -> str:
    """Return the RFC 6381 name of a sample entry (E.9): keys, each with its value."""
    parts = [
        f"evc1.vprf{record.profile_idc}.vlev{record.level_idc}",
        f"vtoh{record.toolset_idc_h:06x}.vtol{record.toolset_idc_l:06x}",
        f"vbit{record.bit_depth_luma_minus8}{record.bit_depth_chroma_minus8}",
        f"vcss{_SAMPLINGS[record.chroma_format_idc]}",
    ]
    if colour := video.colour:
        parts.append(f"vcpr{colour.primaries:02}.vtrc{colour.transfer:02}.vmac{colour.matrix:02}")
        parts.append(f"vfrf{colour.full_range:d}")
    return ".".join(parts)


@cache
def level_groups(level: int) -> tuple[Group, ...]:
    """Return the `tele` entry of a TemporalId. Its index is the level plus 1 (14496-12 10.5)."""
    return (temporal_level(level),)


@cache
def _sets_group(sps: bool, pps: bool, aps: bool) -> Group:
    return Group(Pss1(sps_present=int(sps), pps_present=int(pps), aps_present=int(aps)))


def mark_parameter_sets(samples: list[Sample]) -> list[Sample]:
    """Put the samples that hold parameter sets in a `pss1` group (12.4.2.1)."""
    for sample in samples:
        if len(sample.parts) > 2:
            kinds = {type_of(nal) for nal in sample.parts[1::2]}
            if SPS in kinds or PPS in kinds or APS in kinds:
                sample.groups += (_sets_group(SPS in kinds, PPS in kinds, APS in kinds),)
    return samples
