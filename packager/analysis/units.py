"""Says what a sample holds: its NAL units or OBUs, and the type of its picture."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Final, NamedTuple

from packager import limits
from packager.analysis import unit_names
from packager.bitstream import BitReader, Buffer, obu
from packager.codecs.av1.sequence import SequenceHeader
from packager.codecs.avc import pps as avc_pps
from packager.codecs.avc import sps as avc_sps
from packager.codecs.evc import pps as evc_pps
from packager.codecs.evc import sps as evc_sps
from packager.codecs.evc.slices import read_place
from packager.codecs.hevc import nal_types
from packager.codecs.hevc import pps as hevc_pps
from packager.codecs.hevc import sps as hevc_sps
from packager.codecs.hevc import vps as hevc_vps
from packager.codecs.vvc import pps as vvc_pps
from packager.codecs.vvc import sps as vvc_sps
from packager.codecs.vvc import vps as vvc_vps
from packager.codecs.vvc.header_size import SliceHeaders as VvcHeaders
from packager.errors import BitstreamError, CutError, PackagerError
from packager.isobmff.box import Box

#: The parsers of parameter sets, by the name of their unit.
Parsers = dict[str, Callable[[bytes], object]]

_AVC_SLICES: Final = (1, 2, 5)
_HEADER_BYTES: Final = 32  # reach the slice type in any picture's first slice


class Unit(NamedTuple):
    """A NAL unit without its length, or the payload of an OBU."""

    name: str
    data: Buffer
    kind: int = 0


class UnitReader:
    """Reads the samples of one sample entry, in decode order."""

    parsers: Parsers = {}  # noqa: RUF012 (never changed)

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


class _NalReader(UnitReader):
    def __init__(self, config: Box, length_size: int) -> None:
        super().__init__(config)
        self._length_size = length_size
        self._names, self._type_of = _NAL_SYNTAX[config.kind]

    def configured(self) -> list[Unit]:
        lists = [
            getattr(self.config, "sequence_parameter_sets", ()),
            getattr(self.config, "picture_parameter_sets", ()),
            *(array.nal_units for array in getattr(self.config, "arrays", ())),
        ]
        return [self._unit(nal) for units in lists for nal in units]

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
        kind = self._type_of(int.from_bytes(bytes(nal[:2]).ljust(2, b"\0")))
        return Unit(self._names.get(kind, str(kind)), nal, kind)


class _AvcReader(_NalReader):
    parsers: Parsers = {"SPS": avc_sps.Sps, "PPS": avc_pps.Pps}  # noqa: RUF012

    def picture_type(self, unit: Unit) -> str:
        if unit.kind not in _AVC_SLICES:
            return ""
        bits = BitReader(bytes(unit.data[:_HEADER_BYTES]), 1, True)
        bits.ue("first_mb_in_slice")
        return "PBIPI"[bits.ue("slice_type", 9) % 5]


class _HevcReader(_NalReader):
    parsers: Parsers = {"VPS": hevc_vps.Vps, "SPS": hevc_sps.Sps, "PPS": hevc_pps.Pps}  # noqa: RUF012

    def __init__(self, config: Box, length_size: int) -> None:
        super().__init__(config, length_size)
        self._extra_bits: dict[int, int] = {}

    def picture_type(self, unit: Unit) -> str:
        if unit.kind == nal_types.PPS:
            pps = hevc_pps.Pps(bytes(unit.data))
            self._extra_bits[pps.key[1]] = pps.extra_header_bits
        if unit.kind < 0 or not nal_types.is_slice(unit.kind):
            return ""
        bits = BitReader(bytes(unit.data[:_HEADER_BYTES]), 2, True)
        if not bits.flag("first_slice_segment_in_pic_flag"):
            return ""
        if unit.kind >= nal_types.BLA_W_LP:
            bits.skip(1, "no_output_of_prior_pics_flag")
        extra = self._extra_bits.get(bits.ue("slice_pic_parameter_set_id", 63))
        if extra is None:
            return ""
        bits.skip(extra, "slice_reserved_flag")
        return "BPI"[bits.ue("slice_type", 2)]


class _VvcReader(_NalReader):
    parsers: Parsers = {"VPS": vvc_vps.Vps, "SPS": vvc_sps.Sps, "PPS": vvc_pps.Pps}  # noqa: RUF012

    def __init__(self, config: Box, length_size: int) -> None:
        super().__init__(config, length_size)
        self._headers = VvcHeaders(())

    def picture_type(self, unit: Unit) -> str:
        slice_type = self._headers.slice_type(unit.data)
        return "" if slice_type is None else "BPI"[slice_type]


class _EvcReader(_NalReader):
    parsers: Parsers = {"SPS": evc_sps.Sps, "PPS": evc_pps.Pps}  # noqa: RUF012

    def __init__(self, config: Box, length_size: int) -> None:
        super().__init__(config, length_size)
        self._sets: dict[int, evc_pps.Pps] = {}

    def picture_type(self, unit: Unit) -> str:
        if unit.name == "PPS":
            new = evc_pps.Pps(bytes(unit.data))
            self._sets[new.key[1]] = new
        if unit.name not in ("IDR", "NON_IDR"):
            return ""
        bits = BitReader(unit.data, 2)
        pps = self._sets.get(bits.ue("slice_pic_parameter_set_id"))
        return "BPI"[read_place(bits, pps)[1]] if pps else ""


class _Av1Reader(UnitReader):
    parsers: Parsers = {"SEQUENCE_HEADER": SequenceHeader}  # noqa: RUF012
    _still = False

    def configured(self) -> list[Unit]:
        units: list[Unit] = []
        with suppress(BitstreamError):
            units.extend(self.split(getattr(self.config, "config_obus", b"")))
        return units

    def split(self, sample: Buffer) -> Iterator[Unit]:
        view, at = memoryview(sample), 0
        for _ in range(limits.ACCESS_UNIT_PARTS):
            if at == len(view):
                return
            try:
                kind, _, _, payload, at = obu.read_obu(view, at, len(view))
            except CutError:
                raise BitstreamError("an OBU is longer than its sample") from None
            yield Unit(unit_names.AV1.get(kind, str(kind)), view[payload:at], kind)
        raise BitstreamError(f"a sample has {limits.ACCESS_UNIT_PARTS} OBUs or more")

    def picture_type(self, unit: Unit) -> str:
        first = unit.data[0] if unit.data else 0x80
        if unit.kind == obu.SEQUENCE_HEADER:
            self._still = bool(first & 0x08)  # reduced_still_picture_header
        if unit.kind not in (obu.FRAME, obu.FRAME_HEADER):
            return ""
        # show_existing_frame, then frame_type, which is even for key and intra-only frames.
        return "P" if first & 0xA0 and not self._still else "I"


_AVC: Final = (unit_names.AVC, lambda header: header >> 8 & 0x1F)
_HEVC: Final = (unit_names.HEVC, lambda header: header >> 9 & 0x3F)
_VVC: Final = (unit_names.VVC, lambda header: header >> 3 & 0x1F)
#: By configuration box: the names of the types, and the type in a unit's first 16 bits.
_NAL_SYNTAX: Final[dict[str, tuple[dict[int, str], Callable[[int], int]]]] = {
    **dict.fromkeys(("avcC", "svcC", "mvcC", "mvdC", "a3dC"), _AVC),
    **dict.fromkeys(("hvcC", "lhvC"), _HEVC),
    **dict.fromkeys(("vvcC", "vvnC"), _VVC),
    "evcC": (unit_names.EVC, lambda header: (header >> 9 & 0x3F) - 1),
    "lvcC": (unit_names.LCEVC, lambda header: header >> 9 & 0x1F),
}
_NAL_READERS: Final[dict[str, type[_NalReader]]] = {
    "avcC": _AvcReader,
    "hvcC": _HevcReader,
    "vvcC": _VvcReader,
    "evcC": _EvcReader,
}


def unit_reader(entry: Box | None) -> UnitReader | None:
    """Return the reader for a sample entry, if its samples are made of units."""
    boxes = sorted(getattr(entry, "children", ()), key=lambda box: box.kind not in _NAL_READERS)
    for box in boxes:
        if box.kind == "av1C":
            return _primed(_Av1Reader(box))
        if box.kind in _NAL_SYNTAX and not box.fault:
            kind = _NAL_READERS.get(box.kind, _NalReader)
            return _primed(kind(box, box.length_size_minus_one + 1))
    return None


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
