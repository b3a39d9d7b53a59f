"""Finds the temporal units of a raw AV1 stream: low-overhead, Annex B or IVF, cut anywhere."""

import re
from fractions import Fraction
from typing import Final

from packager import limits
from packager.bitstream import Buffer
from packager.bitstream.obu import (
    FORBIDDEN,
    HAS_SIZE,
    TEMPORAL_DELIMITER,
    Obu,
    annexb_extent,
    check_count,
    read_obu,
    split_annexb_unit,
    split_packet,
)
from packager.codecs.ivf import IVF_FRAME, IVF_HEADER, IVF_SIGNATURE, read_ivf_header
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, CutError, InputError

UNKNOWN: Final = 0
LOW_OVERHEAD: Final = 1
ANNEX_B: Final = 2
IVF: Final = 3

SKIPPED: Final = "bytes of junk or of damaged temporal units skipped"

#: A temporal delimiter: with a size field, with an extension too, or after an Annex B length.
#: Or the start of an IVF file.
_DELIMITER: Final = re.compile(b"\x12\0|\x16.\0|\x01\x10|\x02\x14|DKIF", re.DOTALL)
#: How far before its delimiter a unit may begin.
_LOOK_BACK: Final = 12
#: Junk must not make us wait long, so a larger unit is not taken for the end of the damage.
_LARGEST_CANDIDATE: Final = 8 * limits.MIB
_CONVINCING_OBUS: Final = 32
#: Noise holds about 2000 false delimiters in as many bytes as may be skipped.
_MOST_DECOYS: Final = 50_000


class ObuPacket:
    """OBUs that came together: nearly always one temporal unit."""

    __slots__ = ("after_gap", "data", "obus", "offset", "pts")

    def __init__(self, data: Buffer, obus: list[Obu], offset: int, pts: int = 0) -> None:
        self.data = data
        self.obus = obus
        self.offset = offset
        self.pts = pts  # from an IVF frame header
        self.after_gap = False

    @property
    def end(self) -> int:
        """The offset in the input of the next byte."""
        return self.offset + len(self.data)


