"""Where a stream goes. A file appears whole or not at all. These calls block."""

import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Final

from packager.errors import OutputError

_BUFFER: Final = 1 << 20


@contextmanager
def opened(name: str) -> Iterator[tuple[BinaryIO, bool]]:
    """Give a stream to write to, and whether it is a file of our own that can be rewound."""
    try:
        if name == "-":
            yield sys.stdout.buffer, False
            sys.stdout.buffer.flush()
        elif os.path.exists(name) and not os.path.isfile(name):  # a pipe or a device
            with open(name, "wb", _BUFFER) as stream:
                yield stream, False
        else:
            with _replacing(Path(os.path.realpath(name))) as stream:
                yield stream, True
    except BrokenPipeError:
        if name == "-":
            raise
        raise OutputError(f"cannot write {name}: its reader has gone") from None
    except OSError as error:
        raise OutputError(f"cannot write {name}: {error.strerror}") from None


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with open(partial, "xb", _BUFFER) as stream:
            yield stream
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()
