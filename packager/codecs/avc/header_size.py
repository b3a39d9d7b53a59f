"""How much of an H.264 NAL unit Common Encryption must leave clear (ISO/IEC 23001-7 9.5.2)."""

from collections.abc import Iterable
from typing import Final

from packager.bitstream import BitReader, Buffer
from packager.codecs.avc.pps import PPS, Pps
from packager.codecs.avc.slices import IDR, NON_IDR, PARTITION_A, PARTITIONS_B_AND_C, Slice
from packager.codecs.avc.sps import SPS, Sps
from packager.errors import BitstreamError

_NAL_HEADER: Final = 1


class SliceHeaders:
    """Measures the slice headers of a track. It follows parameter sets that come in band."""

    def __init__(self, parameter_sets: Iterable[Buffer]) -> None:
        """Start from the NAL units of the sample entry."""
        self._sequences: dict[int, Sps] = {}
        self._pictures: dict[int, Pps] = {}
        for nal in parameter_sets:
            self.size(nal)

    def size(self, nal: Buffer) -> int | None:
        """Take the next unit. Return None unless it holds slice data.

        Otherwise return the number of bytes, as stored, that hold any bit of its NAL unit header
        or slice header. Raise a BitstreamError if the header cannot be read.
        """
        kind = nal[0] & 0x1F
        if kind in (NON_IDR, PARTITION_A, IDR):
            return self._measure(nal)
        if kind in PARTITIONS_B_AND_C:  # their slice header is in partition A
            return _NAL_HEADER
        if kind == SPS:
            sps = Sps(bytes(nal))
            self._sequences[sps.key[1]] = sps
        elif kind == PPS:
            pps = Pps(bytes(nal))
            self._pictures[pps.key[1]] = pps
        return None

    def _measure(self, nal: Buffer) -> int:
        bits = BitReader(nal, _NAL_HEADER, True)
        first_mb = bits.ue("first_mb_in_slice")
        kind = bits.ue("slice_type", 9) % 5
        pps = self._pictures.get(bits.ue("pic_parameter_set_id", 255))
        if pps is None or pps.sps_id not in self._sequences:
            raise BitstreamError("a slice refers to a parameter set that was never sent")
        header = Slice(nal[0], bits, first_mb, kind, self._sequences[pps.sps_id], pps)
        header.read_marking()
        header.read_rest()
        return bits.offset
