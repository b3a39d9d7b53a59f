"""An object in a store, read by ranges as if it were a file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Final

from packager.errors import InputError
from packager.sources import stores

BLOCK_BYTES: Final = 4 << 20
#: Blocks that are kept. The tracks of an MP4 file may lie far apart, and each is read in order.
KEPT_BLOCKS: Final = 8
#: The first block is short, since often only the format is wanted.
HEAD_BYTES: Final = 1 << 18
_RETRIES: Final = 4


class ObjectFile:
    """Every call blocks. All bytes come from the version that was there at the start."""

    def __init__(self, url: str, timeout: float, ca_file: str = "", store: Any = None) -> None:
        """`store` is that of another object in the same bucket."""
        self._key = stores.locate(url)[1]
        if not self._key:
            raise InputError("it is a bucket, not a media file")
        self.store: Any = store or stores.connect(url, timeout, _RETRIES, ca_file)
        with _explained("open it"):
            facts = self.store.head(self._key)
        self.size: int = facts["size"]
        self.tag: str | None = facts["e_tag"]
        self._position = 0
        self._blocks: dict[int, bytes] = {}

    def read(self, size: int) -> bytes:
        """Return the next bytes."""
        data = self.read_at(self._position, size)
        self._position += len(data)
        return data

    def read_at(self, offset: int, size: int) -> bytes:
        """Return bytes from anywhere, and keep the position."""
        pieces = []
        end = min(offset + size, self.size)
        while 0 <= offset < end:
            start = 0 if offset < HEAD_BYTES else offset - (offset - HEAD_BYTES) % BLOCK_BYTES
            pieces.append(self._block(start)[offset - start : end - start])
            offset += len(pieces[-1])
        return b"".join(pieces)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move, as in a file."""
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def tell(self) -> int:
        """Return the position."""
        return self._position

    def _block(self, start: int) -> bytes:
        block = self._blocks.pop(start, None)
        if block is None:
            end = min(start + (BLOCK_BYTES if start else HEAD_BYTES), self.size)
            options = {"range": (start, end)} | ({"if_match": self.tag} if self.tag else {})
            with _explained("read on"):
                block = bytes(self.store.get(self._key, options=options).bytes())
            if len(block) != end - start:
                raise InputError("cannot read on: the store sent another range")
            if len(self._blocks) >= KEPT_BLOCKS:
                del self._blocks[next(iter(self._blocks))]
        self._blocks[start] = block
        return block


@contextmanager
def _explained(action: str) -> Iterator[None]:
    try:
        yield
    except stores.MISSING:
        raise InputError(f"cannot {action}: there is no such object") from None
    except stores.CHANGED:
        raise InputError(f"cannot {action}: the object was replaced meanwhile") from None
    except stores.FAILURES as error:
        raise InputError(f"cannot {action}: {stores.reason_of(error)}") from None
