"""The raw EVC format (23094-1 Annex B): each NAL unit follows its length in four bytes.

It has neither start codes nor emulation prevention. So a length is believed only if another unit
follows it, and after damage the next unit is found by the fixed bits of its header.
"""

import re
from typing import Final

from packager import limits
from packager.bitstream import Buffer
from packager.bitstream.annexb import Unit, split_prefixed
from packager.codecs.nal.framing import CORRUPT, ZEROED, NalFraming, is_zeroed
from packager.diagnostics import Diagnostics
from packager.errors import InputError

SKIPPED: Final = "bytes skipped that are not a whole NAL unit"

_PREFIX: Final = 4
_LEAD: Final = 6  # a length and a NAL unit header
_TOP_UP: Final = 4096
#: A length of 2 or more, any type, and zeros in nuh_reserved_zero_5bits and nuh_extension_flag.
_VALID: Final = re.compile(rb"(?!\0\0\0[\0\1])[\0-\x04]...[\x02-\x7f][\0\x40\x80\xc0]", re.DOTALL)
#: The same for a defined type and less than 4 MiB, which random bytes match once in 1.6 million.
_LIKELY: Final = re.compile(
    rb"\0(?!\0\0[\0-\2])[\0-\x3f]..[\x02-\x04\x32\x34-\x3b][\0\x40\x80\xc0]", re.DOTALL
)


class LengthFraming(NalFraming):
    """Finds NAL units in a stream cut anywhere. Only units near a cut are copied."""

    def __init__(self, diagnostics: Diagnostics) -> None:
        super().__init__(diagnostics)
        self._tail = bytearray()
        self._offset = 0  # of the first byte that is neither in a unit nor skipped
        self._wanted = 0  # bytes from there on, before more can be decided
        self._in_step = True  # a unit ends there

    def chunk(self, data: Buffer) -> list[Unit]:
        view, tail = memoryview(data), self._tail
        self.fed += len(view)
        units: list[Unit] = []
        at = 0
        while tail:
            piece = view[at : at + max(self._wanted - len(tail), _TOP_UP)]
            at += len(piece)
            tail += piece
            if not piece or len(tail) < self._wanted:
                self._check_size()
                return units
            del tail[: self._split(tail, units, False)]
            if len(tail) <= at:  # all that is left is still in the chunk
                at -= len(tail)
                tail.clear()
        at += self._split(view[at:], units, False)
        tail += view[at:]
        return units

    def packet(self, data: Buffer) -> list[Unit]:
        if is_zeroed(data):
            self._diagnostics.damage(CORRUPT, self.fed, detail=ZEROED)
            self.fed += len(data)
            return []
        units, whole = split_prefixed(data, self.length_size or _PREFIX, self.fed)
        if not whole:
            at = units[-1][1] + len(units[-1][0]) if units else self.fed
            self._diagnostics.damage(CORRUPT, at, detail="a NAL unit is longer than its packet")
        self.fed += len(data)
        return units

    def finish(self) -> list[Unit]:
        units: list[Unit] = []
        tail, self._tail = self._tail, bytearray()
        left = len(tail) - self._split(tail, units, True)
        if left:
            self._diagnostics.damage(SKIPPED, self._offset, count=left)
        self._offset, self._in_step = self.fed, True
        return units

    def _split(self, data: bytearray | memoryview, units: list[Unit], last: bool) -> int:
        """Append the units that are certain, and return how many bytes are dealt with."""
        at, size = 0, len(data)
        self._wanted = 0
        while at + _LEAD <= size:
            end = size + 1
            if (_VALID if self._in_step else _LIKELY).match(data, at):
                end = at + _PREFIX + int.from_bytes(data[at : at + _PREFIX])
                if end + _LEAD > size and not last:
                    self._wanted = end + _LEAD - at
                    break
            if end <= size and self._is_whole(data, at, end):
                nal = data[at + _PREFIX : end]
                units.append((memoryview(nal), self._offset + at + _PREFIX))
                self._in_step = True
            else:
                found = _LIKELY.search(data, at + 1)
                end = found.start() if found else size - _LEAD + 1
                self._diagnostics.damage(SKIPPED, self._offset + at, count=end - at)
                self._in_step = False
            at = end
        self._offset += at
        return at

    def _is_whole(self, data: bytearray | memoryview, at: int, end: int) -> bool:
        if end == len(data) or _VALID.match(data, end):
            return True
        # The damage lies after this unit, unless it has run into the next.
        return self._in_step and not _LIKELY.search(data, at + _LEAD, end + _LEAD - 1)

    def _check_size(self) -> None:
        if len(self._tail) > limits.ACCESS_UNIT_BYTES + _PREFIX + _LEAD:
            raise InputError(
                f"the NAL unit at byte {self._offset} is larger than the limit of "
                f"{limits.in_mib(limits.ACCESS_UNIT_BYTES)} for an access unit"
            )
