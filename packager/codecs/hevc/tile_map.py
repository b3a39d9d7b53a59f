"""The tiles of a stream that stays in one track, as sub-tracks (14496-15 4.13, 10.1, 10.4)."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import groupby

from packager.codecs.clear_ranges import parameter_sets_of
from packager.codecs.hevc.tile_tracks import TileSplitter
from packager.codecs.hevc.tiles import Grids
from packager.codecs.sub_tracks import Mapper, Subset
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError, UnsupportedError
from packager.isobmff.box import Box
from packager.isobmff.groups import Sgpd
from packager.isobmff.tiles import Nalm, NalMapping, Trif, Tstb
from packager.media import Group, Sample


class TileMapper(Mapper):
    """Maps each slice to the region of the track that splitting would give it."""

    def __init__(self, diagnostics: Diagnostics, lacks: Callable[[str], None]) -> None:
        super().__init__(diagnostics, lacks)
        self._splitter: TileSplitter | None = TileSplitter(diagnostics)
        self._regions: list[Trif] = []

    def mark(self, samples: list[Sample]) -> None:
        if self._splitter is None:
            return
        try:
            _, *tiles = self._splitter.split(samples).values()
        except (InputError, UnsupportedError) as error:
            self._splitter = None
            if self._regions or _has_tiles(samples[0]):
                self.lacks(str(error))
            return
        regions = [g for t in tiles for g in t[0].description.default_groups if isinstance(g, Trif)]
        if self._regions and [r.body() for r in regions] != [r.body() for r in self._regions]:
            self._splitter = None
            self.lacks("its tiles change")
            return
        self._regions = regions
        maps: dict[tuple[int, ...], Group] = {}
        for sample, *shares in zip(samples, *tiles, strict=True):
            owners = {id(nal): n for n, share in enumerate(shares, 1) for nal in share.parts[1::2]}
            ids = tuple(owners.get(id(nal), 0) for nal in sample.parts[1::2])
            if ids not in maps:
                maps[ids] = Group(_map(ids), int.from_bytes(b"trif"))
            sample.groups += (maps[ids],)

    def descriptions(self) -> list[Sgpd]:
        if not self._regions:
            return []
        length = len(self._regions[0].body())
        return [Sgpd(grouping_type="trif", default_length=length, entries=self._regions)]

    def subsets(self, groups: Sequence[Box]) -> list[Subset]:
        regions = self._regions if self._splitter else []
        tiles = [Subset(Tstb(tile_group_id=[region.group_id]), ("tile",)) for region in regions]
        return [*super().subsets(groups), *tiles]


def _has_tiles(sample: Sample) -> bool:
    with suppress(BitstreamError):
        grids = Grids([*parameter_sets_of(sample.description), *sample.parts[1::2]])
        return any(pps.tiles for pps in grids.pictures.values())
    return False


def _map(ids: Sequence[int]) -> Nalm:
    rows, start = [], 1
    for group, run in groupby(ids):
        rows.append(NalMapping(nalu_start_number=start, group_id=group))
        start += len(list(run))
    return Nalm(large_size=int(len(ids) > 0xFF), rle=1, entries=rows)