class ObuSplitter:
    """Recognises the framing and follows it. Only a unit that spans two chunks is copied.

    AV1 has no start codes. After damage, the stream resumes at the first temporal delimiter from
    which the sizes lead exactly to the end of a unit.
    """

    def __init__(self, diagnostics: Diagnostics) -> None:
        self.framing = UNKNOWN
        self.time_base: Fraction | None = None  # of an IVF file
        self._diagnostics = diagnostics
        self._out: list[ObuPacket] = []
        self._held = bytearray()
        self._base = 0  # the offset in the input of the first byte not yet used
        self._need = 0  # bytes from there on that the next step needs
        self._obus: list[Obu] = []  # those found so far of a low-overhead unit
        self._lost_at = -1  # the offset of the damage that is being skipped
        self._search_from = 0
        self._decoys = 0
        self._cause = ""
        self._suspect: ObuPacket | None = None  # whole, but followed by junk
        self._gap = False

    def feed(self, data: Buffer) -> list[ObuPacket]:
        """Return the packets that this chunk completes."""
        view = memoryview(data)
        at = 0
        while self._held and at < len(view):
            wanted = len(view) if self._lost_at >= 0 else max(self._need - len(self._held), 16)
            self._held += view[at : at + wanted]
            at = min(at + wanted, len(view))
            if len(self._held) >= self._need:
                block = memoryview(self._held)
                left = len(block) - self._split(block, False)
                if left <= at:  # all that is left is in the chunk too
                    at -= left
                    self._held = bytearray()
                elif left < len(block):
                    self._held = bytearray(block[-left:])
                del block
        if at < len(view):
            self._held = bytearray(view[at + self._split(view[at:], False) :])
        out, self._out = self._out, []
        return out

    def flush(self) -> list[ObuPacket]:
        """Return the last packets."""
        held, self._held = self._held, bytearray()
        self._split(memoryview(held), True)
        return self.feed(b"")

    def _split(self, view: memoryview, final: bool) -> int:
        """Take whole units from the start of `view`, and return how many bytes are done with."""
        at = 0
        self._need = 0
        while at < len(view):
            if self._lost_at >= 0:
                at = self._search(view, at, final)
                if self._lost_at >= 0 or at == len(view):
                    break
            try:
                at += self._unit(view[at:], self._base + at, final)
            except CutError as cut:
                if cut.need <= limits.ACCESS_UNIT_BYTES and not final:
                    self._need = cut.need
                    break
                cause = str(cut)
                if cut.need > limits.ACCESS_UNIT_BYTES:
                    limit = limits.in_mib(limits.ACCESS_UNIT_BYTES)
                    cause = f"a temporal unit is larger than the limit of {limit}"
                self._lose(self._base + at, cause)
            except BitstreamError as error:
                if self._obus:
                    whole = bytes(view[at : at + self._obus[-1][4]])
                    self._suspect = ObuPacket(whole, self._obus, self._base + at)
                self._lose(self._base + at, str(error))
        self._base += at
        return at

    def _unit(self, view: memoryview, offset: int, final: bool) -> int:
        """Take the unit that `view` starts with, and return its size."""
        if self.framing == LOW_OVERHEAD:
            packet = ObuPacket(view[: _walk(view, self._obus, final)], self._obus, offset)
            self._obus = []
            size = len(packet.data)
        elif self.framing == UNKNOWN or (self.framing == IVF and bytes(view[:4]) == IVF_SIGNATURE):
            return self._recognise(view)
        else:
            packet, size = _sized_unit(self.framing, view, offset)
            if not _followed(self.framing, view, size, packet.pts, final):
                packet.data = bytes(packet.data)
                self._suspect = packet
                raise BitstreamError("a temporal unit is not followed by another")
        self._emit(packet)
        return size

    def _emit(self, packet: ObuPacket) -> None:
        packet.after_gap = self._gap
        self._gap = False
        self._out.append(packet)

    def _recognise(self, view: memoryview) -> int:
        if len(view) < 4:
            raise CutError(4)
        if bytes(view[:4]) == IVF_SIGNATURE:
            if len(view) < IVF_HEADER.size:
                raise CutError(IVF_HEADER.size)
            size, time_base = read_ivf_header(view, b"AV01", "AV1")
            if len(view) < size:
                raise CutError(size)
            if self.framing == UNKNOWN:
                self.time_base = time_base
            self.framing = IVF
            return size
        try:
            annexb_extent(view, 0, len(view))
            self.framing = ANNEX_B
        except CutError:
            raise
        except BitstreamError:
            if view[0] != 0x0A and not (view[0] in b"\x12\x16" and _DELIMITER.match(view)):
                raise BitstreamError("the stream does not start with a temporal unit") from None
            self.framing = LOW_OVERHEAD
        return 0

    def _lose(self, offset: int, cause: str) -> None:
        self._lost_at = offset
        self._search_from = offset + 1
        self._decoys = 0
        self._cause = cause
        self._obus = []

    def _search(self, view: memoryview, at: int, final: bool) -> int:
        """Return where the stream resumes or, if it has not yet, the first byte still needed."""
        floor = max(at, self._lost_at + 1 - self._base)
        mark = max(self._search_from - self._base, len(view) - 3)
        for match in _DELIMITER.finditer(view, self._search_from - self._base):
            self._check_skipped(self._base + match.start())
            try:
                start = self._try(view, match.start(), floor, final)
            except CutError:
                mark = match.start()
                break
            if start >= 0:
                self._resume(self._base + start)
                return start
            self._decoys += 1
        self._check_skipped(self._base + mark)
        if final:
            self._resume(self._base + len(view))
            return len(view)
        self._search_from = self._base + mark
        return max(at, mark - _LOOK_BACK)

    def _check_skipped(self, offset: int) -> None:
        start = self._suspect.end if self._suspect else self._lost_at
        if self._decoys > _MOST_DECOYS:
            raise InputError(
                f"the damage from byte {start} is past the limit of {_MOST_DECOYS} false "
                f"temporal delimiters ({self._cause})"
            )
        if offset - start > limits.LEAD_IN_BYTES:
            raise InputError(
                f"no usable AV1 temporal unit in the {limits.in_mib(limits.LEAD_IN_BYTES)} from "
                f"byte {start}, which is the limit ({self._cause})"
            )

    def _try(self, view: memoryview, mark: int, floor: int, final: bool) -> int:
        """Return the start of a sound unit with its delimiter at `mark`, or -1."""
        if view[mark] == IVF_SIGNATURE[0]:
            if len(view) < mark + 12 and not final:
                raise CutError(mark + 12)
            found = self.framing in (UNKNOWN, IVF) and bytes(view[mark + 8 : mark + 12]) == b"AV01"
            return mark if found else -1
        candidates = []
        if view[mark] > 2:
            candidates += [(LOW_OVERHEAD, mark), (IVF, mark - IVF_FRAME.size)]
        if view[mark] <= 2 or (mark > floor and view[mark - 1] in (2, 3)):
            candidates += [(ANNEX_B, mark - back) for back in range(2, 10)]
        for framing, start in candidates:
            wanted = framing == self.framing or (self.framing == UNKNOWN and framing != IVF)
            if wanted and start >= floor and _sound(framing, view[start:], final):
                self.framing = framing
                return start
        return -1

    def _resume(self, offset: int) -> None:
        start, suspect = self._lost_at, self._suspect
        # If the next unit begins inside the suspect, bytes of that were lost.
        if suspect is not None and suspect.end <= offset:
            self._emit(suspect)
            start = suspect.end
        self._lost_at, self._suspect, self._gap = -1, None, True
        if offset > start:
            self._diagnostics.damage(SKIPPED, start, count=offset - start, detail=self._cause)


