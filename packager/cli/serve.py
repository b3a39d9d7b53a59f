"""Serve a title, a folder of titles or an MP4 file over HTTP, with a page that plays each."""

import argparse
import asyncio
import signal
from pathlib import Path

from packager.cli.certificates import add_certificate, tls_of
from packager.cli.terminal import Parser, say
from packager.errors import InputError
from packager.origin.listen import Address, listening, parse_address
from packager.origin.preview.catalogue import MOVIES, titles_in
from packager.origin.preview.routes import folder_application
from packager.sinks.folder import naming_of_folder


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    summary = "what `package` wrote, a folder of such titles, or an MP4 file"
    parser.add_argument("folder", metavar="FOLDER", type=Path, help=summary)
    summary = "port 0 is any free one, and host 0.0.0.0 lets others in (default: %(default)s)"
    parser.add_argument("--listen", metavar="HOST:PORT", default="127.0.0.1:8080", help=summary)
    add_certificate(parser.add_argument)


def run(arguments: argparse.Namespace) -> int:
    """Run the command until it is interrupted, and return its exit status."""
    address, folder = parse_address(arguments.listen), arguments.folder
    if not (folder.name.lower().endswith(MOVIES) and folder.is_file()):
        try:
            next(folder.iterdir(), None)
        except OSError as error:
            cause = f"{error.strerror}; give a folder or an MP4 file"
            raise InputError(f"cannot serve {folder}: {cause}") from None
        if titles_in(folder) == []:
            manifests = " or ".join(naming_of_folder(folder).at_the_top[::-1])
            say(f"warning: {folder} has no {manifests} yet; its files are served")
    asyncio.run(_serve(arguments, address))
    return 0


async def _serve(arguments: argparse.Namespace, address: Address) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with listening(folder_application(arguments.folder), address, tls_of(arguments)) as url:
        print(url, flush=True)
        await stop.wait()
