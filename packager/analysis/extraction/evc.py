"""EVC and LCEVC (14496-15 clauses 12 and 13)."""

from collections.abc import Sequence

from packager.analysis.extraction.reconstruction import Reconstruction
from packager.analysis.extraction.streams import ClearFrame, Stream, SubstreamSelection
from packager.bitstream import BitReader, Buffer
from packager.codecs.evc import nal_types
from packager.codecs.evc.header_size import SliceHeaders
from packager.errors import UsageError


class EvcReconstruction(Reconstruction):
    """The raw format of EVC has lengths, and no start codes (23094-1 Annex B)."""

    RECORDS = ("evcC",)
    LENGTH_PREFIXED = True

    def __init__(self, main: Stream, selection: SubstreamSelection) -> None:
        super().__init__(next(iter(main.referenced("evcr")), main), selection)
        self._components = self.main.referring("evcr")
        self._headers = SliceHeaders()

    def streams(self) -> list[Stream]:
        if self._components and self.selection.tile is not None:
            raise UsageError("an EVC slice is not a stream by itself; leave out --tile")
        if self.main.format == "evm1" and not self._components:
            raise UsageError(
                f"track {self.main.name} is a slice base track; give a file or a manifest that "
                "has its slice tracks too"
            )
        return [*super().streams(), *self._components]

    def configured(self, frames: Sequence[ClearFrame]) -> list[Buffer]:
        units = super().configured(frames)
        for unit in units if self._components else ():
            if len(unit) > self.HEADER_BYTES and self.is_parameter_set(unit):
                self._headers.size(unit)
        return units

    def assemble(self, frames: Sequence[ClearFrame]) -> list[Buffer]:
        """12.5.2: slices go by their first tiles, each after the sets that come before it."""
        if not self._components:
            return super().assemble(frames)
        slices: list[tuple[int, list[Buffer]]] = []
        first: list[Buffer] = []
        last: list[Buffer] = []
        for frame in frames:
            run: list[Buffer] = []
            for unit in self.units(frame):
                kind = nal_types.type_of(unit)
                if found := self._headers.start(unit, BitReader(unit, self.HEADER_BYTES)):
                    slices.append((found[0].first_tile, [*run, unit]))
                    run = []
                elif nal_types.is_suffix(unit):
                    last.append(unit)
                else:
                    (first if kind == nal_types.SEI else run).append(unit)
            last[:0] = run
        slices.sort(key=lambda each: each[0])
        units = _once([*(unit for _, run in slices for unit in run), *last])
        at = next((at for at, unit in enumerate(units) if self.is_slice(unit)), 0)
        return [*units[:at], *first, *units[at:]]

    def level(self, unit: Buffer) -> int | None:
        return nal_types.level_of(unit)

    def is_slice(self, unit: Buffer) -> bool:
        return 0 <= nal_types.type_of(unit) < nal_types.SPS

    def is_parameter_set(self, unit: Buffer) -> bool:
        return nal_types.type_of(unit) in (nal_types.SPS, nal_types.PPS)


def _once(units: list[Buffer]) -> list[Buffer]:
    """Leave out each parameter set that is already in force."""
    kept: list[Buffer] = []
    in_force: dict[tuple[int, int], Buffer] = {}
    for unit in units:
        kind = nal_types.type_of(unit)
        if nal_types.SPS <= kind <= nal_types.APS:
            bits = BitReader(unit, nal_types.HEADER_SIZE)
            key = (kind, bits.u(8, "an APS's id") if kind == nal_types.APS else bits.ue("an id"))
            if in_force.get(key) == unit:
                continue
            in_force[key] = unit
        kept.append(unit)
    return kept


class LcevcReconstruction(Reconstruction):
    """The enhancement alone. Its base is a stream of another codec, and is extracted apart."""

    RECORDS = ("lvcC",)

    def configured(self, frames: Sequence[ClearFrame]) -> list[Buffer]:
        # Sync samples repeat the blocks (13.3.2). The record's unit would be read as a picture.
        return []

    def is_slice(self, unit: Buffer) -> bool:
        return True

    def is_parameter_set(self, unit: Buffer) -> bool:
        return False
