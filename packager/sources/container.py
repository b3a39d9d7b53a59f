"""A source that PyAV demuxes, on a thread of its own."""

import asyncio
import os
import select
import threading
from collections import deque
from contextlib import suppress
from typing import Final

from packager.sources.base import Packet, Source
from packager.sources.demuxer import Demuxer
from packager.sources.opening import Request
from packager.sources.streams import ByteStream
from packager.urls import scheme_of
from packager.worker import Worker, to_the_end

#: Bytes of packets that may wait for the event loop.
_AHEAD: Final = 2 << 20


class _Pipe:
    """A pipe as PyAV reads it, which can be made to end."""

    def __init__(self, stream: ByteStream) -> None:
        self._stream = stream
        self._stop, self._stopper = os.pipe()
        self._poll = select.poll()
        for descriptor in (stream.descriptor, self._stop):
            self._poll.register(descriptor, select.POLLIN)

    def read(self, size: int) -> bytes:
        unread = self._stream.unread
        if unread:
            block = unread.popleft()
            if len(block) > size:
                unread.appendleft(block[size:])
            return block[:size]
        while self._stop not in dict(self._poll.poll()):
            with suppress(BlockingIOError):
                return os.read(self._stream.descriptor, size)
        return b""

    def stop(self) -> None:
        os.write(self._stopper, b"\0")

    def close_stopper(self) -> None:
        os.close(self._stop)
        os.close(self._stopper)


class ContainerSource(Source):
    """Hands a demuxer's packets to the event loop, through a queue that is bounded in bytes."""

    def __init__(self, request: Request, stream: ByteStream, worker: Worker) -> None:
        super().__init__()
        self.size = stream.size
        self._stream = stream
        self._worker = worker
        seekable = stream.is_file and request.location != "-"
        self._pipe = None if seekable or scheme_of(request.location) else _Pipe(stream)
        self._demuxer = Demuxer(request, self._pipe.read if self._pipe else None)
        self._batch = 256 if stream.is_file else 1  # what streams in must not wait for more
        self._queue: deque[tuple[list[Packet], int]] = deque()
        self._queued = 0
        self._room = threading.Condition()
        self._arrived = asyncio.Event()
        self._running: asyncio.Future[None] | None = None
        self._closed = False

    async def open(self) -> None:
        """Find the tracks and where their times begin."""
        await asyncio.shield(self._worker.start(self._demuxer.open, self))

    async def read(self) -> list[Packet]:
        if self._running is None:
            self._running = self._worker.start(self._run, asyncio.get_running_loop())
            self._running.add_done_callback(lambda _: self._arrived.set())
        while not self._queue:
            if self._running.done():
                self._running.result()
                return []
            self._arrived.clear()
            await self._arrived.wait()
        packets: list[Packet] = []
        with self._room:
            while self._queue and len(packets) < 64:
                batch, size = self._queue.popleft()
                packets += batch
                self._queued -= size
                self.position += size
            self._room.notify()
        return packets

    async def close(self) -> None:
        if self._closed:
            return
        with self._room:
            self._closed = self._demuxer.stopping = True
            self._room.notify()
        if self._pipe:
            self._pipe.stop()
        await to_the_end(self._close())

    async def _close(self) -> None:
        await self._worker.run(self._demuxer.close)
        if self._running is not None:
            self._running.exception()
        if self._pipe:
            self._pipe.close_stopper()
        await self._stream.close()

    def _run(self, loop: asyncio.AbstractEventLoop) -> None:
        batch: list[Packet] = []
        size = 0
        try:
            for packet in self._demuxer.packets():
                batch.append(packet)
                size += len(packet.data)
                if len(batch) >= self._batch or size >= _AHEAD // 2:
                    self._hand_over(batch, size, loop)
                    batch, size = [], 0
        finally:
            if batch:
                self._hand_over(batch, size, loop)

    def _hand_over(self, batch: list[Packet], size: int, loop: asyncio.AbstractEventLoop) -> None:
        with self._room:
            while (self._queued > _AHEAD or len(self._queue) > 1024) and not self._closed:
                self._room.wait()
            self._queue.append((batch, size))
            self._queued += size
            if len(self._queue) == 1:
                loop.call_soon_threadsafe(self._arrived.set)
