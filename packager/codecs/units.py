"""Says what a stored sample holds: its NAL units or OBUs, and the type of its picture."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Final, NamedTuple

from packager import limits
from packager.bitstream import BitReader, Buffer
from packager.codecs import by_record, load
from packager.codecs.nal.parameter_sets import Key, record_units
from packager.errors import BitstreamError, PackagerError
from packager.isobmff.box import Box

#: The parsers of parameter sets, by the name of their unit.
Parsers = dict[str, Callable[[bytes], object]]

_HEADER_BYTES: Final = 32  # reach the slice type in any picture's first slice


class Unit(NamedTuple):
    """A NAL unit without its length, or the payload of an OBU."""

    name: str
    data: Buffer
    kind: int = 0


class Needs:
    """What a decoder must have had since the last sync sample, besides its SPS and PPS.

    It follows the samples of one entry. `alone` is False if other tracks hold some of their units.
    """

    def __init__(self, configured: list[Unit], alone: bool) -> None:
        pass

    def lacking(self, units: list[Unit], is_sync: bool) -> list[str]:
        """Take the next sample, and name what it needs and does not have."""
        return []


class UnitReader:
    """Reads the samples of one sample entry, in decode order."""

    parsers: Parsers = {}  # noqa: RUF012 (never changed)
    needs: type[Needs] = Needs

    def __init__(self, config: Box) -> None:
        self.config = config

    def configured(self) -> list[Unit]:
        """Return the units of the configuration record."""
        raise NotImplementedError

    def split(self, sample: Buffer) -> Iterator[Unit]:
        """Yield the units of a sample. Raise a BitstreamError where its framing breaks."""
        raise NotImplementedError

    def picture_type(self, unit: Unit) -> str:
        """Return I, P or B if a unit tells, else "". Each unit is to be passed once."""
        return ""

    def pps_of(self, unit: Unit) -> Key | None:
        """Return the key of the picture parameter set, if a unit is a slice of the base layer."""
        return None

    def is_common_profile(self) -> bool:
        """Say whether FFmpeg's decoder has all the tools that the record's profile allows."""
        return True


class NalTypes(NamedTuple):
    """The NAL unit types of a codec."""

    names: dict[int, str]
    type_of: Callable[[int], int]  # from a unit's first 16 bits
    parameter_sets: tuple[int, ...] = ()
    filler: int | None = None
    sei: tuple[int, ...] = ()
    header_size: int = 2


def numbered(runs: dict[int, str]) -> dict[int, str]:
    """Number names that have consecutive types."""
    return {n: name for first, run in runs.items() for n, name in enumerate(run.split(), first)}


class NalReader(UnitReader):
    """Reads units that follow their lengths. Without a subclass, it only names them."""

    types: NalTypes

    def __init__(self, config: Box, types: NalTypes) -> None:
        super().__init__(config)
        self.types = types
        self._length_size: int = config.length_size_minus_one + 1  # type: ignore[attr-defined]

    def header_bits(self, unit: Unit, *, escaped: bool = True) -> BitReader:
        """Return the start of a unit's payload."""
        return BitReader(bytes(unit.data[:_HEADER_BYTES]), self.types.header_size, escaped)

    def configured(self) -> list[Unit]:
        return [self._unit(nal) for nal in record_units(self.config, extensions=False)]

    def split(self, sample: Buffer) -> Iterator[Unit]:
        view, at = memoryview(sample), 0
        for _ in range(limits.ACCESS_UNIT_PARTS):
            if at == len(view):
                return
            start = at + self._length_size
            at = start + int.from_bytes(view[at:start])
            if at > len(view):
                raise BitstreamError("a NAL unit is longer than its sample")
            yield self._unit(view[start:at])
        raise BitstreamError(f"a sample has {limits.ACCESS_UNIT_PARTS} NAL units or more")

    def _unit(self, nal: Buffer) -> Unit:
        if not nal:
            return Unit("EMPTY", nal, -1)
        kind = self.types.type_of(int.from_bytes(bytes(nal[:2]).ljust(2, b"\0")))
        return Unit(self.types.names.get(kind, str(kind)), nal, kind)


def unit_reader(entry: Box | None) -> UnitReader | None:
    """Return the reader for a sample entry, if its samples are made of units."""
    further: UnitReader | None = None  # for a track that has no record of a base layer
    for box in getattr(entry, "children", ()):
        codec, binding = by_record(box.kind)
        if codec is None or not codec.reader or (box.fault and codec.nal_framing):
            continue
        kind = load(codec.reader)
        if binding is codec.bindings[0]:
            return _primed(kind(box, kind.types) if codec.nal_framing else kind(box))
        further = further or NalReader(box, kind.types)
    return further


def _primed(reader: UnitReader) -> UnitReader:
    for unit in reader.configured():
        with suppress(PackagerError):
            reader.picture_type(unit)
    return reader


class Contents(NamedTuple):
    """What one sample holds."""

    units: list[Unit]
    picture: str  # I, P or B: the most predicted kind of slice or frame that was recognised
    damage: str


def read_contents(reader: UnitReader, sample: Buffer, *, protected: bool = False) -> Contents:
    """Read a sample as far as its framing holds. Slice headers may be encrypted if `protected`."""
    units, types, damage = [], set(), ""
    try:
        for unit in reader.split(sample):
            units.append(unit)
            if not protected:
                with suppress(PackagerError):
                    types.add(reader.picture_type(unit))
    except BitstreamError as error:
        damage = str(error)
    return Contents(units, next((kind for kind in "BPI" if kind in types), ""), damage)
