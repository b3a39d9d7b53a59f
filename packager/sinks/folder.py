"""A folder. Each file is written under a hidden name and then renamed, so it appears whole."""

import asyncio
import fcntl
import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Final

from packager.bitstream import Buffer
from packager.errors import OutputError
from packager.files import explained, sync
from packager.presentation.names import STATE_NAME, TITLE_NAME, Naming
from packager.presentation.stored import naming_in
from packager.sinks.base import Backend, Blocks, Item
from packager.worker import Worker

try:
    from packager.sinks._store import store
except ImportError:
    store = None  # type: ignore[assignment]

_MOST_BUFFERS: Final = 1024  # IOV_MAX on Linux and macOS
_CREATE: Final = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_CLOEXEC
_LEFTOVER: Final = re.compile(r"\.(.+)\.cmafpack-[0-9a-f]+")
#: What a presentation's run hides at the top. Anything else there may be a single file's.
_AT_THE_TOP: Final = re.compile(
    r".+\.mpd|.+\.m3u8|live-state\.json|\.batch\.done\.json|cmafpack-.*|stage"
)


def write_all(descriptor: int, parts: Sequence[Buffer]) -> None:
    """Write buffers without joining them."""
    for start in range(0, len(parts), _MOST_BUFFERS):
        batch = parts[start : start + _MOST_BUFFERS]
        written = os.writev(descriptor, batch)
        if written < sum(map(len, batch)):
            rest = memoryview(b"".join(batch))[written:]
            while rest:
                rest = rest[os.write(descriptor, rest) :]


def naming_of_folder(root: Path) -> Naming:
    """Return where the files of the presentation in a folder are. This blocks."""
    for name in (STATE_NAME, TITLE_NAME):
        with suppress(OSError):
            if (root / name).is_file() and (naming := naming_in((root / name).read_bytes())):
                return naming
    return Naming()


