"""`validate`: check a file or a presentation."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from packager.analysis.validation.delivery import check_manifest
from packager.analysis.validation.findings import Findings
from packager.analysis.validation.follow import follow_manifest
from packager.analysis.validation.subjects import Unreadable
from packager.analysis.validation.walk import MovieWalk, has_boxes
from packager.errors import InputError
from packager.sinks.folder import naming_of_folder
from packager.sources.manifests.fetch import Fetcher
from packager.sources.manifests.model import Manifest, Resource
from packager.sources.manifests.reader import manifest_format, read_manifest
from packager.urls import public_name
from packager.values import as_seconds


async def validate(
    path: str | os.PathLike[str], *, ca_file: str | os.PathLike[str] = "", follow: float = 0
) -> dict[str, Any]:
    """Check an MP4 file, an MPD or an HLS playlist, and return values that `json.dumps` accepts.

    What is wrong is in the result's `findings`, and `valid` is true if none of them is an error.
    An InputError is raised only if `path` cannot be opened, or is none of those three.

    Args:
        path: A local file, the folder of a presentation, or an HTTP or HTTPS URL.
        ca_file: A PEM file of authorities to trust beside the system's.
        follow: Seconds for which to reload a live manifest, and check how it changes.
    """
    # Following lasts, and must not hold a thread that the loop's other work waits for.
    findings, own = Findings(), ThreadPoolExecutor(1, "cmafpack-follow") if follow else None
    work = partial(check, os.fspath(path), findings, os.fspath(ca_file), follow)
    try:
        return await asyncio.get_running_loop().run_in_executor(own, work)
    finally:
        findings.stop.set()
        if own:
            own.shutdown(wait=False)


def check(
    location: str, findings: Findings, ca_file: str = "", follow: float | str = 0
) -> dict[str, Any]:
    """Do the work of `validate`. This call blocks."""
    name, seconds = public_name(location), as_seconds(follow, "follow", zero=True)
    if os.path.isdir(location) and not seconds:
        _check_folder(location, findings)
        return findings.report(name)
    with Fetcher(ca_file=ca_file) as fetcher, fetcher.open(Resource(location)) as file:
        if manifest_format(file.read(0, min(file.size, 1024))):
            try:
                manifest = read_manifest(location, fetcher)
            except InputError as error:
                findings.check(Unreadable(str(error), "manifest"), name)
            else:
                if seconds and _may_change(manifest):
                    follow_manifest(location, seconds, findings, ca_file)
                    return findings.report(name)
                check_manifest(manifest, fetcher, findings)
        elif has_boxes(file):
            walk = MovieWalk(file, findings)
            walk.read(file, "file")
            walk.close()
        else:
            what = "neither an MP4 file, an MPD nor an HLS playlist" if file.size else "empty"
            raise InputError(f"{name} is {what}")
    if seconds:
        findings.note("it was not followed, as it is no live manifest that can be read")
    return findings.report(name)


def _check_folder(folder: str, findings: Findings) -> None:
    """Check each manifest of a presentation against the files beside it, whatever its base URL."""
    naming = naming_of_folder(Path(folder))
    paths = [os.path.join(folder, name) for name in naming.at_the_top]
    if not any(map(os.path.exists, paths)):
        raise InputError(f"{folder} is a folder with no presentation; name a file in it")
    with Fetcher() as fetcher:
        fetcher.mirrors = dict.fromkeys(naming.base_url, os.path.join(folder, ""))
        for path in filter(os.path.exists, paths):
            try:
                manifest = read_manifest(path, fetcher)
            except InputError as error:
                findings.check(Unreadable(str(error), "manifest"), path)
            else:
                check_manifest(manifest, fetcher, findings)


def _may_change(manifest: Manifest) -> bool:
    """RFC 8216bis 6.3.4: a playlist is reloaded even after its end, unless it has a type."""
    playlists = (track.playlist for track in manifest.tracks)
    untyped = (not each or "EXT-X-PLAYLIST-TYPE" not in each.tags for each in playlists)
    return manifest.live or (manifest.format == "hls" and any(untyped))
