"""Change what the manifests of a title say, or remove tracks from it. No media is written.

OUT is the folder or the URL that `package` wrote. With nothing to change, its tracks are listed.
"""

import argparse
import asyncio

from packager.cli.arguments import add_options
from packager.cli.summary import print_report
from packager.cli.terminal import Parser, StoreList
from packager.options.edits import KEYS
from packager.options.table import OPTIONS
from packager.pipeline.editing import edit


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("output", metavar="OUT", help="the title")
    for flag, metavar, summary in (
        ("--remove", "TRACK", "delete a track, or the thumbnails or the chapters"),
        ("--set", "TRACK.KEY=VALUE", f"KEY is one of {', '.join(KEYS)}; no VALUE clears it"),
    ):
        summary += "; may be repeated"
        parser.add_argument(
            flag, action=StoreList, type=lambda word: [word], metavar=metavar, help=summary
        )
    add_options(parser, "edit")


def run(arguments: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    options = {key: value for key, value in vars(arguments).items() if key in OPTIONS}
    remove, changes = arguments.remove or (), arguments.set or ()
    report = asyncio.run(edit(arguments.output, remove=remove, set=changes, **options))
    print_report(report, arguments, "in")
    return 0
