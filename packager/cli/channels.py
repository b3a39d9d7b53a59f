"""Run the channels of a file: take what encoders push, pull other inputs, and serve them all.

SIGHUP reloads the file. SIGINT or SIGTERM stops the server, and the same command resumes it.
"""

import argparse
import asyncio
import io
import json
import logging
import signal
import sys
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from packager.channels.file import ChannelsFile, read_channels, read_signer
from packager.channels.hosted import work
from packager.channels.server import Server
from packager.cli.terminal import Messages, Parser, printable
from packager.diagnostics import logger
from packager.errors import OutputError, PackagerError, UsageError
from packager.options.inputs import name_of
from packager.urls import public_output
from packager.values import as_seconds


class _JsonLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        channel = getattr(record, "channel", "")
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "channel": channel or None,
            "message": record.getMessage().removeprefix(f"{channel}: "),
        }
        if record.exc_info:
            line["traceback"] = logging.Formatter().formatException(record.exc_info)
        with suppress(OSError):  # in one write, since workers share the stream
            sys.stderr.write(f"{json.dumps(line)}\n")
            sys.stderr.flush()


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add, instead = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("file", metavar="CHANNELS.toml", type=Path, help="the listeners and the channels")
    instead("--check", action="store_true", help="only check the file, and list its channels")
    instead("--token", metavar="NAME", help="only print a playback token for this channel")
    add("--expires", metavar="SECONDS", help="how long that token lasts (default: 3600)")
    add("--json-logs", action="store_true", help="write each message as a line of JSON")
    add("-q", "--quiet", action="store_true", help="log only warnings and errors")
    instead("--worker", type=int, help=argparse.SUPPRESS)


def run(arguments: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    if arguments.token is not None:
        seconds = as_seconds(arguments.expires or 3600, "--expires")
        print(read_signer(arguments.file, arguments.token).mint(arguments.token, float(seconds)))
        return 0
    if arguments.expires is not None:
        raise UsageError("--expires needs --token")
    if arguments.check:
        _list(read_channels(arguments.file))
        return 0
    logger.setLevel(logging.WARNING if arguments.quiet else logging.INFO)
    if arguments.json_logs:
        logger.handlers = [each for each in logger.handlers if not isinstance(each, Messages)]
        logging.basicConfig(handlers=[_JsonLines()])  # for asyncio's and aiohttp's too
    if arguments.worker is not None:
        asyncio.run(work(arguments.worker))
    try:
        asyncio.run(_serve(arguments))
    except PackagerError as error:
        logger.error("%s", str(error).replace(" with --listen", ""))
        return 2 if isinstance(error, UsageError) else 1
    return 0


def _list(file: ChannelsFile) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    for name, spec in file.channels.items():
        access = file.access[name]
        inputs = ["pushed"] * bool(access.stream_key) + [name_of(each) for each in spec.inputs]
        output, token = (
            public_output(spec.output or "memory"),
            ", with tokens" * bool(access.signer),
        )
        print(printable(f"{name}: {', '.join(inputs) or 'nothing'} -> {output}{token}"))


async def _serve(arguments: argparse.Namespace) -> None:
    stop, reload, loop = asyncio.Event(), asyncio.Event(), asyncio.get_running_loop()
    for number, event in ((signal.SIGINT, stop), (signal.SIGTERM, stop), (signal.SIGHUP, reload)):
        loop.add_signal_handler(number, event.set)
    flags = ["--json-logs"] * arguments.json_logs + ["--quiet"] * arguments.quiet
    worker = ["-m", "packager", "channels", str(arguments.file.absolute()), *flags, "--worker"]
    if not await Server(read_channels(arguments.file), worker).run(stop, reload):
        raise OutputError("a channel could not store all that it had")
