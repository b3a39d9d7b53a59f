"""Bytes that the calling program has: an async iterable, an asyncio stream or a file object."""

import asyncio
import inspect
import io
import os
import stat
import threading
from collections.abc import AsyncIterable, Awaitable, Callable
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import Any, Final

from packager.errors import InputError, PackagerError, UsageError
from packager.sources.base import Sender, Stream
from packager.sources.streams import ByteStream, readable
from packager.worker import Worker, to_the_end

#: Bytes that are asked for at once, and that may wait here before the caller is held back.
_BLOCK: Final = 1 << 18
#: What a piece costs beside its bytes, so that tiny ones cannot keep the event loop to themselves.
_OVERHEAD: Final = 256
_END: Final = object()


class CallerStream(ByteStream):
    """A task reads a little ahead, so that a cancelled `read` never ends the caller's iterator.

    The event loop or one thread may take the bytes. Only a `Sender` is ever closed.
    """

    def __init__(self, given: Stream, timeout: float | None = None) -> None:
        """A `timeout` makes it a connection: it has no size, and so long a silence is a failure."""
        super().__init__(Worker("read"))
        self._given: Any = given
        self._timeout = timeout
        self._failure: PackagerError | None = None
        self._queue: list[bytes] = []
        self._queued = 0
        self._ended = False
        self._lock = threading.Condition()
        self._arrived, self._room = asyncio.Event(), asyncio.Event()
        self._asked_at: float | None = None
        self._loop = asyncio.get_running_loop()
        self._task: asyncio.Task[None] | None = None
        self._pipe: int | None = None  # a descriptor that a read would block on
        if isinstance(given, io.BufferedReader | io.BufferedRandom | io.FileIO):
            with suppress(OSError, ValueError):
                if not stat.S_ISREG((status := os.fstat(given.fileno())).st_mode):
                    self._pipe = given.fileno()
                elif timeout is None:
                    self.size = max(status.st_size - given.tell(), 0)

    @property
    def silence(self) -> float:
        """Seconds for which the caller's object has been waited for."""
        return 0 if self._asked_at is None else monotonic() - self._asked_at

    def read_blocking(self, size: int) -> bytes:
        """Return the next block to another thread. A failure is left for `check`."""
        if self.unread:
            return self.unread.popleft()
        with self._lock:
            self._lock.wait_for(lambda: self._queue or self._ended)
        return self._take()

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure

    def stop(self, failure: PackagerError | None = None) -> None:
        """End the stream after what has come."""
        if self._task is not None:
            self._task.cancel()
        self._end(failure)

    async def let_go(self, failure: PackagerError | None = None) -> None:
        """Stop, and return once the caller's object is no longer in use."""
        self.stop(failure)
        if self._task is not None:
            await to_the_end(asyncio.wait([self._task]))

    async def close(self) -> None:
        try:
            await self.let_go()
        finally:
            if isinstance(self._given, Sender) and self._timeout is None:  # or its inlet does it
                self._given.close()
            await super().close()

    async def _next(self, ahead: bool = True) -> bytes:
        if self._task is None and not self._ended:
            self._task = asyncio.create_task(self._fill(), name="cmafpack-bytes")
        while not (self._queue or self._ended):
            self._arrived.clear()
            await self._arrived.wait()
        if not self._queue:
            self.check()
        return self._take()

    def _take(self) -> bytes:
        with self._lock:
            queue, self._queue = self._queue, []
            was_full, self._queued = self._queued >= _BLOCK, 0
        if was_full:  # only now, as the loop may look at `_queued` before this call returns
            self._loop.call_soon_threadsafe(self._room.set)
        return b"".join(queue)

    def _end(self, failure: PackagerError | None) -> None:
        with self._lock:
            if not self._ended:
                self._ended, self._failure = True, failure
            self._lock.notify()
        self._arrived.set()

    async def _fill(self) -> None:
        failure: PackagerError | None = InputError("cannot read on: its reading was cancelled")
        try:
            async with Worker("file") as worker:
                read = self._reader(worker)
                while not self._ended and (piece := await self._ask(read)) is not _END:
                    await self._put(piece)
            failure = None
        except PackagerError as error:
            failure = error
        finally:
            self._end(failure)

    def _reader(self, worker: Worker) -> Callable[[], Awaitable[Any]]:
        given = self._given
        # Iterating over a file or an asyncio stream would give lines, and `read` a full block.
        read: Any = getattr(given, "read1", None) or getattr(given, "read", None)
        is_async = inspect.iscoroutinefunction(read)
        if isinstance(given, AsyncIterable) and not (is_async and _takes_a_size(read)):
            return partial(anext, aiter(given), _END)

        async def block() -> Any:
            if self._pipe is not None:  # a thread that waited for it could not be stopped
                await readable(self._pipe)
            data = read(_BLOCK) if is_async else await worker.run(read, _BLOCK)
            data = await data if inspect.isawaitable(data) else data
            return b"" if data is None and self._pipe is not None else data or _END

        return block

    async def _ask(self, read: Callable[[], Awaitable[Any]]) -> Any:
        self._asked_at = monotonic()
        try:
            async with asyncio.timeout(self._timeout):
                return await read()
        except Exception as error:
            cause = "no data came in time" if type(error) is TimeoutError else str(error)
            if isinstance(error, UnicodeDecodeError):
                raise _not_bytes("") from None
            raise InputError(f"cannot read on: {cause or type(error).__name__}") from error
        finally:
            self._asked_at = None

    async def _put(self, piece: Any) -> None:
        try:  # the caller may fill a buffer again as soon as the next piece is asked for
            data = piece if isinstance(piece, bytes) else memoryview(piece).tobytes()
        except TypeError:
            raise _not_bytes(piece) from None
        if not data:
            await asyncio.sleep(0)
        for start in range(0, len(data), _BLOCK):
            with self._lock:
                self._queue.append(data[start : start + _BLOCK])
                self._queued += len(self._queue[-1]) + _OVERHEAD
                self._lock.notify()
            self._arrived.set()
            while self._queued >= _BLOCK:
                self._room.clear()
                await self._room.wait()


def _takes_a_size(read: Any) -> bool:
    return any(p.kind is not p.KEYWORD_ONLY for p in inspect.signature(read).parameters.values())


def _not_bytes(piece: object) -> UsageError:
    advice = "; open a file in binary mode" * isinstance(piece, str)
    return UsageError(f"it gives {type(piece).__name__}, and not bytes{advice}")
