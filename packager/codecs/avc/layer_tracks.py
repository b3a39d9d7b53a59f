"""A track for each layer of SVC or view of MVC (14496-15 6.5.1, 7.6.1)."""

from dataclasses import replace
from itertools import groupby
from typing import Final

from packager.bitstream import Buffer
from packager.bitstream.annexb import with_lengths
from packager.codecs.avc.in_stream import aggregator, extractor, stored_size
from packager.codecs.avc.layer_entry import Layer, LayeredDescription, describe_layer, needed_layers
from packager.codecs.avc.layer_slices import BASE_LAYER, Extension
from packager.codecs.avc.slices import IDR, SLICE_EXTENSION
from packager.codecs.avc.tracker import SLICES, ParameterSetTracker, units_of
from packager.codecs.nal.parameter_sets import Key
from packager.codecs.splitting import Splitter
from packager.errors import UnsupportedError
from packager.media import (
    DEPENDS_MASK,
    DISPOSABLE,
    INDEPENDENT,
    LEADING_MASK,
    NON_SYNC,
    NOT_LEADING,
    Description,
    Sample,
)

_Owned = tuple[int, Buffer]  # a layer, and a NAL unit that its track stores

_SEI: Final = 6


class LayerSplitter(Splitter):
    """Stores each NAL unit once. An SVC track reaches those of lower layers by extractors."""

    def __init__(self) -> None:
        self._tracker = ParameterSetTracker()
        self._whole: Description | None = None
        self._descriptions: dict[int, Description] = {}
        # Each layer's `scal` references. They only grow, as extractors count them.
        self._sources: dict[int, list[int]] = {}
        # Each set that was sent since the last access point, and the tracks that hold it.
        self._sent: dict[Key, tuple[bytes, set[int]]] = {}

    def split(self, samples: list[Sample]) -> dict[str, list[Sample]]:
        whole = samples[-1].description
        if not isinstance(whole, LayeredDescription):
            if self._whole is not None:  # a stretch of plain H.264 in a layered stream
                return {"": samples}
            raise UnsupportedError(
                "this H.264 stream begins with no SVC layers or MVC views to split; "
                "leave out --split"
            )
        if whole is not self._whole:
            self._whole = whole
            self._tracker.describe(whole)
            self._descriptions = {
                each.identifier: self._describe(whole, each) for each in whole.layers
            }
        shares: dict[str, list[Sample]] = {_key(whole, layer): [] for layer in self._descriptions}
        for sample in samples:
            owned = _owners(units_of(sample))
            if whole.in_band:
                owned = self._place_sets(sample, owned)
            for layer, units in self._store(owned, whole.top.scalable).items():
                share = sample.share(self._descriptions[layer], with_lengths(units))
                share.groups = sample.groups
                if layer == BASE_LAYER and sample.flags & NON_SYNC:
                    _mark_idr(share, units)
                shares[_key(whole, layer)].append(share)
        return shares

    def _describe(self, whole: LayeredDescription, layer: Layer) -> Description:
        description = describe_layer(whole, layer)
        if layer.sps is None:
            return description
        needed = [other.identifier for other in needed_layers(whole, layer)]
        predicted = needed
        if not layer.sps.scalable:  # a view need not be predicted from the base view
            base_view = next(iter(layer.sps.views))
            predicted = needed[base_view not in layer.sps.references[layer.identifier] :]
        sources = self._sources.setdefault(layer.identifier, [])
        sources += [other for other in predicted if other not in sources]
        references: list[tuple[str, tuple[str, ...]]] = [("sbas", ("",))]
        if sources:
            references.append(("scal", tuple(_key(whole, other) for other in sources)))
        needs = tuple(_key(whole, other) for other in needed)
        return replace(description, references=tuple(references), needs=needs)

    def _place_sets(self, sample: Sample, owned: list[_Owned]) -> list[_Owned]:
        """Give each track the sets that it needs: first, unless they replace one in use."""
        if sample.sap or any(unit[0] & 0x1F == IDR for _, unit in owned):
            self._sent.clear()
        durable = sample.flags & (LEADING_MASK | DISPOSABLE) == NOT_LEADING
        sent = self._sent if durable else {k: (v[0], set(v[1])) for k, v in self._sent.items()}
        placed: list[_Owned] = []
        in_use: dict[Key, bytes] = {}
        at = after_slice = 0
        for layer, unit in owned:
            if self._tracker.note(unit):
                continue
            again = False  # decoders forget a set when the one that it refers to is sent again
            for needed in self._tracker.needed(unit):
                nal, holders = sent.get(needed.key, (b"", set()))
                if nal != needed.nal or again:
                    holders = set()
                    self._sent.pop(needed.key, None)
                if not holders & {layer, BASE_LAYER}:
                    if in_use.get(needed.key, needed.nal) != needed.nal:
                        at = after_slice
                    placed.insert(at, (layer, needed.nal))
                    at, after_slice, again = at + 1, max(after_slice, at) + 1, True
                    sent[needed.key] = (needed.nal, holders | {layer})
                in_use[needed.key] = needed.nal
            placed.append((layer, unit))
            if unit[0] & 0x1F in SLICES:
                after_slice = len(placed)
        return placed

    def _store(self, owned: list[_Owned], extracts: bool) -> dict[int, list[Buffer]]:
        """Return the units of each track's sample."""
        stored: dict[int, list[Buffer]] = {}
        for (layer, slices), run in groupby(owned, _run_key):
            units = [unit for _, unit in run]
            own = stored.setdefault(layer, [])
            if slices and len(units) > 1:
                own.append(aggregator(units))
            offset = stored_size(own)
            own += units
            for other in self._descriptions if extracts else ():
                sources = self._sources.get(other, ())
                if layer in sources:
                    reference = extractor(units, sources.index(layer) + 1, offset)
                    stored.setdefault(other, []).append(reference)
        return stored


def _key(whole: LayeredDescription, layer: int) -> str:
    if layer == BASE_LAYER:
        return ""
    if not whole.top.scalable:
        return f"view{layer}"
    return f"layer{layer >> 4}q{layer & 15}" if layer & 15 else f"layer{layer >> 4}"


def _run_key(owned: _Owned) -> tuple[int, bool]:
    return owned[0], owned[1][0] & 0x1F == SLICE_EXTENSION


def _owners(units: list[Buffer]) -> list[_Owned]:
    """An SEI unit goes with the slice after it, and all else that is no slice with the lowest."""
    layers = [
        Extension.of(unit).layer if unit[0] & 0x1F == SLICE_EXTENSION else BASE_LAYER
        for unit in units
        if unit[0] & 0x1F in SLICES
    ]
    owned, seen = [], 0
    for unit in units:
        kind = unit[0] & 0x1F
        follows = (kind in SLICES or kind == _SEI) and seen < len(layers)
        owned.append((layers[seen if follows else 0], unit))
        seen += kind in SLICES
    return owned


def _mark_idr(sample: Sample, units: list[Buffer]) -> None:
    """The base layer may have IDR pictures where the others have none (6.5.5)."""
    if any(unit[0] & 0x1F == IDR for unit in units):
        sample.flags = sample.flags & ~(NON_SYNC | DEPENDS_MASK) | INDEPENDENT
        sample.groups = ()
