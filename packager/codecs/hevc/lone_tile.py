"""Rewrites one motion-constrained tile as a stream of its own, after the model of D.3.43."""

from packager.bitstream import Buffer
from packager.codecs.hevc.header_size import skip_slice_fields
from packager.codecs.hevc.nal_types import PPS, SPS, SUFFIX_SEI, is_slice
from packager.codecs.hevc.slices import DEPENDENT_SEGMENT, SliceSegment
from packager.codecs.hevc.tiles import Grid, Grids
from packager.codecs.nal.bit_strings import bits_of, ue, with_bits
from packager.errors import BitstreamError, UnsupportedError


class LoneTile:
    """Takes access units that hold the slices of one tile. The slice data stays as it is."""

    def __init__(self) -> None:
        self._tile: int | None = None  # in raster order, from 0; the first slice tells
        self._grids = Grids()
        self._sent: list[bytes] = []

    def note(self, nal: Buffer) -> None:
        """Take a NAL unit of the sample entry."""
        self._grids.note(nal)

    def rewrite(self, units: list[Buffer], restart: bool) -> list[Buffer]:
        """Return an access unit, with parameter sets if they change or if `restart` is set."""
        front: list[Buffer] = []
        out: list[Buffer] = []
        for nal in units:
            kind = nal[0] >> 1
            if is_slice(kind):
                grid, rewritten = self._slice(nal)
                sets = [self._sps(grid), _pps(grid, nal)]
                if restart or sets != self._sent:
                    # An SPS is repeated only where it may be activated.
                    needed = sets if restart or sets[:1] != self._sent[:1] else sets[1:]
                    (out if front else front).extend(needed)
                self._sent, restart = sets, False
                out.append(rewritten)
            elif kind in (SPS, PPS):
                self._grids.note(nal)
            elif kind != SUFFIX_SEI:  # it would hold the checksum of the whole picture
                out.append(nal)
        at = next((i for i, nal in enumerate(out) if not SPS - 1 <= nal[0] >> 1 <= PPS + 1), 0)
        return [*out[:at], *front, *out[at:]]

    def _sps(self, grid: Grid) -> bytes:
        sps, region = grid.sps, grid.regions()[self._tile or 0]
        right, bottom = region.x + region.width, region.y + region.height
        at_edge = (not region.x, right == sps.coded_width, not region.y, bottom == sps.coded_height)
        margins = [margin * edge for margin, edge in zip(sps.margins, at_edge, strict=True)]
        window = "1" + ue(*margins) if any(margins) else "0"
        bits, (start, end) = bits_of(sps.nal), sps.size_fields
        size = ue(region.width) + ue(region.height)
        return with_bits(sps.nal, bits[:start] + size + window + bits[end:])

    def _slice(self, nal: Buffer) -> tuple[Grid, bytes]:
        grid, reader = self._grids.open(nal)
        sps, pps, kind, first = grid.sps, grid.pps, nal[0] >> 1, nal[2] >= 0x80
        address_start = reader.position
        segment = SliceSegment(reader, kind, first, sps, pps)
        dependent = segment.slice_type == DEPENDENT_SEGMENT
        tile, address = grid.locate(segment.address)
        if self._tile not in (None, tile) or (dependent and not address):
            raise UnsupportedError("a tile track can be extracted alone only if it has one tile")
        self._tile = tile
        if not dependent:
            skip_slice_fields(reader, kind, segment.slice_type, sps, pps)
        entries_start = reader.position
        has_entries = pps.tiles or pps.wavefronts
        if has_entries and (entries := reader.ue("num_entry_point_offsets", sps.tree_blocks)):
            if not pps.wavefronts:
                raise BitstreamError("a slice spans several tiles")
            reader.skip(entries * (reader.ue("offset_len_minus1", 31) + 1), "entry_point_offset")
        entries_end = reader.position
        if pps.has_header_extension:
            length = reader.ue("slice_segment_header_extension_length", 256)
            reader.skip(8 * length, "slice_segment_header_extension_data_byte")
        if not reader.flag("alignment_bit_equal_to_one"):
            raise BitstreamError("a slice segment header does not end with its alignment bits")
        end = reader.position
        reader.skip(-end % 8, "alignment_bit_equal_to_zero")
        bits = bits_of(nal[: reader.offset])
        place = ""
        if address:
            region, shift = grid.regions()[tile], sps.tree_shift
            blocks = -(-region.width >> shift) * -(-region.height >> shift)
            place = "01"[dependent] * pps.has_dependent_segments
            place += f"{address:0{(blocks - 1).bit_length()}b}"
        rest = address_start + (0 if first else pps.has_dependent_segments + sps.address_bits)
        header = "10"[bool(address)] + bits[1:address_start] + place + bits[rest:entries_start]
        header += bits[entries_start if pps.wavefronts else entries_end : end]
        return grid, with_bits(nal, header) + nal[reader.offset :]


def _pps(grid: Grid, slice_unit: Buffer) -> bytes:
    pps = grid.pps
    bits, (start, end) = bits_of(pps.nal), pps.tile_fields
    stored = pps.stored_at((slice_unit[1] & 7) - 1)
    return with_bits(stored, bits[:start] + "0" + "01"[pps.wavefronts] + bits[end:])
