"""A caller's own sink, as a publisher uses it."""

from collections.abc import Sequence

from packager.bitstream import Buffer
from packager.sinks.base import Backend, Sink, sink_errors
from packager.sinks.memory import MemorySink


class CustomSink(Backend):
    """Calls only the public members of a `Sink`, and raises only our own errors."""

    def __init__(self, sink: Sink) -> None:
        self.given = sink
        self.near = isinstance(sink, MemorySink)

    async def open(self) -> None:
        with sink_errors():
            await self.given.open()
        self.parallel = self.given.parallel

    async def put(self, name: str, parts: Sequence[Buffer]) -> None:
        with sink_errors():
            await self.given.put(name, parts)

    async def delete(self, name: str) -> None:
        with sink_errors():
            await self.given.delete(name)

    async def get(self, name: str) -> bytes | None:
        with sink_errors():
            return await self.given.get(name)

    async def close(self) -> None:
        with sink_errors():
            await self.given.close()
