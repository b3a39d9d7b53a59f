"""Finds the NAL units in chunks of a raw stream, or in packets of either framing."""

from typing import Final

from mypy_extensions import mypyc_attr

from packager.bitstream import Buffer
from packager.bitstream.annexb import AnnexBSplitter, Unit, split_annexb, split_prefixed
from packager.diagnostics import Diagnostics

CORRUPT: Final = "corrupt or cut NAL units dropped"
ZEROED: Final = "a packet is all zeros"


def is_zeroed(packet: Buffer) -> bool:
    """Say whether a packet is zeros alone, and more of them than one empty NAL unit."""
    return len(packet) > 4 and packet[:4] == b"\0\0\0\0" and bytes(packet) == bytes(len(packet))


def has_start_code(data: Buffer) -> bool:
    """Say whether a buffer begins with a start code."""
    return data[:3] == b"\0\0\1" or data[:4] == b"\0\0\0\1"


@mypyc_attr(allow_interpreted_subclasses=True)
class NalFraming:
    """The framing of one input."""

    def __init__(self, diagnostics: Diagnostics) -> None:
        self.fed = 0
        self.length_size = 0  # of packets; 0 for start codes
        self.splitter = AnnexBSplitter(diagnostics)
        self._diagnostics = diagnostics

    def chunk(self, data: Buffer) -> list[Unit]:
        """Return the units that a piece of a stream with start codes completes."""
        self.fed += len(data)
        return self.splitter.feed(data)

    def packet(self, data: Buffer) -> list[Unit]:
        """Return the units that a packet completes. With start codes, its last one may go on."""
        offset = self.fed
        if self.splitter.unit_offset:
            return self.chunk(data)
        if self.length_size and is_zeroed(data):
            self.fed += len(data)
            self._diagnostics.damage(CORRUPT, offset, detail=ZEROED)
            return []
        units, whole = split_prefixed(data, self.length_size or 4, offset)
        if not self.length_size:
            # With no configuration record the first packet decides. 00 00 01 may begin a length.
            if not (whole and units) or data[:4] == b"\0\0\0\1":
                return self.chunk(data)
            self.length_size = 4
        self.fed += len(data)
        if not whole:
            if has_start_code(data):  # some muxers leave them in packets that should have lengths
                return split_annexb(data, offset)
            at = units[-1][1] + len(units[-1][0]) if units else offset
            self._diagnostics.damage(CORRUPT, at, detail="a NAL unit is longer than its packet")
        return units

    def finish(self) -> list[Unit]:
        """Return the unit that was waiting for a start code to end it."""
        units = self.splitter.flush()
        self.splitter = AnnexBSplitter(self._diagnostics, self.fed)
        return units
