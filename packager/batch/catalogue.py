"""Batch files: `[[jobs]]` tables, with their defaults at the top."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from packager.batch.globs import expand, job_for
from packager.errors import UsageError
from packager.options.documents import read_toml
from packager.options.inputs import Input, url_of
from packager.options.jobs import KEYS, parse_job
from packager.options.profiles import load_settings
from packager.options.table import OPTIONS, Settings
from packager.urls import public_name, scheme_of
from packager.values import check_names


@dataclass(frozen=True)
class BatchJob:
    """One job of a batch. Its repr holds no secret, since a scheduler may log it."""

    name: str
    inputs: list[Input] = field(repr=False)
    output: str = field(repr=False)
    options: dict[str, Any] = field(repr=False)

    def settings(self) -> Settings:
        """Check the options."""
        options = {key: value for key, value in self.options.items() if key in OPTIONS}
        return load_settings(self.options.get("profile", "default"), options)


def read_batch(path: Path) -> list[BatchJob]:
    """Read a batch file, and refuse it whole if it is wrong in itself. No input is opened."""
    defaults = read_toml(path, "batch file")
    tables, folder = defaults.pop("jobs", None), path.absolute().parent
    catalogue = _Catalogue(folder)
    with about(str(path)):
        check_names(defaults, ("jobs", *KEYS), "key")
        if not (isinstance(tables, list) and tables and all(isinstance(t, dict) for t in tables)):
            raise UsageError("give each job a table that starts with [[jobs]]")
        for number, table in enumerate(tables, 1):
            with about(f"job {number}"):
                matches = expand(defaults | table, folder)
            if matches is None:
                catalogue.add(f"job {number}", defaults | table)
            for match in matches or ():
                catalogue.add(f"job {number} for {_first_input(match)}", match, matched=True)
        return catalogue.jobs()


def batch_of(inputs: Sequence[str], options: dict[str, Any]) -> list[BatchJob]:
    """Return a job for each file that is named, or that a glob matches."""
    catalogue = _Catalogue(Path.cwd())
    # A shell has expanded the glob, whose fixed part is then what all the names begin with.
    root = inputs[0][: inputs[0].rfind("/") + 1]
    while not all(location.startswith(root) for location in inputs):
        root = root[: root.rfind("/", 0, -1) + 1]
    for location in inputs:
        table = options | {"inputs": [{"path": location}]}
        for match in expand(table, Path.cwd()) or [job_for(table, root, location[len(root) :])]:
            catalogue.add(_first_input(match), match, matched=True)
    return catalogue.jobs()


@contextmanager
def about(place: str) -> Iterator[None]:
    """Name a place in a file in the block's UsageError."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{place}: {error}") from None


def _first_input(table: dict[str, Any]) -> str:
    return public_name(table["inputs"][0]["path"])


class _Catalogue:
    """Jobs that do not get in each other's way."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._jobs: dict[str, tuple[str, BatchJob]] = {}  # with their places, by their outputs
        self._matched: list[tuple[str, str]] = []  # what globs have found, and its job's output

    def add(self, place: str, table: dict[str, Any], matched: bool = False) -> None:
        with about(place):
            job = _job(table, self._folder)
            where = output_identity(job.output)
            if where in self._jobs:
                advice = f", {job.name}; put {{stem}}, {{name}} or {{dir}} in it" * matched
                raise UsageError(f"{self._jobs[where][0]} has the same output{advice}")
            self._jobs[where] = (place, job)
            if matched:
                self._matched.append((output_identity(url_of(job.inputs[0])), where))

    def jobs(self) -> list[BatchJob]:
        """Return them, unless a glob has found what another job writes, as on a second run."""
        for location, own in self._matched:
            while location and location != own:
                if location in self._jobs:
                    raise UsageError(
                        f"{self._jobs[own][0]}: this input is in the output of "
                        f"{self._jobs[location][0]}; write where the glob does not look"
                    )
                location = location.rpartition("/")[0]
        return [job for _, job in self._jobs.values()]


def output_identity(output: str) -> str:
    """Return the same text for all spellings of one output."""
    try:
        return output.rstrip("/") if scheme_of(output) else os.path.realpath(output)
    except UnicodeError:
        raise UsageError("this locale cannot spell its output's name; use a UTF-8 locale") from None
    except ValueError:
        raise UsageError("its output's name holds a null character") from None


def _job(table: dict[str, Any], folder: Path) -> BatchJob:
    inputs, output, options = parse_job(table, folder)
    if not inputs or output is None:
        raise UsageError("it needs inputs and an output")
    if any(spec.location == "-" for spec in inputs):
        raise UsageError("a batch cannot read standard input")
    job = BatchJob(public_name(table["output"]), inputs, output, options)
    if job.settings().live:
        raise UsageError("a batch cannot run a live channel")
    return job
