"""Writing local files so that a kill or a power cut spoils none that was there. These block."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Final

from packager.errors import SHRUNK, InputError, OutputError

_BUFFER: Final = 1 << 20


@contextmanager
def explained(action: str, path: object) -> Iterator[None]:
    """Turn the system's refusal into one of our errors."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.EFAULT:  # what was to be written is a view of a mapped input
            raise InputError(SHRUNK) from error
        raise OutputError(f"cannot {action} {path}: {error.strerror or error}") from error


def same_file(one: str | os.PathLike[str], other: str | os.PathLike[str]) -> bool:
    """Say whether two paths lead to one file, by any kind of link."""
    try:
        return os.path.samefile(one, other)
    except (OSError, ValueError):
        return False


def sync(path: str | Path) -> None:
    """Wait until a file's bytes, or a folder's names, are on the disk."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_CLOEXEC)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Some file systems cannot sync a folder, and a folder may be writable but not readable.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES):
            raise


def hidden_beside(path: Path) -> Path:
    """Return a name under which a file can be written before it is shown."""
    return path.with_name(f".{path.name[:50]}.cmafpack-{os.urandom(4).hex()}")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write a file whole or not at all. One that is there stays until the new one is on disk."""
    partial = hidden_beside(path)
    try:
        with open(partial, "xb", _BUFFER) as stream:
            yield stream
        if path.exists():
            sync(partial)
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def output_stream(name: str) -> Iterator[tuple[BinaryIO, bool]]:
    """Open what a user names as an output. Also say whether it is a file that can be rewound."""
    try:
        if name == "-":
            yield sys.stdout.buffer, False
            sys.stdout.buffer.flush()
        elif os.path.exists(name) and not os.path.isfile(name):  # a pipe or a device
            with open(name, "wb", _BUFFER) as stream:
                yield stream, False
        else:
            with replacing(Path(os.path.realpath(name))) as stream:
                yield stream, True
    except BrokenPipeError:
        if name == "-":
            raise
        raise OutputError(f"cannot write {name}: its reader has gone") from None
    except OSError as error:
        raise OutputError(f"cannot write {name}: {error.strerror}") from None
