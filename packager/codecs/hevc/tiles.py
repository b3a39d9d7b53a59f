"""The tile grid of a picture (6.5.1), and the tile that a slice segment lies in."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate, pairwise

from packager.bitstream import BitReader, Buffer
from packager.codecs.hevc.nal_types import PPS, SPS, layer_of
from packager.codecs.hevc.pps import WholePps
from packager.codecs.hevc.slices import SliceSegment, read_pps_id
from packager.codecs.hevc.sps import Sps
from packager.codecs.video import Region
from packager.errors import BitstreamError


def _bounds(blocks: int, count: int, sizes: list[int]) -> list[int]:
    bounds = [0, *accumulate(sizes)] if sizes else [i * blocks // count for i in range(count)]
    if count > blocks or bounds[-1] >= blocks:
        raise BitstreamError("the tiles do not fit in the picture")
    return [*bounds, blocks]


class Grid:
    """The tiles that an SPS and a PPS give, in raster order."""

    def __init__(self, sps: Sps, pps: WholePps) -> None:
        self.sps, self.pps = sps, pps
        shift, sizes = sps.tree_shift, pps.tile_sizes
        self.columns = _bounds(-(-sps.coded_width >> shift), pps.columns, sizes[: pps.columns - 1])
        self.rows = _bounds(-(-sps.coded_height >> shift), pps.rows, sizes[pps.columns - 1 :])
        self.count = pps.columns * pps.rows

    def locate(self, address: int) -> tuple[int, int]:
        """Return the tile of a coding tree block, and the block's address within the tile."""
        y, x = divmod(address, self.columns[-1])
        column, row = bisect_right(self.columns, x) - 1, bisect_right(self.rows, y) - 1
        left, right = self.columns[column : column + 2]
        return row * self.pps.columns + column, (y - self.rows[row]) * (right - left) + x - left

    def regions(self) -> list[Region]:
        """Return the area of each tile, before cropping."""
        sps = self.sps
        xs = [min(bound << sps.tree_shift, sps.coded_width) for bound in self.columns]
        ys = [min(bound << sps.tree_shift, sps.coded_height) for bound in self.rows]
        return [
            Region(left, top, right - left, bottom - top)
            for top, bottom in pairwise(ys)
            for left, right in pairwise(xs)
        ]


class Grids:
    """Follows the parameter sets of the base layer, to read slice segment headers by."""

    def __init__(self, units: Iterable[Buffer] = ()) -> None:
        self.sequences: dict[int, Sps] = {}
        self.pictures: dict[int, WholePps] = {}
        self._grids: dict[int, Grid] = {}
        for nal in units:
            self.note(nal)

    def note(self, nal: Buffer) -> None:
        """Take any NAL unit."""
        kind = nal[0] >> 1
        if kind == SPS and not layer_of(nal):
            sps = Sps(bytes(nal))
            self.sequences[sps.key[1]] = sps
            self._grids.clear()
        elif kind == PPS and not layer_of(nal):
            pps = WholePps(bytes(nal))
            self.pictures[pps.key[1]] = pps
            self._grids.pop(pps.key[1], None)

    def open(self, nal: Buffer) -> tuple[Grid, BitReader]:
        """Return a slice segment's grid, and a reader that is just past its PPS id."""
        bits = BitReader(nal, 2, True)
        pps_id = read_pps_id(bits, nal[0] >> 1)
        if pps_id not in self._grids:
            pps = self.pictures.get(pps_id)
            if pps is None or pps.sps_id not in self.sequences:
                raise BitstreamError("a slice refers to a parameter set that was never sent")
            self._grids[pps_id] = Grid(self.sequences[pps.sps_id], pps)
        return self._grids[pps_id], bits

    def segment(self, nal: Buffer) -> tuple[Grid, SliceSegment]:
        """Read the start of a slice segment."""
        grid, bits = self.open(nal)
        return grid, SliceSegment(bits, nal[0] >> 1, nal[2] >= 0x80, grid.sps, grid.pps)
