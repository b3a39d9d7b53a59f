"""Requests and responses, in a form that belongs to no server."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from typing import Final, NamedTuple
from urllib.parse import quote

from multidict import MultiMapping

#: Seconds for which a client may leave a response unread before it is cut off.
STALLED = 30.0
#: Bytes of a file that are sent at once, and so that a slow client can make us hold.
BLOCK: Final = 256 << 10
METHODS: Final = ("GET", "HEAD", "OPTIONS")

#: A body that comes in blocks. It raises ConnectionAbortedError if it cannot be completed.
Blocks = AsyncGenerator[bytes, None]


class Request(NamedTuple):
    """What a client asks for."""

    method: str
    path: str  # decoded, from where the application is mounted, with no slash in front
    query: MultiMapping[str]
    query_string: str  # as it was sent
    headers: MultiMapping[str]
    client: str | None
    token: str = ""  # the part of the query that a manifest passes on to its URIs


class Response(NamedTuple):
    """What it gets. For HEAD, the server leaves the body out."""

    status: int
    headers: dict[str, str]
    body: bytes | Blocks = b""


Responder = Callable[[Request], Awaitable[Response]]


def refusal(status: int, reason: str, **headers: str) -> Response:
    """Return an error that no cache keeps."""
    headers |= {"Content-Type": "text/plain; charset=utf-8", "Cache-Control": "no-store"}
    return Response(status, headers, f"{reason}\n".encode())


def redirect_to_folder(request: Request) -> Response:
    """Send a client to the same path with a slash at its end."""
    name = quote(request.path.rpartition("/")[2], errors="surrogateescape")
    query = quote(request.query_string, "%&=+/:,*!@", errors="surrogateescape")
    return refusal(302, "found", Location=f"./{name}/{'?' * bool(query)}{query}")


async def send_blocks(body: Blocks, write: Callable[[bytes], Awaitable[None]]) -> bool:
    """Say whether all was sent.

    If not, the response must not be ended properly, or a cache would keep a part as the whole.
    """
    try:
        async with aclosing(body):
            async for block in body:
                async with asyncio.timeout(STALLED):
                    await write(block)
    except OSError:
        return False
    return True
