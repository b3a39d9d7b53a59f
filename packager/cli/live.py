"""Run a live channel.

Each INPUT is a URL, a file, or - for standard input. OUT is a folder or a URL. The same command
resumes the channel after a crash. SIGINT or SIGTERM ends it as a presentation that stays playable.
"""

import argparse
import asyncio
import logging
import signal
from contextlib import AsyncExitStack

from packager.cli.arguments import add_common, call_of
from packager.cli.certificates import add_certificate, tls_of
from packager.cli.confirm import confirm_removal
from packager.cli.summary import print_report
from packager.cli.terminal import Parser
from packager.engine.report import Report
from packager.options.table import LIVE
from packager.pipeline.channel import Channel


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add = add_common(parser, "live", "live")[LIVE.heading].add_argument
    add("--listen", metavar="HOST:PORT", help="serve the channel; a port alone means loopback")
    add_certificate(add)
    add("--realtime", action="store_true", help="read at the pace of the wall clock")
    add("--loop", action="store_true", help="start a file again when it ends")


def run(arguments: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    if not arguments.quiet:
        logging.getLogger("packager").setLevel(logging.INFO)
    report = asyncio.run(_run_channel(arguments))
    print_report(report, arguments)
    return 0


async def _run_channel(arguments: argparse.Namespace) -> Report:
    specs, output, profile, options = call_of(arguments)
    options |= {"realtime": arguments.realtime, "loop": arguments.loop, "confirm": confirm_removal}
    tls = tls_of(arguments)
    channel = Channel(specs, output, profile=profile, **options)
    hurry = asyncio.Event()

    def stop() -> None:
        (hurry.set if channel.report else channel.stop)()

    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop)
    async with AsyncExitStack() as stack:
        if arguments.listen:
            from packager.origin.live import serve_channel

            await stack.enter_async_context(serve_channel(channel, arguments.listen, hurry, tls))
        async with channel:
            return await channel.wait()
