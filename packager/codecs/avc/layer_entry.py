"""The descriptions of SVC and MVC tracks (14496-15 6.4.2, 6.5.3, 7.5.2, 7.6.3, 7.7)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Final, NamedTuple

from packager.codecs.avc import entry
from packager.codecs.avc.layer_slices import BASE_LAYER, LayerSlice
from packager.codecs.avc.pps import PPS
from packager.codecs.avc.sps import SPS, SUBSET_SPS
from packager.codecs.avc.subset_sps import SubsetSps
from packager.codecs.nal import sei
from packager.codecs.nal.parameter_sets import Key, ParameterSet, Placement
from packager.codecs.nal.picture import Picture
from packager.codecs.video import visual_entry
from packager.isobmff.avc import AvcC
from packager.isobmff.box import Box
from packager.isobmff.mvc import MvcC, Mvcg, Mvci, OutputViews, ReferenceView, View, Vwid
from packager.isobmff.svc import LayeredAvcRecord, ScalabilitySei, SvcC
from packager.media import Description

#: The scalability information and view scalability information messages, and their boxes.
_SCALABILITY: Final = {24: "seib", 38: "vsib"}


class LayerDemands(NamedTuple):
    """The three bytes that a configuration record and a codecs string state."""

    profile: int
    constraints: int
    level: int

    def then(self, later: "LayerDemands") -> "LayerDemands":
        """Return what covers both these and those of a higher or later layer."""
        profile = max(self.profile, later.profile)
        return LayerDemands(
            profile, self.constraints & later.constraints, max(self.level, later.level)
        )


class Layer(NamedTuple):
    """What has been seen of one layer or view."""

    identifier: int  # DQId, view_id or BASE_LAYER
    rank: int = 0
    sps: SubsetSps | None = None  # that of its largest pictures
    demands: LayerDemands = LayerDemands(0, 0xFF, 0)
    keys: frozenset[Key] = frozenset()  # of the parameter sets that its slices use
    levels: frozenset[int] = frozenset()  # values of temporal_id


@dataclass(frozen=True, eq=False, kw_only=True)
class LayeredDescription(Description):
    """The description of one track that holds all layers."""

    layers: tuple[Layer, ...]  # in decoding order, the base first
    sets: dict[Key, ParameterSet]  # those of the sample entry
    in_band: bool

    @property
    def top(self) -> SubsetSps:
        """The subset SPS of the highest layer."""
        sps = self.layers[-1].sps
        assert sps is not None
        return sps


class LayerSurvey:
    """What the pictures of one generation have shown of their layers."""

    def __init__(self) -> None:
        self.layers = {BASE_LAYER: Layer(BASE_LAYER)}
        self.reorder = 0
        self.access_points = 0
        self._messages: dict[int, bytes | None] = {}  # None if it varies

    def note(self, picture: Picture, slices: list[LayerSlice], has_base: bool) -> bool:
        """Take a picture, with a slice of each enhancement layer. Say whether anything is new."""
        before = (dict(self.layers), self.reorder, dict(self._messages))
        self.reorder = max(self.reorder, picture.sps.reorder)
        self.access_points += bool(picture.role)
        levels = {header.extension.temporal_id for header in slices}
        for header in slices:
            sps = header.subset
            layer = self.layers.get(header.extension.layer) or Layer(header.extension.layer)
            if layer.sps is None or sps.macroblocks > layer.sps.macroblocks:
                layer = layer._replace(rank=header.rank, sps=sps)
            demands = layer.demands.then(
                LayerDemands(sps.profile_idc, sps.constraints, sps.level_idc)
            )
            # Slices of one picture may differ in their PPS.
            keys = {s.key for _, chain in picture.uses if chain[0] is sps for s in chain}
            self.layers[layer.identifier] = layer._replace(
                demands=demands, keys=layer.keys | keys, levels=layer.levels | levels
            )
            if sps.scalable:
                self.reorder = max(self.reorder, sps.reorder)
        if has_base:
            base = self.layers[BASE_LAYER]
            keys = {s.key for _, chain in picture.uses if chain[0] is picture.sps for s in chain}
            self.layers[BASE_LAYER] = base._replace(
                keys=base.keys | keys, levels=base.levels | levels
            )
        for kind, payload in picture.messages:
            if kind in _SCALABILITY and self._messages.setdefault(kind, payload) != payload:
                self._messages[kind] = None
        return before != (self.layers, self.reorder, self._messages)

    def describe(self, plain: Description, placement: Placement) -> Description:
        """Add the layers to the description of a base layer."""
        layers = tuple(sorted(self.layers.values(), key=lambda layer: layer.rank))
        if len(layers) == 1:
            return plain
        whole = LayeredDescription(
            **{field.name: getattr(plain, field.name) for field in fields(plain)},
            layers=layers,
            sets=dict(placement.entry),
            in_band=placement.in_band,
        )
        record, *others = entry.boxes_of(plain)
        assert isinstance(record, AvcC)
        record.picture_parameter_sets = _sets(whole, PPS, layers[:1])  # 6.4.2, 7.5.2.1
        boxes: list[Box] = [
            ScalabilitySei(
                kind=_SCALABILITY[kind], nal_unit=sei.write_messages(b"\6", [(kind, data)])
            )
            for kind, data in self._messages.items()
            if data is not None
        ]
        layered = _record(whole, layers[1:], layers[1:])
        boxes = (
            [layered, *boxes] if whole.top.scalable else [*boxes, _views(whole, layers), layered]
        )
        return replace(
            whole,
            entry=plain.entry.replace(children=[record, *boxes, *others]),
            # RFC 6381 3.3 names the entry once for each record. Players check only `codecs`.
            supplemental_codecs=plain.supplemental_codecs or _codecs(plain.entry.kind, layered),
            frame_rate=whole.top.frame_rate if _outruns(whole) else plain.frame_rate,
            reorder=self.reorder,
            media_boxes=_multiview_information(whole),
        )


def needed_layers(whole: LayeredDescription, layer: Layer) -> list[Layer]:
    """Return the layers below one that decoding it takes (H.264 G.8.8.1, H.8.5.3)."""
    lower = [other for other in whole.layers if other.rank < layer.rank]
    if layer.sps is None or layer.sps.scalable:
        return lower
    references = layer.sps.references[layer.identifier]
    return [other for other in lower if other.identifier in (BASE_LAYER, *references)]


def describe_layer(whole: LayeredDescription, layer: Layer) -> Description:
    """Describe the track of one layer, apart from its references."""
    plain = Description(**{f.name: getattr(whole, f.name) for f in fields(Description)})
    plain = replace(plain, supplemental_codecs="", supplemental_brands=())
    kept = [b for b in entry.boxes_of(whole) if not isinstance(b, LayeredAvcRecord | Vwid)]
    views = [] if whole.top.scalable else [_views(whole, [layer])]
    if layer.sps is None:
        kept[1:1] = views
        return replace(plain, entry=whole.entry.replace(children=kept))
    needed = [*needed_layers(whole, layer), layer]
    if layer.sps.scalable:
        # 6.5.3.1.1: the record also has the sets of all that extractors bring in.
        kind, name = "svc2" if whole.in_band else "svc1", "SVC Coding"
        record = _record(whole, needed[1:], needed)
    else:
        # Table 8 lets no extractor bring the base view into an MVC track, so readers do it.
        kind, name = "mvc3" if whole.in_band else "mvc1", "MVC Coding"
        record = _record(whole, needed[1:], [layer])
        record.explicit_au_track = 0
    video = layer.sps.video
    if whole.video and not layer.sps.scalable:  # views look alike, whichever SPS has a VUI
        video = whole.video._replace(width=video.width, height=video.height)
    return replace(
        plain,
        codecs=_codecs(kind, record),
        entry=visual_entry(kind, name, video, [record, *views]),
        video=video,
        display_size=None,
        captions=(),
        media_boxes=(),
    )


def _outruns(whole: LayeredDescription) -> bool:
    """Say whether the highest layer states a rate of its own."""
    return whole.top.scalable and whole.top.frame_rate is not None


def _codecs(kind: str, record: LayeredAvcRecord) -> str:
    demands = (record.profile_indication, record.profile_compatibility, record.level_indication)
    return f"{kind}.{bytes(demands).hex()}"


def _sets(whole: LayeredDescription, kind: int, layers: Iterable[Layer]) -> list[bytes]:
    """Return the entry's sets of a type that some layers use, or that they still might."""
    own = {key for layer in layers for key in layer.keys}
    used = {key for layer in whole.layers for key in layer.keys}
    sequence_ids = {identifier for set_kind, identifier in own if set_kind in (SPS, SUBSET_SPS)}
    return [
        found.nal
        for key, found in sorted(whole.sets.items())
        if key[0] == kind
        and (key in own or (key not in used and found.parent and found.parent[1] in sequence_ids))
    ]


