"""An srt:// input, as a stream of bytes."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from time import monotonic
from typing import Final

from packager.diagnostics import Diagnostics, logger
from packager.errors import InputError
from packager.sources.base import Sender
from packager.sources.caller import CallerStream
from packager.sources.srt import sockets
from packager.sources.srt.connection import ADVICE, DROPPED, Connection
from packager.sources.srt.poller import polling
from packager.sources.srt.url import SrtUrl
from packager.worker import to_the_end

#: libsrt gives up on a peer after 5 s. It reports that just as it does a proper end.
_GIVEN_UP: Final = 4.5


class SrtSender(Sender):
    """A connection whose dropped packets are damage to an input."""

    def __init__(self, connection: Connection, diagnostics: Diagnostics) -> None:
        self._connection, self._diagnostics = connection, diagnostics

    async def read(self, size: int) -> bytes:
        """Return the next bytes, or none at the end."""
        return await self._connection.read(size, self._dropped)

    def close(self) -> None:
        self._connection.close()

    def refuse(self, reason: str) -> None:
        self.close()

    def _dropped(self, offset: int, count: int) -> None:
        self._diagnostics.damage(DROPPED, offset, count=count, detail=ADVICE)


class _TitleSender(SrtSender):
    """Silence ends it, once it has begun. The user is told, as that may not be the true end."""

    def __init__(self, connection: Connection, diagnostics: Diagnostics, timeout: float) -> None:
        super().__init__(connection, diagnostics)
        self._timeout = timeout
        self._has_begun = False

    async def read(self, size: int) -> bytes:
        asked, suspect = monotonic(), max(_GIVEN_UP - self._connection.latency, 1)
        try:
            async with asyncio.timeout(self._timeout):
                data = await super().read(size)
        except TimeoutError:
            if not self._has_begun:
                raise
            data, suspect = b"", 0
        if self._has_begun and not data and (silence := monotonic() - asked) > suspect:
            self._diagnostics.warn(f"it ended in {silence:.1f} s of silence, and may be cut short")
        self._has_begun = True
        return data


class _Stream(CallerStream):
    def __init__(self, sender: SrtSender, timeout: float | None, opened: AsyncExitStack) -> None:
        super().__init__(sender, timeout)
        self._opened = opened

    async def close(self) -> None:
        try:
            await super().close()
        finally:
            await to_the_end(self._opened.aclose())


@asynccontextmanager
async def listening(url: SrtUrl, diagnostics: Diagnostics) -> AsyncIterator[sockets.Listener]:
    """Listen as a URL says, and log where."""
    opening = sockets.listening(url.host, url.port, url.options, url.screen, diagnostics.warn)
    async with opening as listener:
        host, port = listener.address
        logger.info("taking SRT on %s:%d", f"[{host}]" if ":" in host else host, port)
        yield listener


async def connect(
    url: SrtUrl, silence: float, live: bool, diagnostics: Diagnostics
) -> CallerStream:
    """Call the sender, or wait for one to call. It may be silent for so many seconds."""
    timeout = url.timeout or silence
    if url.advice:
        diagnostics.warn(url.advice)
    async with AsyncExitStack() as stack:
        poller = await stack.enter_async_context(polling())
        if url.listens:
            patience = url.listen_timeout or timeout
            try:
                async with listening(url, diagnostics) as listener, asyncio.timeout(patience):
                    connection = await listener.accept()
                    stack.callback(connection.close)
            except TimeoutError:
                raise InputError(f"no sender was let in within {patience:g} s") from None
        else:
            connection = await sockets.call(poller, url.host, url.port, url.caller_options)
            stack.callback(connection.close)
        if live:
            return _Stream(SrtSender(connection, diagnostics), timeout, stack.pop_all())
        return _Stream(_TitleSender(connection, diagnostics, timeout), None, stack.pop_all())
