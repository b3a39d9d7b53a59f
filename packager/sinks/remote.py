"""What sinks across a network share: deadlines, tries, and the headers of a file."""

import asyncio
import random
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Final

from packager.bitstream import Buffer
from packager.errors import OutputError
from packager.presentation.names import RECORDS
from packager.sinks.base import Backend, Blocks, Congested, Item, Refused, T, in_parallel
from packager.sinks.content import HAS_HEADER, cache_control, header_type, media_type
from packager.sinks.delivery import Delivery

TRIES: Final = 5
#: Seconds before the second try, at most. Each further pause is twice as long.
FIRST_PAUSE = 0.5
#: Bytes a second that a request is expected to carry, and by how much it may prove slower.
_RATE: Final = 1 << 20
_SLOWEST: Final = 8


class Refusal(Exception):
    """A request failed. The text may be shown."""

    def __init__(self, reason: str, status: int = 0, *, final: bool = False) -> None:
        super().__init__(reason)
        self.status = status
        #: Another try would get the same answer (RFC 9110 15.5).
        self.final = final or status == 501 or (0 < status < 500 and status not in (408, 409, 429))

    @property
    def error_type(self) -> type[OutputError]:
        """Credentials, a missing folder and a missing CMAF header may yet be put right."""
        if self.final and self.status >= 400 and self.status not in (401, 403, 404, 407, 412):
            return Refused
        return Congested if self.status in (408, 429) else OutputError


class RemoteSink(Backend):
    """Its subclasses make single requests, and raise `Refusal`."""

    remote = True

    def __init__(self, shown: str, delivery: Delivery) -> None:
        self._shown = shown.rstrip("/")
        self.delivery = delivery
        # A live publisher tries again by itself, and counts each failure.
        self._write_tries = 1 if delivery.live else TRIES
        self._slowness = 1.0
        self._arrived: dict[str, Sequence[Buffer]] = {}
        self._mp4_types: dict[str, str] = {}  # of each track's folder

    async def put(self, name: str, parts: Sequence[Buffer]) -> None:
        size = sum(map(len, parts))
        if parts and HAS_HEADER.fullmatch(name):
            self._mp4_types[name.rpartition("/")[0]] = header_type(name, parts[0])
        await self._try("write", name, lambda: self._send(name, parts), self._write_tries, size)

    async def get(self, name: str) -> bytes | None:
        return await self._try("read", name, lambda: self._fetch(name), TRIES, 2 * _RATE)

    async def get_range(self, name: str, start: int, end: int) -> bytes | None:
        return await self._try("read", name, lambda: self._fetch(name, (start, end)), TRIES, _RATE)

    async def delete(self, name: str) -> None:
        await self._try("remove", name, lambda: self._remove(name), self._write_tries)

    async def size(self, name: str) -> int | None:
        return await self._try("read", name, lambda: self._measure(name), TRIES)

    async def put_all(self, items: Sequence[Item]) -> None:
        """If this fails and is called again, what has arrived is not sent twice."""

        async def put_in_order(lane: list[Item]) -> None:
            for name, parts, _ in lane:
                if self._arrived.get(name) is not parts:
                    await self.put(name, parts)
                    self._arrived[name] = parts

        await in_parallel(put_in_order, self._lanes(items), self.parallel)
        for item in items:
            self._arrived.pop(item.name, None)

    async def put_large(self, name: str, size: int, blocks: Blocks) -> None:
        async def send() -> None:
            async with asyncio.timeout(None) as deadline:

                async def watched() -> AsyncIterator[bytes]:
                    async for block in blocks():
                        if not deadline.expired():
                            deadline.reschedule(loop.time() + patience)
                        yield block

                deadline.reschedule(loop.time() + patience)
                await self._send_large(name, size, watched)

        if HAS_HEADER.fullmatch(name):
            head = await anext(blocks(), b"")
            self._mp4_types[name.rpartition("/")[0]] = header_type(name, head)
        loop = asyncio.get_running_loop()
        patience = self._large_patience(size)
        await self._try("write", name, send, TRIES, None)

    async def delete_all(self, names: Sequence[str]) -> None:
        await in_parallel(self.delete, names, self.parallel)

    def _lanes(self, items: Sequence[Item]) -> list[list[Item]]:
        """Group files that must be sent in order."""
        return [[item] for item in items]

    def _headers(self, name: str) -> dict[str, str]:
        listing = name.endswith((".mpd", ".m3u8"))
        cache = cache_control(self.delivery.manifest_age if listing else self.delivery.media_age)
        private = name in RECORDS or name.startswith(".")
        known = name.endswith(".mp4") and self._mp4_types.get(name.rpartition("/")[0])
        stated = known or media_type(name)
        return {"Content-Type": stated, "Cache-Control": "no-store" if private else cache}

    def _patience(self, size: int) -> float:
        return self.delivery.timeout + size / _RATE * self._slowness

    def _large_patience(self, size: int) -> float:
        """Return the seconds for which a large file may make no progress."""
        return self._patience(min(size, 16 * _RATE))

    async def _try(
        self,
        action: str,
        name: str,
        request: Callable[[], Awaitable[T]],
        tries: int,
        size: int | None = 0,
    ) -> T:
        """Make a request until it succeeds. With no `size`, it keeps its own deadline."""
        made = 0
        while True:
            made += 1
            try:
                async with asyncio.timeout(None if size is None else self._patience(size)):
                    result = await request()
            except TimeoutError:
                self._slowness = min(2 * self._slowness, _SLOWEST)
                refusal = Refusal("no answer came in time", 408)
            except Refusal as error:
                refusal = error
            else:
                self._slowness = max(self._slowness * 0.98, 1)
                return result
            if refusal.final or made >= tries:
                count = f", after {made} tries" if made > 1 else ""
                raise refusal.error_type(f"cannot {action} {self._shown}/{name}: {refusal}{count}")
            await asyncio.sleep(FIRST_PAUSE * 2 ** (made - 1) * random.uniform(0.5, 1))

    async def _send(self, name: str, parts: Sequence[Buffer]) -> None:
        raise NotImplementedError

    async def _send_large(self, name: str, size: int, blocks: Blocks) -> None:
        raise NotImplementedError

    async def _fetch(self, name: str, extent: tuple[int, int] | None = None) -> bytes | None:
        raise NotImplementedError

    async def _measure(self, name: str) -> int | None:
        raise NotImplementedError

    async def _remove(self, name: str) -> None:
        raise NotImplementedError
