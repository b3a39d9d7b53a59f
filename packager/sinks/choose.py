"""From what the user names as the output to a sink."""

import os
from pathlib import Path
from typing import NamedTuple

from packager.errors import UnsupportedError, UsageError
from packager.sinks.base import Sink
from packager.sinks.folder import FolderSink
from packager.urls import public_name, scheme_of

Output = str | os.PathLike[str] | Sink


class Target(NamedTuple):
    """Where a run writes."""

    sink: Sink
    name: str  # as it may be shown
    movie: str = ""  # the name in the sink of the single MP4 file, if that is what is wanted


def choose_target(output: Output) -> Target:
    """Make the sink, without opening it."""
    if isinstance(output, Sink):
        return Target(output, type(output).__name__)
    if not isinstance(output, str | os.PathLike) or os.fspath(output) in ("", "-"):
        raise UsageError(f"the output must be a folder, a URL or an .mp4 file, not {output!r}")
    location = os.fspath(output)
    if scheme_of(location):
        raise UnsupportedError(f"cannot write to {public_name(location)}: give a folder")
    path = Path(location)
    if location.lower().endswith(".mp4"):
        return Target(FolderSink(path.parent, exclusive=False), location, path.name)
    return Target(FolderSink(path), location)
