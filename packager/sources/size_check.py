"""Whether a container is whole, by the sizes that its boxes, elements, tags or pages state.

FFmpeg takes a cut for the end, and silently skips broken bytes. Sizes tell both
exactly. Durations do not: many are estimates, or were written before the media.
"""

import re
from collections.abc import Generator
from struct import unpack_from
from typing import Final

from packager.isobmff.fragments import Sidx
from packager.isobmff.reader import HEADER_BYTES, read_boxes, read_header
from packager.limits import MIB
from packager.mp4.files import UNKNOWN_SIZE, ReadAt
from packager.sources import matroska
from packager.sources.sniff import MOVIE

#: Yields the offset and size of the bytes that it needs next. It is sent fewer at the input's end.
_HeaderWalk = Generator[tuple[int, int], bytes, None]

_WINDOW: Final = 4096
_FLV_KINDS: Final = {8: "audio", 9: "video", 15: "data", 18: "data"}
_FLV_NUMBER: Final = re.compile(rb"\x00\x08(duration|filesize)\x00(.{8})", re.DOTALL)
#: A writer that cannot seek leaves a RIFF size at about 2 GiB or 4 GiB.
_OPEN_SIZES: Final = (0x7FFE, 0x7FFF, 0x8000, 0xFFFF)


class SizeCheck:
    """Follows a container's headers. It reads a file itself, or is fed a stream's bytes."""

    def __init__(self, head: bytes) -> None:
        self.stated = 0  # bytes that the input must have
        self.broken: int | None = None  # the offset of the first header that is none
        self.seconds = 0.0  # the duration, if nothing else states where the input ends
        self.encrypted: set[int | str] = set()  # kinds of track
        self.received = 0
        self._held = b""
        self._walk = self._choose(head)
        self._wanted = next(self._walk, None)

    def feed(self, block: bytes) -> None:
        """Take the next bytes of a stream."""
        data = self._held + block
        self.received += len(block)
        start = self.received - len(data)
        while self._wanted and sum(self._wanted) <= self.received:
            at = self._wanted[0] - start
            self._send(data[at : at + self._wanted[1]])
        self._held = data[self._wanted[0] - start :] if self._wanted else b""

    def end(self) -> None:
        """Note the end of a stream."""
        start = self.received - len(self._held)
        while self._wanted:
            self._send(self._held[self._wanted[0] - start :][: self._wanted[1]])

    def read(self, read_at: ReadAt, within: range = range(1 << 63)) -> None:
        """Go on through a file, while the next header is at one of some offsets."""
        start, data = 0, b""
        while self._wanted and self._wanted[0] in within:
            offset, size = self._wanted
            if offset + size > start + len(data):
                start, data = offset, read_at(offset, max(size, _WINDOW))
            self._send(data[offset - start : offset - start + size])

    def _send(self, data: bytes) -> None:
        try:
            self._wanted = self._walk.send(data)
        except StopIteration:
            self._wanted = None

    def _choose(self, head: bytes) -> _HeaderWalk:
        if head.startswith(matroska.EBML):
            yield from self._elements()
        elif head.startswith(b"FLV\x01"):
            yield from self._tags(int.from_bytes(head[5:9]) + 4)
        elif MOVIE.match(head):
            yield from self._boxes()
        elif head.startswith(b"RIFF"):
            yield from self._chunks(*((12, b"data") if head[8:12] == b"WAVE" else (0, b"RIFF")))
        elif head.startswith(b"OggS"):
            yield from self._pages()

    def _require(self, offset: int) -> None:
        if offset > self.stated:
            self.stated = offset

    def _elements(self) -> _HeaderWalk:
        at = segment_end = cluster_end = 0
        while not 0 < segment_end <= at and (head := (yield at, matroska.HEADER_BYTES)):
            name, length, size = matroska.element_header(head)
            end = at + length + max(size, 0)
            if not length or at < cluster_end < end or 0 < segment_end < end:
                self.broken = at
                return
            self._require(end)
            if name == matroska.SEGMENT:
                segment_end, end = end if size > 0 else 0, at + length
            elif name == matroska.CLUSTER:
                cluster_end, end = end, at + length
            at = end

    def _tags(self, at: int) -> _HeaderWalk:
        """FLV 10.1, E.4.1. After each tag comes its size, which a stream may end without."""
        numbers: dict[bytes, float] = {}
        while head := (yield at, 11):
            if head.startswith(b"FLV"):  # recordings were joined
                at += 13
                continue
            kind = _FLV_KINDS.get(head[0] & 0xDF)
            if kind is None:
                self.broken = None if at == numbers.get(b"filesize") else at
                return
            size = int.from_bytes(head[1:4]) if len(head) > 3 else 0
            self._require(at + 11 + size)
            if head[0] & 0x20:
                self.encrypted.add(kind)
            elif kind == "data" and at < _WINDOW:
                found = _FLV_NUMBER.findall((yield at + 11, min(size, _WINDOW)))
                numbers |= {name: unpack_from(">d", value)[0] for name, value in found}
                if 0 < numbers.get(b"filesize", 0.0) < 1 << 53:
                    self._require(int(numbers[b"filesize"]) - 4)
                # A size of 0 shows that the writer never came back to put the duration right.
                self.seconds = 0.0 if b"filesize" in numbers else numbers.get(b"duration", 0.0)
            at += size + 15

    def _boxes(self) -> _HeaderWalk:
        """Only fragments are followed. An ordinary file has tables, and may end in anything."""
        at, last, fragmented = 0, "", False
        while head := (yield at, HEADER_BYTES):
            header = read_header(head.ljust(HEADER_BYTES, b"\0"), at, UNKNOWN_SIZE)
            kind, size, length = header.kind, header.span.size, header.span.header
            named = kind.isascii() and kind.isprintable()
            if len(head) < length or header.cause or header.open_ended or not named:
                if fragmented and last != "mfra" and kind != "mdat":
                    self._require(at + length)
                    self.broken = at if len(head) >= length else None
                return
            fragmented |= kind in ("moof", "sidx")
            if kind == "moov" or (fragmented and last != "mfra"):
                self._require(at + size + (8 if kind == "moof" else 0))  # an mdat must follow
            if kind == "sidx" and size < MIB:
                index = next(iter(read_boxes((yield at, size))), None)
                if isinstance(index, Sidx) and not index.fault:
                    sizes = sum(each.referenced_size for each in index.references)
                    self._require(at + size + index.first_offset + sizes)
            at, last = at + size, kind

    def _chunks(self, at: int, media: bytes) -> _HeaderWalk:
        while len(head := (yield at, 8)) == 8:
            size = int.from_bytes(head[4:], "little")
            if not size or size >> 16 in _OPEN_SIZES:
                return
            if head[:4] == media:
                self._require(at + 8 + size)
            elif self.stated:
                return
            at += 8 + size + size % 2

    def _pages(self) -> _HeaderWalk:
        """RFC 3533 6. Tags of other formats may follow a stream's last page."""
        at, ended = 0, False
        while head := (yield at, 27 + 255):
            if not b"OggS".startswith(head[:4]):
                self.broken = None if ended else at
                return
            count = head[26] if len(head) > 26 else 0
            at += 27 + count + sum(head[27 : 27 + count])
            ended = len(head) > 5 and bool(head[5] & 4)
            self._require(at)
