"""The tiers of an SVC or MVC track, and its sub-tracks (14496-15 7.2, Annex B).

A tier is one temporal level of one layer or view.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.avc.layer_entry import (
    Layer,
    LayerDemands,
    LayeredDescription,
    needed_layers,
    view_id,
    view_identifiers,
)
from packager.codecs.avc.layer_slices import BASE_LAYER, EXTENDED_HEADER, EXTENSIONS, Extension
from packager.codecs.avc.slices import IDR, PARTITIONS_B_AND_C, PREFIX
from packager.codecs.avc.subsamples import SvcDivider
from packager.codecs.avc.tracker import units_of
from packager.codecs.sub_tracks import Mapper, Subset
from packager.codecs.video import temporal_level
from packager.diagnostics import Diagnostics
from packager.isobmff.avc import AvcC
from packager.isobmff.box import Box
from packager.isobmff.groups import GroupEntry, Sgpd
from packager.isobmff.mvc import Mstv, SubTrackView
from packager.isobmff.tiers import LayerBound, Ldep, Mvif, Scif, Scnm, Stti, Svdr, Svpr, Tiri
from packager.media import Group, Sample

_MOST: Final = 0xFF  # groups in a track, and NAL units in a map
_FLAGS: Final = (
    "is_tier_idr",
    "no_inter_layer_pred_flag",
    "use_ref_base_pic_flag",
    "store_base_rep_flag",
)
_Key = tuple[int, int, int]  # a generation, a layer and a temporal level


@dataclass
class _Tier:
    """What the NAL units of a tier have shown."""

    groups: dict[tuple[int, ...], int] = field(default_factory=dict)  # by the flags of an scif
    priorities: set[int] = field(default_factory=set)
    discardable: set[bool] = field(default_factory=set)


class TierMapper(Mapper):
    """Puts each slice in a group of its tier, and all other NAL units in group 0."""

    def __init__(self, diagnostics: Diagnostics, lacks: Callable[[str], None]) -> None:
        super().__init__(diagnostics, lacks)
        self._wholes: dict[int, LayeredDescription] = {}  # by generation
        self._tiers: dict[_Key, _Tier] = {}
        self._groups = 0
        self._divider = SvcDivider()
        self._prefixed: bool | None = None  # a stream of one layer states its levels
        self._complete = True

    def mark(self, samples: list[Sample]) -> None:
        if self.mark_tiers(samples):
            return
        levels = [_level(units_of(sample)) for sample in samples]
        if self._prefixed is None:
            self._prefixed = any(levels)
        if not self._prefixed:
            super().mark(samples)
            return
        for sample, level in zip(samples, levels, strict=True):
            sample.groups += (temporal_level(level),)

    def mark_tiers(self, samples: list[Sample]) -> bool:
        whole = samples[-1].description
        if not isinstance(whole, LayeredDescription):
            return False
        if whole.generation not in self._wholes:
            self._divider = SvcDivider()
        self._wholes[whole.generation] = whole
        self._divider.describe(whole)
        maps: dict[tuple[int, ...], Group] = {}
        for sample in samples:
            ids = self._map(sample, whole)
            if max(len(ids), *ids, 0) > _MOST:
                self._complete = False
                self.lacks(f"a map of tiers has room for {_MOST} NAL units, and as many groups")
                continue
            if ids not in maps:
                maps[ids] = Group(Scnm(group_id=ids))
            sample.groups += (maps[ids],)
        return True

    def _map(self, sample: Sample, whole: LayeredDescription) -> tuple[int, ...]:
        """A prefix NAL unit and the slice after it count as one (6.2, 7.3)."""
        units, scalable = units_of(sample), whole.top.scalable
        level = _level(units)
        ids: list[int] = []
        prefix = None
        for unit in units:
            kind = unit[0] & 0x1F
            stores_base = scalable and self._divider.sort(unit, sample).parameters >> 1 & 1
            if kind == PREFIX:
                prefix = Extension.of(unit) if len(unit) >= EXTENDED_HEADER else None
            elif kind in PARTITIONS_B_AND_C:
                ids.append(ids[-1])
            elif kind in EXTENSIONS or 1 <= kind <= IDR:
                own = Extension.of(unit) if kind in EXTENSIONS else prefix
                own = own or Extension.inferred(scalable, kind == IDR)
                layer = own.layer if kind in EXTENSIONS else BASE_LAYER
                tier = self._tiers.setdefault((whole.generation, layer, level), _Tier())
                flags = (own.idr, not own.inter_layer, own.bits >> 4 & 1, stores_base) * scalable
                if flags not in tier.groups:
                    self._groups += 1
                    tier.groups[flags] = self._groups
                tier.priorities.add(own.bits >> 16 & 0x3F)
                tier.discardable.add(bool(own.bits & 8 if scalable else not own.bits & 2))
                ids.append(tier.groups[flags])
            else:
                ids.append(0)
        return tuple(ids)

    def descriptions(self) -> list[Sgpd]:
        entries: dict[int, GroupEntry] = {}
        numbers = self._numbers()
        for key in numbers:
            groups = self._tiers[key].groups
            primary = min(groups.values())
            for flags, group in groups.items():
                boxes = self._describe(key, numbers) if group == primary else []
                entry = (Scif if flags else Mvif)(group_id=group, primary_group_id=primary)
                own = dict(zip(_FLAGS, map(int, flags), strict=False))
                entries[group] = entry.replace(children=boxes, **own)
        listed = [entries[group] for group in sorted(entries) if group <= _MOST]
        return [Sgpd(grouping_type=listed[0].kind, entries=listed)] if listed else []

    def subsets(self, groups: Sequence[Box]) -> list[Subset]:
        """One for each layer or view at each level. A depth view goes with its texture."""
        if not self._tiers:
            return super().subsets(groups)
        numbers = self._numbers()
        scalable = self._wholes[next(iter(numbers))[0]].top.scalable
        points: dict[tuple[int, int], set[_Key]] = {}
        for key in numbers if self._complete else ():
            point = (key[1] if scalable else self._view(key), key[2])
            points.setdefault(point, set()).update(self._needed(key))
        found = []
        for keys in points.values():
            scales = ["tesc"] * (len({key[2] for key in keys}) > 1)
            differences = ("bitr", "frar") if scalable else ("bitr", "frar", "nvws")
            definition: Box = Stti(tier_id=sorted(numbers[key] for key in keys))
            if scalable:
                layers = {max(key[1], 0): self._size(key) for key in keys}
                sizes = len(set(layers.values()))
                scales += ["spsc"] * (sizes > 1) + ["cgsc"] * (len(layers) > sizes)
            else:
                pairs = sorted({(self._view(key), key[2]) for key in keys})
                scales += ["vwsc"] * (len({view for view, _ in pairs}) > 1)
                definition = Mstv(items=[SubTrackView(view_id=v, temporal_id=t) for v, t in pairs])
            found.append(Subset(definition, tuple(scales), differences))
        return found

    def _numbers(self) -> dict[_Key, int]:
        """Number the tiers so that each comes after those that it needs."""

        def order(key: _Key) -> _Key:
            return key[0], self._wholes[key[0]].layers.index(self._layer(key)), key[2]

        return {key: number for number, key in enumerate(sorted(self._tiers, key=order))}

    def _layer(self, key: _Key) -> Layer:
        return next(layer for layer in self._wholes[key[0]].layers if layer.identifier == key[1])

    def _view(self, key: _Key) -> int:
        return view_id(self._wholes[key[0]], self._layer(key))

    def _size(self, key: _Key) -> tuple[int, int]:
        video = (self._layer(key).sps or self._wholes[key[0]]).video
        assert video is not None
        return video.width, video.height

    def _needed(self, key: _Key) -> list[_Key]:
        """Return a tier with all that it depends on."""
        generation, own, level = key
        lower = needed_layers(self._wholes[generation], self._layer(key))
        layers = {own, *(layer.identifier for layer in lower)}
        return [k for k in self._tiers if k[0] == generation and k[1] in layers and k[2] <= level]

    def _describe(self, key: _Key, numbers: dict[_Key, int]) -> list[Box]:
        whole, layer, tier, level = self._wholes[key[0]], self._layer(key), self._tiers[key], key[2]
        demands = layer.demands
        if layer.sps is None and (record := whole.entry.find(AvcC)):
            demands = LayerDemands(*record.body()[1:4])
        width, height = self._size(key)
        tiri = Tiri(
            tier_id=numbers[key],
            profile_indication=demands.profile,
            profile_compatibility=demands.constraints,
            level_indication=demands.level,
            visual_width=width,
            visual_height=height,
            discardable=any(tier.discardable) + 2 * all(tier.discardable),
        )
        others = sorted(numbers[other] for other in self._needed(key) if other != key)
        ldep = Ldep(dependency_tier_id=others)
        svpr = Svpr(min_priority_id=min(tier.priorities), max_priority_id=max(tier.priorities))
        if not whole.top.scalable:
            vwid = view_identifiers(whole, [layer])
            return [vwid.replace(min_temporal_id=level, max_temporal_id=level), tiri, ldep, svpr]
        dependency, quality = divmod(max(layer.identifier, 0), 16)
        bound = LayerBound(dependency_id=dependency, temporal_id=level, quality_id=quality)
        return [tiri, Svdr(minimum=bound, maximum=bound), svpr, ldep]


def _level(units: Sequence[Buffer]) -> int:
    """Return the temporal_id of an access unit, which all its header extensions share."""
    for unit in units:
        if unit[0] & 0x1F in (PREFIX, *EXTENSIONS) and len(unit) >= EXTENDED_HEADER:
            return Extension.of(unit).temporal_id
    return 0
