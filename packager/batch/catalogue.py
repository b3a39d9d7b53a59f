"""Batch files: `[[jobs]]` tables, with their defaults at the top."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from packager.errors import UsageError
from packager.options.documents import read_toml
from packager.options.inputs import Input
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
    tables = defaults.pop("jobs", None)
    place = str(path)
    jobs: dict[str, BatchJob] = {}
    try:
        check_names(defaults, ("jobs", *KEYS), "key")
        if not (isinstance(tables, list) and tables and all(isinstance(t, dict) for t in tables)):
            raise UsageError("give each job a table that starts with [[jobs]]")
        for number, table in enumerate(tables, 1):
            place = f"{path}: job {number}"
            job = _job(defaults | table, path.absolute().parent)
            where = _identity(job.output)
            if where in jobs:
                raise UsageError(f"job {list(jobs).index(where) + 1} has the same output")
            jobs[where] = job
    except UsageError as error:
        raise UsageError(f"{place}: {error}") from None
    return list(jobs.values())


def _identity(output: str) -> str:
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
