"""HEVC from one track, or from those of its layers and tiles (14496-15 clauses 8 to 10, A.7)."""

from collections.abc import Iterator, Sequence
from typing import Final

from packager import limits
from packager.analysis.extraction.reconstruction import Reconstruction, layer_tracks
from packager.analysis.extraction.streams import ClearFrame, Stream, SubstreamSelection
from packager.bitstream import Buffer
from packager.codecs.hevc import nal_types as types
from packager.codecs.hevc.layer_sets import Layering, layering
from packager.codecs.hevc.lone_tile import LoneTile
from packager.codecs.hevc.tiles import Grids
from packager.codecs.nal.parameter_sets import record_units
from packager.errors import UnsupportedError, UsageError
from packager.isobmff.layers import Linf
from packager.isobmff.reader import spell

_TILE_ENTRIES: Final = ("hvt1", "hvt3", "lht1")
_ENDS: Final = (types.END_OF_SEQUENCE, types.END_OF_BITSTREAM)
#: Units of a tile base track that follow the slices (H.265 7.4.2.4.4).
_SUFFIXES: Final = (*_ENDS, types.FILLER, types.SUFFIX_SEI, *range(45, 48), *range(56, 64))
_SAMPLE_CONSTRUCTOR: Final = 0
_INLINE_CONSTRUCTOR: Final = 2


