"""Reads the stored samples of HEVC."""

from typing import Final

from packager.codecs.hevc import nal_types
from packager.codecs.hevc.pps import Pps
from packager.codecs.hevc.slices import read_pps_id
from packager.codecs.hevc.sps import Sps
from packager.codecs.hevc.vps import Vps
from packager.codecs.nal.parameter_sets import Key
from packager.codecs.units import NalReader, NalTypes, Parsers, Unit, numbered
from packager.isobmff.box import Box

#: H.265 Table 7-1, 14496-15 Annex A, and Dolby Vision.
_NAMES: Final = numbered(
    {
        0: "TRAIL_N TRAIL_R TSA_N TSA_R STSA_N STSA_R RADL_N RADL_R RASL_N RASL_R",
        16: "BLA_W_LP BLA_W_RADL BLA_N_LP IDR_W_RADL IDR_N_LP CRA",
        32: "VPS SPS PPS AUD EOS EOB FILLER PREFIX_SEI SUFFIX_SEI",
        48: "AGGREGATOR EXTRACTOR",
        62: "DOLBY_RPU DOLBY_LAYER",
    }
)


def hevc_layer(unit: Unit) -> int:
    """Return the nuh_layer_id of an HEVC NAL unit."""
    return int.from_bytes(unit.data[:2]) >> 3 & 0x3F


class HevcReader(NalReader):
    """Reads the samples of one sample entry."""

    types = NalTypes(_NAMES, lambda header: header >> 9 & 0x3F, (32, 33, 34), 38, (39, 40))
    parsers: Parsers = {"VPS": Vps, "SPS": Sps, "PPS": Pps}  # noqa: RUF012

    def __init__(self, config: Box, types: NalTypes) -> None:
        super().__init__(config, types)
        self._extra_bits: dict[int, int] = {}

    def picture_type(self, unit: Unit) -> str:
        if unit.kind == nal_types.PPS:
            pps = Pps(bytes(unit.data))
            self._extra_bits[pps.key[1]] = pps.extra_header_bits
        if unit.kind < 0 or not nal_types.is_slice(unit.kind):
            return ""
        bits = self.header_bits(unit)
        if not bits.flag("first_slice_segment_in_pic_flag"):
            return ""
        if unit.kind >= nal_types.BLA_W_LP:
            bits.skip(1, "no_output_of_prior_pics_flag")
        extra = self._extra_bits.get(bits.ue("slice_pic_parameter_set_id", 63))
        if extra is None:
            return ""
        bits.skip(extra, "slice_reserved_flag")
        return "BPI"[bits.ue("slice_type", 2)]

    def pps_of(self, unit: Unit) -> Key | None:
        if unit.kind < 0 or not nal_types.is_slice(unit.kind) or hevc_layer(unit):
            return None
        bits = self.header_bits(unit)
        return nal_types.PPS, read_pps_id(bits, unit.kind)

    def is_common_profile(self) -> bool:
        return self.config.body()[1] & 0x1F in (1, 2, 3)
