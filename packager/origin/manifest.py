"""A manifest in memory, as each viewer gets it."""

import zlib
from functools import cached_property, partial
from hashlib import blake2b
from typing import Final

from packager.origin.headers import headers_for, unmet_condition, wants_gzip
from packager.origin.messages import Request, Response
from packager.origin.tokens import split_at_uris
from packager.origin.turns import in_thread

#: Bytes of a viewer's own copy beyond which it is made beside the event loop.
_LARGE: Final = 64 << 10
_gzip: Final = partial(zlib.compress, level=1, wbits=31)


class Manifest:
    """One version. What its viewers have in common is worked out once."""

    def __init__(self, name: str, body: bytes) -> None:
        self._name = name
        self._body = body
        # Weak, as it stands for the plain and the compressed form.
        self._tag = f'W/"{blake2b(body, digest_size=8).hexdigest()}"'
        self._host: str | None = None  # for which it was split
        self._split: tuple[list[bytes], bytes] = ([], b"")

    @cached_property
    def _compressed(self) -> bytes:
        return _gzip(self._body)

    async def response(self, request: Request, cache: str = "no-cache") -> Response:
        """Answer a request for it."""
        headers = headers_for(self._name, cache)
        headers["ETag"] = self._tag
        if unmet := unmet_condition(request, headers):
            return unmet
        if gzip := wants_gzip(request, self._name):
            headers["Content-Encoding"] = "gzip"
        if not request.token:
            return Response(200, headers, self._compressed if gzip else self._body)
        if (host := request.headers.get("Host", "")) != self._host:
            self._host, self._split = host, split_at_uris(self._body, host)
        pieces, ampersand = self._split
        token = request.token.encode().replace(b"&", ampersand)

        def own_copy() -> bytes:
            return _gzip(token.join(pieces)) if gzip else token.join(pieces)

        is_large = len(self._body) + len(token) * len(pieces) > _LARGE
        return Response(200, headers, await in_thread(own_copy) if is_large else own_copy())
