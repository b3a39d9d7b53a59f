"""The files that a manifest of ours names, so that a later run can remove exactly those."""

import re
from typing import Final

from packager.manifests.model import (
    KEY_FRAMES_NAME,
    MASTER_NAME,
    MPD_NAME,
    PLAYLIST_NAME,
    STATE_NAME,
)

#: Nothing else is ever removed, whatever a manifest says.
OURS: Final = re.compile(
    r"(?:video|audio|text|metadata)\d+(?:-\w+)?/"
    rf"(?:\d+(?:\.\d+)?\.(?:m4s|vtt)|(?:init|media)(?:-\w+)?\.(?:mp4|vtt)"
    rf"|{PLAYLIST_NAME}|{KEY_FRAMES_NAME})"
)

_MOST_SEGMENTS: Final = 10_000_000


def is_ours(name: str) -> bool:
    """Say whether a run may write or remove a file of this name."""
    return name in (MPD_NAME, MASTER_NAME, STATE_NAME) or bool(OURS.fullmatch(name))


def relocated(name: str, data: bytes, folder: str) -> bytes:
    """Return an MPD or a master playlist that finds its tracks' folders inside another."""
    before = {MPD_NAME: rb' initialization="| media="|<BaseURL>', MASTER_NAME: rb',URI="|\n'}
    if name not in before:
        return data
    return re.sub(rb"(%b)(?=[\w-]+/)" % before[name], rb"\1%b/" % folder.encode(), data)


def named_files(name: str, data: bytes) -> set[str]:
    """Return the names in an MPD or a playlist, as paths from the presentation's root."""
    text = data.decode("utf-8", "replace")
    if name.endswith(".mpd"):
        names = _in_mpd(text)
    elif name.endswith(".json"):  # a channel's state lists the files that it has yet to delete
        names = set(re.findall(r'"([^"]+)":\d', text))
    else:
        folder = name[: name.rfind("/") + 1]
        found = re.findall(r'URI="([^"]*)"|^([^#\s]\S*)', text, re.MULTILINE)
        names = {folder + (attribute or line) for attribute, line in found}
    return set(filter(OURS.fullmatch, names))


def _in_mpd(text: str) -> set[str]:
    names = set(re.findall(r'(?:initialization="|<BaseURL>)([^"<]*)', text))
    room = _MOST_SEGMENTS
    for head, body in re.findall(r"<SegmentTemplate([^>]*)>(.*?)</SegmentTemplate>", text, re.S):
        attributes = dict(re.findall(r'(\w+)="([^"]*)"', head))
        media, first = attributes.get("media", ""), attributes.get("startNumber", "")
        if not OURS.fullmatch(re.sub(r"\$(?:Number|Time)\$", "1", media)):
            continue
        number, time = int(first) if first.isdecimal() else 1, 0
        for start, duration, repeats in re.findall(
            r'<S(?: t="(\d+)")? d="(\d+)"(?: r="(\d+)")?', body
        ):
            time = int(start or time)
            count = min(int(repeats or 0) + 1, room)
            room -= count
            for _ in range(count):
                names.add(media.replace("$Number$", str(number)).replace("$Time$", str(time)))
                number, time = number + 1, time + int(duration)
    return names
