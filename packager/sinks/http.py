"""An HTTP server that takes PUT and DELETE."""

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import suppress
from typing import Final

from packager.bitstream import Buffer
from packager.limits import MIB
from packager.sinks.base import Blocks
from packager.sinks.client import Body, Client
from packager.sinks.delivery import Delivery
from packager.sinks.remote import Refusal, RemoteSink
from packager.urls import public_output

_LARGEST_READ: Final = 256 * MIB
#: Uploads whose outcome is kept until their segments are put, which an outage can delay.
_MOST_UPLOADS: Final = 256
_FRESH: Final = {"Cache-Control": "no-cache", "Accept-Encoding": "identity"}


def body_of(parts: Sequence[Buffer]) -> Body:
    """Return the body of a request that is all there."""
    data = b"".join(parts)

    async def blocks() -> AsyncIterator[bytes]:
        yield data

    return Body(blocks, len(data))


class _Upload:
    """A segment that is sent while it is written."""

    def __init__(self) -> None:
        self.chunks: list[bytes] = []
        self.size = 0
        self.complete = False
        self.grown = asyncio.Event()
        self.task: asyncio.Task[bool]

    async def blocks(self) -> AsyncIterator[bytes]:
        index = 0
        while index < len(self.chunks) or not self.complete:
            if index < len(self.chunks):
                yield self.chunks[index]
                index += 1
            else:
                self.grown.clear()
                await self.grown.wait()


class HttpSink(RemoteSink):
    """Writes below an http:// or https:// URL."""

    streams = True

    def __init__(self, url: str, delivery: Delivery, headers: Mapping[str, str]) -> None:
        super().__init__(public_output(url, delivery.live), delivery)
        self._client = Client(url, delivery, headers)
        self._uploads: dict[str, _Upload] = {}
        self._tasks: set[asyncio.Task[bool]] = set()

    async def open(self) -> None:
        await self._client.open()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)
        await self._client.close()

    def grow(self, name: str, parts: Sequence[Buffer], first: bool, last: bool) -> None:
        if first:
            self._drop(name)
            if len(self._uploads) >= _MOST_UPLOADS:
                self._drop(next(iter(self._uploads)))
            new = self._uploads[name] = _Upload()
            new.task = asyncio.create_task(self._stream(name, new, self._turn(name)))
            self._tasks.add(new.task)
            new.task.add_done_callback(self._tasks.discard)
        upload = self._uploads.get(name)
        if upload is not None and not upload.task.done():
            if chunk := b"".join(parts):
                upload.chunks.append(chunk)
                upload.size += len(chunk)
            upload.complete = last
            upload.grown.set()

    def _turn(self, name: str) -> asyncio.Event | None:
        """Return what a segment that begins now must wait for."""
        return None

    def _drop(self, name: str) -> None:
        """Break an upload off. With no last chunk, the server keeps none of it (RFC 9112 8)."""
        if upload := self._uploads.pop(name, None):
            upload.task.cancel()

    async def _stream(self, name: str, upload: _Upload, turn: asyncio.Event | None) -> bool:
        """Say whether the server took all of a segment."""
        body = Body(upload.blocks, None)
        try:
            with suppress(Refusal, TimeoutError):
                async with asyncio.timeout(3 * self.delivery.segment_seconds + self._patience(0)):
                    if turn is not None:
                        await turn.wait()
                    await self._upload(name, body)
                    return body.sent
            return False
        finally:
            upload.chunks = []

    async def _send(self, name: str, parts: Sequence[Buffer]) -> None:
        upload = self._uploads.get(name)
        try:
            if upload and upload.complete and upload.size == sum(map(len, parts)):
                await asyncio.wait([upload.task])
                if not upload.task.cancelled() and upload.task.result():
                    return
        finally:
            self._drop(name)
        await self._upload(name, body_of(parts))

    async def _send_large(self, name: str, size: int, blocks: Blocks) -> None:
        await self._upload(name, Body(blocks, size))

    async def _upload(self, name: str, body: Body) -> None:
        await self._order("PUT", name, self._headers(name), body)

    async def _order(
        self, method: str, name: str, headers: Mapping[str, str], body: Body | None = None
    ) -> None:
        async with self._client.request(method, name, headers, body) as response:
            await response.content.read(MIB)  # or the connection could not be used again

    async def _fetch(self, name: str, extent: tuple[int, int] | None = None) -> bytes | None:
        data = bytearray()
        headers = _FRESH | ({"Range": f"bytes={extent[0]}-{extent[1] - 1}"} if extent else {})
        try:
            async with self._client.request("GET", name, headers) as response:
                async for block in response.content.iter_any():
                    data += block
                    if len(data) > _LARGEST_READ:
                        raise Refusal("it is too large to be ours", final=True)
        except Refusal as refusal:
            _unless_unreadable(refusal)
            return None
        if extent and response.status != 206:  # the server ignores ranges
            data = data[extent[0] : extent[1]]
        return bytes(data) or None  # some servers answer all requests with an empty 200

    async def _measure(self, name: str) -> int | None:
        try:
            async with self._client.request("HEAD", name, _FRESH) as response:
                return response.content_length
        except Refusal as refusal:
            _unless_unreadable(refusal)
            return None

    async def _remove(self, name: str) -> None:
        self._drop(name)
        try:
            await self._order("DELETE", name, {})
        except Refusal as refusal:
            if refusal.status not in (404, 410):
                raise


def _unless_unreadable(refusal: Refusal) -> None:
    """A file that the server will not show counts as missing."""
    if not (refusal.status and refusal.final):
        raise refusal
