"""EVC and LCEVC (14496-15 clauses 12 and 13)."""

from collections.abc import Sequence

from packager.analysis.extraction.reconstruction import Reconstruction
from packager.analysis.extraction.streams import ClearFrame
from packager.bitstream import Buffer
from packager.codecs.evc import nal_types


class EvcReconstruction(Reconstruction):
    """The raw format of EVC has lengths, and no start codes (23094-1 Annex B)."""

    RECORDS = ("evcC",)
    LENGTH_PREFIXED = True

    def level(self, unit: Buffer) -> int | None:
        return nal_types.level_of(unit)

    def is_slice(self, unit: Buffer) -> bool:
        return 0 <= nal_types.type_of(unit) < nal_types.SPS

    def is_parameter_set(self, unit: Buffer) -> bool:
        return nal_types.type_of(unit) in (nal_types.SPS, nal_types.PPS)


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
