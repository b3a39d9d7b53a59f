"""The description of layered HEVC: lhvC, `oinf` and `linf` (14496-15 9.4.3, 9.6.2, 9.6.3)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from packager.bitstream import BitReader
from packager.codecs.hevc.layer_sets import Layering, OutputSet, RepFormat
from packager.codecs.hevc.nal_types import PREFIX_SEI, SPS, layer_of
from packager.codecs.hevc.sps import Sps
from packager.codecs.hevc.syntax import Profile
from packager.codecs.nal.parameter_sets import ParameterSet
from packager.isobmff.entries import VisualSampleEntry
from packager.isobmff.hevc import HvcC, NalArray
from packager.isobmff.layers import (
    LayerDimensions,
    LhvC,
    Linf,
    Oinf,
    OperatingPoint,
    PointLayer,
    ProfileTierLevel,
    TrackLayer,
)
from packager.media import Description


class LayeredSps(ParameterSet):
    """An SPS above the base layer (F.7.3.2.2.1)."""

    def __init__(self, nal: bytes) -> None:
        bits = BitReader(nal, 2, True)
        bits.skip(4, "sps_video_parameter_set_id")
        #: Set unless it leaves its profile and format to the VPS.
        self.whole = Sps(nal) if bits.u(3, "sps_ext_or_max_sub_layers_minus1") < 7 else None
        identifier = self.whole.key[1] if self.whole else bits.ue("sps_seq_parameter_set_id", 15)
        super().__init__(nal, SPS, identifier)


class Stack(NamedTuple):
    """The layers that a stream has pictures of."""

    vps: Layering
    sequences: dict[int, LayeredSps | Sps]  # by layer, rising from 0

    def format(self, layer: int) -> RepFormat:
        """Return the format of a layer. That of an SPS holds only in the SPS's own layer."""
        declared = self.vps.layers.get(layer)
        sps = self._whole(layer)
        if declared and declared.format and (sps is None or layer_of(sps.nal) != layer):
            return declared.format
        if sps is None:
            return self.format(0)
        video = sps.video
        depth = max(video.bit_depth, sps.chroma_depth)
        return RepFormat(sps.coded_width, sps.coded_height, *video[:2], video.chroma_format, depth)

    def sub_layers(self, layer: int) -> int:
        """Return the number of a layer's temporal levels."""
        sps = self._whole(layer)
        return (sps or self.vps.layers.get(layer) or self.vps).sub_layers

    def profile(self, layer: int) -> Profile:
        """Return the profile of a layer, at the highest level that any output set gives it."""
        profiles, points = self.points()
        listed = [profiles[point.profiles[layer]] for point in points if layer in point.profiles]
        return max(listed, key=lambda p: (p.tier, p.level)) if listed else self._own_profile(layer)

    def points(self) -> tuple[list[Profile], list[OutputSet]]:
        """Return the profiles, and the output layer sets of which no layer is missing."""
        profiles, points = self.vps.profiles, self.vps.output_sets
        present = self.sequences.keys()
        if self.vps.fault:  # each layer set is also the output layer set of its number
            profiles = [self._own_profile(layer) for layer in present]
            places = {layer: place for place, layer in enumerate(present)}
            points = [
                OutputSet(number, {layer: places.get(layer, 0) for layer in members}, members)
                for number, members in enumerate(self.vps.layer_sets)
            ]
        return profiles[:63], [
            point
            for point in points
            if point.outputs
            and present >= point.profiles.keys()
            and 63 not in point.profiles.values()
        ]

    def _whole(self, layer: int) -> Sps | None:
        sps = self.sequences[layer]
        return sps.whole if isinstance(sps, LayeredSps) else sps

    def _own_profile(self, layer: int) -> Profile:
        sps = self._whole(layer)
        return sps.profiles[-1] if sps else self.vps.profiles[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class LayeredDescription(Description):
    """A description that can be divided by layer."""

    stack: Stack


def arrays_of(arrays: Iterable[NalArray], layers: Iterable[int]) -> list[NalArray]:
    """Return the part of some arrays that belongs to some layers."""
    wanted = set(layers)
    kept = (
        array.replace(nal_units=[nal for nal in array.nal_units if layer_of(nal) in wanted])
        for array in arrays
    )
    return [array for array in kept if array.nal_units]


def describe_layers(
    base: Description, stack: Stack, declarative: Sequence[bytes], *, whole: bool
) -> Description:
    """Revise a description whose hvcC holds the parameter sets of all layers."""
    assert isinstance(base.entry, VisualSampleEntry)
    record, *others = base.entry.children
    assert isinstance(record, HvcC)
    upper = LhvC(
        num_temporal_layers=max(map(stack.sub_layers, stack.sequences)),
        arrays=arrays_of(record.arrays, range(1, 63)),
    )
    # Readers of Apple's alpha video know no lhvC, and find the sets of both layers in the hvcC.
    alpha = [i for i, layer in stack.vps.layers.items() if layer.is_alpha and whole]
    arrays = arrays_of(record.arrays, [0, *alpha])
    if declarative:
        arrays.append(NalArray(nal_unit_type=PREFIX_SEI, nal_units=declarative))
    children = [record.replace(arrays=arrays), upper, *others]
    revised = replace(
        base,
        entry=base.entry.replace(children=children),
        default_groups=(operating_points(stack), layer_information(stack, stack.sequences)),
    )
    values = {field.name: getattr(revised, field.name) for field in fields(revised)}
    return LayeredDescription(**values, stack=stack)


def layer_information(stack: Stack, layers: Iterable[int]) -> Linf:
    """Return the `linf` entry of a track that holds some layers whole."""
    return Linf(
        layers=[
            TrackLayer(
                layer_id=layer,
                max_temporal_id=stack.sub_layers(layer) - 1,
                sub_layer_presence_flags=(1 << stack.sub_layers(layer)) - 1,
            )
            for layer in layers
        ]
    )


def operating_points(stack: Stack) -> Oinf:
    """Return the `oinf` entry, with a point for each output layer set at its full frame rate."""
    profiles, points = stack.points()
    vps = stack.vps
    dependencies = []
    for layer in stack.sequences:
        declared = vps.layers.get(layer)
        dimensions = declared.dimensions if declared else {}
        lower = [other for other in stack.sequences if other < layer]
        dependencies.append(
            LayerDimensions(
                layer_id=layer,
                direct_ref_layer_id=declared.direct if declared else lower,
                dimension_identifier=[dimensions.get(kind, 0) for kind in vps.dimensions],
            )
        )
    return Oinf(
        # From the lowest bit, as in the syntax of 9.6.2.2 and in MPEG's conformance files.
        scalability_mask=sum(1 << kind for kind in vps.dimensions),
        profile_tier_levels=[ProfileTierLevel(**general_fields(profile)) for profile in profiles],
        operating_points=[_point(stack, point) for point in points],
        layers=dependencies,
    )


def general_fields(profile: Profile) -> dict[str, Any]:
    """Name a profile's values as the boxes do."""
    names = (field.name for field in ProfileTierLevel.fields)
    return dict(zip(names, profile, strict=True))


def _point(stack: Stack, point: OutputSet) -> OperatingPoint:
    formats = [stack.format(layer) for layer in point.profiles]
    return OperatingPoint(
        output_layer_set_idx=point.number,
        max_temporal_id=max(map(stack.sub_layers, point.profiles)) - 1,
        layers=[
            PointLayer(
                ptl_idx=index + 1,
                layer_id=layer,
                is_output_layer=layer in point.outputs,
                is_alternate_output_layer=point.has_alternative and layer not in point.outputs,
            )
            for layer, index in point.profiles.items()
        ],
        min_pic_width=min(found.coded_width for found in formats),
        min_pic_height=min(found.coded_height for found in formats),
        max_pic_width=max(found.coded_width for found in formats),
        max_pic_height=max(found.coded_height for found in formats),
        max_chroma_format=max(found.chroma_format for found in formats),
        max_bit_depth_minus8=min(max(found.bit_depth for found in formats) - 8, 7),
    )
