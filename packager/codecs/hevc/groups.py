"""The sample groups that follow from a picture's NAL unit header (14496-15 8.4.4 to 8.4.7)."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Final

from packager.codecs.hevc.nal_types import STSA_N, TSA_N
from packager.codecs.hevc.syntax import Profile
from packager.codecs.video import temporal_level
from packager.isobmff.groups import GroupEntry
from packager.isobmff.nal_groups import Stsa, Sync, Tsas, Tscl
from packager.media import Group, Sample

_TSAS: Final = Group(Tsas())
_STSA: Final = Group(Stsa())
_MOST: Final = 0xFFFF


class TemporalLayer(Group):
    """A `tscl` entry, whose rates are measured over the samples that it is written with."""

    def __init__(self, level: int, profile: Profile) -> None:
        self.level = level
        self._profile = profile
        super().__init__(self._entry(0, 0, 0))

    def describe(self, samples: Sequence[Sample], timescale: int) -> GroupEntry:
        span = sum(sample.duration for sample in samples)
        if not span:
            return self.entry
        members = [sample for sample in samples if _level(sample) <= self.level]
        peak = window = start = 0
        for sample in members:
            window += sample.size
            while sample.dts - members[start].dts >= timescale:
                window -= members[start].size
                start += 1
            peak = max(peak, window)
        average = -(-8 * sum(sample.size for sample in members) * timescale // (1000 * span))
        frame_rate = (256 * len(members) * timescale + span // 2) // span
        return self._entry(max(average, -(-8 * peak // 1000)), average, frame_rate)

    def combine(self, measured: Sequence[tuple[GroupEntry, int]]) -> GroupEntry:
        runs = [(entry, ticks) for entry, ticks in measured if isinstance(entry, Tscl)]
        span = sum(ticks for _, ticks in runs) or 1
        return self._entry(
            max(entry.tl_max_bit_rate for entry, _ in runs),
            (sum(entry.tl_avg_bit_rate * ticks for entry, ticks in runs) + span // 2) // span,
            (sum(entry.tl_avg_frame_rate * ticks for entry, ticks in runs) + span // 2) // span,
        )

    def _entry(self, peak: int, average: int, frame_rate: int) -> Tscl:
        profile = self._profile
        return Tscl(
            temporal_layer_id=self.level,
            tl_profile_space=profile.space,
            tl_tier_flag=profile.tier,
            tl_profile_idc=profile.idc,
            tl_profile_compatibility_flags=profile.compatibility,
            tl_constraint_indicator_flags=profile.constraints,
            tl_level_idc=profile.level,
            tl_max_bit_rate=min(peak, _MOST),
            tl_avg_bit_rate=min(average, _MOST),
            tl_avg_frame_rate=frame_rate if frame_rate <= _MOST else 0,
        )


def _level(sample: Sample) -> int:
    for group in sample.groups:
        if isinstance(group, TemporalLayer):
            return group.level
    return 0


@cache
def sync_group(kind: int) -> Group:
    """Return the `sync` entry of a NAL unit type."""
    return Group(Sync(nal_unit_type=kind))


_layer: Final = lru_cache(maxsize=256)(TemporalLayer)


@lru_cache(maxsize=1024)
def temporal_groups(kind: int, level: int, profile: Profile, nested: bool) -> tuple[Group, ...]:
    """Return the groups of a picture in a stream with several sub-layers."""
    groups: list[Group] = [_layer(level, profile)]
    if level:  # 8.4.5.1: the index of a `tele` entry is the TemporalId, so level 0 has no entry
        groups.append(temporal_level(level - 1))
    if kind & ~1 == TSA_N:
        groups.append(_TSAS)
    elif kind & ~1 == STSA_N and not nested:  # 8.4.7.1
        groups.append(_STSA)
    return tuple(groups)
