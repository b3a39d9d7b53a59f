"""The Python twins of the primitives in _native.c. Tests hold the two to the same results."""

import re
from typing import Final

from packager.errors import BitstreamError

Buffer = bytes | memoryview

KERNEL: Final[str] = "python"

_START_CODE: Final = re.compile(b"\0\0\1")
_ESCAPE: Final = re.compile(b"\0\0\3")
_REFILL: Final = 24


def scan(data: Buffer, /) -> list[tuple[int, int]]:
    """Find each start code. Return where the zeros before it begin, and where it ends."""
    marks = []
    floor = 0
    for match in _START_CODE.finditer(data):
        zeros, after = match.span()
        if zeros > floor and not data[zeros - 1]:
            zeros -= 1
            if zeros > floor and not data[zeros - 1]:
                zeros = floor + len(bytes(data[floor:zeros]).rstrip(b"\0"))
        marks.append((zeros, after))
        floor = after
    return marks


def split_transport(
    data: Buffer, start: int, step: int, /
) -> tuple[list[tuple[int, int, int, int, int, int, bytes]], int]:
    """Join the payloads of MPEG-TS packets into pieces. Also return where sync or the data ends.

    A piece is packets of one PID whose counters run on, and only the first may have an error
    (0x80), a unit start (0x40) or a discontinuity (1). It is given as its offset, its PID, those
    flags and 2 if scrambled, the first and the last counter, the first payload's size, and all.
    """
    if start < 0 or not 188 <= step <= 255:
        raise ValueError("no transport packets lie so")
    pieces: list[tuple[int, int, int, int, list[Buffer]]] = []
    newest: dict[int, tuple[int, list[Buffer]]] = {}
    at = start - step
    while (at := at + step) <= len(data) - 188 and data[at] == 0x47:
        high, low, control, length, field = data[at + 1 : at + 6]
        pid, counter = (high & 0x1F) << 8 | low, control & 0xF
        flags = high & 0xC0 | bool(control & 0x20 and length and field & 0x80)
        if pid == 0x1FFF or not (control & 0x10 or flags & 1):
            continue
        first, parts = newest.get(pid, (0, []))
        if not parts or flags or counter != (first + len(parts)) & 0xF:
            _, parts = newest[pid] = counter, []
            pieces.append((at, pid, flags | (control >= 0x40) << 1, counter, parts))
        header = 188 if not control & 0x10 else 5 + length if control & 0x20 else 4
        parts.append(data[at + header : at + 188])
    return [
        (offset, pid, flags, first, (first + len(parts) - 1) & 0xF, len(parts[0]), b"".join(parts))
        for offset, pid, flags, first, parts in pieces
    ], at


def gather(data: Buffer, run: int, stride: int, /) -> bytes:
    """Return the whole 16-byte blocks among the first `run` bytes of every `stride`."""
    blocks = bytearray(_pattern_size(len(data), run, stride))
    for lane in range(min(run, len(blocks)) // 8):
        _words(blocks)[lane :: run // 8] = _words(data)[lane :: stride // 8]
    return bytes(blocks)


def scatter(data: Buffer, blocks: Buffer, run: int, stride: int, /) -> Buffer:
    """Return a copy of data, with other blocks in place of those that `gather` takes."""
    if len(blocks) != _pattern_size(len(data), run, stride):
        raise ValueError("the blocks do not fit the pattern")
    copy = bytearray(data)
    for lane in range(min(run, len(blocks)) // 8):
        _words(copy)[lane :: stride // 8] = _words(blocks)[lane :: run // 8]
    return memoryview(copy).toreadonly()


def _pattern_size(size: int, run: int, stride: int) -> int:
    if not 0 < run <= stride or run % 16 or stride % 16:
        raise ValueError("the pattern is not of whole blocks")
    return size // stride * run + min(size % stride & -16, run)


def _words(data: Buffer | bytearray) -> memoryview:
    return memoryview(data)[: len(data) & -16].cast("Q")


class BitReader:
    """Reads syntax elements from `data[start:]`, each under its name in the standard.

    With `escaped`, emulation prevention bytes are skipped as they are met, so reading a header
    costs nothing for the payload behind it.
    """

    def __init__(self, data: Buffer, start: int = 0, escaped: bool = False, /) -> None:
        self._data = data
        self._start = self._next = min(start, len(data))
        self._escaped = escaped
        self._cache = 0
        self._cached = 0
        self._loaded = 0

    @property
    def position(self) -> int:
        """Bits read so far, not counting emulation prevention bytes."""
        return self._loaded - self._cached

    @property
    def offset(self) -> int:
        """The index in `data` of the first byte of which no bit has been read."""
        end = self._start + (self.position + 7) // 8
        if self._escaped:
            for match in _ESCAPE.finditer(self._data, self._start, self._next):
                if match.end() <= end:
                    end += 1
        return end

    def u(self, bits: int, name: str, /) -> int:
        """Read an unsigned integer of up to 64 bits."""
        if not 0 <= bits <= 64:
            raise BitstreamError(f"{name} cannot be {bits} bits wide")
        while self._cached < bits:
            self._refill(name)
        self._cached -= bits
        value = self._cache >> self._cached
        self._cache ^= value << self._cached
        return value

    def flag(self, name: str, /) -> bool:
        """Read one bit."""
        return self.u(1, name) == 1

    def ue(self, name: str, maximum: int = 0xFFFFFFFE, /) -> int:
        """Read an unsigned Exp-Golomb code, and check it against its largest legal value."""
        while not self._cache and self._cached < 32:
            self._refill(name)
        zeros = self._cached - self._cache.bit_length()
        if zeros > 31:
            raise BitstreamError(f"{name} is not a valid Exp-Golomb code")
        value = self.u(2 * zeros + 1, name) - 1
        if value > maximum:
            raise BitstreamError(f"{name} is {value}, above its limit of {maximum}")
        return value

    def se(self, name: str, /) -> int:
        """Read a signed Exp-Golomb code."""
        code = self.ue(name)
        return (code + 1) >> 1 if code & 1 else -(code >> 1)

    def skip(self, bits: int, name: str, /) -> None:
        """Pass over any number of bits."""
        while bits > 64:
            self.u(64, name)
            bits -= 64
        self.u(bits, name)

    def _refill(self, name: str) -> None:
        data, start = self._data, self._next
        if start >= len(data):
            raise BitstreamError(f"the data ends inside {name}")
        self._next = min(start + _REFILL, len(data))
        if self._escaped:
            # Look two bytes back, so that an escape across the seam is seen.
            back = min(2, start - self._start)
            piece = bytes(data[start - back : self._next]).replace(b"\0\0\3", b"\0\0")[back:]
        else:
            piece = bytes(data[start : self._next])
        self._cache = self._cache << 8 * len(piece) | int.from_bytes(piece)
        self._cached += 8 * len(piece)
        self._loaded += 8 * len(piece)
