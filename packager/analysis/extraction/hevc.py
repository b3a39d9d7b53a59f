"""HEVC in one track (14496-15 clause 8)."""

from packager.analysis.extraction.reconstruction import Reconstruction
from packager.bitstream import Buffer
from packager.codecs.hevc import nal_types


class HevcReconstruction(Reconstruction):
    """The NAL unit header is that of H.265 7.3.1.2."""

    RECORDS = ("hvcC", "lhvC")
    END_OF_SEQUENCE = b"\x48\x01"

    def layer(self, unit: Buffer) -> int:
        return (unit[0] & 1) << 5 | unit[1] >> 3

    def level(self, unit: Buffer) -> int | None:
        return (unit[1] & 7) - 1

    def is_slice(self, unit: Buffer) -> bool:
        return unit[0] >> 1 < nal_types.VPS

    def is_parameter_set(self, unit: Buffer) -> bool:
        return nal_types.VPS <= unit[0] >> 1 <= nal_types.PPS

    def is_delimiter(self, unit: Buffer) -> bool:
        return unit[0] >> 1 == 35
