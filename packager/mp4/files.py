"""Reads a file's boxes one at a time, and its media only on request."""

from collections.abc import Callable, Iterator
from typing import Final, Self

from packager import limits
from packager.errors import InputError
from packager.isobmff.box import REGISTRY, Box, Fault, Opaque
from packager.isobmff.reader import (
    HEADER_BYTES,
    BoxHeader,
    load_families,
    read_boxes,
    read_header,
    spell,
)
from packager.isobmff.structure import Imda, Uuid

#: Returns the bytes at an offset, or fewer than the size asked for if it cannot.
ReadAt = Callable[[int, int], bytes]

#: Bytes in a box that is parsed. The moov of a day of video at 60 frames/s is below this.
MAX_BOX_BYTES: Final = 128 * limits.MIB
#: Top-level boxes between two fragments, so that a file of empty boxes does not take minutes.
MAX_BOX_RUN: Final = 50_000
#: Above this size, a uuid or imda box is skipped like mdat.
_SMALL_PAYLOAD: Final = 1 << 16
#: The size of a stream. Its boxes end where its read function has no more.
UNKNOWN_SIZE: Final = 1 << 64


class Unread(Box):
    """A top-level box of which only the header was read: media, free space, or an unknown type."""


class MediaFile:
    """An MP4 file or a segment, wherever its bytes are. Leaving a `with` calls `close`."""

    def __init__(
        self, read_at: ReadAt, size: int, name: str = "", close: Callable[[], None] = lambda: None
    ) -> None:
        self.name = name
        self.start = 0  # of the first box; see `narrow`
        self.size = size
        self.bytes_read = 0
        self._read_at, self._close = read_at, close

    @classmethod
    def of(cls, data: bytes, name: str = "", start: int = 0) -> Self:
        """Wrap bytes, such as a segment that was downloaded, or a stream's from an offset on."""
        file = cls(lambda at, size: data[at - start : at - start + size], start + len(data), name)
        file.start = start
        return file

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def narrow(self, start: int, end: int | None) -> None:
        """See only a range of bytes. Offsets still count from the start of the whole file."""
        end = self.size if end is None else end
        if not start <= end <= self.size:
            raise InputError(
                f"{self.name} has {self.size} bytes, and so no bytes {start}-{end - 1}"
            )
        self.start, self.size = start, end

    def holds(self, offset: int, size: int) -> bool:
        """Say whether a range of bytes lies inside the file."""
        return self.start <= offset <= self.size - size

    def read(self, offset: int, size: int) -> bytes:
        """Return exactly these bytes."""
        if size > MAX_BOX_BYTES:
            limit = limits.in_mib(MAX_BOX_BYTES)
            raise InputError(f"{size} bytes at byte {offset} are past the limit of {limit}")
        data = b""
        while len(data) < size:
            more = self.holds(offset, size) and self._read_at(offset + len(data), size - len(data))
            if not more:
                raise InputError(f"the file does not hold the {size} bytes at byte {offset}")
            data += more
        self.bytes_read += size
        return data

    def headers(self) -> Iterator[BoxHeader]:
        """Yield the headers of the top-level boxes, up to the first whose size cannot be right."""
        offset, run = self.start, 0
        while (room := self.size - offset) > 0:
            if not (head := self._read_box(offset, min(room, HEADER_BYTES))):
                return
            header = read_header(head, offset, room if len(head) == HEADER_BYTES else len(head))
            run = 0 if header.kind == "moof" else run + 1
            if run > MAX_BOX_RUN:
                cause = f"more than {MAX_BOX_RUN} boxes come without a moof, which is the limit"
                header = header._replace(cause=cause)
            yield header
            if header.cause:
                return
            offset = header.span.end

    def boxes(self, *kinds: str) -> Iterator[Box]:
        """Yield the top-level boxes, or those of some types. None is kept, and none raises."""
        return (self.box(h) for h in self.headers() if not kinds or h.kind in kinds)

    def box(self, header: BoxHeader) -> Box:
        """Return the top-level box of one of `headers`."""
        load_families()
        span, cause = header.span, header.cause
        size = min(span.size, self.size - span.offset)
        layout = REGISTRY.get(("", header.kind), Opaque)
        payload = issubclass(layout, Opaque) or (layout in (Uuid, Imda) and size > _SMALL_PAYLOAD)
        if not payload and size >= span.header:
            if size <= MAX_BOX_BYTES:
                box = read_boxes(self._read_box(span.offset, size), span.offset)[0]
                box.fault = box.fault or _fault(header, cause)
                return box
            cause = cause or f"the box is past the limit of {limits.in_mib(MAX_BOX_BYTES)}"
        fault = _fault(header, cause)
        return Unread(kind=header.kind, span=span, open_ended=header.open_ended, fault=fault)

    def _read_box(self, offset: int, size: int) -> bytes:
        return (self._read_at if self.size == UNKNOWN_SIZE else self.read)(offset, size)


def _fault(header: BoxHeader, cause: str) -> Fault | None:
    return Fault(spell(header.kind), header.span.offset, cause) if cause else None
