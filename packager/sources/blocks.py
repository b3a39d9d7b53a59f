"""Memory to read into."""

import os
from collections import deque
from contextlib import suppress
from typing import Final

BLOCK: Final = 2 << 20
_KEPT: Final = 12


class Blocks:
    """Fresh memory costs a page fault for every 4 KiB, so a block is used again when it is free."""

    def __init__(self) -> None:
        self._blocks: deque[bytearray] = deque(maxlen=_KEPT)

    def read(self, descriptor: int) -> memoryview:
        """Read on in a file."""
        block = self._spare()
        return memoryview(block)[: os.readv(descriptor, [block])]

    def read_at(self, descriptor: int, offset: int, size: int) -> memoryview:
        """Read some bytes of a file."""
        if not BLOCK // 2 <= size <= BLOCK:  # a view would pin far more than it needs
            return memoryview(os.pread(descriptor, size, offset))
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
