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

from packager.cli.arguments import Call, add_common, call_of
from packager.cli.confirm import confirm_removal
from packager.cli.summary import print_report
from packager.cli.terminal import Parser
from packager.engine.report import Report
from packager.pipeline.dispatch import package_inputs
from packager.pipeline.package import Progress
from packager.sources.blocks import mapped_files


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add_common(parser, "package", "default")


def run(arguments: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    call = call_of(arguments)
    with mapped_files(), progress_bar(not arguments.quiet and sys.stderr.isatty()) as progress:
        try:
            report = asyncio.run(_package(call, progress))
        except asyncio.CancelledError:
            return 128 + signal.SIGTERM
    print_report(report, arguments)
    return 0


async def _package(call: Call, progress: Progress | None) -> Report:
    task = asyncio.current_task()
    assert task is not None
    with suppress(RuntimeError):  # off the main thread
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    # The command has the event loop to itself.
    return await package_inputs(*call, progress, confirm_removal, budget=0.02)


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
