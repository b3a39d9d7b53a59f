"""The files of one folder, and nothing else.

A file is open only while a thread reads a block of it. So a viewer costs one descriptor, however
slowly it reads.
"""

import os
import zlib
from collections.abc import Callable
from email.utils import formatdate
from functools import lru_cache
from pathlib import Path
from stat import S_ISREG

from packager.origin.headers import headers_for, ranged, unmet_condition, wants_gzip
from packager.origin.messages import BLOCK, Blocks, Request, Response, refusal
from packager.origin.turns import in_thread
from packager.sinks.content import HAS_HEADER, HEAD_BYTES


def is_public(name: str) -> bool:
    """Whether a decoded name may be served. State and unfinished files have hidden names."""
    plain = all(part and not part.startswith(".") for part in name.split("/"))
    return plain and "\\" not in name and "\0" not in name


async def file_response(
    request: Request, root: Path, name: str, *, cache: str = "no-cache"
) -> Response:
    """Answer GET or HEAD for a file below `root`, with ranges and validators, or else with 404.

    By default caches must ask again each time, as packaging anew reuses the names.
    """
    for _ in range(3):  # a live manifest may be replaced between the look at it and the read
        try:
            return await in_thread(_response, request, root, name, cache)
        except (ConnectionAbortedError, FileNotFoundError):
            continue
        except PermissionError:
            return refusal(403, "the file may not be read")
        except OSError:
            break
    return refusal(503, "the file cannot be read now")


def _response(request: Request, root: Path, name: str, cache: str) -> Response:
    if not (found := is_public(name) and locate(root, name)):
        return refusal(404, "not found")
    path, status = found
    version, gzip = version_of(status), wants_gzip(request, name)
    head = _read(path, version, 0, HEAD_BYTES) if HAS_HEADER.fullmatch(name) else b""
    headers = headers_for(name, cache, head)
    headers["ETag"] = f'"{version}{"-gzip" * gzip}"'
    headers["Last-Modified"] = formatdate(status.st_mtime, usegmt=True)
    if unmet := unmet_condition(request, headers):
        return unmet
    if gzip:
        return Response(200, headers | {"Content-Encoding": "gzip"}, _compressed(path, version))

    def read(start: int, stop: int) -> bytes | Blocks:
        first = _read(path, version, start, min(BLOCK, stop - start))
        return first if len(first) == stop - start else blocks(first, start + len(first), stop)

    async def blocks(block: bytes, start: int, stop: int) -> Blocks:
        for at in range(start, stop, BLOCK):
            yield block
            block = await in_thread(_read, path, version, at, min(BLOCK, stop - at))
        yield block

    return ranged(request, headers, status.st_size, read)


def locate(
    root: Path, name: str, is_kind: Callable[[int], bool] = S_ISREG
) -> tuple[Path, os.stat_result] | None:
    """Return where a name leads, if that may be served and has the wanted mode."""
    try:
        root = root.resolve(strict=True)
        path = (root / name).resolve(strict=True)
        status = path.stat()
        # A link is judged by where it leads, too.
        if is_public(path.relative_to(root).as_posix()) and is_kind(status.st_mode):
            return path, status
    except (OSError, ValueError, RuntimeError):  # the last is a loop of links, before Python 3.13
        pass
    return None


def version_of(status: os.stat_result) -> str:
    """Return what changes when a file is written again."""
    return f"{status.st_mtime_ns:x}-{status.st_size:x}"


def _read(path: Path, version: str, start: int = 0, size: int = -1) -> bytes:
    with path.open("rb") as file:
        file.seek(start)
        data = file.read(size)
        if version_of(os.fstat(file.fileno())) != version:
            raise ConnectionAbortedError
        return data


@lru_cache(maxsize=64)
def _compressed(path: Path, version: str) -> bytes:
    return zlib.compress(_read(path, version), wbits=31)
