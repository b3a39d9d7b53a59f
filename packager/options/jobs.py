"""Job files: the arguments of `package`, in TOML."""

from pathlib import Path
from typing import Any, Final, NamedTuple

from packager.errors import UsageError
from packager.options.documents import read_toml
from packager.options.inputs import INPUT_OPTIONS, SHARED_KEYS, Input
from packager.options.table import OPTIONS, Option, listed
from packager.urls import scheme_of
from packager.values import check_names

KEYS: Final = ("inputs", "output", "profile", *SHARED_KEYS, *OPTIONS)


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
    options = _with_paths(options, OPTIONS, folder)
    return Job(inputs, None if output is None else _locate(output, folder), options)


def _input(item: object, folder: Path) -> Input:
    table: dict[str, Any] = dict(item) if isinstance(item, dict) else {"path": item}
    check_names(table, ("path", *INPUT_OPTIONS), "key of an input")
    if "path" not in table:
        raise UsageError("each of the inputs needs a path")
    return Input(_locate(table.pop("path"), folder), **_with_paths(table, INPUT_OPTIONS, folder))


def _with_paths(values: dict[str, Any], table: dict[str, Option], folder: Path) -> dict[str, Any]:
    files = (key for key, option in table.items() if option.names_file and values.get(key))
    found = {key: [_locate(each, folder) for each in listed(values[key])] for key in files}
    return values | {k: v if isinstance(values[k], list) else v[0] for k, v in found.items()}


def _locate(location: object, folder: Path) -> str:
    if not isinstance(location, str) or not location:
        raise UsageError(f"a path must be a string, not {location!r}")
    if location == "-" or scheme_of(location):
        return location
    return str(folder / Path(location).expanduser())
