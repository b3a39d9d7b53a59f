"""What the pipeline asks of a source."""

from collections.abc import Callable
from typing import NamedTuple

from packager.diagnostics import Diagnostics
from packager.sources.base import SourceTrack


class Request(NamedTuple):
    """An input, and how the user wants it read."""

    location: str
    choose: Callable[[list[SourceTrack]], list[SourceTrack]]  # picks the tracks to read
    format: str | None = None
    encode_audio: bool = False
    timeout: float = 30.0  # seconds that a network input may be silent
    live: bool = False
    ca_file: str = ""  # the authorities to trust, if not the system's
    diagnostics: Diagnostics | None = None  # is told what the container lacks