def _record(
    whole: LayeredDescription, decoded: Sequence[Layer], stored: Sequence[Layer]
) -> LayeredAvcRecord:
    """Build the record for decoding some layers, with the sets of those that are stored."""
    demands = LayerDemands(0, 0xFF, 0)
    for layer in decoded:
        demands = demands.then(layer.demands)
    return (SvcC if whole.top.scalable else MvcC)(
        profile_indication=demands.profile,
        profile_compatibility=demands.constraints,
        level_indication=demands.level,
        sequence_parameter_sets=_sets(whole, SPS, stored) + _sets(whole, SUBSET_SPS, stored),
        picture_parameter_sets=_sets(whole, PPS, stored),
    )


def _view_id(whole: LayeredDescription, layer: Layer) -> int:
    return layer.identifier if layer.sps else next(iter(whole.top.views))


def _views(whole: LayeredDescription, layers: Sequence[Layer]) -> Vwid:
    levels = {level for layer in layers for level in layer.levels} or {0}
    views = []
    for layer in layers:
        references = layer.sps.references.get(layer.identifier, ()) if layer.sps else ()
        views.append(
            View(
                view_id=_view_id(whole, layer),
                view_order_index=layer.rank,
                texture_in_stream=1,
                texture_in_track=1,
                base_view_type=int(layer.sps is None),
                references=[ReferenceView(ref_view_id=view) for view in sorted(references)],
            )
        )
    return Vwid(min_temporal_id=min(levels), max_temporal_id=max(levels), views=views)


def _multiview_information(whole: LayeredDescription) -> tuple[Box, ...]:
    """A group for each operation point that the stream declares and has the views for."""
    if whole.top.scalable:
        return ()
    present = {_view_id(whole, layer) for layer in whole.layers}
    outputs = [views for views in whole.top.outputs if present.issuperset(views)]
    groups = [
        Mvcg(
            multiview_group_id=number,
            entries=[OutputViews(entry_type=2, view_id=view) for view in views],
        )
        for number, views in enumerate(outputs, 1)
    ]
    return (Mvci(children=groups),) if groups else ()
