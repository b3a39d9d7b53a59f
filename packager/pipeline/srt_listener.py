"""A channel's srt:// input that listens."""

import asyncio
from contextlib import AsyncExitStack, suppress
from typing import Final

from packager.diagnostics import Diagnostics
from packager.errors import PackagerError
from packager.pipeline.inlet import Inlet
from packager.sources.srt import inputs, library, sockets
from packager.sources.srt.connection import Connection
from packager.sources.srt.url import SrtUrl, parse_url
from packager.worker import Worker, to_the_end

#: Callers that are held at once. One sends, and the others wait for their turn.
_MOST_CALLERS: Final = 8


class SrtListener:
    """Brings callers to its inlet, and keeps the port between them."""

    def __init__(self, url: SrtUrl, diagnostics: Diagnostics) -> None:
        self.inlet, self.timeout = Inlet(), url.timeout
        self._url, self._diagnostics = url, diagnostics
        self._opened: AsyncExitStack | None = None
        self._callers: set[asyncio.Task[None]] = set()

    async def open(self, worker: Worker) -> None:
        """Take the port, unless it has been taken already."""
        if self._opened is None:
            if self._url.advice:
                self._diagnostics.warn(self._url.advice)
            async with AsyncExitStack() as stack:
                listener = await stack.enter_async_context(
                    inputs.listening(self._url, self._diagnostics)
                )
                stack.push_async_callback(self._dismiss)
                await stack.enter_async_context(sockets.accepting(listener, self._take))
                self._opened = stack.pop_all()

    async def close(self) -> None:
        """Close the port and all connections."""
        if self._opened is not None:
            await to_the_end(self._opened.aclose())

    def _take(self, connection: Connection) -> None:
        if len(self._callers) >= _MOST_CALLERS:
            self._diagnostics.warn("an SRT caller was refused: too many wait for their turn")
            connection.close()
            return
        task = asyncio.create_task(self._serve(connection), name="cmafpack-client")
        self._callers.add(task)
        task.add_done_callback(self._callers.discard)
        task.add_done_callback(lambda _: connection.close())

    async def _serve(self, connection: Connection) -> None:
        with suppress(PackagerError):  # the channel has logged it, or has another publisher
            await self.inlet.feed(inputs.SrtSender(connection, self._diagnostics))

    async def _dismiss(self) -> None:
        for task in self._callers:
            task.cancel()
        if self._callers:
            await asyncio.wait(self._callers)


def listener_for(url: str, options: dict[str, str], diagnostics: Diagnostics) -> SrtListener | None:
    """Return the listener, if the URL is of one. Raise at once what no retry would mend."""
    parsed = parse_url(url, options)
    library.load()
    return SrtListener(parsed, diagnostics) if parsed.listens else None
