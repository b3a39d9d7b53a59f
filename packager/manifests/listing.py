"""The files that a manifest of ours names, for a presentation that has no other record of them."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Final
from xml.etree import ElementTree

from packager.errors import UsageError
from packager.presentation.names import Naming, SegmentNames, as_template
from packager.presentation.navigation import (
    CHAPTERS_JSON,
    CHAPTERS_VTT,
    IMAGE_INDEX,
    IMAGE_PLAYLIST,
)

MOST_SEGMENTS: Final = 10_000_000
#: Files that no manifest names, by the one that they come with.
_COMPANIONS: Final = {CHAPTERS_JSON: CHAPTERS_VTT, IMAGE_PLAYLIST: IMAGE_INDEX}


def playlist_lines(data: bytes) -> Iterator[tuple[str, str, dict[str, str]]]:
    """Yield each line's tag, its value and its attributes. A URI has the tag ""."""
    for line in filter(None, map(str.strip, data.decode("utf-8", "replace").split("\n"))):
        tag, _, value = line.partition(":") if line[0] == "#" else ("", "", line)
        pairs = re.findall(r'([A-Z-]+)=(?:"([^"]*)"|([^,]*))', value)
        yield tag.removeprefix("#EXT-X-"), value, {name: one or other for name, one, other in pairs}


def timeline(template: ElementTree.Element) -> Iterator[tuple[int, int, int]]:
    """Yield the number, the start and the duration of each segment of a SegmentTemplate."""
    number, time = int(template.get("startNumber", 1)), 0
    for row in template.iterfind(".//{*}S"):
        time, duration = int(row.get("t", time)), int(row.attrib["d"])
        for _ in range(int(row.get("r", 0)) + 1):
            yield number, time, duration
            number, time = number + 1, time + duration


def named_files(
    name: str, data: bytes, naming: Naming | None = None, tracks: Collection[str] = ()
) -> set[str]:
    """Return the names in an MPD or a playlist, as paths from the presentation's root."""
    names, naming = set[str](), naming or Naming()
    if name.endswith(".mpd"):
        with suppress(SyntaxError, ValueError, LookupError):
            root = ElementTree.fromstring(data)
            names.update(base.text or "" for base in root.iterfind(".//{*}BaseURL"))
            files = map(_template_files, root.iterfind(".//{*}SegmentTemplate"))
            names.update(islice(chain.from_iterable(files), MOST_SEGMENTS))
    else:
        folder = name[: name.rfind("/") + 1]
        lines = playlist_lines(without_base(data, naming))
        names = {folder + (named.get("URI", "") if tag else value) for tag, value, named in lines}
    names.update(_COMPANIONS[name] for name in names & _COMPANIONS.keys())
    return {name for name in names if "/" in name and naming.owns(name, tracks)}


def without_base(master: bytes, naming: Naming) -> bytes:
    """Return an MPD or a multivariant playlist that names the files beside it."""
    if not master.startswith(b"#"):
        return re.sub(rb"\n  <BaseURL\b.*", b"", master)
    base = re.escape(naming.playlist_url("").encode())
    return re.sub(rb'(,URI="|\n)%b(?=[\w.-]+/[\w.-]+"?\n)' % base, rb"\1", master)


def relocated(name: str, data: bytes, folder: str) -> bytes:
    """Return an MPD or a master playlist that finds its tracks' folders inside another."""
    before = {
        "mpd": rb' initialization="| media="|<BaseURL>',
        "m3u8": rb'(?:\n#EXT-X-(?!SESSION-KEY)[^\n]*,URI="|\n(?!#))(?:[^"\n]*/)?',
    }.get(name.rpartition(".")[2])
    if before is None:
        return data
    return re.sub(rb'(%b)(?=[\w.-]+/[^/"<\n]+["<\n])' % before, rb"\1%b/" % folder.encode(), data)


def _template_files(template: ElementTree.Element) -> Iterator[str]:
    yield template.get("initialization", "")
    folder, _, file = template.get("media", "").partition("/")
    with suppress(UsageError):
        names = SegmentNames.of(as_template(file, "") or "$Number$.m4s", folder)
        for number, time, _ in timeline(template):
            yield f"{folder}/{names.stem(number, time)}.{names.extension}"
