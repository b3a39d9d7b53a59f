"""A folder. Each file is written under a hidden name and then renamed, so it appears whole."""

import asyncio
import errno
import fcntl
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Final

from packager.bitstream import Buffer
from packager.errors import SHRUNK, InputError, OutputError
from packager.sinks.base import Blocks, Item, Sink
from packager.worker import Worker

try:
    from packager.sinks._store import store
except ImportError:
    store = None  # type: ignore[assignment]

_MOST_BUFFERS: Final = 1024  # IOV_MAX on Linux and macOS
_CREATE: Final = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_CLOEXEC
_LEFTOVER: Final = re.compile(r"\..+\.cmafpack-[0-9a-f]+")


def write_all(descriptor: int, parts: Sequence[Buffer]) -> None:
    """Write buffers without joining them."""
    for start in range(0, len(parts), _MOST_BUFFERS):
        batch = parts[start : start + _MOST_BUFFERS]
        written = os.writev(descriptor, batch)
        if written < sum(map(len, batch)):
            rest = memoryview(b"".join(batch))[written:]
            while rest:
                rest = rest[os.write(descriptor, rest) :]


@contextmanager
def explained(action: str, path: object) -> Iterator[None]:
    """Turn the system's refusal into one of our errors."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.EFAULT:  # what was to be written is a view of a mapped input
            raise InputError(SHRUNK) from error
        raise OutputError(f"cannot {action} {path}: {error.strerror or error}") from error


class FolderSink(Sink):
    """Writes below a folder, on one thread. If `exclusive`, no other process may do so too."""

    _near = True

    def __init__(self, root: Path, *, exclusive: bool = True) -> None:
        self.root = self._scratch = root
        self._exclusive = exclusive
        self._worker = Worker("write")
        self._suffix = f".cmafpack-{os.urandom(4).hex()}"
        self._lock: int | None = None
        self._folders = {""}
        self._made: list[Path] = []
        self._holding = False
        self._unshown: dict[str, None] = {}

    async def open(self) -> None:
        await self._worker.run(self._open)

    async def put(self, name: str, parts: Sequence[Buffer]) -> None:
        await self._put_all([Item(name, parts)])

    async def get(self, name: str) -> bytes | None:
        return await self._worker.run(self._read, name)

    async def delete(self, name: str) -> None:
        await self._delete_all([name])

    async def close(self) -> None:
        try:
            await self._worker.run(self._close)
        finally:
            await self._worker.close()

    async def _size(self, name: str) -> int | None:
        with suppress(OSError):
            return (await self._worker.run(os.stat, self.root / name)).st_size
        return None

    async def sweep_file(self, name: str) -> None:
        """Remove what killed processes left of one file, which no other process is writing."""
        await self._worker.run(self._sweep, self.root, f".{name[:100]}.cmafpack-")

    def begin(self, items: Sequence[Item]) -> "asyncio.Future[None]":
        """Start to write files, after all that was begun before. Do not cancel the future."""
        return self._worker.start(self._write_items, items)

    async def _put_all(self, items: Sequence[Item]) -> None:
        await self._worker.run(self._write_items, items)

    async def _put_large(self, name: str, size: int, blocks: Blocks) -> None:
        with explained("write", self.root / name):
            opened: list[int] = []  # filled on the thread, so a cancellation cannot lose it
            try:
                await self._worker.run(lambda: opened.append(self._create(name)))
                async for block in blocks():
                    await self._worker.run(write_all, opened[0], [block])
            finally:
                if opened:
                    await self._worker.run(os.close, opened[0])
            await self._worker.run(self._written, name)

    async def _delete_all(self, names: Sequence[str]) -> None:
        await self._worker.run(self._remove, names)

    def _hold(self) -> None:
        self._holding = True

    async def _commit(self) -> None:
        await self._worker.run(self._show_all)

    def _open(self) -> None:
        with explained("write into", self.root):
            if self.root.exists() and not self.root.is_dir():
                raise OutputError(f"cannot write into {self.root}: it is a file, not a folder")
            self._made = [path for path in (self.root, *self.root.parents) if not path.exists()]
            self.root.mkdir(parents=True, exist_ok=True)
            if not self._exclusive:
                return
            self._lock = os.open(self.root, os.O_RDONLY | os.O_CLOEXEC)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._made = []
            raise OutputError(f"another cmafpack is writing into {self.root}") from None
        except OSError:  # a file system with no locks
            return
        self._sweep(self.root)

    def _sweep(self, folder: Path, ours: str = "/") -> None:
        """Remove the hidden files of a process that was killed."""
        with suppress(OSError):
            for name in filter(_LEFTOVER.fullmatch, os.listdir(folder)):
                single = folder == self.root and (".mp4." in name or not self._exclusive)
                if not single or name.startswith(ours):  # another run may be writing a single file
                    (folder / name).unlink()

    def _hidden(self, name: str) -> str:
        folder, _, base = name.rpartition("/")
        return f"{self.root}/{folder}/.{base[:100]}{self._suffix}"

    def _create(self, name: str) -> int:
        folder = name.rpartition("/")[0]
        if folder not in self._folders:
            path = self.root / folder
            if path.is_dir():
                self._sweep(path)
            else:
                path.mkdir(parents=True)
                self._made.insert(0, path)
            self._folders.add(folder)
        self._unshown.pop(name, None)
        self._unshown[name] = None
        return os.open(self._hidden(name), _CREATE, 0o666)

    def _written(self, name: str) -> None:
        if not self._holding:
            self._show(name)

    def _show(self, name: str) -> None:
        os.replace(self._hidden(name), os.path.join(self.root, name))
        del self._unshown[name]

    def _write_items(self, items: Sequence[Item]) -> None:
        for name, parts in items[self._write_quickly(items) :]:
            try:
                descriptor = self._create(name)
                try:
                    write_all(descriptor, parts)
                finally:
                    os.close(descriptor)
                self._written(name)
            except OSError:
                self._folders = {""}  # someone may have removed one
                self._discard(name)
                with explained("write", self.root / name):
                    raise

    def _write_quickly(self, items: Sequence[Item]) -> int:
        """Write as many files as C can, which needs their folders to be there, and count them."""
        if store is None or not all(name.rpartition("/")[0] in self._folders for name, _ in items):
            return 0
        batch = []
        for name, parts in items:
            shown = None if self._holding else os.fsencode(f"{self.root}/{name}")
            batch.append((os.fsencode(self._hidden(name)), shown, list(parts)))
        count = store(batch)
        for name, _ in items[:count] if self._holding else ():
            self._unshown.pop(name, None)
            self._unshown[name] = None
        return count

    def _show_all(self) -> None:
        self._holding = False
        for name in list(self._unshown):
            with explained("write", self.root / name):
                self._show(name)

    def _read(self, name: str) -> bytes | None:
        with explained("read", self.root / name), suppress(FileNotFoundError, NotADirectoryError):
            return (self.root / name).read_bytes()
        return None

    def _remove(self, names: Sequence[str]) -> None:
        for name in names:
            with explained("remove", self.root / name):
                (self.root / name).unlink(missing_ok=True)
        for folder in {name.rpartition("/")[0] for name in names} - self._folders:
            with suppress(OSError):  # it stays if anything is in it
                (self.root / folder).rmdir()

    def _discard(self, name: str) -> None:
        self._unshown.pop(name, None)
        with suppress(OSError):
            os.unlink(self._hidden(name))

    def _close(self) -> None:
        for name in list(self._unshown):
            self._discard(name)
        for folder in self._made:
            with suppress(OSError):
                folder.rmdir()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None
