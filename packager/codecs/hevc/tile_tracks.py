"""A track for each tile, and a base track with all that is not a slice (14496-15 10.5)."""

from dataclasses import replace
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.hevc.added_tracks import added_description, shared_groups
from packager.codecs.hevc.layer_entry import LayeredDescription
from packager.codecs.hevc.nal_types import PREFIX_SEI, is_slice
from packager.codecs.hevc.slices import DEPENDENT_SEGMENT
from packager.codecs.hevc.tiles import Grid, Grids
from packager.codecs.nal import sei
from packager.codecs.splitting import Splitter
from packager.codecs.video import Region
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError, UnsupportedError
from packager.isobmff.hevc import HvcC
from packager.isobmff.tiles import Trif
from packager.media import SRD_SCHEME, Description, Property, Sample

_MOST_TILES: Final = 440  # 20 by 22, the limit of the highest level (Table A.8)
_MOTION_CONSTRAINTS: Final = 139  # the temporal motion-constrained tile sets SEI message
_BASE_KINDS: Final = {"hvc1": "hvc2", "hev1": "hev2"}


def _refusal(reason: str) -> UnsupportedError:
    return UnsupportedError(f"the stream cannot be split by tiles: {reason}")


class TileSplitter(Splitter):
    """Each tile must start a slice, and the grid must stay the same under one sample entry."""

    def __init__(self, diagnostics: Diagnostics) -> None:
        self._diagnostics = diagnostics
        self._whole: Description | None = None
        self._grids = Grids()
        self._grid: Grid | None = None  # the last that was checked
        self._regions: list[Region] = []
        self._settled = False  # a picture of this generation has given the regions
        self._filtered = False
        self._descriptions: dict[str, Description] = {}

    def split(self, samples: list[Sample]) -> dict[str, list[Sample]]:
        whole = samples[-1].description
        revised = whole is not self._whole
        try:
            if revised:
                self._begin(whole)
            divided = [self._divide(sample) for sample in samples]
        except BitstreamError as error:
            raise InputError(f"the stream cannot be split by tiles: {error}") from None
        if revised:
            self._descriptions = self._describe(whole)
        shares: dict[str, list[Sample]] = {key: [] for key in self._descriptions}
        for sample, units in zip(samples, divided, strict=True):
            groups = shared_groups(sample)
            for (key, description), parts in zip(self._descriptions.items(), units, strict=True):
                share = sample.share(description, parts)
                share.groups = groups if key else sample.groups
                shares[key].append(share)
        return shares

    def _begin(self, whole: Description) -> None:
        if isinstance(whole, LayeredDescription):
            raise _refusal("it has several layers, and lht1 tracks are not supported")
        if whole.entry.kind not in _BASE_KINDS:
            raise _refusal("Dolby Vision has no sample entry for a tile base track")
        if self._whole is None or whole.generation != self._whole.generation:
            self._grids, self._settled = Grids(), False
        self._whole = whole
        record = whole.entry.find(HvcC)
        stored = Grids(
            nal for array in (record.arrays if record else ()) for nal in array.nal_units
        )
        # Sets that came in band stay in force over those of a revised entry.
        self._grids.sequences = stored.sequences | self._grids.sequences
        self._grids.pictures = stored.pictures | self._grids.pictures

    def _divide(self, sample: Sample) -> list[list[Buffer]]:
        """Return the parts of the base track's sample, and then those of each tile's."""
        first = not self._settled
        base: list[Buffer] = []
        tiles: dict[int, list[Buffer]] = {}
        started = set()
        for length, nal in zip(sample.parts[::2], sample.parts[1::2], strict=True):
            if not is_slice(nal[0] >> 1):
                self._grids.note(nal)
                base += (length, nal)
                continue
            grid, segment = self._grids.segment(nal)
            if grid is not self._grid:
                self._check_grid(grid)
            tile, address = grid.locate(segment.address)
            tiles.setdefault(tile, []).extend((length, nal))
            if not address and segment.slice_type != DEPENDENT_SEGMENT:
                started.add(tile)
        if len(started) < len(self._regions):
            if first:
                raise _refusal("a slice spans several tiles; encode a slice for each tile")
            self._diagnostics.warn("in some pictures a tile starts no slice, so cannot stand alone")
        if first and not any(map(_declares_constraints, base[1::2])):
            self._diagnostics.warn(
                "no SEI message says that the tiles are motion-constrained; unless the encoder "
                "made them so, one tile will not decode without the others"
            )
        return [base, *(tiles.get(tile, []) for tile in range(len(self._regions)))]

    def _check_grid(self, grid: Grid) -> None:
        if grid.count == 1:
            raise _refusal("it has pictures with only one tile")
        if grid.count > _MOST_TILES:
            raise _refusal(f"it has {grid.count} tiles, past the limit of {_MOST_TILES}")
        regions = grid.regions()
        if self._regions and (
            regions != self._regions if self._settled else len(regions) != len(self._regions)
        ):
            raise _refusal("its grid of tiles changes")
        if grid.pps.filters_across_tiles:
            self._filtered = True
            self._diagnostics.warn("the loop filter crosses tiles, so one tile alone is not exact")
        self._grid, self._regions, self._settled = grid, regions, True

    def _describe(self, whole: Description) -> dict[str, Description]:
        assert whole.video is not None
        keys = tuple(f"tile{number}" for number in range(1, len(self._regions) + 1))
        last = self._regions[-1]
        size = f"{last.x + last.width},{last.y + last.height}"
        kind, profile = _BASE_KINDS[whole.entry.kind], whole.codecs[4:]
        # ISO/IEC 23009-1 H.2: source_id, the rectangle, and the size of the whole picture.
        covers_nothing = Property("EssentialProperty", SRD_SCHEME, f"1,0,0,0,0,{size}")
        descriptions = {
            "": replace(
                whole,
                codecs=kind + profile,
                entry=whole.entry.replace(kind=kind),
                references=(("sabt", keys),),
                properties=(*whole.properties, covers_nothing),
                supplemental_codecs="",
                playable=False,
            )
        }
        for number, (key, region) in enumerate(zip(keys, self._regions, strict=True), 1):
            video = whole.video._replace(width=region.width, height=region.height)
            place = ",".join(map(str, (1, *region, size)))
            group = Trif(
                group_id=number,
                independent_idc=1,
                filtering_disabled=not self._filtered,
                horizontal_offset=region.x,
                vertical_offset=region.y,
                region_width=region.width,
                region_height=region.height,
            )
            descriptions[key] = replace(
                added_description(whole, f"hvt1{profile}", "HEVC Tile Coding", video, []),
                references=(("tbas", ("",)),),
                needs=("",),
                properties=(Property("SupplementalProperty", SRD_SCHEME, place),),
                default_groups=(group,),
            )
        return descriptions


def _declares_constraints(nal: Buffer) -> bool:
    messages = sei.read_messages(nal[2:]) if nal[0] >> 1 == PREFIX_SEI else []
    return sei.find(messages, _MOTION_CONSTRAINTS) is not None