def _walk(view: memoryview, obus: list[Obu], final: bool, most: int = 0) -> int:
    """Add to `obus` up to the next delimiter of a low-overhead stream, and return its index."""
    at = obus[-1][4] if obus else 0
    end = len(view)
    while at < end:
        header = view[at]
        if header & (FORBIDDEN | HAS_SIZE | 1) != HAS_SIZE or header < 8:
            raise BitstreamError("an OBU header is not valid")
        if at and header >> 3 == TEMPORAL_DELIMITER:
            if at + 3 > end and not final:
                raise CutError(at + 3)
            size_at = at + 1 + (header >> 2 & 1)
            if size_at < end and view[size_at] & 0x7F:
                raise BitstreamError("a temporal delimiter is not empty")
            return at
        obu = read_obu(view, at, end)
        at = obu[4]
        if at > limits.ACCESS_UNIT_BYTES:
            raise CutError(at)
        obus.append(obu)
        if len(obus) == most:
            return at
        check_count(len(obus))
    if not final:
        raise CutError(at + 1)
    return at


def _sized_unit(
    framing: int, view: memoryview, offset: int, largest: int = limits.ACCESS_UNIT_BYTES
) -> tuple[ObuPacket, int]:
    """Read an IVF frame or an Annex B temporal unit. Also return its size."""
    start = pts = 0
    if framing == ANNEX_B:
        end = annexb_extent(view, 0, len(view))
    elif len(view) < IVF_FRAME.size:
        raise CutError(IVF_FRAME.size)
    else:
        start = IVF_FRAME.size
        size, pts = IVF_FRAME.unpack_from(view)
        end = start + size
        if not size and not pts:
            raise BitstreamError("an IVF frame header is zero")
    if end > len(view) or end > largest:
        raise CutError(end)
    data = view[start:end]
    try:
        obus = split_annexb_unit(data) if framing == ANNEX_B else split_packet(data)
    except CutError:
        raise BitstreamError("an OBU is longer than its temporal unit") from None
    return ObuPacket(data, obus, offset + start, pts), end


def _followed(framing: int, view: memoryview, at: int, pts: int, final: bool) -> bool:
    """Say whether a unit seems to begin at `at`. If not, the one before may have lost bytes."""
    try:
        if framing == ANNEX_B:
            annexb_extent(view, at, len(view))
            return True
        if at + IVF_FRAME.size > len(view):
            raise CutError(at + IVF_FRAME.size)
    except CutError:
        if final:
            return True
        raise
    except BitstreamError:
        return False
    size, next_pts = IVF_FRAME.unpack_from(view, at)
    return bool(size <= limits.ACCESS_UNIT_BYTES and abs(next_pts - pts) < 1 << 40)


def _sound(framing: int, view: memoryview, final: bool) -> bool:
    """Say whether `view` starts with a whole unit. Raise a CutError if it is too early to say."""
    obus: list[Obu] = []
    try:
        if framing == LOW_OVERHEAD:
            if _walk(view, obus, final, _CONVINCING_OBUS) > _LARGEST_CANDIDATE:
                return False
        else:
            obus = _sized_unit(framing, view, 0, _LARGEST_CANDIDATE)[0].obus
    except CutError as cut:
        if final or cut.need > _LARGEST_CANDIDATE:
            return False
        raise
    except BitstreamError:
        return False
    return len(obus) > 1
