"""Adds the enhancement layers of SVC, or the further views of MVC, to the base layer's pictures."""

from collections.abc import Hashable
from typing import Final

from packager.codecs.avc.layer_entry import LayerSurvey
from packager.codecs.avc.layer_slices import BASE_LAYER, DPS, LayerSlice
from packager.codecs.avc.order import OrderCounter
from packager.codecs.avc.pps import PPS
from packager.codecs.avc.slices import INTRA, SLICE_EXTENSION, Slice
from packager.codecs.avc.sps import SUBSET_SPS, Sps
from packager.codecs.avc.subset_sps import DEPTH, SubsetSps
from packager.codecs.nal.parameter_sets import Chain, Placement, SequenceSet
from packager.codecs.nal.parser import NalParser
from packager.codecs.nal.picture import CLOSED, ORDINARY, RECOVERY, Picture
from packager.errors import BitstreamError, UnsupportedError
from packager.media import (
    DEPENDENT,
    DISPOSABLE,
    FRAME,
    INDEPENDENT,
    NOT_REDUNDANT,
    REFERENCED,
    REFERENCED_MASK,
)

_MOST_IN_ENTRY: Final = 127  # svcC and mvcC count sequence parameter sets in seven bits


class _Component:
    """One layer of the current picture."""

    def __init__(self, first: LayerSlice, order: int, restart: bool) -> None:
        self.first = first  # of its latest frame or field
        self.starts = {first.first_mb}
        self.order = order
        self.restart = restart
        self.idr = first.idr_id >= 0
        self.refreshed = True  # it uses no earlier picture
        self.unpaired = bool(first.structure)


