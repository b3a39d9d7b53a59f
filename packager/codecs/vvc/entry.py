"""The description of a VVC track (14496-15 11.2.4, 11.3.1, Annex E)."""

from base64 import b32encode
from collections.abc import Sequence
from functools import reduce
from operator import and_
from typing import Final, NamedTuple

from packager.codecs.nal.parameter_sets import Placement
from packager.codecs.video import HDR10_PLUS_PROPERTY, VideoMetadata, visual_entry
from packager.codecs.vvc.layers import Stack, depth_field, ptl_record
from packager.codecs.vvc.nal_types import DCI, OPI, PPS, SPS, VPS
from packager.codecs.vvc.sps import Sps
from packager.codecs.vvc.syntax import Profile
from packager.codecs.vvc.vps import OutputLayerSet, Storage
from packager.isobmff.groups import GroupEntry
from packager.isobmff.vvc import VvcC, VvcNalArray, VvcStream
from packager.media import Description

COMPRESSOR: Final = "VVC Coding"


class Point(NamedTuple):
    """The operating point that a track stands for."""

    profile: Profile
    layer_set: int
    storage: Storage
    exact: bool = True  # the track holds all of it and nothing else


def describe(placement: Placement, metadata: VideoMetadata, generation: int) -> Description:
    """Describe every picture of a generation so far."""
    latest = placement.sequences[-1]
    groups: tuple[GroupEntry, ...] = ()
    if isinstance(latest, Stack):
        groups = (latest.points(), latest.listing(latest.layers))
        point = point_of(latest, tuple(latest.layers))
    else:
        sequences = [sps for sps in placement.sequences if isinstance(sps, Sps)]
        profile = _covering([sps.ptl for sps in sequences if sps.ptl])
        point = Point(profile, 0, sequences[-1].storage)
    arrays = [
        VvcNalArray(
            array_completeness=int(not placement.in_band), nal_unit_type=kind, nal_units=units
        )
        for kind in (DCI, OPI, VPS, SPS, PPS)
        if (units := placement.sets(kind))
    ]
    kind = "vvi1" if placement.in_band else "vvc1"
    video = metadata.applied_to(latest.video)
    return Description(
        kind="video",
        codec="vvc",
        codecs=codecs_string(kind, point),
        entry=visual_entry(kind, COMPRESSOR, video, [record(point, arrays)], metadata.boxes),
        generation=generation,
        properties=(HDR10_PLUS_PROPERTY,) if metadata.hdr10_plus else (),
        video=video,
        frame_rate=latest.frame_rate,
        reorder=latest.reorder,
        captions=metadata.captions,
        default_groups=groups,
    )


def point_of(stack: Stack, layers: tuple[int, ...]) -> Point:
    """Return the operating point of some layers, or else the one that comes nearest to them."""

    def distance(each: OutputLayerSet) -> tuple[int, int]:
        return len(set(layers) - set(each.layers)), len(each.layers)

    exact = stack.set_of(layers)
    chosen = exact or min(stack.vps.layer_sets, key=distance)
    profile = stack.vps.profiles[chosen.profile_index]
    if exact is None:
        return Point(profile, chosen.number, stack.largest.storage, False)
    own = stack.layers[layers[0]].ptl if len(layers) == 1 else None
    return Point(own or profile, exact.number, stack.storage(exact))


def record(point: Point, arrays: Sequence[VvcNalArray]) -> VvcC:
    """Return the decoder configuration record."""
    if not point.exact:
        return VvcC(ptl_present_flag=0, arrays=arrays)
    stream = VvcStream(
        ols_idx=point.layer_set,
        num_sublayers=len(point.profile.sublayer_levels) + 1,
        chroma_format_idc=point.storage.chroma_format,
        bit_depth_minus8=depth_field(point.storage),
        native_ptl=ptl_record(point.profile),
        max_picture_width=point.storage.width,
        max_picture_height=point.storage.height,
    )
    return VvcC(stream=stream, arrays=arrays)


def codecs_string(kind: str, point: Point) -> str:
    """Return the RFC 6381 name of a sample entry, such as vvc1.17.L83.CYA.O1+3."""
    profile = point.profile
    constraints = b32encode(profile.constraints.rstrip(b"\0") or b"\0").decode().rstrip("=")
    fields = [kind, str(profile.idc), f"{'LH'[profile.tier]}{profile.level}", f"C{constraints}"]
    if profile.sub_profiles:
        fields.append("S" + "+".join(f"{each:X}" for each in profile.sub_profiles))
    if point.layer_set:
        fields.append(f"O{point.layer_set}+{len(profile.sublayer_levels)}")
    return ".".join(fields)


def _covering(profiles: list[Profile]) -> Profile:
    """11.2.4.2.3: each field must hold for every SPS that is referred to."""
    if len(set(profiles)) == 1:
        return profiles[0]
    shapes = [profile.constraints for profile in profiles]
    if len(set(map(len, shapes))) > 1:  # the bits do not line up, so only the two flags are kept
        shapes = [bytes([shape[0] & 0xC0]) for shape in shapes]
    constraints = bytearray(reduce(and_, column) for column in zip(*shapes, strict=True))
    constraints[0] |= max(shape[0] & 0x40 for shape in shapes)  # ptl_multilayer_enabled_flag
    shared = [n for n in profiles[0].sub_profiles if all(n in p.sub_profiles for p in profiles)]
    return Profile(
        profiles[0].idc,
        max(profile.tier for profile in profiles),
        max(profile.level for profile in profiles),
        bytes(constraints),
        (None,) * max(len(profile.sublayer_levels) for profile in profiles),
        tuple(shared),
    )
