"""NAL unit framing: start codes (Annex B of H.264, HEVC and VVC) and length prefixes."""

import re
from typing import Final

from packager import limits
from packager.bitstream import Buffer, scan
from packager.diagnostics import Diagnostics
from packager.errors import InputError

#: A NAL unit without its framing, and its byte offset in the input.
Unit = tuple[memoryview, int]

_NOTHING: Final = memoryview(b"")


class AnnexBSplitter:
    """Finds NAL units in a stream cut anywhere. Only a unit that spans two chunks is copied."""

    def __init__(self, diagnostics: Diagnostics, offset: int = 0) -> None:
        self._diagnostics = diagnostics
        #: What has come since the last start code: a view, until a second chunk adds to it.
        self.tail: bytearray | memoryview = _NOTHING
        self.unit_offset = 0  # where the unfinished unit begins; 0 until the first start code
        self._origin = self._fed = offset

    def feed(self, data: Buffer) -> list[Unit]:
        """Return the units that this chunk completes."""
        view = memoryview(data)
        base = self._fed
        self._fed += len(view)
        marks = scan(view)
        seam = (bytes(self.tail[-2:]) + view[:2]).find(b"\0\0\1")
        if seam >= 0:
            marks.insert(0, (0, seam + 3 - min(2, len(self.tail))))
        units: list[Unit] = []
        start = 0
        if marks:
            end, start = marks[0]
            self._extend(view[:end])
            self._finish_tail(units, base + start - 4)
            for end, following in marks[1:]:
                if end > start:
                    units.append((view[start:end], base + start))
                else:
                    end = start
                if following - end > 4:
                    self._zeros(base + end, following - end - 4)
                start = following
            self.unit_offset = base + start
        self._extend(view[start:])
        if len(self.tail) > limits.ACCESS_UNIT_BYTES:
            raise InputError(
                f"the NAL unit at byte {self.unit_offset} is larger than the limit of "
                f"{limits.in_mib(limits.ACCESS_UNIT_BYTES)} for an access unit"
            )
        return units

    def flush(self) -> list[Unit]:
        """Return the last unit."""
        units: list[Unit] = []
        self._finish_tail(units, self._fed)
        return units

    def _extend(self, view: memoryview) -> None:
        tail = self.tail
        if not tail:
            self.tail = view
        elif view:
            if isinstance(tail, memoryview):
                tail = self.tail = bytearray(tail)
            tail += view

    def _finish_tail(self, units: list[Unit], limit: int) -> None:
        """End the unit in the tail. Zeros between it and the offset `limit` are padding."""
        tail, self.tail = memoryview(self.tail), _NOTHING
        tail = tail[: _unpadded(tail)]
        if not self.unit_offset:
            if tail:
                self._diagnostics.damage(
                    "bytes of junk skipped before the first start code",
                    self._origin,
                    count=len(tail),
                )
            return
        if tail:
            units.append((tail, self.unit_offset))
        end = self.unit_offset + len(tail)
        if limit > end:
            self._zeros(end, limit - end)

    def _zeros(self, offset: int, count: int) -> None:
        self._diagnostics.damage("trailing zero bytes removed", offset, count=count)


def _unpadded(view: memoryview) -> int:
    """Return the length without the zeros at the end, copying little however large the view."""
    end = len(view)
    while end and not view[end - 1]:
        start = max(0, end - 4096)
        end = start + len(bytes(view[start:end]).rstrip(b"\0"))
    return end


def split_annexb(data: Buffer, offset: int = 0) -> list[Unit]:
    """Split a buffer that holds whole NAL units with start codes."""
    view = memoryview(data)
    marks = scan(view)
    ends = [*(zeros for zeros, _ in marks[1:]), _unpadded(view)]
    return [
        (view[start:end], offset + start)
        for (_, start), end in zip(marks, ends, strict=False)
        if end > start
    ]


def split_prefixed(data: Buffer, width: int, offset: int = 0) -> tuple[list[Unit], bool]:
    """Split NAL units that have lengths of `width` bytes. Also say whether they fill the buffer."""
    view = memoryview(data)
    units = []
    at, size = 0, len(view)
    while at + width <= size:
        start = at + width
        at = start + int.from_bytes(view[at:start])
        if start < at <= size:
            units.append((view[start:at], offset + start))
    return units, at == size


def with_lengths(units: list[Buffer]) -> list[Buffer]:
    """Return the parts of a sample: each NAL unit after its length."""
    return [part for unit in units for part in (len(unit).to_bytes(4), unit)]


def escape(payload: bytes) -> bytes:
    """Add emulation prevention bytes."""
    return re.sub(rb"\0\0(?=[\0-\3])", b"\0\0\3", payload)
