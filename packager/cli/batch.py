"""Package a catalogue.

JOBS is a TOML file with a [[jobs]] table for each title, and their defaults at the top. Jobs that
are finished are skipped. The exit status is 1 if any job failed.

With -o, each file is a job: cmafpack batch 'masters/*.mp4' -o 'out/{stem}'
"""

import argparse
import json
import signal
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from packager.batch.catalogue import batch_of, read_batch
from packager.batch.cluster import run_on_cluster
from packager.batch.local import cores, run_locally
from packager.batch.work import Outcome
from packager.cli.summary import print_table
from packager.cli.terminal import Parser, printable, say
from packager.errors import UsageError


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("jobs", metavar="JOBS", nargs="+", help="the batch file or, with -o, globs and media files")
    add(
        "-o",
        "--output",
        metavar="PATTERN",
        help="each file's output, with {stem}, {name}, {ext} or {dir}",
    )
    add("--profile", metavar="NAME", help="with -o, a built-in profile or a TOML file of options")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--scheduler", metavar="ADDRESS", help="run on a Dask cluster, such as tcp://host:8786")
    where("--workers", metavar="N", type=int, help="jobs at once here (default: one for each core)")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--json", action="store_true", help="print the table as JSON")


def run(arguments: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    if arguments.workers is not None and arguments.workers < 1:
        raise UsageError("--workers must be 1 or more")
    if arguments.output is not None:
        options = {"output": arguments.output, "profile": arguments.profile or "default"}
        jobs = batch_of(arguments.jobs, options)
    elif len(arguments.jobs) > 1 or arguments.profile:
        raise UsageError(
            "give one batch file alone, or media files with -o, such as -o 'out/{stem}'"
        )
    else:
        jobs = read_batch(Path(arguments.jobs[0]))
    with suppress(ValueError):  # off the main thread
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    if arguments.scheduler is None:
        ending = run_locally(jobs, arguments.workers or cores())
    else:
        ending = run_on_cluster(jobs, arguments.scheduler)
    ended: dict[int, Outcome] = {}
    with closing(ending), _progress(len(jobs), arguments.quiet) as advance:
        for index, outcome in ending:
            ended[index] = outcome
            for warning in outcome.warnings:
                say(f"warning: {outcome.output}: {warning}")
            if outcome.error:
                say(f"error: {outcome.output}: {outcome.error}")
            advance(len(ended), outcome)
    outcomes = [ended[index] for index in sorted(ended)]
    _print_outcomes(outcomes, arguments)
    return int(any(outcome.status == "failed" for outcome in outcomes))


@contextmanager
def _progress(total: int, quiet: bool) -> Iterator[Callable[[int, Outcome], None]]:
    """Show a bar on a terminal, and elsewhere a line for each job."""
    if quiet:
        yield lambda done, outcome: None
    elif not sys.stderr.isatty():
        yield lambda done, outcome: say(f"[{done}/{total}] {_status(outcome)} {outcome.output}")
    else:
        from rich import progress
        from rich.console import Console

        columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn()
        with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("", total=total)
            yield lambda done, outcome: bar.update(task, completed=done)


def _print_outcomes(outcomes: Sequence[Outcome], arguments: argparse.Namespace) -> None:
    counted = Counter(outcome.status for outcome in outcomes)
    counts = {status: counted[status] for status in ("done", "skipped", "failed")}
    damaged = sum(outcome.damaged for outcome in outcomes)
    if arguments.json:
        jobs = [each._asdict() for each in outcomes]
        print(json.dumps({"jobs": jobs, **counts, "damaged": damaged}, indent=2))
    elif not arguments.quiet:
        print_table([("output", "status", "media", "took", "error"), *map(_row, outcomes)])
        totals = ", ".join(f"{count} {status}" for status, count in counts.items())
        print(totals + (f"; {damaged} damaged" if damaged else ""))


def _status(outcome: Outcome) -> str:
    return outcome.status + (" (damaged)" if outcome.damaged else "")


def _row(outcome: Outcome) -> tuple[str, ...]:
    media = "-" if outcome.duration is None else f"{outcome.duration:.2f} s"
    took = f"{outcome.seconds:.1f} s"
    cells = (outcome.output, _status(outcome), media, took, outcome.error or "")
    return tuple(map(printable, cells))
