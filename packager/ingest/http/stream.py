"""A publisher that is the body of one request."""

import asyncio

from packager.errors import InputError
from packager.ingest.http.answers import Rejected
from packager.origin.connections import Upload


class StreamLine:
    """The request is answered when its publisher is closed, so a 200 says that all was taken."""

    def __init__(self, upload: Upload) -> None:
        self._upload = upload
        self._closed = asyncio.Event()
        self._refusal: str | None = None
        self._accepted = self._has_bytes = self._ended = False

    async def read(self, size: int) -> bytes:
        """Return the next bytes of the body."""
        self._accepted = True
        try:
            data = await self._upload.read(size)
        except ConnectionError as error:
            if self._closed.is_set():
                return b""
            raise InputError(str(error)) from None
        self._has_bytes |= bool(data)
        self._ended = not data
        return data

    def close(self, refusal: str | None) -> None:
        """Have the request answered."""
        self._refusal = refusal
        self._closed.set()
        self._upload.stop()

    async def outcome(self) -> None:
        """Wait for the end, and raise unless all was taken. An empty body only tries the key."""
        await self._closed.wait()
        if self._refusal is not None and (self._has_bytes or not self._ended):
            raise Rejected.of(self._refusal, self._accepted)
        if not self._ended:
            raise Rejected(503, "the server has stopped reading")
