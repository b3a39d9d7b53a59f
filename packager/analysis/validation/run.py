"""`validate`: check a file or a presentation."""

import asyncio
import os
from typing import Any

from packager.analysis.validation.delivery import check_manifest
from packager.analysis.validation.findings import Findings
from packager.analysis.validation.subjects import Unreadable
from packager.analysis.validation.walk import MovieWalk, has_boxes
from packager.errors import InputError
from packager.sources.manifests.fetch import Fetcher
from packager.sources.manifests.model import Resource
from packager.sources.manifests.reader import manifest_format, read_manifest
from packager.urls import public_name


async def validate(
    path: str | os.PathLike[str], *, ca_file: str | os.PathLike[str] = ""
) -> dict[str, Any]:
    """Check an MP4 file, an MPD or an HLS playlist, and return values that `json.dumps` accepts.

    What is wrong is in the result's `findings`, and `valid` is true if none of them is an error.
    An InputError is raised only if `path` cannot be opened, or is none of those three.

    Args:
        path: A local file, or an HTTP or HTTPS URL.
        ca_file: A PEM file of authorities to trust beside the system's.
    """
    findings = Findings()
    try:
        return await asyncio.to_thread(check, os.fspath(path), findings, os.fspath(ca_file))
    finally:
        findings.stop.set()


def check(location: str, findings: Findings, ca_file: str = "") -> dict[str, Any]:
    """Do the work of `validate`. This call blocks."""
    name = public_name(location)
    with Fetcher(ca_file=ca_file) as fetcher, fetcher.open(Resource(location)) as file:
        if manifest_format(file.read(0, min(file.size, 1024))):
            try:
                manifest = read_manifest(location, fetcher)
            except InputError as error:
                findings.check(Unreadable(str(error), "manifest"), name)
            else:
                check_manifest(manifest, fetcher, findings)
        elif has_boxes(file):
            walk = MovieWalk(file, findings)
            walk.read(file, "file")
            walk.close()
        else:
            what = "neither an MP4 file, an MPD nor an HLS playlist" if file.size else "empty"
            raise InputError(f"{name} is {what}")
    return findings.report(name)
