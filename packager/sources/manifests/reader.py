"""Tells the kinds of manifest apart, and reads either."""

import time
from fractions import Fraction

from packager.errors import InputError
from packager.sources.manifests.dash import read_mpd
from packager.sources.manifests.fetch import Fetcher
from packager.sources.manifests.hls import read_playlists
from packager.sources.manifests.model import Manifest


def manifest_format(head: bytes) -> str:
    """Return "dash" or "hls" for the first bytes of a manifest, and "" for anything else."""
    if head[4:8] in (b"ftyp", b"styp", b"moov", b"moof", b"mdat"):
        return ""
    text = head.removeprefix(b"\xef\xbb\xbf").lstrip()
    if text.startswith((b"<", b"\xff\xfe<\0", b"\xfe\xff\0<")):
        return "dash"
    return "hls" if text.startswith(b"#EXT") else ""


def read_manifest(location: str, fetcher: Fetcher, now: Fraction | None = None) -> Manifest:
    """Read an MPD, or a playlist and those that it names. No segment is opened.

    A live MPD gives the segments that are available at `now`, in seconds since 1970. A document
    that cannot be read is an InputError; a single track that cannot has a `fault`.
    """
    data, location = fetcher.document(location)
    match manifest_format(data[:1024]):
        case "dash":
            return read_mpd(data, location, Fraction(time.time_ns(), 10**9) if now is None else now)
        case "hls":
            return read_playlists(data, location, fetcher)
    raise InputError("it is neither an MPD nor an HLS playlist")
