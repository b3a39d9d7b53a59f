"""Show the boxes and samples of an MP4 file or a segment, or the structure of a raw stream."""

import argparse
import asyncio
import io
import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Final

from packager.analysis.html_report import report_page
from packager.analysis.inspection import MAX_SAMPLES, inspect
from packager.analysis.text_report import fault_line, report_lines
from packager.cli.terminal import Parser, say
from packager.errors import UsageError
from packager.files import output_stream, same_file

#: Enough for two hours at 60 frames a second with four audio tracks.
_PAGE_SAMPLES: Final = 2_000_000


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("path", metavar="PATH", help="a local file")
    add("--samples", action="store_true", help="list the samples, which reads the media")
    limit = f"the most samples to list (default: {MAX_SAMPLES}, or {_PAGE_SAMPLES} with --html)"
    add("--max-samples", metavar="N", type=int, help=limit)
    add("--init", metavar="FILE", help="the init segment of a media segment")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--full", action="store_true", help="print long lists and byte strings whole")
    add("--json", action="store_true", help="print the report as JSON")
    page = "write a page with plots (default: to standard output)"
    add("--html", metavar="FILE", nargs="?", const="-", help=page)
    add = parser.add_argument_group("raw streams").add_argument
    add("--format", metavar="CODEC", help="the codec (default: told by content)")
    add("--frame-rate", metavar="N[/D]", help="of video (default: the stream's, or else 25)")
    add("--segment-duration", metavar="SECONDS", default="2", help="to aim for (default: 2)")


def run(arguments: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    if arguments.html not in (None, "-"):
        _refuse_to_overwrite(arguments.html, (arguments.path, arguments.init))
    keys = ("max_samples", "init", "format", "frame_rate", "segment_duration")
    options = {key: getattr(arguments, key) for key in keys}
    if arguments.max_samples is None:
        options["max_samples"] = _PAGE_SAMPLES if arguments.html else MAX_SAMPLES
    samples = arguments.samples or bool(arguments.html)
    report = asyncio.run(inspect(arguments.path, samples=samples, **options))
    if arguments.html:
        _write_page(report_page(report), arguments.html)
    elif arguments.json:
        print(json.dumps(report))
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):  # the locale may lack a file's characters
            sys.stdout.reconfigure(errors="backslashreplace")
        sys.stdout.writelines(f"{line}\n" for line in report_lines(report, full=arguments.full))
    sys.stdout.flush()
    for note in report["notes"]:
        say(f"warning: {note}")
    for fault in report["faults"]:
        say(f"error: {fault_line(fault)}")
    return 1 if report["faults"] else 0


def _refuse_to_overwrite(name: str, sources: tuple[str | None, ...]) -> None:
    """`--html a.mp4 b.mp4` looks like a flag with two inputs, so only a page is replaced."""
    protected = any(source and same_file(name, source) for source in sources)
    with suppress(OSError, ValueError):
        path = Path(name).resolve()
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(1024).lower()
            named = path.suffix.lower() in (".html", ".htm") and b"\0" not in head
            protected = protected or not (named or not head or b"<!doctype html" in head)
    if protected:
        raise UsageError(f"--html would overwrite {name}, which is no report; name another file")


def _write_page(page: str, name: str) -> None:
    data = page.encode("ascii", "xmlcharrefreplace")
    if name == "-":
        sys.stdout.write(data.decode())
        return
    with output_stream(name) as (stream, _):
        stream.write(data)
