"""What HTTP says of a file in a presentation: its media type, and how long it may be cached."""

import re
from functools import lru_cache
from pathlib import PurePosixPath
from typing import Final

from packager.bitstream import Buffer

_TYPES: Final = {
    ".mpd": "application/dash+xml",  # 23009-1 C.2
    ".m3u8": "application/vnd.apple.mpegurl",  # RFC 8216bis 4
    ".mp4": "video/mp4",
    ".m4s": "video/iso.segment",  # 14496-12 8.16
    ".m4v": "video/mp4",
    ".m4a": "audio/mp4",
    ".cmfv": "video/mp4",
    ".cmfa": "audio/mp4",
    ".cmft": "application/mp4",
    ".ts": "video/mp2t",
    ".aac": "audio/aac",
    ".vtt": "text/vtt; charset=utf-8",
    ".ttml": "application/ttml+xml",
    ".json": "application/json",
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".txt": "text/plain; charset=utf-8",
    ".jpg": "image/jpeg",
    ".png": "image/png",
}
# RFC 4337 2: an MP4 file with no pictures is not `video`. A track's folder is named for its kind.
_MP4_BY_FOLDER: Final = {"audio": "audio/mp4", "text": "application/mp4"}
_MP4_BY_HANDLER: Final = {b"vide": "video/mp4", b"soun": "audio/mp4"}
_HANDLER: Final = re.compile(rb"hdlr\0{8}(vide|soun|text|subt|meta)")
#: The files of a track that begin with its CMAF header, and the bytes that hold its `hdlr` box.
HAS_HEADER: Final = re.compile(r"(?:.*/)?[^/]+/(?:init|media)(?:-[\w-]+)?\.mp4")
HEAD_BYTES: Final = 4096


@lru_cache(256)  # an origin's clients all ask for the same few files
def media_type(name: str) -> str:
    """Return the Content-Type of a file in a presentation."""
    path = PurePosixPath(name.lower())
    known = _TYPES.get(path.suffix, "application/octet-stream")
    if path.suffix == ".mp4":
        return _MP4_BY_FOLDER.get(path.parent.name.rstrip("0123456789"), known)
    return known


def header_type(name: str, head: Buffer) -> str:
    """Return the Content-Type of a file that `HAS_HEADER`, whose folder may have any name."""
    found = _HANDLER.search(bytes(head[:HEAD_BYTES]))
    return _MP4_BY_HANDLER.get(found[1], "application/mp4") if found else media_type(name)


def cache_control(seconds: int = 0) -> str:
    """Return a Cache-Control that lets a response be reused for so long without asking again."""
    if seconds <= 0:
        return "no-cache"
    return f"public, max-age={seconds}"
