"""A file object for PyAV over bytes that can be read only once."""

from collections import deque
from collections.abc import Callable

#: Takes the size that is wanted, and may return fewer bytes or more. It returns none at the end.
Read = Callable[[int], bytes]


class StreamReader:
    """Reads a pipe, a connection or a response, and lets its start be looked at first."""

    def __init__(self, read: Read, close: Callable[[], object] = lambda: None) -> None:
        self.close = close
        self.allows: Callable[[bytes], bool] | None = (
            None  # sees each block, and may end the stream
        )
        self._read = read
        self._unread: deque[bytes] = deque()

    def peek(self, size: int) -> bytes:
        """Return the first bytes, which `read` will return too."""
        lacking = size - sum(map(len, self._unread))
        while lacking > 0 and (block := self._read(lacking)):
            self._unread.append(block)
            lacking -= len(block)
        return b"".join(self._unread)

    def read(self, size: int) -> bytes:
        """Return what has come, without waiting for all of `size`."""
        block = self._unread.popleft() if self._unread else self._read(size)
        if len(block) > size:
            self._unread.appendleft(block[size:])
            block = block[:size]
        return block if self.allows is None or self.allows(block) else b""
