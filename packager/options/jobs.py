"""Job files: the arguments of `package`, in TOML."""

from dataclasses import fields
from pathlib import Path
from typing import Any, Final, NamedTuple

from packager.errors import UsageError
from packager.options.documents import check_names, read_toml
from packager.options.inputs import Input
from packager.options.table import FILE_KEYS, Settings
from packager.urls import scheme_of

KEYS: Final = (
    "inputs",
    "output",
    "profile",
    "frame_rate",
    "format",
    "encoding",
    *Settings._fields,
)
_INPUT_KEYS: Final = ("path", *(field.name for field in fields(Input)[1:]))


class Job(NamedTuple):
    """One call of `package`."""

    inputs: list[Input]
    output: str | None
    options: dict[str, Any]  # the keyword arguments


def read_job(path: Path) -> Job:
    """Read a job file. Paths in it start from its folder."""
    values = read_toml(path, "job file")
    try:
        return parse_job(values, path.parent)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def parse_job(values: dict[str, Any], folder: Path) -> Job:
    """Check the table of one job."""
    check_names(values, KEYS, "key")
    options = dict(values)
    listed, output = options.pop("inputs", []), options.pop("output", None)
    inputs = [_input(item, folder) for item in (listed if isinstance(listed, list) else [listed])]
    profile = str(options.get("profile", ""))
    if "." in profile or "/" in profile:
        options["profile"] = _locate(profile, folder)
    options |= {key: _locate(options[key], folder) for key in FILE_KEYS if options.get(key)}
    return Job(inputs, None if output is None else _locate(output, folder), options)


def _input(item: object, folder: Path) -> Input:
    table: dict[str, Any] = dict(item) if isinstance(item, dict) else {"path": item}
    check_names(table, _INPUT_KEYS, "key of an input")
    if "path" not in table:
        raise UsageError("each of the inputs needs a path")
    return Input(_locate(table.pop("path"), folder), **table)


def _locate(location: object, folder: Path) -> str:
    if not isinstance(location, str) or not location:
        raise UsageError(f"a path must be a string, not {location!r}")
    if location == "-" or scheme_of(location):
        return location
    return str(folder / Path(location).expanduser())