class HevcReconstruction(Reconstruction):
    """A track with `scal` references is resolved through its extractors, and others are merged."""

    RECORDS = ("hvcC", "lhvC")

    def __init__(self, main: Stream, selection: SubstreamSelection) -> None:
        self._tiles: list[Stream] | None = None  # those that are read, if not all
        if main.format in _TILE_ENTRIES:
            bases = main.referenced("tbas")
            if not bases:
                raise UnsupportedError(f"tile track {main.name} names no base track")
            self._tiles, main = [main] if selection.named else None, bases[0]
        super().__init__(main, selection)
        self._base = next(iter(main.referenced("sbas")), main)
        self._sources = main.referenced("scal")
        self._lone: LoneTile | None = None
        self._vps: Layering | None = None
        self._wanted: frozenset[int] | None = None
        self._headers = Grids()
        self._order_lsb = -1  # of the last key frame
        for entry in self._base.track.entries[:1]:
            self._note_vps([u for record in self.records(entry) for u in record_units(record)])

    def streams(self) -> list[Stream]:
        main, selection = self.main, self.selection
        if selection.tile is not None or self._tiles:
            return [main, self._one_tile()]
        if self._sources:
            return list(dict.fromkeys([main, *self._sources]))
        if not any(map(self.records, self._base.track.entries)):
            raise UnsupportedError(
                f"track {main.name} has a base layer in {spell(self._base.format)}, "
                "and one stream cannot hold both"
            )
        family = [self._base, *layer_tracks(self._base)]
        wanted = self._wanted
        if selection.layers is None and selection.named:
            wanted = self._with_needs(_layers_of(main) or {0})
            family = [main] if main is self._base else family
        chosen = [s for s in family if wanted is None or not (own := _layers_of(s)) or own & wanted]
        return [track for stream in chosen for track in (stream, *stream.referenced("sabt"))]

    def configured(self, frames: Sequence[ClearFrame]) -> list[Buffer]:
        units = super().configured(
            [f for f in frames if not self._sources or f.stream is self.main]
        )
        units = [unit for unit in units if len(unit) >= self.HEADER_BYTES]
        self._note_vps(units)
        if self._lone is not None:
            for unit in units:
                self._lone.note(unit)
            return [unit for unit in units if unit[0] >> 1 not in (types.SPS, types.PPS)]
        # The VPS and each kind of set come in order of layer, and all before any SEI (9.5.3.1.1).
        return sorted(units, key=lambda unit: unit[0] >> 1)

    def assemble(self, frames: Sequence[ClearFrame]) -> list[Buffer]:
        if self._sources:
            own = [frame for frame in frames if frame.stream is self.main]
            units = [unit for frame in own for unit in self._resolved(frame, frames)]
        else:
            units = self._merged(frames)
        self._note_vps(units)
        return self._lone.rewrite(units, frames[0].is_key) if self._lone else units

    def standing_alone(self, units: list[Buffer]) -> list[Buffer]:
        """Make a CRA picture a BLA picture where its order count would not rise (H.265 8.3.1).

        An end of sequence would also restart the count, but lets decoders discard earlier pictures.
        """
        units = [unit for unit in units if unit[0] >> 1 not in _ENDS]
        for unit in units:
            self._headers.note(unit)
        first = next((unit for unit in units if self.is_slice(unit) and len(unit) > 2), None)
        if first is None or self.layer(first):
            return units
        grid, segment = self._headers.segment(first)
        before, self._order_lsb = self._order_lsb, segment.order_lsb
        cycle = 1 << grid.sps.order_lsb_bits
        rises = 0 < (segment.order_lsb - before) % cycle <= cycle // 2
        if rises or before < 0:
            return units
        return [
            bytes([types.BLA_N_LP << 1 | unit[0] & 1]) + unit[1:]
            if unit[0] >> 1 == types.CRA
            else unit
            for unit in units
        ]

    def crop_to_region(self) -> None:
        self._lone = LoneTile()

    def wanted_layers(self) -> frozenset[int] | None:
        return self._wanted

    def layer(self, unit: Buffer) -> int:
        return types.layer_of(unit)

    def level(self, unit: Buffer) -> int | None:
        return (unit[1] & 7) - 1

    def is_slice(self, unit: Buffer) -> bool:
        return unit[0] >> 1 < types.VPS

    def is_parameter_set(self, unit: Buffer) -> bool:
        return types.VPS <= unit[0] >> 1 <= types.PPS

    def is_delimiter(self, unit: Buffer) -> bool:
        return unit[0] >> 1 == types.DELIMITER

    def _one_tile(self) -> Stream:
        tiles, number = self.main.referenced("sabt"), self.selection.tile
        if not tiles:
            raise UsageError(f"track {self.main.name} has no tile tracks to choose from")
        if number is None:
            number = next((n for n, tile in enumerate(tiles, 1) if [tile] == self._tiles), 0)
        if not 0 < number <= len(tiles):
            raise UsageError(f"there is no tile {number}; the tiles are 1 to {len(tiles)}")
        self._lone = LoneTile()
        return tiles[number - 1]

    def _note_vps(self, units: Sequence[Buffer]) -> None:
        for unit in units if self.selection.layers or self._vps is None else ():
            if (
                len(unit) > 2
                and unit[0] >> 1 == types.VPS
                and self.selection != SubstreamSelection()
            ):
                self._vps = layering(bytes(unit))
        if self.selection.layers is not None:
            self._wanted = self._with_needs(set(self.selection.layers))

    def _with_needs(self, layers: set[int]) -> frozenset[int]:
        """The base layer always stays: few decoders can do without it."""
        vps = self._vps
        needs = (vps.needed(i) if vps else range(i) for i in layers if i < 64)
        return frozenset({0, *layers}.union(*needs))

    def _merged(self, frames: Sequence[ClearFrame]) -> list[Buffer]:
        """Implicit reconstruction (9.5.2.2, 10.5.4). Extractors are discarded."""
        units: list[Buffer] = []
        held: list[Buffer] = []  # of a tile base track, until its tiles have come
        for frame in frames:
            own = [unit for unit in self._opened(frame) if unit[0] >> 1 != types.EXTRACTOR]
            if frame.stream.format not in _TILE_ENTRIES:
                units, held = units + held, []
            if "sabt" in frame.stream.track.references:
                held = [unit for unit in own if unit[0] >> 1 in _SUFFIXES]
                own = [unit for unit in own if unit[0] >> 1 not in _SUFFIXES]
            units += own
        units += held
        if len(frames) > 1:
            ends = dict.fromkeys(bytes(unit) for unit in units if unit[0] >> 1 in _ENDS)
            units = [*(unit for unit in units if unit[0] >> 1 not in _ENDS), *sorted(ends)]
        return units

    def _opened(self, frame: ClearFrame, data: Buffer | None = None) -> Iterator[Buffer]:
        """Yield NAL units, with those that aggregators include in their place (A.2)."""
        for unit in self.units(frame, data):
            if unit[0] >> 1 == types.AGGREGATOR:
                inner = self.units(frame, unit[2 + self.length_size(frame) :])
                yield from (nal for nal in inner if nal[0] >> 1 != types.AGGREGATOR)
            else:
                yield unit

    def _resolved(self, frame: ClearFrame, frames: Sequence[ClearFrame]) -> list[Buffer]:
        """Explicit reconstruction (A.7)."""
        units: list[Buffer] = []
        size = total = self.length_size(frame)
        for unit in self._opened(frame):
            if unit[0] >> 1 != types.EXTRACTOR:
                units.append(unit)
                continue
            data = bytearray()
            for piece in self._constructed(frame, unit, frames):
                total += len(piece)
                if total > limits.ACCESS_UNIT_BYTES:
                    raise frame.error(f"it is past {limits.in_mib(limits.ACCESS_UNIT_BYTES)}")
                data += piece
            if len(data) >= size and int.from_bytes(data[:size]) > len(data) - size:  # A.7.4.2
                data[:size] = (len(data) - size).to_bytes(size)
            units += self._opened(frame, bytes(data))
            if len(units) > limits.ACCESS_UNIT_PARTS:
                raise frame.error(f"it is past the limit of {limits.ACCESS_UNIT_PARTS} NAL units")
        return [unit for unit in units if unit[0] >> 1 != types.EXTRACTOR]

    def _constructed(
        self, frame: ClearFrame, unit: Buffer, frames: Sequence[ClearFrame]
    ) -> Iterator[Buffer]:
        size, at = self.length_size(frame), 2
        while at < len(unit):
            kind, start = unit[at], at + 1
            if kind not in (_SAMPLE_CONSTRUCTOR, _INLINE_CONSTRUCTOR):
                raise UnsupportedError(f"extractors with constructor type {kind} are not supported")
            inline = kind == _INLINE_CONSTRUCTOR
            at = start + (1 + int.from_bytes(unit[start : start + 1]) if inline else 2 + 2 * size)
            if at > len(unit):
                raise frame.error("an extractor ends inside a constructor")
            yield unit[start + 1 : at] if inline else self._copied(frame, unit[start:at], frames)

    def _copied(self, frame: ClearFrame, fields: Buffer, frames: Sequence[ClearFrame]) -> Buffer:
        size, index = self.length_size(frame), fields[0]
        if fields[1]:
            raise UnsupportedError("extractors that refer to another time are not supported")
        sources = [self.main, *self._sources][index : index + 1]
        source = next((other for other in frames if other.stream in sources), None)
        if source is None:
            raise frame.error(f"an extractor refers to a sample that track reference {index} lacks")
        offset, length = int.from_bytes(fields[2 : 2 + size]), int.from_bytes(fields[2 + size :])
        data = memoryview(source.data)[offset:]
        if not length:
            length = size + int.from_bytes(data[:size])
            if len(data) > size and data[size] >> 1 == types.AGGREGATOR:
                length += int.from_bytes(data[size + 2 : 2 * size + 2])  # additional_bytes
        return data[:length]


def _layers_of(stream: Stream) -> set[int]:
    """Return the layers that a track says it has, or none if it does not say."""
    box = stream.track.group_descriptions.get(Linf.kind)
    entries = (entry for entry in (box.entries if box else ()) if isinstance(entry, Linf))
    return {layer.layer_id for entry in entries for layer in entry.layers}
