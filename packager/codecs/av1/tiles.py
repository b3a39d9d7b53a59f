"""Finds the tile data in stored samples, which is all that encryption protects (binding 4.1)."""

from packager.bitstream import BitReader, Buffer
from packager.bitstream.obu import (
    FRAME,
    FRAME_HEADER,
    SEQUENCE_HEADER,
    TILE_GROUP,
    split_obus,
)
from packager.codecs.av1.coding import Tiling, read_coding
from packager.codecs.av1.frames import empty_slots, read_frame, store
from packager.codecs.av1.sequence import SequenceHeader
from packager.errors import BitstreamError


class TileFinder:
    """Takes every sample of a track in order, from an access point on, clear ones included.

    Tile data is never read, so the samples may already be encrypted.
    """

    def __init__(self, config_obus: bytes = b"") -> None:
        self._sequence: SequenceHeader | None = None
        self._slots = empty_slots()
        self.find(config_obus)

    def find(self, sample: Buffer) -> list[tuple[int, int]]:
        """Return the start and end of each decode_tile structure, or raise a BitstreamError."""
        return self.find_in([memoryview(sample)])[0]

    def find_in(self, parts: list[memoryview]) -> list[list[tuple[int, int]]]:
        """Do the same for each part of a sample. A part holds whole OBUs."""
        found: list[list[tuple[int, int]]] = [[] for _ in parts]
        tiling = None  # of the frame whose tiles are due
        for view, ranges in zip(parts, found, strict=True):
            tiling = self._find(view, tiling, ranges)
        return found

    def _find(
        self, view: memoryview, tiling: Tiling | None, ranges: list[tuple[int, int]]
    ) -> Tiling | None:
        for kind, layer, _, start, end in split_obus(view):
            if kind == SEQUENCE_HEADER:
                payload = bytes(view[start:end])
                if self._sequence is None or payload != self._sequence.payload:
                    self._sequence = SequenceHeader(payload)
            elif kind == FRAME or (kind == FRAME_HEADER and tiling is None):
                bits = BitReader(view[:end], start)
                tiling = self._frame_header(bits, layer)
                start = bits.offset
            if kind in (FRAME, TILE_GROUP):
                if tiling is None:
                    raise BitstreamError("a tile group has no frame header")
                if _tile_group(view[:end], start, tiling, ranges):
                    tiling = None
        return tiling

    def _frame_header(self, bits: BitReader, layer: int) -> Tiling | None:
        sequence = self._sequence
        if sequence is None:
            raise BitstreamError("a frame has no sequence header")
        frame = read_frame(bits, sequence, self._slots, layer)
        tiling = None if frame.existing else read_coding(bits, sequence, self._slots, frame)
        store(frame, self._slots)
        return tiling


def _tile_group(view: memoryview, at: int, tiling: Tiling, ranges: list[tuple[int, int]]) -> bool:
    """Add the tiles of a tile_group_obu (5.11.1). Say whether it completes its frame."""
    first, last = 0, tiling.tiles - 1
    if last:
        bits = BitReader(view, at)
        if bits.flag("tile_start_and_end_present_flag"):
            first = bits.u(tiling.index_bits, "tg_start")
            last = bits.u(tiling.index_bits, "tg_end")
            if not first <= last < tiling.tiles:
                raise BitstreamError(f"a frame of {tiling.tiles} tiles has no {first} to {last}")
        at = bits.offset
    for _ in range(first, last):
        start = at + tiling.size_bytes
        at = start + int.from_bytes(view[at:start], "little") + 1
        if at > len(view):
            raise BitstreamError("a tile is longer than its OBU")
        ranges.append((start, at))
    if at >= len(view):
        raise BitstreamError("the last tile of a group is empty")
    ranges.append((at, len(view)))
    return last == tiling.tiles - 1
