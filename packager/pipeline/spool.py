"""Temporary files for media that is written before the boxes that must precede it."""

import os
import tempfile
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import IO, Final

from packager.engine.operations import Assemble, SetAside
from packager.files import explained
from packager.sinks.folder import write_all
from packager.worker import Worker, to_the_end

_BLOCK: Final = 2 << 20


class Spool:
    """Its files have no names, so nothing is left of them however the process ends."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._files: dict[int, IO[bytes]] = {}
        self._worker = Worker("spool")

    async def add(self, operation: SetAside) -> None:
        """Append to one of the files."""
        with explained("write into", self._folder or tempfile.gettempdir()):
            await self._worker.run(self._append, operation)

    @staticmethod
    def size_of(operation: Assemble) -> int:
        """Return the size of the file that an operation makes."""
        return sum(
            len(piece) if isinstance(piece, bytes) else piece[2] for piece in operation.pieces
        )

    async def blocks(self, operation: Assemble) -> AsyncIterator[bytes]:
        """Yield the file that an operation makes, reading one block ahead."""
        blocks = self._blocks(operation)
        ahead = self._worker.start(lambda: next(blocks, b""))
        while block := await to_the_end(ahead):
            ahead = self._worker.start(lambda: next(blocks, b""))
            yield block

    async def whole(self, operation: Assemble) -> list[bytes]:
        """Return the file that an operation makes."""
        return await self._worker.run(list, self._blocks(operation))

    async def close(self) -> None:
        """Drop the files."""
        try:
            await self._worker.run(lambda: [file.close() for file in self._files.values()])
        finally:
            await self._worker.close()

    def _append(self, operation: SetAside) -> None:
        if operation.key not in self._files:
            self._files[operation.key] = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
        write_all(self._files[operation.key].fileno(), operation.parts)

    def _blocks(self, operation: Assemble) -> Iterator[bytes]:
        gathered: list[bytes] = []
        size = 0
        for piece in operation.pieces:
            for data in [piece] if isinstance(piece, bytes) else self._extent(*piece):
                gathered.append(data)
                size += len(data)
                if size >= _BLOCK // 2:
                    yield b"".join(gathered)
                    gathered, size = [], 0
        if size:
            yield b"".join(gathered)

    def _extent(self, key: int, offset: int, size: int) -> Iterator[bytes]:
        for start in range(offset, offset + size, _BLOCK):
            yield os.pread(self._files[key].fileno(), min(_BLOCK, offset + size - start), start)
