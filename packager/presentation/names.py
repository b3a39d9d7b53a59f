"""The names of a presentation's files."""

import re
from typing import Final

MPD_NAME: Final = "manifest.mpd"
MASTER_NAME: Final = "master.m3u8"
STATE_NAME: Final = "live-state.json"
TITLE_NAME: Final = "cmafpack-title.json"
PLAYLIST_NAME: Final = "media.m3u8"
KEY_FRAMES_NAME: Final = "iframes.m3u8"
WEBVTT_NAME: Final = "media.vtt"

#: A file in a rendition's folder, or in that of the thumbnails or the chapters.
TRACK_FILE: Final = re.compile(
    r"(?:video|audio|text|metadata)\d+(?:-\w+)?/"
    rf"(?:\d+(?:\.\d+)?\.(?:m4s|vtt)|(?:init|media)(?:-\w+)?\.(?:mp4|vtt)"
    rf"|{PLAYLIST_NAME}|{KEY_FRAMES_NAME})"
    rf"|thumbnails/(?:\d+\.jpg|index\.vtt|{PLAYLIST_NAME})|chapters/chapters\.(?:json|vtt)"
)


def is_ours(name: str) -> bool:
    """Say whether a run may write or remove a file of this name, whatever a manifest says."""
    at_the_top = (MPD_NAME, MASTER_NAME, STATE_NAME, TITLE_NAME)
    return name in at_the_top or bool(TRACK_FILE.fullmatch(name))


def init_name(index: int, stem: str = "init") -> str:
    """Return the name of a title's first init segment for a rendition, or of a later one."""
    return f"{stem}-{index + 1}.mp4" if index else f"{stem}.mp4"
