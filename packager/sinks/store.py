"""A prefix in an object store."""

import atexit
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Final

from packager.bitstream import Buffer
from packager.sinks.base import Blocks
from packager.sinks.delivery import Delivery
from packager.sinks.remote import Refusal, RemoteSink
from packager.sources import stores
from packager.worker import Worker

#: The least size of a part of a large file, the parts that are sent at once, and their most.
_PART: Final = 8 << 20
_PARTS_AT_ONCE: Final = 4
_MOST_PARTS: Final = 9_000
_PART_RETRIES: Final = 2
#: Seconds. Deadlines are ours, as they follow the size of a file.
_NO_DEADLINE: Final = 3600


@atexit.register
def _let_callbacks_return() -> None:
    """A thread of obstore that is still handing over a result aborts a process that exits."""
    for _ in range(200):
        time.sleep(0.01)
        if sys._current_frames().keys() <= {thread.ident for thread in threading.enumerate()}:
            return


@contextmanager
def explained() -> Iterator[None]:
    """Turn a failure of obstore into words that may be shown."""
    try:
        yield
    except stores.FAILURES as error:
        reason = stores.reason_of(error)
        status = 0 if "RequestTimeout" in reason else stores.status_of(error)  # S3 calls it 400
        raise Refusal(reason, status) from None


class StoreSink(RemoteSink):
    """Writes below an s3://, gs:// or az:// URL."""

    def __init__(self, url: str, delivery: Delivery) -> None:
        self._prefix = stores.locate(url)[1]
        super().__init__(url, delivery)
        self._store: Any = None

    async def open(self) -> None:
        self._store = await self._connect(retries=0)

    async def _connect(self, retries: int) -> Any:
        async with Worker("store") as worker:
            arguments = (self._shown, _NO_DEADLINE, retries, self.delivery.ca_file)
            return await worker.run(stores.connect, *arguments)

    def _key(self, name: str) -> str:
        return f"{self._prefix}/{name}" if self._prefix else name

    async def _write(self, name: str, data: bytes, mode: object = None) -> Any:
        """Store a file by one request, and return its version."""
        return await self._store.put_async(
            self._key(name), data, attributes=self._headers(name), mode=mode, use_multipart=False
        )

    async def _read(
        self, name: str, extent: tuple[int, int] | None = None
    ) -> tuple[bytes, Any] | None:
        """Return a file and its version. With no right to list, a missing file is forbidden."""
        with explained(), suppress(*stores.MISSING, *stores.FORBIDDEN):
            options = {"range": extent} if extent else {}
            result = await self._store.get_async(self._key(name), options=options)
            version = version_of(result.meta)
            return bytes(await result.bytes_async()), version
        return None

    async def _head(self, name: str) -> Any:
        with explained(), suppress(*stores.MISSING, *stores.FORBIDDEN):
            return await self._store.head_async(self._key(name))
        return None

    async def _send(self, name: str, parts: Sequence[Buffer]) -> None:
        with explained():
            await self._write(name, b"".join(parts))

    async def _send_large(self, name: str, size: int, blocks: Blocks) -> None:
        if size <= _PART:
            await self._send(name, [block async for block in blocks()])
            return
        store = await self._connect(_PART_RETRIES)  # so that one lost part does not cost them all
        with explained():
            await store.put_async(
                self._key(name),
                blocks(),
                attributes=self._headers(name),
                chunk_size=max(_PART, size // _MOST_PARTS),
                max_concurrency=_PARTS_AT_ONCE,
            )

    def _large_patience(self, size: int) -> float:
        return self._patience(min(size, 2 * _PARTS_AT_ONCE * max(_PART, size // _MOST_PARTS)))

    async def _fetch(self, name: str, extent: tuple[int, int] | None = None) -> bytes | None:
        found = await self._read(name, extent)
        return found[0] if found else None

    async def _measure(self, name: str) -> int | None:
        facts = await self._head(name)
        return facts["size"] if facts else None

    async def _remove(self, name: str) -> None:
        with explained(), suppress(*stores.MISSING):
            await self._store.delete_async(self._key(name))


def version_of(facts: Any) -> dict[str, str]:
    """S3 and Azure compare the tag of an object, and Google its version."""
    return {key: facts[key] for key in ("e_tag", "version") if facts[key]}
