"""A responder as an ASGI 3 application."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, MutableMapping
from contextlib import suppress
from typing import Any

from multidict import CIMultiDict
from yarl import URL

from packager.origin.messages import Request, Responder, send_blocks
from packager.worker import to_the_end

Receive = Callable[[], Awaitable[Mapping[str, Any]]]
Send = Callable[[MutableMapping[str, Any]], Awaitable[None]]


class AsgiApplication:
    """An object, because servers take a bound method for an application of ASGI 2."""

    def __init__(self, respond: Responder) -> None:
        self._respond = respond

    async def __call__(self, scope: Mapping[str, Any], receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            await self._answer_unless_left(_request(scope), receive, send)
        elif scope["type"] == "lifespan":
            for _ in ("startup", "shutdown"):
                await send({"type": f"{(await receive())['type']}.complete"})
        else:
            await send({"type": "websocket.close"})

    async def _answer_unless_left(self, request: Request, receive: Receive, send: Send) -> None:
        """A server does not cancel the request of a client that leaves. It only tells of it."""
        answering = asyncio.create_task(self._answer(request, send))
        tasks = (answering, asyncio.create_task(_disconnection(receive)))
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            if running := [task for task in tasks if task.cancel()]:
                await to_the_end(asyncio.wait(running))
        for task in tasks:
            if not task.cancelled():
                with suppress(OSError):  # how `send` may tell of it
                    task.result()

    async def _answer(self, request: Request, send: Send) -> None:
        async def write(block: bytes, more: bool = True) -> None:
            await send({"type": "http.response.body", "body": block, "more_body": more})

        status, headers, body = await self._respond(request)
        if isinstance(body, bytes) and status not in (204, 304):
            headers = headers | {"Content-Length": str(len(body))}
        fields = [(k.lower().encode(), v.encode("latin-1")) for k, v in headers.items()]
        await send({"type": "http.response.start", "status": status, "headers": fields})
        if request.method == "HEAD":
            await write(b"", False)
        elif isinstance(body, bytes):
            await write(body, False)
        elif await send_blocks(body, write):
            await write(b"", False)


async def _disconnection(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


def _request(scope: Mapping[str, Any]) -> Request:
    # Some servers and routers leave the mount point in the path, and others take it off.
    path, root = scope["path"], scope.get("root_path", "").rstrip("/")
    path = path[len(root) :] if f"{path}/".startswith(f"{root}/") else path
    text = scope["query_string"].decode(errors="surrogateescape")
    headers = CIMultiDict((k.decode("latin-1"), v.decode("latin-1")) for k, v in scope["headers"])
    client = scope["client"][0] if scope.get("client") else None
    query = URL.build(query_string=text, encoded=True).query
    return Request(scope["method"], path.removeprefix("/"), query, text, headers, client)