class FolderSink(Backend):
    """Writes below a folder, on one thread. If `exclusive`, no other process may do so too."""

    near = True

    def __init__(self, root: Path, *, exclusive: bool = True, durable: bool = False) -> None:
        self.root = self.folder = root
        self._exclusive = exclusive
        self._durable = durable
        self._worker = Worker("write")
        self._suffix = f".cmafpack-{os.urandom(4).hex()}"
        self._lock: int | None = None
        self._folders = {""}
        self._made: list[Path] = []
        self._unsynced: set[Path] = set()  # folders with new names in them
        self._unshown: set[str] = set()
        self._stage: Path | None = None
        self._empty = False  # nothing was in the folder, and we have put nothing

    async def open(self) -> None:
        await self._worker.run(self._open)

    async def put(self, name: str, parts: Sequence[Buffer]) -> None:
        await self.put_all([Item(name, parts)])

    async def get(self, name: str) -> bytes | None:
        with explained("read", self.root / name), suppress(FileNotFoundError, NotADirectoryError):
            return None if self._empty else await self._worker.read_file(self.root / name)
        return None

    async def get_range(self, name: str, start: int, end: int) -> bytes | None:
        with explained("read", self.root / name), suppress(FileNotFoundError, NotADirectoryError):
            return await self._worker.read_file(self.root / name, end - start, start)
        return None

    async def delete(self, name: str) -> None:
        await self.delete_all([name])

    async def close(self) -> None:
        try:
            await self._worker.run(self._close)
        finally:
            await self._worker.close()

    async def size(self, name: str) -> int | None:
        with suppress(OSError):
            return (await self._worker.stat(self.root / name)).st_size
        return None

    async def sweep_file(self, name: str) -> None:
        """Remove what killed processes left of one file, which no other process is writing."""
        await self._worker.run(self._sweep, self.root, re.compile(re.escape(name[:100])))

    def begin(self, items: Sequence[Item]) -> "asyncio.Future[None]":
        return self._worker.start(self._write_items, items)

    async def put_all(self, items: Sequence[Item]) -> None:
        await self._worker.run(self._write_items, items)

    async def put_large(self, name: str, size: int, blocks: Blocks) -> None:
        with explained("write", self.root / name):
            path = await self._worker.run(self._prepare, name)
            await self._worker.write_file(path, blocks())
            # A file that is there must stay until its replacement is on the disk.
            synced = self._durable or await self.size(name) is not None
            await self._worker.run(self._show, name, synced)
            if synced:
                await self._worker.run(self._sync_folders)

    async def delete_all(self, names: Sequence[str]) -> None:
        await self._worker.run(self._remove, names)

    def stage(self) -> None:
        self._stage = self.root / f".stage{self._suffix}"
        self._folders = set()

    async def switch(self, stale: Collection[str], amends: bool = False) -> None:
        await self._worker.run(self._switch, stale, amends)

    def _open(self) -> None:
        with explained("write into", self.root):
            if self.root.exists() and not self.root.is_dir():
                raise OutputError(f"cannot write into {self.root}: it is a file, not a folder")
            self._made = [path for path in (self.root, *self.root.parents) if not path.exists()]
            self._unsynced = {path.parent for path in self._made}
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
            pass
        else:
            self._sweep(self.root, _AT_THE_TOP)
        self._empty = not os.listdir(self._lock)
        if not self._empty:
            from packager.sinks.switch import end_switch

            with explained("end an interrupted replacement in", self.root):
                end_switch(self.root)

    def _switch(self, stale: Collection[str], amends: bool) -> None:
        from packager.sinks.switch import begin_switch, end_switch

        with explained("replace the presentation in", self.root):
            if self._stage is not None:  # a channel tries again after a failure
                begin_switch(self.root, self._stage, stale, amends)
                self._stage, self._folders, self._unsynced = None, {""}, set()
            end_switch(self.root)

    def _sweep(self, folder: Path, only: re.Pattern[str] | None = None) -> None:
        """Remove the hidden files of a process that was killed."""
        with suppress(OSError):
            for match in filter(None, map(_LEFTOVER.fullmatch, os.listdir(folder))):
                if only is None or only.fullmatch(match[1]):
                    _remove_tree(folder / match[0])

    def _hidden(self, name: str) -> str:
        folder, _, base = name.rpartition("/")
        return f"{self._stage or self.root}/{folder}/.{base[:100]}{self._suffix}"

    def _prepare(self, name: str) -> str:
        """Make the folder of a file, and return the path to write it to."""
        folder = name.rpartition("/")[0]
        if folder not in self._folders:
            path = (self._stage or self.root) / folder
            if path.is_dir():
                self._sweep(path)
            else:
                path.mkdir(parents=True)
                self._made.insert(0, path)
                self._unsynced.add(path.parent)
            self._folders.add(folder)
        self._empty = False
        self._unshown.add(name)
        return self._hidden(name)

    def _show(self, name: str, synced: bool) -> None:
        path = (self._stage or self.root) / name
        if (synced or self._durable) and not self._stage:  # a stage is synced as a whole
            sync(self._hidden(name))
            self._unsynced.add(path.parent)
        os.replace(self._hidden(name), path)
        self._unshown.remove(name)

    def _sync_folders(self) -> None:
        while self._unsynced:
            with (
                explained("write into", folder := self._unsynced.pop()),
                suppress(FileNotFoundError),
            ):
                sync(folder)

    def _write_items(self, items: Sequence[Item]) -> None:
        synced = self._durable or any(item.sync for item in items)
        for name, parts, wanted in items[0 if synced else self._write_quickly(items) :]:
            try:
                descriptor = os.open(self._prepare(name), _CREATE, 0o666)
                try:
                    write_all(descriptor, parts)
                finally:
                    os.close(descriptor)
                self._show(name, wanted)
            except OSError:
                self._folders = set() if self._stage else {""}  # someone may have removed one
                self._discard(name)
                with explained("write", self.root / name):
                    raise
        if synced:
            self._sync_folders()

    def _write_quickly(self, items: Sequence[Item]) -> int:
        """Write as many files as C can, which needs their folders to be there, and count them."""
        if store is None or self._empty:
            return 0
        if not all(item.name.rpartition("/")[0] in self._folders for item in items):
            return 0
        place = self._stage or self.root
        return store(
            [
                (os.fsencode(self._hidden(name)), os.fsencode(f"{place}/{name}"), list(parts))
                for name, parts, _ in items
            ]
        )

    def _remove(self, names: Sequence[str]) -> None:
        for name in names:
            with explained("remove", self.root / name):
                (self.root / name).unlink(missing_ok=True)
        for folder in {name.rpartition("/")[0] for name in names} - self._folders:
            with suppress(OSError):  # it stays if anything is in it
                (self.root / folder).rmdir()

    def _discard(self, name: str) -> None:
        self._unshown.discard(name)
        with suppress(OSError):
            os.unlink(self._hidden(name))

    def _close(self) -> None:
        for name in list(self._unshown):
            self._discard(name)
        if self._stage is not None:
            _remove_tree(self._stage)
        for folder in self._made:
            with suppress(OSError):
                folder.rmdir()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None


def _remove_tree(path: Path) -> None:
    import shutil

    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()
