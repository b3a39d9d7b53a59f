"""The bytes of a file or a pipe."""

import asyncio
import os
import stat
from collections import deque
from typing import Final

from packager.bitstream import Buffer
from packager.errors import InputError
from packager.sources.base import Packet, Source, SourceTrack
from packager.sources.blocks import BLOCK, Blocks
from packager.worker import Worker, to_the_end

_PIPE_BYTES: Final = 1 << 16


class ByteStream:
    """Reads a file one block ahead on a thread, or a pipe when the event loop says it is ready."""

    def __init__(self, worker: Worker) -> None:
        self.descriptor = -1
        self.size = 0
        self.is_file = False
        self.unread: deque[bytes] = deque()  # blocks that were only looked at
        self.worker = worker
        self._waits = True
        self._blocks = Blocks()
        self._ahead: asyncio.Future[Buffer] | None = None

    def open(self, location: str) -> None:
        """Open a path, or `-`. This blocks."""
        try:
            # Without O_NONBLOCK, opening a named pipe waits for its writer, and cannot be stopped.
            flags = os.O_RDONLY | os.O_NONBLOCK | os.O_CLOEXEC
            self.descriptor = os.dup(0) if location == "-" else os.open(location, flags)
            status = os.fstat(self.descriptor)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot open it: {getattr(error, 'strerror', error)}") from None
        if stat.S_ISDIR(status.st_mode):
            raise InputError("it is a folder, not a media file")
        self.is_file = stat.S_ISREG(status.st_mode)
        self.size = status.st_size if self.is_file else 0
        self._waits = not self.is_file

    async def read(self) -> Buffer:
        """Return the next block, which is empty at the end."""
        return self.unread.popleft() if self.unread else await self._next()

    async def peek(self) -> bytes:
        """Return one more block, which `read` will return too."""
        block = bytes(await self._next(ahead=False))
        if block:
            self.unread.append(block)
        return block

    def check(self) -> None:
        """Raise a failure that a thread has taken for the end."""

    async def close(self) -> None:
        """Close the file, and end the thread."""
        try:
            await self.worker.close()
        finally:
            if self.descriptor >= 0:
                os.close(self.descriptor)
                self.descriptor = -1

    async def _next(self, ahead: bool = True) -> Buffer:
        try:
            while self._waits and await readable(self.descriptor):
                try:
                    return os.read(self.descriptor, _PIPE_BYTES)
                except BlockingIOError:
                    continue
            current = self._ahead or self.worker.start(self._block)
            self._ahead = self.worker.start(self._block) if ahead else None
            return await to_the_end(current)
        except OSError as error:
            raise InputError(f"cannot read it: {error.strerror}") from None

    def _block(self) -> Buffer:
        return self._blocks.read(self.descriptor)


async def readable(descriptor: int) -> bool:
    """Wait until a read would not block. Say whether it is of a kind that can be waited for."""
    loop = asyncio.get_running_loop()
    ready = asyncio.Event()
    try:
        loop.add_reader(descriptor, ready.set)
    except PermissionError:  # a device such as /dev/null, which is always ready
        return False
    try:
        return await ready.wait()
    finally:
        loop.remove_reader(descriptor)


class ObjectStream(ByteStream):
    """Reads an object in a store as a file is read."""

    def __init__(self, worker: Worker, timeout: float, ca_file: str) -> None:
        super().__init__(worker)
        self._timeout, self._ca_file = timeout, ca_file

    def open(self, location: str) -> None:
        from packager.sources.objects import ObjectFile

        self._file = ObjectFile(location, self._timeout, self._ca_file)
        self.size, self.is_file, self._waits = self._file.size, True, False

    def _block(self) -> bytes:
        return self._file.read(BLOCK)


class RawSource(Source):
    """A raw stream, or a subtitle file."""

    def __init__(self, stream: ByteStream, kind: str, codec: str) -> None:
        super().__init__()
        self.tracks = [SourceTrack(0, kind, codec, raw=True)]
        self.size = stream.size
        self._stream = stream

    async def read(self) -> list[Packet]:
        block = await self._stream.read()
        self.position += len(block)
        return [Packet(0, block)] if block else []

    async def close(self) -> None:
        await self._stream.close()
