"""Which bytes of a video sample Common Encryption leaves clear (ISO/IEC 23001-7 9.5.2)."""

from collections.abc import Iterable, Iterator
from typing import ClassVar, Final, Protocol

from mypy_extensions import mypyc_attr

from packager.bitstream import Buffer
from packager.codecs.nal.parameter_sets import record_units
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, UnsupportedError
from packager.media import Description

#: Some of a sample's bytes, and how many at their start stay clear. The rest are protected.
Piece = tuple[Buffer, int]

UNREADABLE: Final = "headers that cannot be read were encrypted with their data"


@mypyc_attr(allow_interpreted_subclasses=True)
class ClearRanges:
    """Takes the samples of a track in decode order. The codec table names each codec's subclass."""

    #: Its binding wants protected ranges of whole blocks under every scheme.
    whole_blocks: ClassVar[bool] = False

    def __init__(self, diagnostics: Diagnostics) -> None:
        self.diagnostics = diagnostics
        self.offset = 0  # in the track, for messages
        self._description: Description | None = None

    def describe(self, description: Description) -> None:
        """Take the description of the next samples."""
        last, self._description = self._description, description
        if description is not last:
            self._configure(description, not last or last.generation != description.generation)

    def find(self, parts: list[Buffer]) -> list[Piece]:
        """Return all of a sample's bytes, in order."""
        raise NotImplementedError

    def _configure(self, description: Description, afresh: bool) -> None:
        raise NotImplementedError


class Headers(Protocol):
    """A codec's measure of slice headers."""

    def size(self, nal: Buffer) -> int | None:
        """Return the bytes before a slice's data, or None for any other NAL unit."""


@mypyc_attr(allow_interpreted_subclasses=True)
class NalRanges(ClearRanges):
    """Protects the data of slices. Lengths, NAL unit headers and slice headers stay clear."""

    header_size: ClassVar[int] = 2  # of a NAL unit
    headers_type: ClassVar[type[Headers]]
    _headers: Headers
    _known: set[bytes]

    def _may_hold_pictures(self, nal: Buffer) -> bool:
        """Say whether a unit's type is one of coded pictures, or is reserved for them."""
        raise NotImplementedError

    def _configure(self, description: Description, afresh: bool) -> None:
        if afresh:
            self._headers, self._known = self.headers_type(), set()
        # A revision must not bring back a set that one in the samples has replaced.
        for nal in parameter_sets_of(description):
            if nal not in self._known:
                self._known.add(nal)
                self._clear_size(nal)

    def find(self, parts: list[Buffer]) -> list[Piece]:
        pieces: list[Piece] = []
        for length, unit in units_of(parts):
            pieces += ((length, 4), (unit, self._clear_size(unit)))
            self.offset += 4 + len(unit)
        return pieces

    def _clear_size(self, nal: Buffer) -> int:
        if len(nal) <= self.header_size:
            return len(nal)
        try:
            size = self._headers.size(nal)
        except BitstreamError as error:
            # Decryption gives the same bytes back in any case, and no picture is left clear.
            self.diagnostics.damage(UNREADABLE, self.offset, detail=str(error))
            return self.header_size
        except UnsupportedError as error:
            raise UnsupportedError(f"the video cannot be encrypted: {error}") from None
        if size is None:  # a kind of slice that cannot be measured must not stay clear
            return self.header_size if self._may_hold_pictures(nal) else len(nal)
        return size


def parameter_sets_of(description: Description) -> Iterator[bytes]:
    """Yield the NAL units of a sample entry."""
    for box in getattr(description.entry, "children", ()):
        yield from record_units(box, extensions=False)


def units_of(parts: list[Buffer]) -> Iterable[tuple[Buffer, Buffer]]:
    """Return each unit after its length. Mostly the parts are just those."""
    pairs = list(zip(parts[::2], parts[1::2], strict=False))
    for length, unit in pairs:
        if len(length) != 4 or int.from_bytes(length) != len(unit):
            break
    else:
        if 2 * len(pairs) == len(parts):
            return pairs
    view, at, pairs = memoryview(b"".join(parts)), 0, []
    while at < len(view):
        end = at + 4 + int.from_bytes(view[at : at + 4])
        pairs.append((view[at : at + 4], view[at + 4 : end]))
        at = end
    return pairs
