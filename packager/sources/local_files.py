"""Opens a file on disk for the MP4 reader. Its reads block."""

import os
import stat

from packager.errors import InputError
from packager.mp4.files import MediaFile


def open_media(path: str | os.PathLike[str]) -> MediaFile:
    """Open a regular file. Use the result in a `with`."""
    name = os.fspath(path)
    try:
        mode = os.stat(path).st_mode
        if stat.S_ISDIR(mode):
            raise InputError(f"{name} is a folder; name a file in it")
        if not stat.S_ISREG(mode):
            raise InputError(f"{name} is not a regular file")
        file = open(path, "rb", buffering=0)  # noqa: SIM115
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', error)}") from None

    def read_at(offset: int, size: int) -> bytes:
        try:
            return os.pread(file.fileno(), size, offset)
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}") from None

    return MediaFile(read_at, file.seek(0, os.SEEK_END), name, file.close)
