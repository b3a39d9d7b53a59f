"""The descriptions of SVC and MVC tracks (14496-15 6.4.2, 6.5.3, 7.5.2, 7.6.3, 7.7)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Final, NamedTuple

from packager.codecs.avc import entry
from packager.codecs.avc.layer_slices import BASE_LAYER, LayerSlice
from packager.codecs.avc.pps import PPS
from packager.codecs.avc.sps import SPS, SUBSET_SPS
from packager.codecs.avc.subset_sps import AVC_3D, AVC_3D_PROFILE, DEPTH, SubsetSps
from packager.codecs.nal import sei
from packager.codecs.nal.parameter_sets import Key, ParameterSet, Placement
from packager.codecs.nal.picture import Picture
from packager.codecs.video import visual_entry
from packager.isobmff.avc import AvcC
from packager.isobmff.box import Box
from packager.isobmff.mvc import (
    DepthResolution,
    MvcC,
    Mvcg,
    Mvci,
    MvdC,
    OutputViews,
    ReferenceView,
    View,
    Vwid,
)
from packager.isobmff.svc import LayeredAvcRecord, ScalabilitySei, SvcC
from packager.media import Description

#: The scalability information and view scalability information messages, and their boxes.
_SCALABILITY: Final = {24: "seib", 38: "vsib", 49: "3sib"}
#: For each record, the start of its sample entry types, and the compressor name.
_ENTRIES: Final = {
    "svcC": ("svc", "SVC Coding"),
    "mvcC": ("mvc", "MVC Coding"),
    "mvdC": ("mvd", "MVCD Coding"),
    "a3dC": ("a3d", "A3D Coding"),
}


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

    identifier: int  # an `Extension.layer`, or BASE_LAYER
    rank: int = 0
    sps: SubsetSps | None = None  # that of its largest pictures
    demands: LayerDemands = LayerDemands(0, 0xFF, 0)
    keys: frozenset[Key] = frozenset()  # of the parameter sets that its slices use
    levels: frozenset[int] = frozenset()  # values of temporal_id
    place: int = 0  # in the access unit where it first came

    @property
    def is_depth(self) -> bool:
        """Whether it is a depth view."""
        return self.identifier > 0 and bool(self.identifier & DEPTH)

    @property
    def record(self) -> str:
        """The type of the configuration box that describes it."""
        if self.sps is None or self.sps.scalable:
            return "svcC" if self.sps else "avcC"
        if self.identifier < DEPTH:
            return "mvcC"
        return "a3dC" if self.sps.profile_idc == AVC_3D_PROFILE else "mvdC"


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
        for place, header in enumerate(slices, 1):
            sps, number = header.subset, header.extension.layer
            layer = self.layers.get(number) or Layer(number, place=place)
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
        layers = tuple(sorted(self.layers.values(), key=lambda layer: (layer.rank, layer.is_depth)))
        if _is_3d(layers):  # the encoder chooses the order of its texture and depth views
            layers = tuple(sorted(layers, key=lambda layer: layer.place))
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
        shares = ([layer for layer in layers if layer.record == kind] for kind in _ENTRIES)
        records = [_record(whole, own, own) for own in shares if own]
        views = [] if whole.top.scalable else [view_identifiers(whole, layers)]
        boxes = [*boxes, *views, *records] if views else [*records, *boxes]
        layered = records[-1]
        return replace(
            whole,
            entry=plain.entry.replace(children=[record, *boxes, *others]),
            # RFC 6381 3.3 names the entry once for each record. Players check only `codecs`.
            supplemental_codecs=plain.supplemental_codecs or _codecs(plain.entry.kind, layered),
            frame_rate=whole.top.frame_rate if _outruns(whole) else plain.frame_rate,
            reorder=self.reorder,
            media_boxes=_multiview_information(whole),
        )


def predicting_layers(whole: LayeredDescription, layer: Layer) -> list[Layer]:
    """Return the layers that one may be predicted from. In 3D-AVC that is all before it."""
    lower = list(whole.layers[: whole.layers.index(layer)])
    if layer.sps is None or layer.sps.scalable or _is_3d(whole.layers):
        return lower
    views = layer.sps.references[view_id(whole, layer)]
    return [o for o in lower if o.is_depth == layer.is_depth and view_id(whole, o) in views]


def texture_of(whole: LayeredDescription, layer: Layer) -> list[Layer]:
    """Return the texture view that a depth view belongs to, if there is one."""
    others = (other for other in whole.layers if layer.is_depth and not other.is_depth)
    return [other for other in others if view_id(whole, other) == view_id(whole, layer)]


def needed_layers(whole: LayeredDescription, layer: Layer) -> list[Layer]:
    """Return the layers below one that using it takes (H.264 G.8.8.1, H.8.5.3)."""
    needed = [whole.layers[0], *predicting_layers(whole, layer)]
    for texture in texture_of(whole, layer):
        needed += (texture, *predicting_layers(whole, texture))
    return [other for other in whole.layers[: whole.layers.index(layer)] if other in needed]


def extracted_layers(whole: LayeredDescription, layer: Layer) -> list[Layer]:
    """Return the layers that extractors may bring into the track of one (Tables 3 and 8)."""
    lower = predicting_layers(whole, layer)
    return lower if whole.top.scalable else [o for o in lower if o.record == layer.record]


def describe_layer(whole: LayeredDescription, layer: Layer, extracts: bool) -> Description:
    """Describe the track of one layer, apart from its references."""
    plain = Description(**{f.name: getattr(whole, f.name) for f in fields(Description)})
    plain = replace(plain, supplemental_codecs="", supplemental_brands=())
    kept = [b for b in entry.boxes_of(whole) if not isinstance(b, LayeredAvcRecord | Vwid)]
    stored = [*(extracted_layers(whole, layer) if extracts else ()), layer]
    views = [] if whole.top.scalable else [view_identifiers(whole, stored)]
    if layer.sps is None:
        kept[1:1] = views
        return replace(plain, entry=whole.entry.replace(children=kept))
    # 6.5.3.1.1, 7.6.3.2.1: the record also has the sets of all that extractors bring in.
    decoded = [other for other in needed_layers(whole, layer) if other.record == layer.record]
    record = _record(whole, [*decoded, layer], stored)
    kind, name = _ENTRIES[layer.record]
    video = layer.sps.video
    if layer.sps.scalable:
        kind += str(1 + whole.in_band)
    else:
        kind += str(1 + extracts + 2 * whole.in_band)
        record.explicit_au_track = 0  # no extractor may bring in the base view, so readers do it
        assert whole.video is not None
        size = whole.video if layer.is_depth else video  # that of a depth view is in its record
        video = whole.video._replace(width=size.width, height=size.height)  # any may have the VUI
    return replace(
        plain,
        codecs=_codecs(kind, record),
        entry=visual_entry(kind, name, video, [record, *views]),
        video=video,
        display_size=None,
        captions=(),
        media_boxes=(),
    )


def _is_3d(layers: Sequence[Layer]) -> bool:
    return any(layer.identifier >= AVC_3D for layer in layers)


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
    kind = decoded[-1].record
    record: LayeredAvcRecord = {"svcC": SvcC, "mvcC": MvcC}.get(kind, MvdC)(
        kind=kind,
        profile_indication=demands.profile,
        profile_compatibility=demands.constraints,
        level_indication=demands.level,
        sequence_parameter_sets=_sets(whole, SPS, stored) + _sets(whole, SUBSET_SPS, stored),
        picture_parameter_sets=_sets(whole, PPS, stored),
    )
    depth = next((layer.sps.video for layer in stored if layer.is_depth and layer.sps), None)
    if depth and isinstance(record, MvdC):
        record.children = [DepthResolution(depth_width=depth.width, depth_height=depth.height)]
    return record


def view_id(whole: LayeredDescription, layer: Layer) -> int:
    """Return the view of a texture or of a depth."""
    return layer.sps.view_of(layer.identifier) or 0 if layer.sps else next(iter(whole.top.views))


def view_identifiers(whole: LayeredDescription, layers: Sequence[Layer]) -> Vwid:
    """Describe the views of a track or of a tier."""

    def by_view(some: Iterable[Layer]) -> dict[int, set[bool]]:
        found: dict[int, set[bool]] = {}
        for layer in some:
            found.setdefault(view_id(whole, layer), set()).add(layer.is_depth)
        return found

    levels = {level for layer in layers for level in layer.levels} or {0}
    views, in_stream = [], by_view(whole.layers)
    for view, in_track in by_view(layers).items():
        own = [layer for layer in layers if view_id(whole, layer) == view]
        needed = by_view(other for layer in own for other in predicting_layers(whole, layer))
        references = [
            ReferenceView(ref_view_id=other, dependent_component_idc=len(depths) * max(depths))
            for other, depths in sorted(needed.items())
            if other != view
        ]
        views.append(
            View(
                view_id=view,
                view_order_index=own[0].rank,
                texture_in_stream=int(False in in_stream[view]),
                texture_in_track=int(False in in_track),
                depth_in_stream=int(True in in_stream[view]),
                depth_in_track=int(True in in_track),
                base_view_type=int(not own[0].rank),
                references=references,
            )
        )
    return Vwid(min_temporal_id=min(levels), max_temporal_id=max(levels), views=views)


def _multiview_information(whole: LayeredDescription) -> tuple[Box, ...]:
    """A group for each operation point that the stream declares and has the views for."""
    if whole.top.scalable:
        return ()
    present = {view_id(whole, layer) for layer in whole.layers}
    outputs = [views for views in whole.top.outputs if present.issuperset(views)]
    groups = [
        Mvcg(
            multiview_group_id=number,
            entries=[OutputViews(entry_type=2, view_id=view) for view in views],
        )
        for number, views in enumerate(outputs, 1)
    ]
    return (Mvci(children=groups),) if groups else ()
