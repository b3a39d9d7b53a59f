"""Check an MP4 file, an MPD or an HLS playlist against the standards and against its media."""

import argparse
import io
import json
import sys
from collections.abc import Iterator
from typing import Any

from packager.analysis.validation.findings import Findings
from packager.analysis.validation.run import check
from packager.cli.terminal import Parser, printable


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("path", metavar="PATH", help="a file, a folder, or an HTTP or HTTPS URL")
    summary = "authorities to trust beside the system's"
    parser.add_argument("--ca-file", metavar="FILE", default="", help=summary)
    summary = "reload a live manifest for this long, and check how it changes; Ctrl-C ends sooner"
    parser.add_argument("--follow", metavar="SECONDS", default=0, help=summary)
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def run(arguments: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    report = check(arguments.path, Findings(), arguments.ca_file, arguments.follow)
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
            when = f"{case['time']} " if "time" in case else ""
            yield f"  {when}{_place(case)}: {case['message']}"
        if more := finding["count"] - len(finding["cases"]):
            yield f"  and {more} more"
        yield f"  Effect: {finding['effect']}"
        yield ""
    for note in report["notes"]:
        yield f"note: {note}"
    errors, warnings = (_counted(report[f"{word}s"], word) for word in ("error", "warning"))
    files, samples = (_counted(report["checked"][f"{word}s"], word) for word in ("file", "sample"))
    summary = f"{report['name']}: {errors} and {warnings}, in {samples} of {files}"
    if "seconds" in (checked := report["checked"]):
        summary += f", with {_counted(checked['reloads'], 'reload')} in {checked['seconds']} s"
    yield summary


def _place(case: dict[str, Any]) -> str:
    if "sample" in case:
        inner = f"track {case['track']}, sample {case['sample']}"
    else:
        inner = case.get("box", "")
    return f"{case['file']}, {inner} at byte {case['offset']}" if inner else str(case["file"])


def _counted(count: int, word: str) -> str:
    return f"{count} {word}{'s' * (count != 1)}"