class Layers:
    """The part of the H.264 parser that only layered streams need."""

    def __init__(self, parser: NalParser) -> None:
        self.lacks_base = False  # slices have come, but no picture of the base layer
        self._parser = parser
        self._base: Sps | None = None
        self._has_base = True  # in the current picture
        self._components: dict[int, _Component] = {}  # of the current picture, by layer
        self._rank = 0  # of the latest slice
        self._field: Slice | None = None  # the base slice that the latest slice followed
        self._counters: dict[int, OrderCounter] = {}
        self._guide = BASE_LAYER  # the layer whose order counts rank the pictures
        self._offsets: dict[int, int] = {}  # from each layer's order counts to the guide's
        self._surveys: dict[Hashable, LayerSurvey] = {}
        self._scalable: bool | None = None
        self._chain: Chain = ()

    def unit(self, kind: int, nal: memoryview, offset: int, base: Slice | None) -> None:
        """Take a unit of type 15, 16, 20 or 21. `base` begins the current frame or field."""
        if kind == SUBSET_SPS:
            self._parser.parameter_set(nal, SubsetSps)
        elif kind == SLICE_EXTENSION:
            self._slice(nal, offset, base)
        elif kind == DPS:
            self._parser.prefix(nal, offset)
        else:
            self._depth_slice(nal, offset, base)

    def survey(self, sps: SequenceSet) -> LayerSurvey:
        """Return what is known of the generation that an SPS of the base layer belongs to.

        The one before is kept too, as it goes on if the next never reaches an access point.
        """
        key, placement = (sps.video, sps.profile), self._parser.maker.placement
        if key not in self._surveys:
            kept = [(s.video, s.profile) for s in placement.sequences[:1]] if placement else []
            self._surveys = {
                other: self._surveys[other] for other in kept if other in self._surveys
            }
            self._surveys[key] = LayerSurvey()
        return self._surveys[key]

    def complete(self, picture: Picture) -> None:
        """Make what is said of a picture true of all its layers."""
        components, self._components = self._components, {}
        has_base, self._has_base = self._has_base, True
        assert isinstance(picture.sps, Sps)
        self._base, self.lacks_base = picture.sps, False
        self._rank_for_display(picture, components, has_base)
        self._qualify(picture, list(components.values()))
        survey = self.survey(picture.sps)
        changed = survey.note(picture, [c.first for c in components.values()], has_base)
        picture.trailing_needed = max(survey.reorder, int(picture.role != CLOSED))
        self._chain = picture.join_chains(self._chain, lambda s: (s.key[0] == PPS, s.key))
        placement = self._parser.maker.placement
        if placement is not None and placement.accepts(picture.sps):
            placement.changed |= changed
            if survey.access_points <= 1 and not placement.in_band:
                _extend_entry(picture, placement)

    def _slice(self, nal: memoryview, offset: int, base: Slice | None) -> None:
        parser = self._parser
        header = LayerSlice(nal, parser.store.sets)
        resets = header.reference and header.read_marking()
        if self._scalable == (not header.subset.scalable):
            raise UnsupportedError("the stream mixes SVC and MVC; package its parts one by one")
        self._scalable = header.subset.scalable
        layer, picture = header.extension.layer, parser.picture
        if base is not self._field:
            self._field, self._rank = base, 0
        component = self._components.get(layer)
        continues = component is not None and self._continues(header, component)
        pairs = component is not None and component.unpaired and _pairs(header, component.first)
        # G.7.4.1.2.4 and H.7.4.1.2.4: layers rise through an access unit.
        belongs = pairs or (header.rank >= self._rank and (continues or component is None))
        if picture is None or not belongs:
            sps = picture.sps if picture else self._base
            if sps is None:
                self.lacks_base = True
                parser.orphan_slice(nal, offset, not header.first_mb)
                return
            picture = parser.begin_picture(sps, offset)
            picture.flags = NOT_REDUNDANT
            picture.length = 1 if header.structure else FRAME
            picture.progress = -1
            self._has_base, self._field, component = False, None, None
        if component is None:
            order = self._counter(layer).count(header, resets)
            restart = resets or header.idr_id >= 0
            component = self._components[layer] = _Component(header, order, restart)
        elif pairs:
            component.order = min(component.order, self._counter(layer).count(header, False))
            component.first, component.starts, component.unpaired = header, set(), False
            picture.length = FRAME
        component.starts.add(header.first_mb)
        if component.unpaired or not header.structure:  # a second field may use its first
            component.refreshed &= component.idr or header.extension.anchor or header.kind == INTRA
        self._rank = header.rank
        parser.slice(picture, nal, (header.sps, header.pps))

    def _depth_slice(self, nal: memoryview, offset: int, base: Slice | None) -> None:
        """A unit of type 21 joins the picture that a texture view has begun."""
        parser, picture = self._parser, self._parser.picture
        if picture is None and parser.maker.placement is None:
            parser.orphan_slice(nal, offset, False)
            return
        header = LayerSlice(nal, parser.store.sets)
        if self._scalable:
            raise UnsupportedError("the stream mixes SVC and depth; package its parts one by one")
        self._scalable = False
        layer = header.extension.layer
        component = self._components.get(layer)
        start = 3 * header.first_mb + (base.structure if base else 0)
        repeated = component and start in component.starts and not header.pps.has_redundant_count
        if picture is None or repeated:
            raise BitstreamError("a depth or 3D-AVC slice has no picture of a texture view")
        if component is None:
            component = self._components[layer] = _Component(header, 0, False)
            component.starts.clear()
        component.starts.add(start)
        if parser.awaits_field() or not (base and base.structure):
            component.refreshed &= component.idr or header.extension.anchor or header.kind == INTRA
        parser.slice(picture, nal, (header.sps, header.pps))

    def _continues(self, header: LayerSlice, component: _Component) -> bool:
        if header.redundant:
            return True
        repeated = header.first_mb in component.starts and not header.sps.separate_colour_planes
        return header.same_picture(component.first) and not repeated

    def _counter(self, layer: int) -> OrderCounter:
        return self._counters.setdefault(layer, OrderCounter())

    def _rank_for_display(
        self, picture: Picture, components: dict[int, _Component], has_base: bool
    ) -> None:
        """Layers of SVC count apart, and the lower ones may lack pictures (G.8.2.1).

        So the highest one ranks the pictures. Views all have the same counts.
        """
        orders = {BASE_LAYER: (picture.order, picture.restart)} if has_base else {}
        for layer, component in components.items():
            if (
                layer < DEPTH and not component.first.quality
            ):  # quality layers share the count of the first
                orders[layer] = (component.order, component.restart)
        if not orders:
            return
        scalable = any(component.first.subset.scalable for component in components.values())
        best = max(orders) if scalable else next(iter(orders))
        if all(restart for _, restart in orders.values()) and has_base:
            self._guide, self._offsets = best, {}
        if self._guide in orders:
            picture.order, restart = orders[self._guide]
            picture.restart = restart or (picture.restart and bool(picture.lost))
            self._offsets.update((k, picture.order - order) for k, (order, _) in orders.items())
        else:
            picture.order, picture.restart = orders[best]
            picture.order += 0 if picture.restart else self._offsets.get(best, 0)

    def _qualify(self, picture: Picture, components: list[_Component]) -> None:
        """14496-15 6.5.5 to 6.5.8, and 7.6.4 to 7.6.7: say only what holds for every subset."""
        refreshed = all(component.refreshed for component in components)
        referenced = any(component.first.reference for component in components)
        if not picture.flags & REFERENCED_MASK:  # it has no base layer
            picture.flags |= (REFERENCED if referenced else DISPOSABLE) | DEPENDENT * (
                not refreshed
            )
        elif referenced:
            picture.flags &= ~DISPOSABLE
        if not refreshed:
            picture.flags &= ~INDEPENDENT
        if picture.role and not refreshed and self._parser.maker.placement is not None:
            picture.role = ORDINARY
        elif picture.role == CLOSED and not all(component.idr for component in components):
            picture.role = RECOVERY


def _extend_entry(picture: Picture, placement: Placement) -> None:
    """During the first GOP the entry takes on new sets, of which layers bring several."""
    for _, chain in picture.uses:
        for member in chain:
            if member.key not in placement.entry and len(placement.entry) < _MOST_IN_ENTRY:
                placement.entry[member.key] = member
                placement.changed = True


def _pairs(header: Slice, first: Slice) -> bool:
    """Say whether a field completes the one before it in its layer."""
    return header.structure + first.structure == 3 and header.frame_num == first.frame_num
