"""Finds the packets of VP9 in an IVF file that is cut anywhere."""

import re
from fractions import Fraction
from typing import Final, NamedTuple

from packager import limits
from packager.bitstream import Buffer
from packager.codecs.ivf import IVF_FRAME, IVF_HEADER, IVF_SIGNATURE, read_ivf_header
from packager.diagnostics import Diagnostics
from packager.errors import InputError

FOURCC: Final = b"VP90"
SKIPPED: Final = "bytes of junk or of damaged frames skipped"

#: A file header, or a frame header with a likely size and time before a key frame of any profile.
_RESUMPTION: Final = re.compile(
    rb"DKIF....VP90....|...[\0-\3].{6}\0\0"
    rb"(?:[\x80-\x83\x90-\x93\xa0-\xa3]\x49\x83\x42|[\xb0\xb1][\x24\xa4]\xc1\xa1)",
    re.DOTALL,
)
_RESUMPTION_BYTES: Final = 16


class IvfPacket(NamedTuple):
    """A frame or a superframe."""

    data: Buffer
    pts: int
    offset: int


class IvfSplitter:
    """Follows the sizes. VP9 has no start codes, so after damage it resumes at a key frame."""

    def __init__(self, diagnostics: Diagnostics) -> None:
        self.time_base: Fraction | None = None
        self._diagnostics = diagnostics
        self._held = bytearray()
        self._base = 0  # the offset in the input of the first byte that is held
        self._lost_at: int | None = None
        self._pts = 0

    def feed(self, data: Buffer, final: bool = False) -> list[IvfPacket]:
        """Return the packets that some more bytes complete."""
        self._held += data
        packets: list[IvfPacket] = []
        while (self._lost_at is None or self._resume(final)) and self._held:
            size = self._take(packets)
            if size is None or (final and not size):
                self._lost_at, size = self._base, 1
            elif not size:
                break
            self._advance(size)
        return packets

    def _advance(self, size: int) -> None:
        del self._held[:size]
        self._base += size

    def _take(self, packets: list[IvfPacket]) -> int | None:
        """Return the size of what comes next: 0 if more is needed, and None if it is junk."""
        held = self._held
        if len(held) < IVF_FRAME.size:
            return 0
        if held.startswith(IVF_SIGNATURE):
            if len(held) < IVF_HEADER.size:
                return 0
            size, time_base = read_ivf_header(held, FOURCC, "VP9")
            self.time_base = self.time_base if self._base else time_base
            return size if size <= len(held) else 0
        if not self._base:
            raise InputError("a raw VP9 stream must be an IVF file, as nothing else has its sizes")
        size, pts = IVF_FRAME.unpack_from(held)
        is_far = abs(pts) >> 40 and abs(pts - self._pts) >> 40 and self._base > 1024
        if size > limits.ACCESS_UNIT_BYTES or is_far or not (size or pts):
            return None
        end: int = IVF_FRAME.size + size
        if end > len(held):
            return 0
        self._pts = pts
        with memoryview(held) as view:
            packets.append(IvfPacket(bytes(view[IVF_FRAME.size : end]), pts, self._base))
        return end

    def _resume(self, final: bool) -> bool:
        """Skip to where the stream goes on, and say whether that was found."""
        start, held = self._lost_at or 0, self._held
        match = _RESUMPTION.search(held)
        kept = 0 if final else _RESUMPTION_BYTES - 1
        self._advance(match.start() if match else max(len(held) - kept, 0))
        if self._base - start > limits.NO_ACCESS_POINT_BYTES:
            limit = limits.in_mib(limits.NO_ACCESS_POINT_BYTES)
            raise InputError(f"no key frame in the {limit} from byte {start}, which is the limit")
        if match or final:
            self._lost_at = None
            self._diagnostics.damage(SKIPPED, start, count=self._base - start)
        return self._lost_at is None
