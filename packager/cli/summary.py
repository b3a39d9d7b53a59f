"""The report of a run, for people and for scripts."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from packager.cli.terminal import printable
from packager.engine.report import Report, TrackReport


def print_report(report: Report, arguments: argparse.Namespace, verb: str = "written to") -> None:
    """Print a report to standard output, as the flags ask."""
    if arguments.json:
        import json

        print(json.dumps(as_json(report), indent=2))
    elif not arguments.quiet:
        rows = [("track", "codec", "size", "rate", "bitrate", "segments", "language")]
        rows += map(_row, report.tracks)
        print_table(rows)
        print(f"{report.duration:.2f} s {verb} {printable(report.output)}")
        for name in report.video_skipped:
            print(f"NO VIDEO from {printable(name)}: it was skipped, as the warning says")


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows with their columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def as_json(report: Report) -> dict[str, Any]:
    """Return a report in the types that JSON has. A frame rate stays exact, as a string."""
    values: dict[str, Any] = asdict(report) | {"duration": report.duration}
    for track in values["tracks"]:
        track["frame_rate"] = track["frame_rate"] and str(track["frame_rate"])
    return values


def _row(track: TrackReport) -> tuple[str, str, str, str, str, str, str]:
    rate = f"{track.sample_rate} Hz" if track.sample_rate else "-"
    if track.frame_rate:
        rate = f"{float(track.frame_rate):.5g} fps"
    return (
        track.name,
        track.codecs,
        f"{track.width}x{track.height}" if track.width else "-",
        rate,
        f"{track.bitrate / 1000:.0f} kbit/s",
        str(track.segments),
        track.language or "-",
    )
