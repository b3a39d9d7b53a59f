"""A track for each layer, which a reader joins by implicit reconstruction (14496-15 9.5)."""

from dataclasses import replace
from itertools import pairwise
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.hevc.added_tracks import added_description, shared_groups
from packager.codecs.hevc.entry import codecs_string
from packager.codecs.hevc.layer_entry import (
    LayeredDescription,
    arrays_of,
    general_fields,
    layer_information,
    operating_points,
)
from packager.codecs.hevc.nal_types import layer_of
from packager.codecs.splitting import Splitter
from packager.errors import UnsupportedError
from packager.isobmff.entries import VisualSampleEntry
from packager.isobmff.hevc import HvcC
from packager.isobmff.layers import LhvC
from packager.isobmff.structure import TrackGroup, Trgr
from packager.media import NON_SYNC, Description, Sample

_COPIED: Final = ("pasp", "vexu", "hfov")
_EYES: Final = "vexu"  # it speaks of both views, so the base track does not keep it


def _key(layer: int) -> str:
    return f"layer{layer}" if layer else ""


class LayerSplitter(Splitter):
    """Where a layer has no picture, its track gets an empty sample, so that all times agree."""

    def __init__(self) -> None:
        self._whole: Description | None = None
        self._descriptions: dict[int, Description] = {}
        self._layered = False

    def split(self, samples: list[Sample]) -> dict[str, list[Sample]]:
        # The last description is true of all the samples, and knows of every layer among them.
        whole = samples[-1].description
        if not isinstance(whole, LayeredDescription):
            if not self._layered:
                raise UnsupportedError(
                    "the stream has only one layer, so it cannot be split by layers"
                )
            return {"": samples}
        if whole is not self._whole:
            self._whole, self._descriptions, self._layered = whole, _describe(whole), True
        shares: dict[str, list[Sample]] = {_key(layer): [] for layer in self._descriptions}
        for sample in samples:
            units: dict[int, list[Buffer]] = {layer: [] for layer in self._descriptions}
            for length, nal in zip(sample.parts[::2], sample.parts[1::2], strict=True):
                units[self._home(layer_of(nal))] += (length, nal)
            for layer, parts in units.items():
                share = sample.share(self._descriptions[layer], parts)
                if parts or not layer:
                    share.groups = shared_groups(sample) if layer else sample.groups
                else:
                    share.flags, share.sap = NON_SYNC, 0
                shares[_key(layer)].append(share)
        return shares

    def _home(self, layer: int) -> int:
        """A unit of a layer with no pictures goes with the next below, where all can use it."""
        return (
            layer
            if layer in self._descriptions
            else max(i for i in self._descriptions if i < layer)
        )


def _describe(whole: LayeredDescription) -> dict[int, Description]:
    stack, entry, video = whole.stack, whole.entry, whole.video
    assert isinstance(entry, VisualSampleEntry) and video is not None
    upper = entry.find(LhvC)
    assert upper is not None
    complete = (Trgr(children=[TrackGroup(kind="cstg", track_group_id=0x10000)]),)
    base_boxes = [box for box in entry.children if box is not upper and box.kind != _EYES]
    descriptions: dict[int, Description] = {
        0: replace(
            whole,
            entry=entry.replace(children=base_boxes),
            default_groups=(operating_points(stack), layer_information(stack, [0])),
            track_boxes=complete,
        )
    }
    kind = "lhe1" if entry.kind in ("hev1", "dvhe") else "lhv1"
    layers = list(stack.sequences)
    for below, layer in pairwise(layers):
        record = upper.replace(
            num_temporal_layers=stack.sub_layers(layer),
            arrays=arrays_of(upper.arrays, range(below + 1, layer + 1)),
        )
        form = stack.format(layer)
        own = video._replace(width=form.width, height=form.height, colour=None)
        own = own._replace(bit_depth=form.bit_depth, chroma_format=form.chroma_format)
        codecs = codecs_string(kind, HvcC(**general_fields(stack.profile(layer))))
        boxes = [record, *(box for box in entry.children if box.kind in _COPIED)]
        # Even an independent layer needs the base track, which has the VPS.
        needs = sorted({0, *stack.vps.needed(layer)}.intersection(layers))
        descriptions[layer] = replace(
            added_description(whole, codecs, "LHEVC Coding", own, boxes),
            references=(("sbas", ("",)), ("oref", ("",))),
            needs=tuple(map(_key, needs)),
            default_groups=(layer_information(stack, [layer]),),
            track_boxes=complete,
        )
    return descriptions
