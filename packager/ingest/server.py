"""The public `Ingest`: listeners for several protocols, and their publishers in one queue."""

import os
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from ssl import SSLContext
from typing import Self

from aiohttp import web

from packager.diagnostics import logger
from packager.errors import UsageError
from packager.ingest import srt as srt_listener
from packager.ingest.gate import Gate
from packager.ingest.http import routes as http_routes
from packager.ingest.publisher import Publisher
from packager.ingest.rtmp import listener as rtmp_listener
from packager.origin.listen import Address, parse_address
from packager.origin.tls import Certificate
from packager.worker import to_the_end


class Ingest:
    """Listens inside `async with`, and gives each encoder that pushes to `async for`."""

    def __init__(
        self,
        *,
        rtmp: str | int | None = None,
        rtmps: str | int | None = None,
        srt: str | int | None = None,
        http: str | int | None = None,
        certificate: str | os.PathLike[str] | None = None,
        private_key: str | os.PathLike[str] | None = None,
        passphrase: str | Callable[[str], str | None] | None = None,
    ) -> None:
        """Each protocol takes HOST:PORT, or a port on loopback. With 0 the system chooses."""
        given = {"rtmp": rtmp, "rtmps": rtmps, "srt": srt, "http": http}
        self._wanted = {k: parse_address(str(v)) for k, v in given.items() if v is not None}
        if not certificate and (rtmps is not None or private_key):
            raise UsageError(f"{'private_key' if rtmps is None else 'rtmps'} needs a certificate")
        self._certificate, self._private_key = certificate, private_key
        self._tls: Certificate | None = None
        self._passphrase = passphrase
        self._gate = Gate()
        self._stack: AsyncExitStack | None = None
        self.addresses: dict[str, str] = {}

    async def __aenter__(self) -> Self:
        if self._stack is not None:
            raise UsageError("an Ingest can be entered only once")
        stack = self._stack = AsyncExitStack()
        try:
            for protocol, address in self._wanted.items():
                bound = await stack.enter_async_context(self._listening(protocol, address))
                self.addresses[protocol] = str(bound)
                logger.info("taking %s on %s", protocol.upper(), bound)
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        assert self._stack is not None
        self._gate.close()
        await to_the_end(self._stack.aclose())

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Publisher:
        if self._stack is None:
            raise UsageError("enter the Ingest with `async with` first")
        if publisher := await self._gate.take():
            return publisher
        raise StopAsyncIteration

    def reload_certificate(self) -> None:
        """Read renewed files, for new connections. Wrong ones raise, and the old stay in use."""
        if self._tls:
            self._tls.reload()

    def _tls_context(self) -> SSLContext | None:
        if self._certificate and not self._tls:
            self._tls = Certificate(self._certificate, self._private_key)
        return self._tls.context if self._tls else None

    def _listening(self, protocol: str, address: Address) -> AbstractAsyncContextManager[Address]:
        if protocol == "rtmp":
            return rtmp_listener.listening(address, self._gate)
        if protocol == "http":
            return http_routes.listen(self._gate, address, self._tls_context())
        if protocol == "rtmps":
            return rtmp_listener.listening(address, self._gate, self._tls_context())
        return srt_listener.listening(address, self._gate, self._passphrase)


def add_push_routes(ingest: Ingest, application: web.Application) -> None:
    """Have another application take HTTP pushes for an Ingest. `listening` must serve it."""
    http_routes.Pushes(ingest._gate, application)
