"""The layers of a stream, and the sample groups that list them (14496-15 11.4.9, 11.4.10)."""

from collections.abc import Iterable
from typing import Final

from packager.codecs.nal.parameter_sets import SequenceSet
from packager.codecs.vvc.nal_types import SPS
from packager.codecs.vvc.sps import Sps
from packager.codecs.vvc.syntax import Profile
from packager.codecs.vvc.vps import Opi, OutputLayerSet, Storage, Vps
from packager.errors import BitstreamError
from packager.isobmff.layers import LayerReferences, Linf, TrackLayer
from packager.isobmff.vvc import VvcPtl
from packager.isobmff.vvc_points import LayerSet, SetLayer, SublayerPtl, Vopi, VvcOperatingPoint

_DEEPEST: Final = 7  # the records have three bits for bit_depth_minus8


class Stack(SequenceSet):
    """The SPS of each layer that is present. The largest stands for them all in the entry."""

    def __init__(self, vps: Vps, opi: Opi | None, layers: dict[int, Sps]) -> None:
        self.vps = vps
        self.opi = opi
        self.layers = dict(sorted(layers.items()))
        super().__init__(b"".join(sps.nal for sps in self.layers.values()), SPS, -1)
        self.largest = max(reversed(self.layers.values()), key=lambda s: s.width * s.height)
        self.video = self.largest.video
        self.reorder = max(vps.reorder, *(sps.reorder for sps in layers.values()))
        self.layer_set = self.set_of(tuple(self.layers))
        shapes = tuple((layer, sps.profile) for layer, sps in self.layers.items())
        self.profile = (vps.nal, self.layer_set, shapes)

    def set_of(self, layers: tuple[int, ...]) -> OutputLayerSet | None:
        """Return the output layer set that has just these layers: that of the OPI, or the first."""
        fitting = [each for each in self.vps.layer_sets if each.layers == layers]
        wanted = self.opi.layer_set if self.opi else None
        return min(fitting, key=lambda each: each.number != wanted, default=None)

    def storage(self, layer_set: OutputLayerSet) -> Storage:
        """Return the largest picture of a layer set."""
        return layer_set.storage or self.layers[layer_set.layers[0]].storage

    def listing(self, layers: Iterable[int]) -> Linf:
        """Return the `linf` entry of a track that holds some of the layers."""
        rows = [
            TrackLayer(layer_id=n, max_temporal_id=self.layers[n].sub_layers - 1) for n in layers
        ]
        return Linf(layers=rows)

    def complete_sets(self) -> list[OutputLayerSet]:
        """Return the output layer sets of which every layer is present."""
        return [each for each in self.vps.layer_sets if self.layers.keys() >= set(each.layers)]

    def points(self) -> Vopi:
        """Return the `vopi` entry."""
        vps, sets = self.vps, self.complete_sets()
        profiles = [
            SublayerPtl(ptl_max_temporal_id=len(profile.sublayer_levels), ptl=ptl_record(profile))
            for profile in vps.profiles
        ]
        return Vopi(
            num_profile_tier_level_minus1=len(profiles) - 1,
            profile_tier_levels=profiles,
            all_independent_layers_flag=int(vps.independent),
            each_layer_is_an_ols_flag=int(vps.each_layer_is_a_set),
            ols_mode_idc=0 if vps.independent else vps.mode,
            layer_sets=[_layer_set(each) for each in sets],
            operating_points=[_point(self, index, each) for index, each in enumerate(sets)],
            layers=[
                LayerReferences(layer_id=layer, direct_ref_layer_id=direct)
                for layer, direct in vps.references.items()
                if not vps.independent
            ],
        )


def require_layer(vps: Vps, layer: int) -> None:
    """Refuse a picture in a layer that its VPS lacks."""
    if layer not in vps.references:
        raise BitstreamError(f"a slice is in layer {layer}, which its VPS does not list")


def depth_field(storage: Storage) -> int:
    """Return bit_depth_minus8 for a record. 16-bit video gets the nearest value that fits."""
    return min(storage.bit_depth - 8, _DEEPEST)


def ptl_record(profile: Profile) -> VvcPtl:
    """Return a VvcPTLRecord (11.2.4.1)."""
    constraints = profile.constraints
    return VvcPtl(
        num_bytes_constraint_info=len(constraints),
        general_profile_idc=profile.idc,
        general_tier_flag=profile.tier,
        general_level_idc=profile.level,
        ptl_frame_only_constraint_flag=constraints[0] >> 7,
        ptl_multilayer_enabled_flag=constraints[0] >> 6 & 1,
        general_constraint_info=int.from_bytes(constraints) % (1 << 8 * len(constraints) - 2),
        ptl_sublayer_level_present_flag=[int(n is not None) for n in profile.sublayer_levels],
        sublayer_level_idc=[level for level in profile.sublayer_levels if level is not None],
        general_sub_profile_idc=profile.sub_profiles,
    )


def _layer_set(each: OutputLayerSet) -> LayerSet:
    layers = [SetLayer(layer_id=n, is_output_layer=int(n in each.outputs)) for n in each.layers]
    return LayerSet(ptl_idx=each.profile_index, ols_idx=each.number, layers=layers)


def _point(stack: Stack, index: int, each: OutputLayerSet) -> VvcOperatingPoint:
    storage = stack.storage(each)
    return VvcOperatingPoint(
        ols_loop_entry_idx=index,
        max_temporal_id=len(stack.vps.profiles[each.profile_index].sublayer_levels),
        chroma_format_idc=storage.chroma_format,
        bit_depth_minus8=depth_field(storage),
        max_picture_width=storage.width,
        max_picture_height=storage.height,
    )
