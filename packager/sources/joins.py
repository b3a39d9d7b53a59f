"""Where one recording ends and the next begins, in MP4, Matroska or FLV files joined with `cat`.

FFmpeg reads one header, so each recording must reach it as an input of its own.
"""

import re
from time import monotonic
from typing import Final

from packager.mp4.files import ReadAt
from packager.sources import matroska
from packager.sources.sniff import MOVIE, needs_no_parser
from packager.sources.stream_reader import Read

_HEADER: Final = 16
_LARGEST_FTYP: Final = 256
_FRAGMENT_STARTS: Final = (b"moof", b"sidx", b"emsg", b"prft", b"styp")
_ALL: Final = 1 << 62
#: Bytes that are in the first eight of a stream, and where: FLV, Matroska, MP4, a PAT and an SDT.
_MARKS: Final = ((b"FLV\1", 0), (matroska.EBML, 0), (b"ftyp", 4), (b"G@\0", 0), (b"G@\x11", 0))
_MARK: Final = 8
#: The start of a stream, in more bytes than chance gives. An attached picture is none.
_START: Final = re.compile(
    rb"FLV\x01.\0\0\0\x09|\x1a\x45\xdf\xa3.{,64}(?:webm|matroska)|\0\0\0.ftyp(?!avi|hei|mif)",
    re.DOTALL,
)
_START_BYTES: Final = 1024
#: Seconds of silence before a restart from which the sender counts as having been away.
_AWAY: Final = 1.5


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
        self.pause = 0.0  # seconds for which its sender was away before this recording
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


class Restarts(Recordings):
    """The same for a live stream, which may break off anywhere. So its sizes cannot be followed."""

    def __init__(self, read: Read) -> None:
        super().__init__(read)
        self.is_at_restart = False
        self._first = b""
        self._given = 0  # bytes of `_held` that have been returned, but may begin a mark
        self._passed = 0  # bytes of the recording before `_held`
        self._silence = (0, 0.0)  # the byte after the last long one, and its seconds

    @property
    def may_follow(self) -> bool:
        return needs_no_parser(self._first)  # too few bytes to be taken for a transport stream

    def __call__(self, size: int) -> bytes:
        while not self.is_at_restart:
            held = self._held
            if not self._passed:
                self._first = held[:_MARK]
            start = self._find()
            end = max(start, self._given)
            block, keep = held[self._given : end], start if held[start:] else max(end - _MARK, 0)
            self._held, self._given, self._passed = held[keep:], end - keep, self._passed + keep
            if block or self.is_at_restart or self._ended:
                return block
            asked_at, block = monotonic(), self._read(size)
            if (waited := monotonic() - asked_at) > _AWAY:
                self._silence = (self._passed + len(self._held), waited)
            self._ended = not block
            self._held += block
        return b""

    def _find(self) -> int:
        """Return where another recording begins, or may yet turn out to; or else the end."""
        held, starts = self._held, []
        # What is in no known format may be the very first bytes of one, and then its restart.
        limit = len(held) if self.may_follow else max(2 * _MARK - self._passed, 0)
        for mark, offset in _MARKS:
            at = offset - bool(self._passed)
            while (at := held.find(mark, at + 1, limit)) >= 0:
                starts.append(at - offset)
        for start in sorted(starts):
            head = held[start : start + _START_BYTES]
            if len(head) < _START_BYTES and not self._ended:
                return start
            repeated = head[4:8] == b"ftyp" and head[head[3] + 4 :][:4] in _FRAGMENT_STARTS
            is_transport = self.may_follow and head[::188].startswith(b"GGGGG")
            if is_transport or (_START.match(head) and not repeated):
                self.is_at_restart = True
                return start
        return len(held)

    def advance(self) -> bool:
        while self.may_follow and self(1 << 16):
            pass
        (at, waited), self._silence = self._silence, (0, 0.0)
        self.pause = waited if at == self._passed else 0
        found, self.is_at_restart, self._given, self._passed = self.is_at_restart, False, 0, 0
        return found
