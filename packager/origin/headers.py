"""What a response says of itself: its media type, who may read it, and for how long."""

import re
import zlib
from functools import lru_cache
from typing import Final

from aiohttp import web

from packager.sinks.content import media_type

METHODS: Final = "GET, HEAD, OPTIONS"
#: Players on other sites read `Date` and `Age` to set their clocks, and the rest to seek.
CORS: Final = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": (
        "Accept-Ranges, Age, Content-Length, Content-Range, Date, ETag, Server"
    ),
    "Timing-Allow-Origin": "*",
}


def headers_for(name: str, cache: str = "no-cache") -> dict[str, str]:
    """Return the headers of a response that carries the named file."""
    return {
        **CORS,
        "Content-Type": media_type(name),
        "Cache-Control": cache,
        "X-Content-Type-Options": "nosniff",
        **({"Vary": "Accept-Encoding"} if name.endswith(".m3u8") else {}),
    }


def wants_gzip(request: web.Request, name: str) -> bool:
    """Apple's rules have playlists compressed. A range is of the plain bytes."""
    accepted = request.headers.get("Accept-Encoding", "").lower().replace(" ", "")
    allowed = re.search(r"(^|,)gzip(?!;q=0(\.0*)?(,|$))", accepted)
    return bool(allowed) and name.endswith(".m3u8") and "Range" not in request.headers


def manifest_response(
    request: web.Request, name: str, body: bytes, cache: str = "no-cache"
) -> web.Response:
    """Return a manifest from memory. Each version is compressed once, for all its clients."""
    headers = headers_for(name, cache)
    if wants_gzip(request, name):
        body, headers["Content-Encoding"] = _gzip(body), "gzip"
    return web.Response(body=body, headers=headers)


@lru_cache(maxsize=32)
def _gzip(body: bytes) -> bytes:
    return zlib.compress(body, 1, wbits=31)


def refusal(status: int, reason: str) -> web.Response:
    """Return an error that a player on another site can read, and that no cache keeps."""
    headers = {**CORS, "Cache-Control": "no-store"}
    return web.Response(status=status, text=f"{reason}\n", headers=headers)


async def preflight(request: web.Request) -> web.Response:
    """Answer OPTIONS. Any request header is allowed, as players add their own, such as CMCD."""
    headers = {
        **CORS,
        "Allow": METHODS,
        "Access-Control-Allow-Methods": METHODS,
        "Access-Control-Allow-Headers": "*",
        "Access-Control-Max-Age": "86400",
    }
    return web.Response(status=204, headers=headers)
