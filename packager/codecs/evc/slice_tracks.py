"""Slices as tracks of their own (14496-15 12.5)."""

from dataclasses import replace
from itertools import accumulate
from typing import Final

from packager.bitstream import BitReader, Buffer
from packager.bitstream.annexb import with_lengths
from packager.codecs.clear_ranges import parameter_sets_of
from packager.codecs.evc.header_size import SliceHeaders
from packager.codecs.evc.nal_types import APS, HEADER_SIZE, PPS, SPS, type_of
from packager.codecs.evc.pps import Pps
from packager.codecs.evc.sps import Sps
from packager.codecs.splitting import Splitter
from packager.codecs.video import Region, visual_entry
from packager.errors import BitstreamError, InputError, UnsupportedError
from packager.isobmff.evc import EvcSlice, EvsC
from packager.media import SRD_SCHEME, Description, Property, Sample

_MOST_SLICES: Final = 256
_Tiles = tuple[int, ...]


def _refusal(reason: str) -> UnsupportedError:
    return UnsupportedError(f"the EVC stream cannot be split by slices: {reason}")


class SliceSplitter(Splitter):
    """An evm1 track for the first slice and all that is no slice, and a track for each other slice.

    The base track's samples may hold only the parameter sets of its own slice (12.5.4.1), so each
    of the other tracks gets a copy of those that travel in the samples.
    """

    def __init__(self) -> None:
        self._headers = SliceHeaders()
        self._whole: Description | None = None
        self._known: set[bytes] = set()
        self._layout: dict[_Tiles, Region] = {}  # of this generation, by rising tile id
        self._count = 0  # of tracks
        self._has_sets = False  # in the samples, or may have
        self._descriptions: dict[str, Description] = {}

    def split(self, samples: list[Sample]) -> dict[str, list[Sample]]:
        whole, last = samples[-1].description, self._whole
        if last is None or last.generation != whole.generation:
            self._known, self._layout = set(), {}
        had_sets, self._whole = self._has_sets, whole
        try:
            for nal in parameter_sets_of(whole):
                if nal not in self._known:  # one in the samples may have replaced it since
                    self._known.add(nal)
                    self._headers.size(nal)
            divided = [self._divide(sample) for sample in samples]
        except BitstreamError as error:
            raise InputError(f"the EVC stream cannot be split by slices: {error}") from None
        if whole is not last or had_sets != self._has_sets:
            self._descriptions = self._describe(whole)
        shares: dict[str, list[Sample]] = {key: [] for key in self._descriptions}
        for sample, tracks in zip(samples, divided, strict=True):
            for (key, description), units in zip(self._descriptions.items(), tracks, strict=True):
                shares[key].append(sample.share(description, with_lengths(units)))
                shares[key][-1].groups = sample.groups
        return shares

    def _divide(self, sample: Sample) -> list[list[Buffer]]:
        """Return the units of each track."""
        owned: list[tuple[_Tiles, Buffer]] = []
        regions: dict[_Tiles, Region] = {}
        for nal in sample.parts[1::2]:
            tiles: _Tiles = ()
            if found := self._headers.start(nal, BitReader(nal, HEADER_SIZE)):
                header, sps, pps = found
                tiles = tuple(header.tiles)
                regions[tiles] = self._layout.get(tiles) or _region(tiles, sps, pps)
                self._has_sets |= sps.alf or sps.dra
            self._has_sets |= type_of(nal) in (SPS, PPS, APS)
            owned.append((tiles, nal))
        if not self._layout:
            if not 1 < len(regions) <= _MOST_SLICES:
                raise _refusal(f"it needs 2 to {_MOST_SLICES} in a picture, and has {len(regions)}")
            if self._count not in (0, len(regions)):
                raise _refusal("their number changes")
            self._layout, self._count = dict(sorted(regions.items())), len(regions)
        if not regions.keys() <= self._layout.keys():
            raise _refusal("their tiles change")
        return [
            [
                nal
                for tiles, nal in owned
                if tiles == own or (not tiles and (not index or type_of(nal) in (SPS, PPS, APS)))
            ]
            for index, own in enumerate(self._layout)
        ]

    def _describe(self, whole: Description) -> dict[str, Description]:
        video = whole.video
        assert video is not None
        kind, profile = "evs2" if self._has_sets else "evs1", whole.codecs[4:]
        tracks = {}
        for number, (tiles, region) in enumerate(self._layout.items(), 1):
            place = ",".join(map(str, (1, *region, video.width, video.height)))
            relation = Property("EssentialProperty", SRD_SCHEME, place)
            own = video._replace(width=region.width, height=region.height)
            record = EvsC(slices=[EvcSlice(tile_id=tiles)])
            if number == 1:
                tracks[""] = replace(
                    whole,
                    codecs="evm1" + profile,
                    entry=whole.entry.replace(kind="evm1"),
                    properties=(*whole.properties, relation),
                    playable=False,
                )
                continue
            tracks[f"slice{number}"] = replace(
                whole,
                codecs=kind + profile,
                entry=visual_entry(kind, "EVC Coding", own, []).replace(children=[record]),
                video=own,
                properties=(relation,),
                captions=(),
                references=(("evcr", ("",)),),
                needs=("",),
            )
        return tracks


def _region(tiles: _Tiles, sps: Sps, pps: Pps) -> Region:
    """Return the smallest rectangle that holds some tiles, within the picture that is shown."""
    if not set(tiles) <= set(pps.tile_ids):
        raise BitstreamError("a slice names a tile that its PPS lacks")
    rows, columns = zip(*(divmod(pps.tile_ids.index(t), pps.columns) for t in tiles), strict=True)
    stated = pps.columns - 1
    across = _edges(pps.tile_sizes[:stated], pps.columns, sps.coded_width, sps.block_size)
    down = _edges(pps.tile_sizes[stated:], pps.rows, sps.coded_height, sps.block_size)
    x, y = across[min(columns)], down[min(rows)]
    coded = Region(x, y, across[max(columns) + 1] - x, down[max(rows) + 1] - y)
    return coded.within(Region(*sps.origin, sps.video.width, sps.video.height))


def _edges(sizes: list[int], count: int, length: int, block: int) -> list[int]:
    blocks = -(-length // block)
    starts = [0, *accumulate(sizes)] if sizes else [n * blocks // count for n in range(count)]
    return [*(min(start * block, length) for start in starts), length]
