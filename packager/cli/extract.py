"""Turn a track of an MP4 file, an MPD or an HLS playlist back into an elementary stream."""

import argparse
import asyncio
import sys

from packager.analysis.extraction.run import extract
from packager.analysis.extraction.selection import FORMATS
from packager.cli.terminal import Parser, StoreList
from packager.errors import UsageError


def _numbers(text: str) -> list[int]:
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 0,1") from None


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("path", metavar="PATH", help="an MP4 file, or the path or URL of a manifest")
    add("-o", "--output", metavar="STREAM", required=True, help="a file, or - for standard output")
    track = "a track's ID or name, or video, audio, text or hint (default: the first that fits)"
    add("--track", help=track)
    formats = f"{', '.join(FORMATS)} (default: by the output's extension, or else by the codec)"
    add("--format", help=formats)
    add("--key", action="append", metavar="KID:KEY", help="decrypt with this; may be repeated")
    add("--key-file", metavar="FILE", help="a file of such keys, or a CPIX document")
    add("--srtp-key", metavar="BASE64", default="", help="send SRTP hint tracks under this key")
    add("--ca-file", metavar="FILE", default="", help="authorities to trust beside the system's")
    add = parser.add_argument_group("parts of a video").add_argument
    add("--max-temporal-level", metavar="N", type=int, help="keep the levels from 0 to N")
    add("--key-frames", action="store_true", help="keep the pictures where decoding can start")
    layers = "keep these layers or views, and those that they need"
    add("--layers", action=StoreList, metavar="N[,N...]", type=_numbers, help=layers)
    add("--inset", action="store_true", help="merge its inset into it, in place of a subpicture")
    add("--tile", metavar="N", type=int, help="keep one tile or subpicture track, counted from 1")
    add("--sub-track", metavar="ID", type=int, help="keep one sub-track, as inspect lists them")
    add = parser.add_argument_group("stills and items").add_argument
    add("--at", metavar="TIME", help="for .avif, .heic or .jpg: the last key frame up to this time")
    add("--item", metavar="NAME", help="write the attached file, or item, of this name or ID")
    add("--items", action="store_true", help="write all items to the folder that -o names")


def run(arguments: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    if arguments.output == "-" and sys.stdout.isatty():
        raise UsageError("standard output is a terminal; redirect it, or name a file with -o")
    asyncio.run(extract(**vars(arguments)))
    return 0
