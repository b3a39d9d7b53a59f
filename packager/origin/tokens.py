"""Passing a viewer's token on, from the query of a manifest to the URIs in it."""

import re
from collections.abc import Collection, Iterator
from typing import Final
from urllib.parse import quote, unquote_plus

#: Characters. Each is repeated for every segment of a playlist.
LONGEST_TOKEN: Final = 2048

# Attributes are read in turn from the start of their tag, as a user's text may look like one.
_IN_PLAYLIST: Final = re.compile(
    rb'^(?:([^#\n].*)|#EXT-X-[A-Z-]+:(?:[A-Z0-9-]+=(?:"[^"\n]*"|[^",\n]*),)*?URI="([^"\n]*)")', re.M
)
_ELEMENT: Final = re.compile(rb"<(SegmentTemplate|UTCTiming|dashif:Laurl)\b([^>]*)>([^<]*)")
_ATTRIBUTE: Final = re.compile(rb' ([\w:]+)="([^"]*)"')
#: A reference with no scheme or host, also to a browser, which reads a backslash as a slash.
_RELATIVE: Final = re.compile(rb"/?[\w.~%$-]+(?:[/?#]|\Z)")
_HOST: Final = re.compile(rb"https?://([^/?#]+)", re.I)


def token_of(query_string: str, names: Collection[str]) -> str:
    """Return the named parameters as they were spelt, but for what has a meaning in a manifest."""
    pairs = [p for p in query_string.split("&") if unquote_plus(p.partition("=")[0]) in names]
    return "&".join(
        quote(pair, safe="%+=/:,*!@", errors="surrogateescape") for pair in dict.fromkeys(pairs)
    )


def split_at_uris(manifest: bytes, host: str) -> tuple[list[bytes], bytes]:
    """Return the pieces between which a token goes, and how this manifest spells `&`.

    URIs that lead away from `host` get none.
    """
    is_playlist = manifest.startswith(b"#")
    ampersand = b"&" if is_playlist else b"&amp;"
    own, pieces, done = host.lower().encode(errors="replace"), [], 0
    for start, end in _playlist_uris(manifest) if is_playlist else _mpd_uris(manifest):
        uri = manifest[start:end].partition(b"#")[0]
        if _RELATIVE.match(uri) or ((found := _HOST.match(uri)) and found[1].lower() == own):
            pieces.append(manifest[done:start] + uri + (ampersand if b"?" in uri else b"?"))
            done = start + len(uri)
    return [*pieces, manifest[done:]], ampersand


def _playlist_uris(playlist: bytes) -> Iterator[tuple[int, int]]:
    return (match.span(1 if match[1] else 2) for match in _IN_PLAYLIST.finditer(playlist))


def _mpd_uris(mpd: bytes) -> Iterator[tuple[int, int]]:
    for element in _ELEMENT.finditer(mpd):
        if element[1] == b"dashif:Laurl":
            yield element.span(3)
        is_time_server = element[1] == b"UTCTiming" and b":utc:http-" in element[2]
        names = (b"value",) if is_time_server else (b"initialization", b"media")
        for attribute in _ATTRIBUTE.finditer(mpd, *element.span(2)):
            if attribute[1] in names:
                yield attribute.span(2)
