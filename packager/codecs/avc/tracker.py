"""Follows the parameter sets of finished samples, for those who store them another way."""

from collections.abc import Callable
from typing import Final

from packager.bitstream import BitReader, Buffer
from packager.codecs.avc.entry import boxes_of
from packager.codecs.avc.layer_slices import EXTENSIONS, header_size
from packager.codecs.avc.pps import PPS, Pps
from packager.codecs.avc.slices import IDR, NON_IDR, PARTITION_A
from packager.codecs.avc.sps import SPS, SPS_EXTENSION, SUBSET_SPS, Sps, read_extension
from packager.codecs.avc.subset_sps import SubsetSps
from packager.codecs.nal.parameter_sets import Key, ParameterSet, record_units
from packager.media import Description, Sample

#: The NAL units that begin with a slice header, apart from those of auxiliary pictures.
SLICES: Final = (NON_IDR, PARTITION_A, IDR, *EXTENSIONS)

_READERS: Final[dict[int, Callable[[bytes], ParameterSet]]] = {
    SPS: Sps,
    PPS: Pps,
    SPS_EXTENSION: read_extension,
    SUBSET_SPS: SubsetSps,
}


def units_of(sample: Sample) -> list[Buffer]:
    """Return the NAL units of a sample as the parser made it."""
    return sample.parts[1::2]


def pps_id_of(nal: Buffer) -> int:
    """Return pic_parameter_set_id of a slice."""
    bits = BitReader(nal, header_size(nal) if nal[0] & 0x1F in EXTENSIONS else 1, True)
    bits.ue("first_mb_in_slice")
    bits.ue("slice_type")
    return bits.ue("pic_parameter_set_id", 255)


class ParameterSetTracker:
    """The parameter sets that are in force."""

    def __init__(self) -> None:
        self.sets: dict[Key, ParameterSet] = {}
        self._description: Description | None = None

    def describe(self, description: Description) -> None:
        """Take the sets of a sample entry."""
        before, self._description = self._description, description
        if description is before:
            return
        fresh = before is None or before.generation != description.generation
        known, self.sets = {} if fresh else self.sets, {}
        for box in boxes_of(description):
            for nal in record_units(box):
                self.note(nal)
        self.sets |= known

    def note(self, nal: Buffer) -> bool:
        """Take a NAL unit, and say whether it is a parameter set."""
        reader = _READERS.get(nal[0] & 0x1F)
        if reader is not None:
            found = reader(bytes(nal))
            self.sets[found.key] = found
        return reader is not None

    def needed(self, nal: Buffer) -> list[ParameterSet]:
        """Return the sets that a NAL unit uses, each after the one that it refers to."""
        kind = nal[0] & 0x1F
        pps = self.sets.get((PPS, pps_id_of(nal))) if kind in SLICES else None
        if not isinstance(pps, Pps):
            return []
        kinds = (SUBSET_SPS,) if kind in EXTENSIONS else (SPS, SPS_EXTENSION)
        keys = [(kind, pps.sps_id) for kind in kinds]
        return [*(self.sets[key] for key in keys if key in self.sets), pps]
