"""From a request to its stream's name and key, and on to a publisher."""

from base64 import b64decode
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from hashlib import sha256
from ssl import SSLContext
from typing import Final

from aiohttp import web

from packager.ingest.gate import Gate
from packager.ingest.http.answers import Rejected
from packager.ingest.http.paths import FILE
from packager.ingest.http.point import Point
from packager.ingest.http.stream import StreamLine
from packager.ingest.publisher import Line
from packager.origin.connections import Upload
from packager.origin.listen import Address, listening, parse_address

#: Publishing points with no publisher whose CMAF headers are kept.
MOST_IDLE_POINTS = 64
_LONGEST_PATH: Final = 512


class Pushes:
    """Takes POST and PUT at /NAME/ingest and below, in an application that `listening` serves."""

    def __init__(self, gate: Gate, application: web.Application) -> None:
        self._gate = gate
        self._points: dict[tuple[str, bytes], Point] = {}  # the last used comes last
        resource = application.router.add_resource("/{name}/ingest{rest:(?:/.*)?}")
        for method in ("POST", "PUT", "DELETE"):
            resource.add_route(method, self._handle, expect_handler=_not_yet)

    async def _handle(self, request: web.Request) -> web.Response:
        name, path = request.match_info["name"], request.match_info["rest"].strip("/")
        key = _stated_key(request)
        challenge = not key and "Expect" in request.headers
        if not key and not FILE.fullmatch(path.partition("/")[0]):
            key, _, path = path.partition("/")
        client, upload = _client(request), Upload(request)

        def offer(line: Line) -> None:
            self._gate.offer(name, key, request.scheme, client, line)

        # An empty request only tries the key, and must not wait behind a publisher.
        place = (name, sha256(key.encode(errors="surrogatepass")).digest())
        is_probe = not request.body_exists and place in self._points
        if request.method == "DELETE":  # nothing is stored under a path
            path, is_probe = "", True
        try:
            if len(path) > _LONGEST_PATH:
                raise Rejected(414, f"the path has more than {_LONGEST_PATH} characters")
            if path or is_probe:
                with self._point(place) as point:
                    await point.take(upload, path, request.remote or "", offer)
            else:
                offer(line := StreamLine(upload))
                await line.outcome()
        except Rejected as rejected:
            response = rejected.response(challenge or not key)
            if not request.content.is_eof():
                response.force_close()
            return response
        return web.Response()

    @contextmanager
    def _point(self, place: tuple[str, bytes]) -> Iterator[Point]:
        points = self._points
        point = points[place] = points.pop(place) if place in points else Point(place[0])
        try:
            yield point
        finally:
            idle = [each for each, kept in points.items() if not kept.is_in_use]
            known = [each for each in idle if points[each].is_known]
            for each in set(idle).difference(known[::-1][:MOST_IDLE_POINTS]):
                del points[each]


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
