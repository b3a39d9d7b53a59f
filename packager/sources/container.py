"""A source that PyAV demuxes, on a thread of its own."""

import asyncio
import os
import select
import threading
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import TYPE_CHECKING, Final

from packager.errors import PackagerError
from packager.sources.base import Packet, Request, Source
from packager.sources.caller import CallerStream
from packager.sources.demuxer import Demuxer
from packager.sources.interruption import interrupt_when
from packager.sources.joins import Restarts
from packager.sources.recordings import all_packets
from packager.sources.streams import ByteStream
from packager.urls import scheme_of
from packager.worker import Worker, to_the_end

if TYPE_CHECKING:
    from packager.sources.presentations.reader import PresentationReader

#: Bytes of packets that may wait for the event loop.
_AHEAD: Final = 2 << 20
_BATCH: Final = 1024


class _Pipe:
    """Blocking reads of a pipe, which another thread can interrupt."""

    def __init__(self, stream: ByteStream) -> None:
        self._stream = stream
        self._stop, self._stopper = os.pipe()
        self._poll = select.poll()
        for descriptor in (stream.descriptor, self._stop):
            self._poll.register(descriptor, select.POLLIN)

    def read_blocking(self, size: int) -> bytes:
        if self._stream.unread:
            return self._stream.unread.popleft()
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
        self._pipe: _Pipe | CallerStream | None = None
        if isinstance(stream, CallerStream):
            self._pipe = stream
        elif not seekable and not scheme_of(request.location):
            self._pipe = _Pipe(stream)
        read = self._pipe.read_blocking if self._pipe else None
        self._restarts = Restarts(read) if read and request.live else None
        self._demuxer = Demuxer(request, self._restarts or read)
        self._request = request
        self._presentation: PresentationReader | None = None
        self._packets: Iterator[Packet] = iter(())
        self._failure: PackagerError | None = None
        self._ahead: asyncio.Future[list[Packet]] | None = None
        self._queue: list[Packet] = []
        self._queued = 0
        self._room = threading.Condition()
        self._arrived = asyncio.Event()
        self._opening: asyncio.Future[None] | None = None
        self._running: asyncio.Future[None] | None = None
        self._closed = False

    async def open(self) -> None:
        """Find the tracks and where their times begin."""
        self._opening = self._worker.start(self._open)
        await asyncio.wait([self._opening])  # a cancellation returns at once; `close` ends the call
        if self._opening.exception():
            self._stream.check()
        self._opening.result()

    async def read(self) -> list[Packet]:
        if self._stream.is_file and not (self._presentation and self._presentation.is_live):
            tables = self._demuxer.tables
            if self._ahead is None:
                packets = await self._worker.run(self._next_batch)
                if packets or tables is None:
                    return packets
            assert tables is not None
            current = self._ahead or self._worker.start(tables.batch)
            self._ahead = self._worker.start(tables.batch)
            packets = await to_the_end(current)
            self.position += sum([len(packet.data) for packet in packets])
            return packets
        if self._running is None:
            self._running = self._worker.start(self._run, asyncio.get_running_loop())
            self._running.add_done_callback(lambda _: self._arrived.set())
        while not self._queue:
            if self._running.done():
                self._stream.check()
                self._running.result()
                return []
            self._arrived.clear()
            await self._arrived.wait()
        with self._room:
            packets, self._queue = self._queue, []
            self.position += self._queued
            self._queued = 0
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
        await self._worker.run(self._close_demuxer)
        for unread in (self._opening, self._running, self._ahead):
            if unread is not None:
                unread.exception()  # or asyncio would log it
        if isinstance(self._pipe, _Pipe):
            self._pipe.close_stopper()
        await self._stream.close()

    def _open(self) -> None:
        interrupt_when(lambda: self._closed)
        is_media, demuxer = self._open_demuxer(), self._demuxer
        if is_media:
            self._packets = all_packets(demuxer, self, self._request)
            return
        from packager.sources.presentations.reader import PresentationReader

        reader = PresentationReader(self._request, demuxer.input_io, lambda: demuxer.stopping)
        self._presentation = reader
        reader.open(self)
        self._packets = reader.packets()

    def _open_demuxer(self) -> bool:
        """A live stream may break off before its first media, and begin again."""
        while True:
            try:
                return self._demuxer.open(self)
            except PackagerError:
                if self._closed or not (self._restarts and self._restarts.is_at_restart):
                    raise
            self._demuxer.close()
            self._restarts.advance()
            self._demuxer = Demuxer(self._request, self._restarts)

    def _close_demuxer(self) -> None:
        self._packets = iter(())  # which closes the demuxer of a later recording
        with closing(self._demuxer):
            if self._presentation:
                self._presentation.close()

    def _next_batch(self) -> list[Packet]:
        """A file is demuxed while the loop waits. PyAV releases the GIL for each packet, and
        contention for it would cost more than running in parallel gains."""
        if self._failure is not None:
            raise self._failure
        batch: list[Packet] = []
        limit = self.position + _AHEAD
        try:
            for packet in self._packets:
                batch.append(packet)
                self.position += len(packet.data)
                if self.position >= limit or len(batch) >= _BATCH:
                    break
        except PackagerError as error:
            if not batch:
                raise
            self._failure = error
        return batch

    def _run(self, loop: asyncio.AbstractEventLoop) -> None:
        for packet in self._packets:
            with self._room:
                while (self._queued > _AHEAD or len(self._queue) > _BATCH) and not self._closed:
                    self._room.wait()
                self._queue.append(packet)
                self._queued += len(packet.data)
                if len(self._queue) == 1:
                    loop.call_soon_threadsafe(self._arrived.set)
