"""What a layout asks to have done to the sink."""

from collections.abc import Sequence
from typing import Final, NamedTuple

from packager.bitstream import Buffer

# Files of one rank may be stored in any order. Each rank refers to those below it.
MEDIA: Final = 0
STATE: Final = 1
PLAYLIST: Final = 2
MANIFEST: Final = 3


class Put(NamedTuple):
    """Store a file."""

    name: str
    parts: Sequence[Buffer]
    size: int
    rank: int = MEDIA
    note: object = None  # for a live origin: the playlist that it is, or True for a part

    @classmethod
    def of(cls, name: str, data: bytes, rank: int = MEDIA) -> "Put":
        """Store bytes that are in one piece."""
        return cls(name, (data,), len(data), rank)


class SetAside(NamedTuple):
    """Append media to a temporary file, because what must come before it is not yet known."""

    key: int
    parts: Sequence[Buffer]
    size: int


class Assemble(NamedTuple):
    """Store a file of bytes, and of extents (key, offset, size) of what was set aside."""

    name: str
    pieces: Sequence[bytes | tuple[int, int, int]]
    size: int = 0  # that it holds in memory


class Grow(NamedTuple):
    """Pass on a chunk of a segment at once. The whole segment is put when it ends."""

    name: str
    parts: Sequence[Buffer]
    first: bool
    last: bool


class Delete(NamedTuple):
    """Remove files, once the manifests before this order are stored."""

    names: Sequence[str]


class Fence:
    """Store all that was ordered so far before anything that follows."""


Order = Put | SetAside | Assemble | Grow | Delete | Fence
