"""The file beside a title's output that says that it is finished, and from what."""

import json
import os
from contextlib import suppress
from dataclasses import asdict
from hashlib import sha256
from pathlib import Path
from typing import Any, Final

from packager.batch.catalogue import Title
from packager.errors import PackagerError
from packager.manifests.model import MASTER_NAME, MPD_NAME
from packager.options.inputs import Input
from packager.options.keys import VARIABLE
from packager.options.profiles import load_settings
from packager.options.table import Secret, Settings
from packager.pipeline.publisher import earlier_files
from packager.sinks.choose import Target
from packager.urls import STORES, public_name, scheme_of
from packager.worker import Worker

#: These decide how the output is reached and stored, and not what it holds.
_NO_MATTER: Final = "header ca_file client_cert input_timeout output_timeout durable".split()  # noqa: SIM905
#: The options, and the fields of an input in their order, that every digest holds. Never add to
#: these: any other counts only where it is not at its default, so that stored receipts stay valid.
_FIRST_OPTIONS: Final = """
    segment_duration layout fragmented in_band_parameter_sets open_gop_sync split sidx boxes title
    copyright cover trick_play subtitle_format encode_audio strict encrypt key key_file clear_lead
    key_rotation drm live window grace target_duration part_duration chunk_duration latency
    utc_timing timing leave_open
""".split()  # noqa: SIM905
_FIRST_FIELDS: Final = """
    tracks language role label bitrate format frame_rate encoding loudness aperture stereo
""".split()  # noqa: SIM905


def receipt_name(target: Target) -> str:
    """Return the receipt's name in the sink."""
    return f".{target.movie[:200] or 'batch'}.done.json"


async def recipe_of(title: Title, settings: Settings) -> str:
    """Return a digest of all that the output depends on. No key can be had back from it."""
    defaults = _values(load_settings("default", {}))
    options = {
        key: value
        for key, value in _values(settings).items()
        if key in _FIRST_OPTIONS or (key not in _NO_MATTER and value != defaults[key])
    }
    options |= {key: title.options.get(key) for key in ("frame_rate", "format", "encoding")}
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
        version = await _version(location, timeout, settings.ca_file)
        inputs.append((place, _input_values(spec), version))
    return sha256(json.dumps([inputs, options], sort_keys=True, default=str).encode()).hexdigest()


def _values(settings: Settings) -> dict[str, object]:
    return {k: v.value if isinstance(v, Secret) else v for k, v in settings._asdict().items()}


def _input_values(spec: Input) -> list[object]:
    values, defaults = asdict(spec), asdict(Input(spec.location))
    first = [values.pop(name) for name in _FIRST_FIELDS]
    later = {name: value for name, value in values.items() if value != defaults[name]}
    return [*first, later] if later else first


def _contents(path: str) -> str | None:
    with suppress(OSError):
        if os.path.isfile(path):
            return sha256(Path(path).read_bytes()).hexdigest()
    return None


async def _version(location: str, seconds: float, ca_file: str) -> object:
    """Return what changes when an input does. If it cannot be had, packaging will say why."""
    scheme = scheme_of(location)
    with suppress(OSError, ValueError, PackagerError):
        if scheme in ("", "file"):
            status = os.stat(location[len("file://") :] if scheme else location)
            return status.st_size, status.st_mtime_ns
        if scheme in STORES:
            from packager.sources.objects import ObjectFile

            file = ObjectFile(location, seconds, ca_file)
            return file.size, file.tag
        if scheme in ("http", "https"):
            return await _validators(location, seconds, ca_file)
    return None


async def _validators(url: str, seconds: float, ca_file: str) -> object:
    """A URL that is signed for GET refuses HEAD, so one byte is asked for."""
    import aiohttp

    from packager.sources.tls import context

    connector = aiohttp.TCPConnector(ssl=context(ca_file))
    with suppress(aiohttp.ClientError):
        async with (
            aiohttp.ClientSession(
                connector=connector, timeout=aiohttp.ClientTimeout(seconds)
            ) as session,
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
        if sink.near:
            worker = Worker("list")
            try:
                names = sorted(await earlier_files(sink, worker))
            finally:
                await worker.close()
    for name in names:
        digest.update(f"{name} {await sink.size(name)}\n".encode())
    return digest.hexdigest()


def damage_in(receipt: dict[str, Any]) -> tuple[bool, tuple[str, ...]]:
    """Return whether a receipt tells of a damaged input, and the warnings of that run."""
    warnings = receipt.get("damage")
    return (True, tuple(map(str, warnings))) if isinstance(warnings, list) else (False, ())


def parse_receipt(data: bytes | None) -> dict[str, Any]:
    """Return a receipt's values, or none if it is missing or damaged."""
    with suppress(ValueError, RecursionError):
        values = json.loads(data or b"")
        if isinstance(values, dict) and isinstance(values.get("duration"), float):
            return values
    return {}
