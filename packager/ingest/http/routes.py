"""From a request to its stream's name and key, and on to a publisher."""

import re
from base64 import b64decode
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from ssl import SSLContext
from typing import Final

from aiohttp import web

from packager.ingest.gate import Gate
from packager.ingest.http.answers import Rejected
from packager.ingest.http.stream import StreamLine
from packager.origin.connections import Upload
from packager.origin.listen import Address, listening, parse_address

#: A name that is a file's, and so no key.
_FILE: Final = re.compile(r"Streams\(.*\)|.*\.(?:mpd|m3u8|mp4|m4[sva]|cmf[vatm]|init|header)")


class Pushes:
    """Takes POST and PUT at /NAME/ingest and below, in an application that `listening` serves."""

    def __init__(self, gate: Gate, application: web.Application) -> None:
        self._gate = gate
        resource = application.router.add_resource("/{name}/ingest{rest:(?:/.*)?}")
        for method in ("POST", "PUT"):
            resource.add_route(method, self._handle, expect_handler=_not_yet)

    async def _handle(self, request: web.Request) -> web.Response:
        name, path = request.match_info["name"], request.match_info["rest"].strip("/")
        key = _stated_key(request)
        challenge = not key and "Expect" in request.headers
        if not key and not _FILE.fullmatch(path.partition("/")[0]):
            key, _, path = path.partition("/")
        try:
            if path:
                raise Rejected(404, "push to /NAME/ingest")
            line = StreamLine(Upload(request))
            self._gate.offer(name, key, request.scheme, _client(request), line)
            await line.outcome()
        except Rejected as rejected:
            response = rejected.response(challenge or not key)
            if not request.content.is_eof():
                response.force_close()
            return response
        return web.Response()


@asynccontextmanager
async def listen(gate: Gate, address: Address, tls: SSLContext | None) -> AsyncIterator[Address]:
    """Take pushes on a port of their own."""
    application = web.Application()
    Pushes(gate, application)
    async with listening(application, address, tls) as url:
        yield Address(address.host, parse_address(url.split("/")[2]).port)


async def _not_yet(request: web.Request) -> None:
    """The 100 goes out when the body is first read, so a refused client sends none."""


def _stated_key(request: web.Request) -> str:
    """Return the key of the Authorization header, or else of the query."""
    scheme, _, value = request.headers.get("Authorization", "").partition(" ")
    key = value.strip() if scheme.lower() == "bearer" else ""
    if scheme.lower() == "basic":
        try:
            key = b64decode(value).decode(errors="replace").partition(":")[2]
        except ValueError:
            key = ""
    return key or request.query.get("key", "")


def _client(request: web.Request) -> str:
    peer = request.protocol.peername
    return str(Address(*peer[:2])) if isinstance(peer, tuple) else "unknown"
