"""What FFmpeg does not tell of an HLS presentation, such as the keys that it cannot have."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Final, NamedTuple
from urllib.parse import urljoin

from packager.limits import MIB
from packager.urls import scheme_of

PLAYLIST: Final = re.compile(rb"(?:\xef\xbb\xbf)?#EXTM3U")
MAX_PLAYLIST_BYTES: Final = 64 * MIB

_ATTRIBUTE: Final = re.compile(r'([A-Z0-9-]+)=(?:"([^"]*)"|([^,]*))')
_UNTIMED: Final = re.compile(r"#EXT-X-(?:DISCONTINUITY|GAP)$|#EXTINF:\d+(?:,|$)")
_KINDS: Final = {"AUDIO": "audio", "VIDEO": "video", "SUBTITLES": "text"}
#: FFmpeg opens a local key only under the name of a media file, and none in a data: URL.
_MEDIA_NAMES: Final = (".ts", ".mp4", ".m4s", ".m4a", ".aac", ".m3u8")
_MOST_PLAYLISTS: Final = 32


class PlaylistFacts(NamedTuple):
    """What the playlists of a presentation say."""

    encrypted: set[str]  # the kinds of track that have a playlist whose key cannot be had
    timed: bool  # their durations are exact, and their timestamps have no breaks


def read_playlists(url: str, text: bytes, fetch: Callable[[str], bytes]) -> PlaylistFacts:
    """Read a playlist and those that it names. `fetch` returns nothing for what it cannot get."""
    lines = _lines(text)
    kinds = {"video", "audio", "text"} if _lacks_key(url, lines, fetch) else set()
    timed = not any(map(_UNTIMED.match, lines))
    for uri, held in list(_media_playlists(lines).items())[:_MOST_PLAYLISTS]:
        address = _resolve(url, uri)
        own = _lines(fetch(address))
        timed = timed and not any(map(_UNTIMED.match, own))
        if not held <= kinds and _lacks_key(address, own, fetch):
            kinds |= held
    return PlaylistFacts(kinds, timed)


def _lines(text: bytes) -> list[str]:
    return [line.strip() for line in text.decode("utf-8-sig", "replace").splitlines()]


def _attributes(line: str) -> dict[str, str]:
    return {name: quoted or bare for name, quoted, bare in _ATTRIBUTE.findall(line)}


def _resolve(base: str, uri: str) -> str:
    if base.startswith("file:") and ":" not in uri:  # to FFmpeg, the rest is a path and not a URL
        return f"file:{uri}" if uri.startswith("/") else f"{base.rpartition('/')[0]}/{uri}"
    with suppress(ValueError):
        return urljoin(base, uri)
    return ""


def _media_playlists(lines: list[str]) -> dict[str, set[str]]:
    """Return the kinds of track in each. A variant holds the audio, unless that is apart."""
    media = (_attributes(line) for line in lines if line.startswith("#EXT-X-MEDIA:"))
    found = {m["URI"]: {_KINDS[m["TYPE"]]} for m in media if "URI" in m and m.get("TYPE") in _KINDS}
    muxed = {"video"} if {"audio"} in found.values() else {"video", "audio"}
    variant = False
    for line in filter(None, lines):
        if line.startswith("#"):
            variant |= line.startswith("#EXT-X-STREAM-INF:")
        elif variant:
            found.setdefault(line, muxed)
            variant = False
    return found


def _lacks_key(url: str, lines: list[str], fetch: Callable[[str], bytes]) -> bool:
    """FFmpeg goes by the last key before a segment. The first such key stands for the rest."""
    key: dict[str, str] = {}
    # FFmpeg undoes SAMPLE-AES in MP4 with no clear lead. In MPEG-TS it misses the last frame.
    methods = {"AES-128"}
    for line in filter(None, lines):
        if line.startswith("#EXT-X-KEY:"):
            key = _attributes(line)
        elif line.startswith("#EXT-X-MAP:"):
            methods.add("SAMPLE-AES")
        elif line.startswith("#"):
            continue
        elif key.get("METHOD", "NONE") == "NONE":
            methods.discard("SAMPLE-AES")
        else:
            address = _resolve(url, key.get("URI", ""))
            return not (
                key["METHOD"] in methods
                and key.get("KEYFORMAT", "identity") == "identity"
                and (scheme_of(address).startswith("http") or address.endswith(_MEDIA_NAMES))
                and len(fetch(address)) >= 16
            )
    return False
