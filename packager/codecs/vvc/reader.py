"""Reads the stored samples of VVC."""

from contextlib import suppress
from typing import Final

from packager.codecs.nal.parameter_sets import Key
from packager.codecs.units import NalReader, NalTypes, Needs, Parsers, Unit, numbered
from packager.codecs.vvc import nal_types
from packager.codecs.vvc.header_size import SliceHeaders
from packager.codecs.vvc.headers import PictureHeader
from packager.codecs.vvc.pps import Pps
from packager.codecs.vvc.sps import Sps
from packager.codecs.vvc.vps import Vps
from packager.errors import PackagerError
from packager.isobmff.box import Box

#: H.266 Table 5.
_NAMES: Final = numbered(
    {
        0: "TRAIL STSA RADL RASL",
        7: "IDR_W_RADL IDR_N_LP CRA GDR",
        12: "OPI DCI VPS SPS PPS PREFIX_APS SUFFIX_APS PH AUD EOS EOB PREFIX_SEI SUFFIX_SEI FILLER",
    }
)


class VvcNeeds(Needs):
    """Adaptation parameter sets (14496-15 11.3.5), each known by the byte that begins it."""

    def __init__(self, configured: list[Unit], alone: bool) -> None:
        self._alone = alone
        self._headers = SliceHeaders()
        self._held: set[int] | None = set()
        self.lacking(configured, False)
        self._configured, self._held = frozenset(self._held), None

    def lacking(self, units: list[Unit], is_sync: bool) -> list[str]:
        if is_sync:
            self._held = set(self._configured)
        held, absent = self._held, set()
        for unit in units if self._alone else ():
            used: list[int] = []
            with suppress(PackagerError):  # the parser reports it
                used = self._headers.adaptation(unit.data)
            if held is not None:
                absent |= set(used) - held
                if unit.kind in (nal_types.PREFIX_APS, nal_types.SUFFIX_APS):
                    held.update(unit.data[2:3])
        return [f"APS {key & 0x1F} of type {key >> 5}" for key in sorted(absent)]


class VvcReader(NalReader):
    """Reads the samples of one sample entry."""

    types = NalTypes(_NAMES, lambda header: header >> 3 & 0x1F, (12, 13, 14, 15, 16), 25, (23, 24))
    parsers: Parsers = {"VPS": Vps, "SPS": Sps, "PPS": Pps}  # noqa: RUF012
    needs = VvcNeeds

    def __init__(self, config: Box, types: NalTypes) -> None:
        super().__init__(config, types)
        self._headers = SliceHeaders()

    def picture_type(self, unit: Unit) -> str:
        slice_type = self._headers.slice_type(unit.data)
        return "" if slice_type is None else "BPI"[slice_type]

    def pps_of(self, unit: Unit) -> Key | None:
        # The picture header names the PPS. It is a unit of its own, or opens the slice.
        bits = self.header_bits(unit)
        if unit.kind == nal_types.PICTURE_HEADER or (
            unit.kind >= 0
            and nal_types.is_slice(unit.kind)
            and bits.flag("sh_picture_header_in_slice_header_flag")
        ):
            return nal_types.PPS, PictureHeader(bits).pps_id
        return None
