"""AC-4 from sync frames (ETSI TS 103 190-1 Annex G), or from the raw frames of an MP4 file."""

import re
from fractions import Fraction
from typing import Final

from packager.bitstream import BitReader
from packager.codecs.ac4.entry import describe
from packager.codecs.ac4.toc import read_head, record_of
from packager.codecs.audio.coding import crc16
from packager.codecs.audio.measured import MeasuredParser
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError
from packager.isobmff.ac4 import Dac4
from packager.media import DEPENDENT, INDEPENDENT, NON_SYNC

_LONG: Final = b"\xff\xff"  # a frame_size that three more bytes replace


def sync_header(size: int) -> bytes:
    """Return what makes a raw frame a sync frame with no checksum."""
    return b"\xac\x40" + (size.to_bytes(2) if size < 0xFFFF else _LONG + size.to_bytes(3))


def _extent(frame: memoryview) -> tuple[int, int]:
    """Return where the raw frame starts and ends in a sync frame."""
    if bytes(frame[2:4]) == _LONG:
        return 7, 7 + int.from_bytes(frame[4:7])
    return 4, 4 + int.from_bytes(frame[2:4])


class Ac4Parser(MeasuredParser):
    """A sample is a raw frame, and the sync samples are those that set b_iframe_global."""

    NAME = "AC-4"
    SYNC = START = re.compile(b"\xac[\x40\x41]")

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._format: tuple[object, ...] = ()
        self._timing = (-1, -1)  # fs_index and frame_rate_index
        self._owed = Fraction(0)  # the part of a sample that no frame has been given yet

    def _measure(self, data: memoryview) -> int:
        if len(data) < 7:
            return 7
        start, end = _extent(data)
        if end - start < 3 or not self.SYNC.match(data):
            raise BitstreamError("the header of the sync frame is not valid")
        return end + 2 * (data[1] & 1)

    def _intact(self, frame: memoryview) -> bool:
        return not frame[1] & 1 or not crc16(frame[2:])

    def _frame(self, frame: memoryview) -> None:
        self._sample(frame[slice(*_extent(frame))])

    def _sample(self, sample: memoryview) -> None:
        head = read_head(BitReader(sample))
        if head.iframe:
            self._follow(record_of(sample))
            self._timing = head.fs_index, head.frame_rate_index
        elif self._description is None:
            raise BitstreamError("no I-frame has come")
        elif (head.fs_index, head.frame_rate_index) != self._timing:
            raise BitstreamError("the frame rate changes at a frame that is no I-frame")
        length, self._owed = divmod(self._owed + head.length, 1)
        flags = INDEPENDENT if head.iframe else DEPENDENT | NON_SYNC
        self._emit([sample], len(sample), length, flags)

    def _follow(self, box: Dac4) -> None:
        """Begin a generation if the manifests or a player's choice of presentation would differ."""
        new = describe(box, self._generation())
        found = (box.frame_rate_index, box.n_presentations, new.codecs, new.audio, new.properties)
        if found != self._format or self._fresh:
            # An encoder's box says more than a table of contents does, such as names and bit rates.
            stored = self._stored_box("dac4")
            same = isinstance(stored, Dac4) and stored.frame_rate_index == box.frame_rate_index
            if isinstance(stored, Dac4) and same and stored.presentations:
                new = describe(stored, new.generation)
            self._description, self._format, self._fresh = new, found, False
