"""From what the user names as the output to a sink."""

import os
import re
from pathlib import Path
from typing import Final, NamedTuple
from urllib.parse import unquote

from packager.errors import OutputError, UnsupportedError, UsageError
from packager.sinks.base import Backend, Sink
from packager.sinks.custom import CustomSink
from packager.sinks.delivery import Delivery
from packager.sinks.folder import FolderSink
from packager.urls import STORES, public_name, public_output, scheme_of

Output = str | os.PathLike[str] | Sink

_HTTP: Final = ("http", "https")
_INGEST: Final = ("cmaf+http", "cmaf+https")


class Target(NamedTuple):
    """Where a run writes."""

    sink: Backend
    name: str  # as it may be shown
    movie: str = ""  # the name in the sink of the single MP4 file, if that is what is wanted
    location: str = ""  # as it was given, unless that was a Sink


def choose_target(output: Output, delivery: Delivery, headers: object = None) -> Target:
    """Make the sink, without opening it. `headers` is the option as the user gave it."""
    if isinstance(output, Sink):
        if delivery.single_file:
            raise UsageError("single_file needs a path or a URL as the output, to name the file")
        return Target(CustomSink(output), type(output).__name__)
    if not isinstance(output, str | os.PathLike) or os.fspath(output) in ("", "-"):
        raise UsageError(f"the output must be a folder, a URL or an .mp4 file, not {output!r}")
    location = os.fspath(output)
    scheme = scheme_of(location)
    if scheme in STORES:
        target = _in_store(location, delivery)
    elif scheme in _HTTP + _INGEST:
        target = _on_server(location, delivery, headers)
    elif scheme:
        known = ", ".join(f"{each}://" for each in STORES + _HTTP + _INGEST)
        raise UnsupportedError(f"cannot write to {public_name(location)}: give a folder or {known}")
    else:
        target = _on_disk(location, delivery)
    if delivery.single_file and not target.movie:
        raise UsageError(f"--single-file needs the name of a file, and {target.name} has none")
    return target._replace(location=location)


def _on_disk(location: str, delivery: Delivery) -> Target:
    path = Path(location)
    if location.endswith(os.sep) or not (delivery.single_file or location.lower().endswith(".mp4")):
        return Target(FolderSink(path, durable=delivery.durable), location)
    if os.path.exists(path) and not os.path.isfile(path):
        raise OutputError(f"cannot write {location}: it is a folder, a pipe or a device")
    sink = FolderSink(path.parent, exclusive=False, durable=delivery.durable)
    return Target(sink, location, path.name)


def _split_movie(url: str, delivery: Delivery) -> tuple[str, str]:
    """Return the URL of a folder, and the name of the MP4 file in it if there is one."""
    match = re.fullmatch(r"(.+?://.+)/([^/]+)", url)
    if match and (delivery.single_file or re.fullmatch(r".+\.mp4", match[2], re.IGNORECASE)):
        return match[1], match[2]
    return url, ""


def _in_store(url: str, delivery: Delivery) -> Target:
    from packager.sinks.owned import OwnedStoreSink
    from packager.sinks.store import StoreSink
    from packager.sources.stores import locate

    locate(url)
    folder, movie = _split_movie(url, delivery)
    return Target((OwnedStoreSink if delivery.live else StoreSink)(folder, delivery), url, movie)


def _on_server(url: str, delivery: Delivery, given: object) -> Target:
    from packager.sinks.client import parse_headers
    from packager.sinks.http import HttpSink
    from packager.sinks.ingest import IngestSink

    headers, shown = parse_headers(given), public_output(url, delivery.live)
    if scheme_of(url) in _INGEST:
        if not delivery.live:
            raise UsageError("CMAF ingest carries live channels: use `cmafpack live`")
        return Target(IngestSink(url.partition("+")[2], delivery, headers), shown)
    place, mark, query = url.partition("?")
    folder, movie = _split_movie(place, delivery)
    return Target(HttpSink(folder + mark + query, delivery, headers), shown, unquote(movie))
