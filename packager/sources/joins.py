"""Where one recording ends and the next begins, in MP4, Matroska or FLV files joined with `cat`.

FFmpeg reads one header, so each recording must reach it as an input of its own.
"""

from typing import Final

from packager.mp4.files import ReadAt
from packager.sources import matroska
from packager.sources.sniff import MOVIE
from packager.sources.stream_reader import Read

_HEADER: Final = 16
_LARGEST_FTYP: Final = 256
_FRAGMENT_STARTS: Final = (b"moof", b"sidx", b"emsg", b"prft", b"styp")
_ALL: Final = 1 << 62


class _Walk:
    """Steps over the boxes, elements or tags of one recording."""

    def __init__(self) -> None:
        self._first = b""
        self._lacking = {b"moov", b"mdat"}

    def step(self, head: bytes) -> int:
        """Return the bytes from this header to the next, or 0 if it begins another recording."""
        again, self._first = bool(self._first), self._first or head
        if self._first.startswith(matroska.EBML):
            if again and head.startswith(matroska.EBML):
                return 0
            name, length, size = matroska.element_header(head)
            return length + max(size, 0) if name else _ALL
        if self._first.startswith(b"FLV\1"):
            if head.startswith(b"FLV\1"):
                return 0 if again else int.from_bytes(head[5:9]) + 4
            return int.from_bytes(head[1:4]) + 15
        size, kind = int.from_bytes(head[:4]), head[4:8]
        size = int.from_bytes(head[8:16]) if size == 1 else size
        if kind == b"ftyp" and not self._lacking and head[size + 4 :][:4] not in _FRAGMENT_STARTS:
            return 0
        self._lacking.discard(kind)
        return size if size >= 8 and MOVIE.match(self._first) else _ALL


def is_joined(read_at: ReadAt, size: int) -> bool:
    """Say whether a file holds more than one recording."""
    walk, at = _Walk(), 0
    while at < size and (head := read_at(at, _LARGEST_FTYP)):
        if not (step := walk.step(head)):
            return True
        at += step
    return False


class Recordings:
    """A read function that ends with each recording. Any other format passes through."""

    def __init__(self, read: Read) -> None:
        self._read = read
        self._walk = _Walk()
        self._held = b""
        self._next = 0  # the next header, counted from the start of `_held`
        self._ended = False

    @property
    def may_follow(self) -> bool:
        """Whether the format, as far as it has been read, lets another recording be found."""
        return self._next < _ALL // 2

    def __call__(self, size: int) -> bytes:
        while True:
            held, step = self._held, 1
            while step and (head := held[self._next : self._next + _LARGEST_FTYP]):
                needed = _LARGEST_FTYP if head[4:8] == b"ftyp" else _HEADER
                if len(head) < needed and not self._ended:
                    break
                step = self._walk.step(head)
                self._next += step
            block, self._held = held[: self._next], held[self._next :]
            self._next -= len(block)
            if block or not step or self._ended:
                return block
            block = self._read(size)
            self._ended = not block
            self._held += block

    def advance(self) -> bool:
        """Go on to the next recording. Say whether there is one."""
        while self.may_follow and self(1 << 16):
            pass
        self._walk = _Walk()
        return self.may_follow and bool(self._held)
