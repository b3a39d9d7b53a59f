"""Makes one subpicture a stream of its own, by rewriting parameter sets (H.266 C.7)."""

from bisect import bisect_left, bisect_right
from itertools import groupby, pairwise
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.nal import sei
from packager.codecs.nal.bit_strings import bits_of, u, ue, with_bits
from packager.codecs.video import Region
from packager.codecs.vvc.nal_types import PPS, PREFIX_SEI, SPS, SUFFIX_SEI, kind_of
from packager.codecs.vvc.pps import Partition, Pps
from packager.codecs.vvc.sps import CHROMA_STEPS, Sps, Subpicture
from packager.errors import BitstreamError, UnsupportedError

#: SEI messages that are untrue of a part: buffering, timing, hashes, nesting and subpicture levels.
_OF_THE_WHOLE: Final = frozenset({0, 1, 130, 132, 133, 203})


class SubpictureStream:
    """Takes the NAL units that are not slices, in decode order."""

    def __init__(self, index: int) -> None:
        self._index = index
        self._sequences: dict[int, Sps] = {}

    def rewrite(self, nal: Buffer) -> list[Buffer]:
        """Return what takes a NAL unit's place."""
        kind = kind_of(nal)
        if kind == SPS:
            sps = Sps(bytes(nal))
            self._sequences[sps.key[1]] = sps
            return [_splice(sps, _sequence_geometry(sps, self._chosen(sps)))]
        if kind == PPS:
            pps = Pps(bytes(nal))
            if pps.sps_id not in self._sequences:
                raise BitstreamError("a PPS comes before its SPS")
            partition = Partition(self._sequences[pps.sps_id], pps)
            return [_splice(pps, picture_geometry(partition, self._index))]
        if kind in (PREFIX_SEI, SUFFIX_SEI):
            kept = [m for m in sei.read_messages(nal[2:]) if m[0] not in _OF_THE_WHOLE]
            return [sei.write_messages(nal[:2], kept)] if kept else []
        return [nal]

    def _chosen(self, sps: Sps) -> Subpicture:
        if not self._index < len(sps.subpictures) > 1:
            raise BitstreamError("an SPS does not have the subpictures that the tracks hold")
        chosen = sps.subpictures[self._index]
        if not chosen.independent or chosen.filtered:
            raise UnsupportedError(
                f"subpicture {self._index + 1} is predicted or filtered across its edges, so it "
                "cannot be decoded alone"
            )
        if sps.has_boundaries:
            raise UnsupportedError("a subpicture cannot be taken from between virtual boundaries")
        return chosen


def _splice(old: Sps | Pps, geometry: str) -> bytes:
    """Return a parameter set with other bits in the place of those that give its geometry."""
    bits, (start, end) = bits_of(old.nal), old.geometry_bits
    return with_bits(old.nal, bits[:start] + geometry + bits[end:])


def _sequence_geometry(sps: Sps, chosen: Subpicture) -> str:
    region = sps.region(chosen)
    x, y, width, height = sps.window.within(region)
    if not width * height:
        raise UnsupportedError("the subpicture lies outside the part of the picture that is shown")
    across, down = CHROMA_STEPS[sps.chroma_format]
    right, bottom = region.width - x - width, region.height - y - height
    window = (x // across, right // across, y // down, bottom // down)
    size = ue(region.width, region.height) + ("1" + ue(*window) if any(window) else "0")
    # One subpicture, whose id the PPS gives, because the slices still carry it.
    return size + "1" + ue(0, sps.subpicture_id_bits - 1) + "10"


def picture_geometry(partition: Partition, index: int) -> str:
    """Spell the size, id, tiles and slices of a PPS for one subpicture alone."""
    sps, pps = partition.sps, partition.pps
    if pps.has_scaling_window or not (pps.divided and pps.rectangular):
        raise UnsupportedError("a subpicture cannot be taken from pictures with a scaling window")
    blocks, region = sps.subpictures[index].blocks, sps.region(sps.subpictures[index])
    columns = _edges(partition.columns, blocks.x, blocks.width)
    rows = _edges(partition.rows, blocks.y, blocks.height)
    id_bits = sps.subpicture_id_bits
    bits = ue(region.width, region.height) + "00" + u(1, pps.has_output_flag) + "01"
    bits += ue(0, id_bits - 1) + u(id_bits, partition.ids[index])
    bits += u(2, sps.block_size.bit_length() - 6) + ue(len(columns) - 2, len(rows) - 2)
    bits += ue(*(end - start - 1 for edges in (columns, rows) for start, end in pairwise(edges)))
    if len(columns) + len(rows) > 4:
        bits += u(1, pps.filters_across_tiles) + "1"
    slices = [each.within(blocks) for each in partition.slices(index)]
    bits += "0" + _slices(slices, columns, rows) if len(slices) > 1 else "1"
    return bits + u(1, pps.filters_across_slices)


def _edges(edges: list[int], start: int, length: int) -> list[int]:
    return [0, *(edge - start for edge in edges if 0 < edge - start < length), length]


def _slices(slices: list[Region], columns: list[int], rows: list[int]) -> str:
    """Return the rectangular slices of a PPS, from pps_num_slices_in_pic_minus1 on."""
    across, jumps = len(columns) - 1, len(slices) > 2

    def tile_of(each: Region) -> int:
        return (bisect_right(rows, each.y) - 1) * across + bisect_right(columns, each.x) - 1

    bits, previous = ue(len(slices) - 1) + "1" * jumps, 0
    for tile, members in groupby(slices, tile_of):
        group = list(members)
        if jumps and group[0] is not slices[0]:
            bits += ue(2 * abs(tile - previous) - (tile > previous))
        if group[0] is slices[-1]:
            break
        (y, x), previous = divmod(tile, across), tile
        width = bisect_left(columns, group[0].x + group[0].width) - x
        height = bisect_left(rows, group[0].y + group[0].height) - y
        bits += ue(width - 1) if x < across - 1 else ""
        bits += ue(height - 1) if y < len(rows) - 2 and (jumps or not x) else ""
        if width == height == 1 and rows[y + 1] - rows[y] > 1:
            heights = [each.height - 1 for each in group]
            if len(heights) == 1 or heights[-1] <= heights[-2]:  # the last is what remains
                heights.pop()
            bits += ue(len(heights), *heights)
    return bits
