"""Package raw streams, containers and subtitle files.

Each INPUT is a file, a URL, or - for standard input. OUT is a folder or a URL, which gets
manifest.mpd, master.m3u8 and a folder for each track, or a name ending in .mp4 for one file.
"""

import argparse
import asyncio
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from packager.cli.arguments import add_common, add_flag, job_of
from packager.cli.confirm import confirm_removal
from packager.cli.summary import print_report
from packager.cli.terminal import Parser
from packager.options.jobs import Job
from packager.pipeline.package import Progress, as_inputs, package_inputs
from packager.pipeline.report import Report
from packager.pipeline.run import Run
from packager.sources.blocks import mapped_files


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    packaging = add_common(parser, "default")
    add_flag(packaging, "--trick-play", "add a DASH track of key frames for each video")
    summary = "the index of an on-demand file: flat (default), hierarchical or daisy-chain"
    packaging.add_argument("--sidx", metavar="FORM", help=summary)
    add_flag(packaging, "--single-file", "write one MP4 file, whatever OUT ends in")
    add_flag(packaging, "--fragmented", "write a single file as fragments")


def run(arguments: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    job = job_of(arguments)
    Run.turn = 0.02
    with mapped_files(), progress_bar(not arguments.quiet and sys.stderr.isatty()) as progress:
        try:
            report = asyncio.run(_package(job, progress))
        except asyncio.CancelledError:
            return 128 + signal.SIGTERM
    print_report(report, arguments)
    return 0


async def _package(job: Job, progress: Progress | None) -> Report:
    task = asyncio.current_task()
    assert task is not None and job.output is not None
    with suppress(RuntimeError):  # off the main thread
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    options = dict(job.options)
    defaults = (options.pop(key, None) for key in ("frame_rate", "format", "encoding"))
    specs = as_inputs(job.inputs, *defaults)
    profile = options.pop("profile", "default")
    return await package_inputs(specs, job.output, profile, options, progress, confirm_removal)


@contextmanager
def progress_bar(shown: bool) -> Iterator[Progress | None]:
    """Show a bar on the terminal while the block runs."""
    if not shown:
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
    )
    bar = progress.Progress(*columns, console=Console(stderr=True), transient=True)
    task = bar.add_task("", total=None)

    def update(done: int, total: int) -> None:
        bar.start()  # not before the work begins, as a question may come first
        bar.update(task, completed=done, total=total or None)

    try:
        yield update
    finally:
        bar.stop()
