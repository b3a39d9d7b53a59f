"""Where a server listens, and its life from binding to shutdown."""

import asyncio
import errno
import logging
import os
import re
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from ssl import SSLContext
from typing import Final, NamedTuple

from aiohttp import web

from packager.errors import OutputError, UsageError
from packager.origin.connections import Connections
from packager.worker import to_the_end

LOOPBACK: Final = "127.0.0.1"
_ADDRESS: Final = re.compile(r"(?:(?:\[([\w:.%-]+)\]|([\w.-]*)):)?([0-9]{1,5})")
_BACKLOG: Final = 4096  # connections that may wait to be accepted
_WILDCARDS: Final = {"0.0.0.0": LOOPBACK, "::": "::1"}


class Address(NamedTuple):
    """A host and a port. With port 0 the system chooses one."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str) -> Address:
    """Read HOST:PORT, [IPV6]:PORT, :PORT or PORT. With no host it is loopback."""
    match = _ADDRESS.fullmatch(text)
    if not match or int(match[3]) > 0xFFFF:
        raise UsageError(
            f"cannot listen on {text!r}: give HOST:PORT, such as 127.0.0.1:8080 or [::1]:8080, "
            "or only a port from 0 to 65535"
        )
    return Address(match[1] or match[2] or LOOPBACK, int(match[3]))


@asynccontextmanager
async def listening(
    application: web.Application, address: Address | str, tls: SSLContext | None = None
) -> AsyncIterator[str]:
    """Serve an application while the block runs. Gives its URL, which ends in a slash."""
    if isinstance(address, str):
        address = parse_address(address)
    runner, stack = web.AppRunner(application), AsyncExitStack()
    await runner.setup()
    assert runner.server is not None
    stack.push_async_callback(runner.cleanup)
    try:
        try:
            loop = asyncio.get_running_loop()
            async with await loop.create_server(
                asyncio.Protocol, *address, start_serving=False
            ) as bound:
                sockets = [stack.enter_context(each.dup()) for each in bound.sockets]
            for each in sockets:
                each.listen(_BACKLOG)
        except (OSError, UnicodeError) as error:
            raise OutputError(f"cannot listen on {address}: {_cause(error)}") from error
        stack.push_async_callback(Connections(runner.server, sockets, tls).close)
        host, port = sockets[0].getsockname()[:2]
        url = f"http{'s' * bool(tls)}://{Address(_WILDCARDS.get(host, host), port)}/"
        reach = ", and on every other address of this machine" * (host in _WILDCARDS)
        logging.getLogger("packager").info("listening on %s%s", url, reach)
        yield url
    finally:
        await to_the_end(stack.aclose())


def _cause(error: OSError | UnicodeError) -> str:
    if isinstance(error, UnicodeError):
        return "that is not a host name"
    if error.errno == errno.EADDRINUSE:
        return "the port is in use; choose another with --listen, or 0 for any free one"
    if error.errno and error.errno in errno.errorcode:  # asyncio's own text repeats the address
        return os.strerror(error.errno)
    return error.strerror or str(error)
