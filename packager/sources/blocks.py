"""A file's bytes in memory: read, or mapped."""

import mmap
import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import ClassVar, Final

from packager.errors import SHRUNK

BLOCK: Final = 2 << 20
_KEPT: Final = 12
#: With its pages fetched at once, the thread that maps waits for the disk, and not the event loop.
_MAP_NOW: Final = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)


@contextmanager
def mapped_files() -> Iterator[None]:
    """Map files while the block runs, which saves a copy. It is for a process that is ours alone,
    since a file that shrinks under its map ends the process."""
    with suppress(ImportError):
        from packager.sources._guard import exit_on_fault

        exit_on_fault(f"cmafpack: error: {SHRUNK}\n".encode())
        Blocks.maps = True
    try:
        yield
    finally:
        Blocks.maps = False


class Blocks:
    """Fresh memory costs a page fault for every 4 KiB, so a block is used again when it is free."""

    maps: ClassVar[bool] = False

    def __init__(self) -> None:
        self._blocks: deque[bytearray] = deque(maxlen=_KEPT)

    def read(self, descriptor: int) -> memoryview:
        """Read on in a file."""
        if self.maps and (view := _map(descriptor, os.lseek(descriptor, 0, os.SEEK_CUR), BLOCK)):
            os.lseek(descriptor, BLOCK, os.SEEK_CUR)
            return view
        block = self._spare()
        return memoryview(block)[: os.readv(descriptor, [block])]

    def read_at(self, descriptor: int, offset: int, size: int) -> memoryview:
        """Read some bytes of a file."""
        if not BLOCK // 2 <= size <= BLOCK:  # a view would pin far more than it needs
            return memoryview(os.pread(descriptor, size, offset))
        if self.maps and (view := _map(descriptor, offset, size)):
            return view
        view = memoryview(self._spare())
        return view[: os.preadv(descriptor, [view[:size]], offset)]

    def _spare(self) -> bytearray:
        blocks = self._blocks
        with suppress(BufferError, IndexError):  # the oldest cannot change while it has a view
            blocks[0].append(blocks[0].pop())
            blocks.rotate(-1)
            return blocks[-1]
        blocks.append(bytearray(BLOCK))
        return blocks[-1]


def _map(descriptor: int, offset: int, size: int) -> memoryview | None:
    """Return None if the file is too short, or of a kind that cannot be mapped."""
    before = offset % mmap.ALLOCATIONGRANULARITY
    try:
        pages = mmap.mmap(
            descriptor, before + size, _MAP_NOW, mmap.PROT_READ, offset=offset - before
        )
    except (OSError, ValueError):
        return None
    return memoryview(pages)[before:]
