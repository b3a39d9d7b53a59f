"""Serve a folder over HTTP, with a front page that plays the presentation in it."""

import argparse
import asyncio
import signal
from pathlib import Path

from packager.cli.certificates import add_certificate, tls_of
from packager.cli.terminal import Parser, say
from packager.errors import InputError
from packager.origin.files import folder_application
from packager.origin.listen import Address, listening, parse_address
from packager.sinks.folder import naming_of_folder


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="what `package` wrote")
    summary = "port 0 is any free one, and host 0.0.0.0 lets others in (default: %(default)s)"
    parser.add_argument("--listen", metavar="HOST:PORT", default="127.0.0.1:8080", help=summary)
    add_certificate(parser.add_argument)


def run(arguments: argparse.Namespace) -> int:
    """Run the command until it is interrupted, and return its exit status."""
    address, folder = parse_address(arguments.listen), arguments.folder
    try:
        names = {path.name for path in folder.iterdir()}
    except OSError as error:
        raise InputError(f"cannot serve {folder}: {error.strerror}; give a folder") from None
    if names.isdisjoint(manifests := naming_of_folder(folder).at_the_top[::-1]):
        say(f"warning: {folder} has no {' or '.join(manifests)} yet; its files are served")
    asyncio.run(_serve(arguments, address))
    return 0


async def _serve(arguments: argparse.Namespace, address: Address) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with listening(folder_application(arguments.folder), address, tls_of(arguments)) as url:
        print(url, flush=True)
        await stop.wait()
