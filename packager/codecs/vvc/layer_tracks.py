"""Layers as tracks of their own (14496-15 11.1.4)."""

from dataclasses import replace
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.nal.picture import Picture
from packager.codecs.video import visual_entry
from packager.codecs.vvc import entry
from packager.codecs.vvc import nal_types as types
from packager.codecs.vvc.layers import Stack
from packager.codecs.vvc.nal_types import SUFFIXES, is_slice, kind_of
from packager.codecs.vvc.sequences import Active
from packager.codecs.vvc.splitter import VvcSplitter
from packager.errors import UnsupportedError
from packager.isobmff.entries import VisualSampleEntry
from packager.isobmff.layers import Linf
from packager.isobmff.vvc import VvcC, VvcNalArray
from packager.media import Description, Group, Sample

_ONE_LAYER: Final = "the VVC stream has one layer, so --split layers has nothing to divide"


class _Marker(Group):
    """Takes a sample's layers from the parser to the splitter, which does not write it."""

    def __init__(self, stack: Stack) -> None:
        super().__init__(Linf())
        self.stack = stack


class LayerSplitter(VvcSplitter):
    """A track for each layer. That of the lowest has the VPS and `vopi` (11.1.4, 11.4.10)."""

    def __init__(self) -> None:
        super().__init__()
        self._layers: tuple[int, ...] = ()

    def prepare(self, picture: Picture, active: Active) -> None:
        layers = tuple(picture.sps.layers) if isinstance(picture.sps, Stack) else ()
        if self._layers and layers != self._layers:
            raise UnsupportedError(
                f"the layers of the VVC stream change at byte {picture.offset}, so they cannot "
                "each have a track; package it without --split"
            )
        if picture.role:
            self._layers = layers
            if len(layers) < 2:
                raise UnsupportedError(_ONE_LAYER)
        if isinstance(picture.sps, Stack):
            picture.groups += (_Marker(picture.sps),)

    def describe(self, sample: Sample) -> dict[str, Description]:
        stack = _stack(sample)
        return {_key(stack, n): _describe_layer(sample.description, stack, n) for n in stack.layers}

    def divide(self, sample: Sample, first: bool) -> dict[str, Sample]:
        stack = _stack(sample)
        units = sample.parts[1::2]
        pictures: dict[int, list[Buffer]] = {nal[0]: [] for nal in units if is_slice(kind_of(nal))}
        waiting: list[Buffer] = []
        layer = min(pictures)
        for nal in units:
            kind = kind_of(nal)
            if is_slice(kind):
                layer = nal[0]
                for earlier in waiting:  # parameter sets of higher layers wait for those
                    is_set = kind_of(earlier) in (types.SPS, types.PPS)
                    own = is_set and earlier[0] > layer and earlier[0] in pictures
                    pictures[earlier[0] if own else layer].append(earlier)
                waiting = []
            (pictures[layer] if is_slice(kind) or kind in SUFFIXES else waiting).append(nal)
        groups = tuple(group for group in sample.groups if not isinstance(group, _Marker))
        shares = {}
        for layer in stack.layers:
            if first or layer in pictures:
                key = _key(stack, layer)
                shares[key] = self._share(sample, key, pictures.get(layer, []), groups)
        return shares


def _stack(sample: Sample) -> Stack:
    for group in sample.groups:
        if isinstance(group, _Marker):
            return group.stack
    raise UnsupportedError(_ONE_LAYER)


def _key(stack: Stack, layer: int) -> str:
    return "" if layer == min(stack.layers) else f"layer{layer}"


def _describe_layer(whole: Description, stack: Stack, layer: int) -> Description:
    key = _key(stack, layer)
    assert isinstance(whole.entry, VisualSampleEntry)
    config, *others = whole.entry.children
    assert isinstance(config, VvcC)
    arrays = []
    for array in config.arrays:
        if array.nal_unit_type in (types.SPS, types.PPS):
            # A set that is in a lower layer, which may be shared, is in that layer's track.
            lower = max((n for n in stack.layers if n < layer), default=-1)
            units = [nal for nal in array.nal_units if lower < nal[0] <= layer]
            arrays.append(
                VvcNalArray(
                    array_completeness=array.array_completeness,
                    nal_unit_type=array.nal_unit_type,
                    nal_units=units,
                )
            )
        elif not key and array.nal_unit_type != types.OPI:  # 11.6.3: the reader chooses the point
            arrays.append(array)
    needed = stack.vps.needed_by((layer,))
    point = entry.point_of(stack, tuple(n for n in needed if n in stack.layers))
    record = entry.record(point._replace(exact=point.exact and not key), arrays)
    video = stack.layers[layer].video
    kind = whole.entry.kind
    extra = [box for box in others if box.kind not in ("colr", "pasp")]
    if whole.video is not None and video.colour == stack.video.colour:
        video = video._replace(colour=whole.video.colour)
    lower_keys = ("", *(_key(stack, n) for n in needed[:-1] if n in stack.layers))
    every_key = tuple(_key(stack, n) for n in sorted(stack.layers))
    return replace(
        whole,
        codecs=entry.codecs_string(kind, point),
        entry=visual_entry(kind, entry.COMPRESSOR, video, [record], extra),
        video=video,
        default_groups=(*([] if key else [stack.points()]), stack.listing([layer])),
        references=(("vref", ("",)),) if key else (),
        entity_groups=() if key else (("vvcb", every_key),),  # 11.5.3
        needs=tuple(dict.fromkeys(lower_keys)) if key else (),
    )
