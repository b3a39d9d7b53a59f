"""What the engine asks to have done to the sink."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Final, NamedTuple

from packager.bitstream import Buffer
from packager.manifests.hls import MediaPlaylist

if TYPE_CHECKING:
    from packager.events import Event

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
    is_part: bool = False
    playlist: MediaPlaylist | None = None  # what it is, for a live origin
    event: "Event | None" = None  # to tell of, once it is stored
    is_listed: bool = False  # it is a state that manifests follow, so all in it is settled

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
    """Remove files, once the manifests before this operation are stored."""

    names: Sequence[str]


class Fence:
    """Store all that was asked for so far before anything that follows."""


SinkOperation = Put | SetAside | Assemble | Grow | Delete | Fence
