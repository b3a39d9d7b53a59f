"""Which track to extract, and in which format."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import Final

from packager.analysis.extraction.streams import Stream
from packager.codecs import CODECS
from packager.errors import InputError, UsageError
from packager.isobmff.reader import spell

STILLS: Final = {"avif": ".avif", "heic": ".heic .heif .hif", "jpeg": ".jpg .jpeg"}
#: Each format, with the kind of track that it holds and some extensions that ask for it.
_OUTPUTS: Final = (
    *((name, codec.kind, known) for codec in CODECS for name, known in codec.formats.items()),
    *((name, "video", known) for name, known in STILLS.items()),
    ("webvtt", "text", ".vtt"),
    ("ttml", "text", ".ttml .dfxp .xml"),
    ("pcap", "hint", ".pcap"),
    ("sdp", "hint", ".sdp"),
    ("ts", "hint", ".ts"),
)
FORMATS: Final = {name: kind for name, kind, _ in _OUTPUTS}
KINDS: Final = ("video", "audio", "text", "hint")
_CONTAINERS: Final = (".mp4", ".m4a", ".m4v", ".m4s", ".mov", ".mkv", ".webm", ".srt")
#: References by which a track says that it only adds to another.
_ADDITIONS: Final = ("sbas", "tbas", "scal", "swto", "evcr", "supm", "vdep", "auxl")


def format_of(output: str, format: str | None) -> str:
    """Return the format that the user asks for, or "" if the track is to decide."""
    if format is not None:
        if format not in FORMATS:
            raise UsageError(f"{format!r} is not a format; choose from {', '.join(FORMATS)}")
        return format
    suffix = PurePath(output).suffix.lower()
    if suffix in _CONTAINERS:
        raise UsageError(f"extract cannot write {suffix} files; it writes {', '.join(FORMATS)}")
    return next((name for name, _, known in _OUTPUTS if suffix in known.split()), "")


def _is_addition(stream: Stream) -> bool:
    return stream.format == "avcp" or any(kind in stream.track.references for kind in _ADDITIONS)


def candidates(streams: Sequence[Stream], track: str | None, format: str) -> list[Stream]:
    """Return the tracks that fit a name, a kind or a format, the best first."""
    if not streams:
        raise InputError("there are no tracks")
    if named := [stream for stream in streams if stream.name == track]:
        return named
    kinds = [track] if track is not None else [FORMATS[format]] if format else KINDS
    found = [stream for kind in kinds for stream in streams if kind and stream.kind == kind]
    if not found:
        known = ", ".join(f"{s.name} ({spell(s.format)})" for s in streams)
        what = f"track {track!r}" if track is not None else f"{' or '.join(kinds)} track"
        raise UsageError(f"there is no {what}; the tracks are {known}")
    chapters = {n for s in found for t in s.siblings for n in t.track.references.get("chap", ())}
    found.sort(key=lambda stream: stream.track.track_id in chapters)
    return sorted(found, key=lambda stream: (KINDS.index(stream.kind), _is_addition(stream)))
