"""A track for each layer of SVC or view of MVC (14496-15 6.5.1, 7.6.1)."""

from dataclasses import replace
from itertools import groupby
from typing import Final

from packager.bitstream import Buffer
from packager.bitstream.annexb import with_lengths
from packager.codecs.avc.in_stream import aggregator, extractor, stored_size
from packager.codecs.avc.layer_entry import (
    Layer,
    LayeredDescription,
    describe_layer,
    extracted_layers,
    needed_layers,
    predicting_layers,
    texture_of,
    view_id,
)
from packager.codecs.avc.layer_slices import BASE_LAYER, DPS, EXTENSIONS, Extension
from packager.codecs.avc.slices import IDR, SLICE_EXTENSION
from packager.codecs.avc.subset_sps import DEPTH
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

    def __init__(self, extracts: bool = False) -> None:
        """With `extracts`, the tracks of views have extractors too, where Table 8 allows them."""
        self._extracts = extracts
        self._extracted: dict[int, set[int]] = {}  # the layers that each track brings in
        self._keys: dict[int, str] = {BASE_LAYER: ""}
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
            self._keys |= {each.identifier: _key(whole, each) for each in whole.layers}
            self._descriptions = {
                each.identifier: self._describe(whole, each) for each in whole.layers
            }
        shares: dict[str, list[Sample]] = {self._keys[layer]: [] for layer in self._descriptions}
        for sample in samples:
            owned = _owners(units_of(sample))
            if whole.in_band:
                owned = self._place_sets(sample, owned)
            for layer, units in self._store(owned, whole.top.scalable).items():
                share = sample.share(self._descriptions[layer], with_lengths(units))
                share.groups = sample.groups
                if layer == BASE_LAYER and sample.flags & NON_SYNC:
                    _mark_idr(share, units)
                shares[self._keys[layer]].append(share)
        return shares

    def _describe(self, whole: LayeredDescription, layer: Layer) -> Description:
        extracts, keys = self._extracts or whole.top.scalable, self._keys
        description = describe_layer(whole, layer, extracts)
        if layer.sps is None:
            return description
        extracted = extracted_layers(whole, layer) if extracts else ()
        self._extracted[layer.identifier] = {other.identifier for other in extracted}
        sources = self._sources.setdefault(layer.identifier, [])
        predicted = (other.identifier for other in predicting_layers(whole, layer))
        sources += [other for other in predicted if other not in sources]
        references: list[tuple[str, tuple[str, ...]]] = [("sbas", ("",))]
        if sources:
            references.append(("scal", tuple(keys[other] for other in sources)))
        references += [("deps", (keys[other.identifier],)) for other in texture_of(whole, layer)]
        needs = tuple(keys[other.identifier] for other in needed_layers(whole, layer))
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

    def _store(self, owned: list[_Owned], scalable: bool) -> dict[int, list[Buffer]]:
        """Return the units of each track's sample."""
        stored: dict[int, list[Buffer]] = {}
        for (layer, slices), run in groupby(owned, _run_key):
            units = [unit for _, unit in run]
            own = stored.setdefault(layer, [])
            if slices and len(units) > 1:
                own.append(aggregator(units))
            offset = stored_size(own)
            own += units
            for other in self._descriptions:
                if layer in self._extracted.get(other, ()):
                    like = () if scalable else [unit for owner, unit in owned if owner == layer]
                    reference = extractor(
                        units, self._sources[other].index(layer) + 1, offset, like
                    )
                    stored.setdefault(other, []).append(reference)
        return stored


def _key(whole: LayeredDescription, layer: Layer) -> str:
    if layer.sps is None:
        return ""
    if not whole.top.scalable:
        return f"{'depth' if layer.is_depth else 'view'}{view_id(whole, layer)}"
    dependency, quality = divmod(layer.identifier, 16)
    return f"layer{dependency}q{quality}" if quality else f"layer{dependency}"


def _run_key(owned: _Owned) -> tuple[int, bool]:
    return owned[0], owned[1][0] & 0x1F == SLICE_EXTENSION


def _owners(units: list[Buffer]) -> list[_Owned]:
    """An SEI unit goes with the slice after it, and all else that is no slice with the lowest.

    A depth parameter set goes with the first view that could use it.
    """
    layers = [
        Extension.of(unit).layer if unit[0] & 0x1F in EXTENSIONS else BASE_LAYER
        for unit in units
        if unit[0] & 0x1F in SLICES
    ]
    owned, seen = [], 0
    for unit in units:
        kind = unit[0] & 0x1F
        follows = (kind in SLICES or kind == _SEI) and seen < len(layers)
        users = [layer for layer in layers[seen:] if layer >= DEPTH] if kind == DPS else []
        owned.append((users[0] if users else layers[seen if follows else 0], unit))
        seen += kind in SLICES
    return owned


def _mark_idr(sample: Sample, units: list[Buffer]) -> None:
    """The base layer may have IDR pictures where the others have none (6.5.5)."""
    if any(unit[0] & 0x1F == IDR for unit in units):
        sample.flags = sample.flags & ~(NON_SYNC | DEPENDS_MASK) | INDEPENDENT
        sample.groups = ()
