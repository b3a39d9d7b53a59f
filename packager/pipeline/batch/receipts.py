"""The file beside a title's output that says that it is finished, and from what."""

import json
import os
from contextlib import suppress
from dataclasses import astuple
from hashlib import sha256
from pathlib import Path
from typing import Any, Final

from packager.errors import PackagerError
from packager.manifests.model import MASTER_NAME, MPD_NAME
from packager.pipeline.batch.catalogue import Title
from packager.pipeline.keys_sources import VARIABLE
from packager.pipeline.publisher import earlier_files
from packager.pipeline.settings import Settings
from packager.sinks.choose import Target
from packager.urls import STORES, public_name, scheme_of
from packager.worker import Worker

#: These decide how the output is reached, and not what it holds.
_NO_MATTER: Final = ("header", "ca_file", "client_cert", "input_timeout", "output_timeout")


def receipt_name(target: Target) -> str:
    """Return the receipt's name in the sink."""
    return f".{target.movie[:200] or 'batch'}.done.json"


async def recipe_of(title: Title, settings: Settings) -> str:
    """Return a digest of all that the output depends on. No key can be had back from it."""
    options = {k: v for k, v in settings._asdict().items() if k not in _NO_MATTER}
    options |= {key: title.options.get(key) for key in ("frame_rate", "format", "encoding")}
    options["key"] = settings.key.value
    if settings.key_file:
        options["key_file"] = _contents(settings.key_file)
    elif settings.encrypt != "none" and settings.key.value is None:
        options["key"] = os.environ.get(VARIABLE)
    timeout = float(settings.input_timeout)
    inputs = []
    for spec in title.inputs:
        location = os.fspath(spec.location)
        # A password may be weak enough to guess from a digest, and it selects no media.
        place = public_name(location) + "".join(location.partition("?")[1:])
        inputs.append((place, astuple(spec)[1:], await _version(location, timeout)))
    return sha256(json.dumps([inputs, options], sort_keys=True, default=str).encode()).hexdigest()


def _contents(path: str) -> str | None:
    with suppress(OSError):
        if os.path.isfile(path):
            return sha256(Path(path).read_bytes()).hexdigest()
    return None


async def _version(location: str, seconds: float) -> object:
    """Return what changes when an input does. If it cannot be had, packaging will say why."""
    scheme = scheme_of(location)
    with suppress(OSError, ValueError, PackagerError):
        if scheme in ("", "file"):
            status = os.stat(location[len("file://") :] if scheme else location)
            return status.st_size, status.st_mtime_ns
        if scheme in STORES:
            from packager.sources.objects import ObjectFile

            file = ObjectFile(location, seconds)
            return file.size, file.tag
        if scheme in ("http", "https"):
            return await _validators(location, seconds)
    return None


async def _validators(url: str, seconds: float) -> object:
    """A URL that is signed for GET refuses HEAD, so one byte is asked for."""
    import aiohttp

    with suppress(aiohttp.ClientError):
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(seconds)) as session,
            session.get(url, headers={"Range": "bytes=0-0"}, raise_for_status=True) as response,
        ):
            names = ("ETag", "Last-Modified", "Content-Range", "Content-Length")
            return [response.headers.get(name) for name in names]
    return None


async def state_of(target: Target) -> str:
    """Return a digest of an output: its manifests and, in a folder, the size of each file."""
    sink, digest = target.sink, sha256()
    names = [target.movie] if target.movie else []
    if not target.movie:
        for name in (MPD_NAME, MASTER_NAME):
            digest.update(await sink.get(name) or b"-")
        if sink._near:
            worker = Worker("list")
            try:
                names = sorted(await earlier_files(sink, worker))
            finally:
                await worker.close()
    for name in names:
        digest.update(f"{name} {await sink._size(name)}\n".encode())
    return digest.hexdigest()


def parse_receipt(data: bytes | None) -> dict[str, Any]:
    """Return a receipt's values, or none if it is missing or damaged."""
    with suppress(ValueError, RecursionError):
        values = json.loads(data or b"")
        if isinstance(values, dict) and isinstance(values.get("duration"), float):
            return values
    return {}
