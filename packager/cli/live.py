"""Run a live channel.

Each INPUT is a URL, a file, or - for standard input. OUT is a folder or a URL. The same command
resumes the channel after a crash. SIGINT or SIGTERM ends it as a presentation that stays playable.
"""

import argparse
import asyncio
import logging
import signal
from contextlib import AsyncExitStack

from packager.cli.arguments import add_common, add_flag, job_of
from packager.cli.confirm import confirm_removal
from packager.cli.summary import print_report
from packager.cli.terminal import Parser
from packager.pipeline.live.channel import Channel
from packager.pipeline.live.run import LiveRun
from packager.pipeline.package import as_inputs
from packager.pipeline.report import Report
from packager.pipeline.run import make_run


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add_common(parser, "live")
    group = parser.add_argument_group("live")
    add = group.add_argument
    add("--listen", metavar="HOST:PORT", help="serve the channel; a port alone means loopback")
    summary = "how much the manifests list, or 0 for all (default: 60, or 30 with low-latency)"
    add("--window", metavar="SECONDS", help=summary)
    add("--realtime", action="store_true", help="read at the pace of the wall clock")
    add("--loop", action="store_true", help="start a file again when it ends")
    add("--timing", metavar="BY", help="source (default), arrival, or epoch for redundancy")
    add("--latency", metavar="SECONDS", help="how far behind the encoder players should stay")
    add("--utc-timing", metavar="URL", help="a time server for players (default: none)")
    add_flag(group, "--leave-open", "at the end, keep the manifests live for a restart")


def run(arguments: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    if not arguments.quiet:
        logging.getLogger("packager").setLevel(logging.INFO)
    report = asyncio.run(_run_channel(arguments))
    print_report(report, arguments)
    return 0


async def _run_channel(arguments: argparse.Namespace) -> Report:
    inputs, output, options = job_of(arguments)
    assert output is not None
    specs = as_inputs(
        inputs, *(options.pop(key, None) for key in ("frame_rate", "format", "encoding"))
    )
    live_run = make_run(output, options.pop("profile", "live"), options | {"live": True})
    assert isinstance(live_run, LiveRun)
    channel = Channel(
        specs, live_run, realtime=arguments.realtime, loop=arguments.loop, confirm=confirm_removal
    )
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, channel.stop)
    async with AsyncExitStack() as stack:
        if arguments.listen:
            from packager.origin.live import serve_channel

            await stack.enter_async_context(serve_channel(live_run, arguments.listen))
        return await channel.run()
