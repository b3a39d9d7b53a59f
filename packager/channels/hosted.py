"""What a worker process runs."""

import asyncio
import os
import signal
import socket
import threading
from contextlib import suppress
from functools import partial
from itertools import count
from types import SimpleNamespace
from typing import Any

from packager.channels.host import Host
from packager.channels.wire import Wire
from packager.diagnostics import logger
from packager.origin.messages import STALLED, Blocks, Request, Response, send_blocks
from packager.worker import all_of


class _Hosted:
    """A host, as the functions of a wire."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        host = self.host = Host()
        self._numbers = count(1)
        self._bodies: dict[int, tuple[asyncio.Task[None], asyncio.Queue[bytes | bool]]] = {}
        functions: dict[str, Any] = {"apply": host.apply, "survey": host.survey, "ping": bool}
        functions |= {"feed": self._feed, "respond": self._respond}
        self.wire = Wire(reader, writer, functions | {"block": self._block, "drop": self._drop})

    async def _feed(self, name: str, read: str) -> None:
        stream: Any = SimpleNamespace(read=partial(self.wire.call, read))
        await self.host.feed(name, stream)

    async def _respond(self, request: Request) -> tuple[Response, int]:
        """Return a response, and the number of its body if that comes in blocks."""
        response = await self.host.respond(request)
        if isinstance(response.body, bytes):
            return response, 0
        number, queue = next(self._numbers), asyncio.Queue[bytes | bool](1)
        task = asyncio.create_task(_send(response.body, queue))
        task.add_done_callback(lambda _: self._bodies.pop(number))
        self._bodies[number] = task, queue
        return response._replace(body=b""), number

    async def _block(self, number: int) -> bytes | None:
        if number in self._bodies:
            queue = self._bodies[number][1]
            block = await queue.get()
            queue.task_done()
            if block is not False:
                return None if block is True else block
        raise ConnectionAbortedError

    def _drop(self, number: int) -> None:
        if number in self._bodies:
            self._bodies[number][0].cancel()


async def _send(body: Blocks, queue: "asyncio.Queue[bytes | bool]") -> None:
    """Queue the blocks, and then whether they were all. A body that nobody takes is given up."""
    try:
        is_whole = await send_blocks(body, queue.put)
    except Exception:
        is_whole = False
        logger.exception("a response could not be completed")
    with suppress(TimeoutError):
        async with asyncio.timeout(STALLED):
            await queue.put(is_whole)
            await queue.join()


async def work(descriptor: int) -> None:
    """Serve the main process until SIGTERM, and then end this one."""
    threading.Thread(target=_end_with_parent, name="cmafpack-parent", daemon=True).start()
    stop = asyncio.Event()
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    hosted = _Hosted(*await asyncio.open_connection(sock=socket.socket(fileno=descriptor)))

    async def until_stopped() -> None:
        await stop.wait()
        # The main process closes our standard input as soon as the wire closes.
        os._exit(0 if await hosted.host.close() else 1)

    await all_of([until_stopped(), hosted.wire.run()])


def _end_with_parent() -> None:
    """End as abruptly as it did, so that its successor finds the outputs free."""
    with suppress(OSError):
        os.read(0, 1)
    os._exit(1)
