"""Reads the stored samples of H.264."""

from typing import Final

from packager.codecs.avc.pps import PPS, Pps
from packager.codecs.avc.sps import Sps
from packager.codecs.nal.parameter_sets import Key
from packager.codecs.units import NalReader, NalTypes, Parsers, Unit, numbered

_SLICES: Final = (1, 2, 5)
#: H.264 Table 7-1, which has descriptions and no names, and 14496-15 Annex A.
_NAMES: Final = numbered(
    {
        1: "SLICE PARTITION_A PARTITION_B PARTITION_C IDR SEI SPS PPS AUD EOS EOB FILLER",
        13: "SPS_EXTENSION PREFIX SUBSET_SPS DPS",
        19: "AUXILIARY SLICE_EXTENSION SLICE_3D",
        30: "AGGREGATOR EXTRACTOR",
    }
)


class AvcReader(NalReader):
    """Reads the samples of one sample entry."""

    types = NalTypes(_NAMES, lambda header: header >> 8 & 0x1F, (7, 8, 13), 12, (6,), 1)
    parsers: Parsers = {"SPS": Sps, "PPS": Pps}  # noqa: RUF012

    def picture_type(self, unit: Unit) -> str:
        if unit.kind not in _SLICES:
            return ""
        bits = self.header_bits(unit)
        bits.ue("first_mb_in_slice")
        return "PBIPI"[bits.ue("slice_type", 9) % 5]

    def pps_of(self, unit: Unit) -> Key | None:
        if unit.kind not in _SLICES:
            return None
        bits = self.header_bits(unit)
        bits.ue("first_mb_in_slice")
        bits.ue("slice_type", 9)
        return PPS, bits.ue("pic_parameter_set_id", 255)

    def is_common_profile(self) -> bool:
        # FFmpeg lacks the slice groups and partitions of Baseline and Extended.
        profile, constraints = self.config.body()[1:3]
        return profile in (77, 100, 110, 122, 244) or bool(profile == 66 and constraints & 0x40)
