"""How much of an H.264 NAL unit Common Encryption must leave clear (ISO/IEC 23001-7 9.5.2)."""

from typing import Final

from packager.bitstream import BitReader, Buffer
from packager.codecs.avc.layer_slices import SLICE_3D, LayerSlice
from packager.codecs.avc.pps import PPS, Pps
from packager.codecs.avc.slices import PARTITIONS_B_AND_C, SLICE_EXTENSION, Slice
from packager.codecs.avc.sps import SPS, Sps
from packager.codecs.avc.tracker import SLICES, ParameterSetTracker
from packager.errors import BitstreamError, UnsupportedError

_NAL_HEADER: Final = 1


class SliceHeaders:
    """Takes the NAL units of a sample entry, with svcC and mvcC, and then those of its samples."""

    def __init__(self) -> None:
        self._tracker = ParameterSetTracker()

    def size(self, nal: Buffer) -> int | None:
        """Take the next unit. Return None unless it holds slice data.

        Otherwise return the number of bytes, as stored, that hold any bit of its NAL unit header
        or slice header. Raise a BitstreamError if the header cannot be read.
        """
        if nal[0] & 0x1F == SLICE_3D:
            raise UnsupportedError("the slice headers of depth views are not measured")
        if header := self.start(nal):
            header.read_marking()
            header.read_rest()
            return header.bits.offset
        # The slice header of partitions B and C is in partition A.
        return _NAL_HEADER if nal[0] & 0x1F in PARTITIONS_B_AND_C else None

    def start(self, nal: Buffer) -> Slice | None:
        """Take the next unit. If it has a slice header, return the start of that."""
        kind = nal[0] & 0x1F
        if kind == SLICE_EXTENSION:
            return LayerSlice(nal, self._tracker.sets)
        if kind in SLICES and kind != SLICE_3D:
            return self._read(nal)
        if kind not in PARTITIONS_B_AND_C:
            self._tracker.note(nal)
        return None

    def _read(self, nal: Buffer) -> Slice:
        bits, sets = BitReader(nal, _NAL_HEADER, True), self._tracker.sets
        first_mb = bits.ue("first_mb_in_slice")
        kind = bits.ue("slice_type", 9) % 5
        pps = sets.get((PPS, bits.ue("pic_parameter_set_id", 255)))
        sps = sets.get((SPS, pps.sps_id)) if isinstance(pps, Pps) else None
        if not (isinstance(pps, Pps) and isinstance(sps, Sps)):
            raise BitstreamError("a slice refers to a parameter set that was never sent")
        return Slice(nal[0], bits, first_mb, kind, sps, pps)
