"""The headers of stored slices, and their sizes."""

from packager.bitstream import BitReader, Buffer
from packager.codecs.evc.nal_types import HEADER_SIZE, IDR, NON_IDR, PPS, SPS, type_of
from packager.codecs.evc.pps import Pps
from packager.codecs.evc.slices import SliceHeader
from packager.codecs.evc.sps import Sps
from packager.errors import BitstreamError


class SliceHeaders:
    """Takes the NAL units of a sample entry, and then those of its samples in decode order."""

    def __init__(self) -> None:
        self._sequences: dict[int, Sps] = {}
        self._pictures: dict[int, Pps] = {}

    def size(self, nal: Buffer) -> int | None:
        """Return the bytes before a slice's data, or None for any other NAL unit."""
        bits = BitReader(nal, HEADER_SIZE)
        if found := self.start(nal, bits):
            found[0].read_rest(bits, *found[1:])
            return bits.offset
        return None

    def start(self, nal: Buffer, bits: BitReader) -> tuple[SliceHeader, Sps, Pps] | None:
        """Take the next unit. If it is a slice, return the start of its header, and its sets."""
        kind = type_of(nal)
        if kind in (NON_IDR, IDR):
            pps = self._pictures.get(bits.ue("slice_pic_parameter_set_id", 63))
            if pps is None or pps.sps_id not in self._sequences:
                raise BitstreamError("a slice refers to a parameter set that was never sent")
            sps = self._sequences[pps.sps_id]
            return SliceHeader(bits, kind == IDR, sps, pps), sps, pps
        if kind == SPS:
            sps = Sps(bytes(nal))
            self._sequences[sps.key[1]] = sps
        elif kind == PPS:
            pps = Pps(bytes(nal))
            self._pictures[pps.key[1]] = pps
        return None
