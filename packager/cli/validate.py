"""Check an MP4 file, an MPD or an HLS playlist against the standards and against its media."""

import argparse
import asyncio
import io
import json
import sys
from collections.abc import Iterator
from typing import Any

from packager.analysis.validation.run import validate
from packager.cli.terminal import Parser, printable


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("path", metavar="PATH", help="a local file, or an HTTP or HTTPS URL")
    summary = "authorities to trust beside the system's"
    parser.add_argument("--ca-file", metavar="FILE", default="", help=summary)
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def run(arguments: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    report = asyncio.run(validate(arguments.path, ca_file=arguments.ca_file))
    if arguments.json:
        print(json.dumps(report))
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):  # the locale may lack a file's characters
            sys.stdout.reconfigure(errors="backslashreplace")
        sys.stdout.writelines(f"{printable(line)}\n" for line in _lines(report))
    return 0 if report["valid"] else 1


def _lines(report: dict[str, Any]) -> Iterator[str]:
    for finding in report["findings"]:
        yield f"{finding['severity']} {finding['id']} ({finding['clause']})"
        for case in finding["cases"]:
            yield f"  {_place(case)}: {case['message']}"
        if more := finding["count"] - len(finding["cases"]):
            yield f"  and {more} more"
        yield f"  Effect: {finding['effect']}"
        yield ""
    for note in report["notes"]:
        yield f"note: {note}"
    errors, warnings = (_counted(report[f"{word}s"], word) for word in ("error", "warning"))
    files, samples = (_counted(report["checked"][f"{word}s"], word) for word in ("file", "sample"))
    yield f"{report['name']}: {errors} and {warnings}, in {samples} of {files}"


def _place(case: dict[str, Any]) -> str:
    if "sample" in case:
        inner = f"track {case['track']}, sample {case['sample']}"
    else:
        inner = case.get("box", "")
    return f"{case['file']}, {inner} at byte {case['offset']}" if inner else str(case["file"])


def _counted(count: int, word: str) -> str:
    return f"{count} {word}{'s' * (count != 1)}"
