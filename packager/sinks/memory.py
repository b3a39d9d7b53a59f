"""A sink that keeps files in a dictionary."""

from collections.abc import Sequence

from packager.bitstream import Buffer
from packager.sinks.base import Sink


class MemorySink(Sink):
    """Keeps a presentation in `files`, by name."""

    parallel = 1

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}

    async def put(self, name: str, parts: Sequence[Buffer]) -> None:
        self.files[name] = b"".join(parts)

    async def get(self, name: str) -> bytes | None:
        return self.files.get(name)

    async def delete(self, name: str) -> None:
        self.files.pop(name, None)
