"""The file beside a job's output that says that it is finished, and from what."""

import json
import os
from contextlib import suppress
from hashlib import sha256
from stat import S_ISREG
from typing import Any, Final

from packager.batch.catalogue import BatchJob
from packager.errors import PackagerError
from packager.options.inputs import SHARED_KEYS, Input, url_of
from packager.options.keys import VARIABLE
from packager.options.table import Secret, Settings, options_of
from packager.pipeline.publisher import earlier_files
from packager.presentation.names import Naming
from packager.sinks.choose import Target
from packager.urls import STORES, public_name, scheme_of
from packager.worker import Worker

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


async def job_digest(job: BatchJob, settings: Settings, worker: Worker) -> str:
    """Return a digest of all that the output depends on. No key can be had back from it."""
    options = await _counted(settings, _FIRST_OPTIONS, worker)
    shared = {key: job.options.get(key) for key in SHARED_KEYS}
    options |= {k: v for k, v in shared.items() if k in _FIRST_FIELDS or v is not None}
    if settings.encrypt != "none" and settings.key.value is None and not settings.key_file:
        options["key"] = os.environ.get(VARIABLE)
    inputs = []
    for spec in job.inputs:
        location = url_of(spec)
        # A password may be weak enough to guess from a digest, and it selects no media.
        place = public_name(location) + "".join(location.partition("?")[1:])
        later = await _counted(spec, _FIRST_FIELDS, worker)
        first = [later.pop(name) for name in _FIRST_FIELDS]
        version = await _version(location, settings, worker)
        inputs.append((place, [*first, later] if later else first, version))
    return sha256(json.dumps([inputs, options], sort_keys=True, default=str).encode()).hexdigest()


async def _counted(holder: Settings | Input, first: list[str], worker: Worker) -> dict[str, object]:
    """Return the options that count. A file counts by its contents, but a cover by its path."""
    values = {}
    for key, option in options_of(holder).items():
        value = _revealed(getattr(holder, key))
        if key in first or (option.in_receipt and value != _revealed(option.default)):
            is_file = value and option.names_file and key != "cover"
            if is_file and isinstance(value, tuple):  # attached files, whose names are stored too
                value = [(os.path.basename(p), await _file_digest(p, worker)) for p in value]
            elif is_file:
                value = await _file_digest(value, worker)
            values[key] = value
    return values


def _revealed(value: Any) -> Any:
    return value.value if isinstance(value, Secret) else value


async def _file_digest(path: str, worker: Worker) -> str | None:
    with suppress(OSError, ValueError):
        if S_ISREG((await worker.stat(path)).st_mode):  # a pipe can be read only once
            return sha256(await worker.read_file(path)).hexdigest()
    return None


async def _version(location: str, settings: Settings, worker: Worker) -> object:
    """Return what changes when an input does. If it cannot be had, packaging will say why."""
    scheme, seconds = scheme_of(location), float(settings.input_timeout)
    with suppress(OSError, ValueError, PackagerError):
        if scheme in ("", "file"):
            status = await worker.stat(location[len("file://") :] if scheme else location)
            return status.st_size, status.st_mtime_ns
        if scheme in STORES:
            from packager.sources.objects import ObjectFile

            file = await worker.run(ObjectFile, location, seconds, settings.ca_file)
            return file.size, file.tag
        if scheme in ("http", "https"):
            return await _validators(location, seconds, settings.ca_file, worker)
    return None


async def _validators(url: str, seconds: float, ca_file: str, worker: Worker) -> object:
    """A URL that is signed for GET refuses HEAD, so one byte is asked for."""
    import aiohttp

    from packager.sources.tls import context

    connector = aiohttp.TCPConnector(ssl=await worker.run(context, ca_file))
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


async def state_of(target: Target, naming: Naming) -> str:
    """Return a digest of an output: its manifests and, in a folder, the size of each file."""
    sink, digest = target.sink, sha256()
    names = [target.movie] if target.movie else []
    if not target.movie:
        for name in (naming.mpd_name, naming.master_name):
            digest.update(await sink.get(name) or b"-")
        if sink.near:
            async with Worker("list") as worker:
                names = sorted(await earlier_files(sink, worker, naming))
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
