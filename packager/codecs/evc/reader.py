"""Reads the stored samples of EVC."""

from typing import Final

from packager.bitstream import BitReader
from packager.codecs.evc import nal_types
from packager.codecs.evc.pps import Pps
from packager.codecs.evc.slices import read_place
from packager.codecs.evc.sps import Sps
from packager.codecs.nal.parameter_sets import Key
from packager.codecs.units import NalReader, NalTypes, Parsers, Unit, numbered
from packager.isobmff.box import Box

#: 23094-1 Table 4.
_NAMES: Final = numbered({0: "NON_IDR IDR", 24: "SPS PPS APS FILLER SEI"})


class EvcReader(NalReader):
    """Reads the samples of one sample entry."""

    types = NalTypes(_NAMES, lambda header: (header >> 9 & 0x3F) - 1, (24, 25, 26), 27, (28,))
    parsers: Parsers = {"SPS": Sps, "PPS": Pps}  # noqa: RUF012

    def __init__(self, config: Box, types: NalTypes) -> None:
        super().__init__(config, types)
        self._sets: dict[int, Pps] = {}

    def picture_type(self, unit: Unit) -> str:
        if unit.name == "PPS":
            new = Pps(bytes(unit.data))
            self._sets[new.key[1]] = new
        if unit.name not in ("IDR", "NON_IDR"):
            return ""
        bits = BitReader(unit.data, 2)
        pps = self._sets.get(bits.ue("slice_pic_parameter_set_id"))
        return "BPI"[read_place(bits, pps)[1]] if pps else ""

    def pps_of(self, unit: Unit) -> Key | None:
        if unit.kind not in (nal_types.NON_IDR, nal_types.IDR):
            return None
        bits = self.header_bits(unit, escaped=False)
        return nal_types.PPS, bits.ue("slice_pic_parameter_set_id", 63)
