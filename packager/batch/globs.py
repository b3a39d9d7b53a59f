"""A job whose first input is a glob stands for a job for each file that it matches."""

import os
import re
from fnmatch import fnmatchcase
from glob import glob
from pathlib import Path, PurePosixPath
from typing import Any, Final
from urllib.parse import quote, unquote

from packager.errors import PackagerError, UsageError
from packager.options.inputs import INPUT_OPTIONS
from packager.options.table import OPTIONS
from packager.urls import STORES, public_name, scheme_of
from packager.values import check_names

_WILDCARD: Final = re.compile(r"[*?[]")
_FIELD: Final = re.compile(r"\{(\w*)\}")
#: The keys whose values may hold fields, in a job and in its inputs.
_PATTERNS: Final = {"inputs", "path", "output", "title"} | {
    key for key, option in (OPTIONS | INPUT_OPTIONS).items() if option.names_file
}

Table = dict[str, Any]


def expand(table: Table, folder: Path) -> list[Table] | None:
    """Return the tables that one stands for, or None if it has no glob."""
    listed = table.get("inputs")
    first, *rest = listed if isinstance(listed, list) and listed else [listed]
    first = first if isinstance(first, dict) else {"path": first}
    pattern, output = first.get("path"), table.get("output")
    if not isinstance(pattern, str) or not isinstance(output, str):
        return None
    parts = pattern.split("/")
    fixed = next((at for at in range(len(parts)) if _is_wild(parts[: at + 1], folder)), None)
    if fixed is None or scheme_of(pattern) not in ("", *STORES):
        return None
    if not _FIELD.search(output) and ("*" not in pattern or scheme_of(pattern)):
        return None
    root = "".join(f"{part}/" for part in parts[:fixed])
    if not (found := _matches(root, "/".join(parts[fixed:]), folder)):
        if not _FIELD.search(output):
            return None  # the job fails alone, as any whose input is missing
        raise UsageError(f"no file matches {public_name(pattern)}")
    return [job_for(table | {"inputs": [first, *rest]}, root, name) for name in sorted(found)]


def job_for(table: Table, root: str, name: str) -> Table:
    """Return the table for a file, whose `name` is its path from `root`."""
    is_url = scheme_of(root + name) in ("http", "https")
    path = PurePosixPath(unquote(name.partition("?")[0]) if is_url else name)
    first, *rest = table["inputs"]
    fields = {"name": path.name, "stem": path.stem, "ext": path.suffix[1:], "dir": str(path.parent)}
    if {".", ".."} & {path.stem, *path.parts}:
        raise UsageError(f"the name {public_name(name)} would lead out of the output's folder")
    filled: Table = _filled(table | {"inputs": [first | {"path": ""}, *rest]}, fields)
    location = root + name
    is_special = not root and (name == "-" or name.startswith("~"))
    filled["inputs"][0]["path"] = f"./{location}" if is_special else location
    return filled


def _is_wild(parts: list[str], folder: Path) -> bool:
    """Say whether the last step of a path is a pattern, and not a name such as "Film [2020]"."""
    path = folder / os.path.expanduser("/".join(parts))
    return bool(_WILDCARD.search(parts[-1])) and not os.path.lexists(path)


def _filled(value: Any, fields: dict[str, str]) -> Any:
    if isinstance(value, dict):
        return {k: _filled(v, fields) if k in _PATTERNS else v for k, v in value.items()}
    if isinstance(value, list):
        return [_filled(item, fields) for item in value]
    if not isinstance(value, str):
        return value
    check_names(_FIELD.findall(value), fields, "field")
    if fields["dir"] == ".":  # a store has no such folder
        value = re.sub(r"/\{dir\}(?=/|$)|^\{dir\}/(?=[^{])", "", value)
    spell = quote if scheme_of(value) in ("http", "https") else str
    return _FIELD.sub(lambda match: spell(fields[match[1]]), value)


def _matches(root: str, pattern: str, folder: Path) -> list[str]:
    """As in a shell, a name that begins with a dot must be asked for."""
    if scheme_of(root):
        return [name for name in _objects(root) if _fits(name.split("/"), pattern.split("/"))]
    base = folder / Path(root).expanduser()
    found = glob(pattern, root_dir=base, recursive=True)
    return [name for name in set(found) if not os.path.isdir(base / name)]


def _fits(names: list[str], patterns: list[str]) -> bool:
    if not names or not patterns:
        return names == patterns
    visible = names[0][:1] not in (".", "") or patterns[0][:1] == "."
    if patterns[0] == "**":
        deeper = len(names) == len(patterns) == 1 or _fits(names[1:], patterns)
        return _fits(names, patterns[1:]) or (visible and deeper)
    return visible and fnmatchcase(names[0], patterns[0]) and _fits(names[1:], patterns[1:])


def _objects(root: str) -> list[str]:
    from packager.sources import stores

    prefix = stores.locate(root)[1].strip("/")
    store = stores.connect(root, 30, 4)
    try:
        keys = [each["path"] for page in store.list(prefix or None) for each in page]
    except Exception as error:
        raise PackagerError(f"cannot list {public_name(root)}: {stores.reason_of(error)}") from None
    return [key.removeprefix(prefix).lstrip("/") for key in keys]
