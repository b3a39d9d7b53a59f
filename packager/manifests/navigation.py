"""Chapters and thumbnails in DASH, in HLS, and as WebVTT."""

import json
from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from html import escape
from math import ceil
from typing import Final

from packager.codecs.text.model import clock
from packager.manifests.events import Markers, date_tag
from packager.manifests.hls_tags import quoted, tag
from packager.manifests.xml import Element
from packager.presentation.model import Presentation
from packager.presentation.navigation import (
    CHAPTERS_JSON,
    CHAPTERS_VTT,
    IMAGE_INDEX,
    IMAGE_PLAYLIST,
    SPRITE_NAME,
    Chapters,
    Thumbnails,
)

#: DASH has no scheme for chapters. An event of this one holds a chapter's name.
CHAPTER_SCHEME: Final = "urn:cmafpack:chapters"
TILE_SCHEME: Final = "http://dashif.org/guidelines/thumbnail_tile"

_Cue = tuple[Fraction, Fraction, str]


def navigation_documents(presentation: Presentation) -> Iterator[tuple[str, bytes]]:
    """Yield the names and contents of the files that are neither sprites nor manifests."""
    if chapters := _chapters(presentation):
        # The form that Apple's players take under com.apple.hls.chapters.
        listed = [
            {
                "chapter": number,
                "start-time": _milliseconds(start) / 1000,
                "duration": (_milliseconds(end) - _milliseconds(start)) / 1000,
                "titles": [{"language": "und", "title": name}],
            }
            for number, (start, end, name) in enumerate(chapters, 1)
        ]
        yield CHAPTERS_JSON, json.dumps(listed, indent=1).encode() + b"\n"
        yield CHAPTERS_VTT, _webvtt([(a, b, escape(name, False)) for a, b, name in chapters])
    if thumbnails := presentation.thumbnails:
        yield IMAGE_PLAYLIST, _image_playlist(thumbnails, Markers(presentation).start_time)
        yield IMAGE_INDEX, _webvtt(list(_tiles(thumbnails)))


def navigation_tags(presentation: Presentation) -> Iterator[str]:
    """Yield their lines of the multivariant playlist."""
    if presentation.chapters:
        yield tag("SESSION-DATA", DATA_ID='"com.apple.hls.chapters"', URI=quoted(CHAPTERS_JSON))
    if each := presentation.thumbnails:
        facts = {"BANDWIDTH": each.bandwidth, "RESOLUTION": f"{each.width}x{each.height}"}
        yield tag("IMAGE-STREAM-INF", **facts, CODECS='"jpeg"', URI=quoted(IMAGE_PLAYLIST))


def add_navigation(root: Element, presentation: Presentation) -> None:
    """Add them to the Periods of a title's MPD, which have all else."""
    extents, thumbnails = presentation.extents(), presentation.thumbnails
    by_id = dict(zip((period.id for period in presentation.periods), extents, strict=True))
    origin, chapters = extents[0][0], deque(enumerate(_chapters(presentation), 1))
    numbers = {s.start: s.number for s in thumbnails.sprites()} if thumbnails else {}
    numbers[origin] = 1  # a track that came or went may have moved the start by a frame
    for period in (child for child in root.children if child.tag == "Period"):
        start, end = by_id[int(str(period.attributes["id"]))]
        stream = Element("EventStream", schemeIdUri=CHAPTER_SCHEME, timescale=1000)
        while chapters and chapters[0][1][0] + origin < end:
            number, (first, last, name) = chapters.popleft()
            time, length = (
                max(_milliseconds(first + origin - start), 0),
                _milliseconds(last - first),
            )
            stream.add("Event", name, presentationTime=time, duration=length, id=number)
        if stream.children:
            tags = [child.tag for child in period.children]
            period.children.insert(tags.index("AdaptationSet"), stream)
        if thumbnails and start in numbers:
            _add_images(period, thumbnails, numbers[start], len(presentation.renditions) + 1)


def _add_images(period: Element, each: Thumbnails, first: int, set_id: int) -> None:
    """Use DASH-IF's form for tiles of thumbnails."""
    images = period.add("AdaptationSet", id=set_id, contentType="image", mimeType="image/jpeg")
    images.add(
        "SegmentTemplate",
        timescale=1000,
        media=SPRITE_NAME.format("$Number$"),
        duration=_milliseconds(each.sprite_duration),
        startNumber=first,
    )
    size = {"width": each.width * each.columns, "height": each.height * each.rows}
    sprites = images.add("Representation", id="thumbnails", bandwidth=each.bandwidth, **size)
    sprites.add("EssentialProperty", schemeIdUri=TILE_SCHEME, value=f"{each.columns}x{each.rows}")


def navigation_in(mpd: bytes, presentation: Presentation) -> tuple[Chapters, Thumbnails | None]:
    """Read them back from the MPD of a title, whose renditions have been loaded."""
    from xml.etree.ElementTree import fromstring

    root, extents = fromstring(mpd), presentation.extents()
    starts = {str(period.id): period.start - extents[0][0] for period in presentation.periods}
    chapters = tuple(
        (starts[period.attrib["id"]] + Fraction(int(event.attrib["presentationTime"]), 1000), name)
        for period in root.iterfind("{*}Period")
        for event in period.iterfind(f"{{*}}EventStream[@schemeIdUri='{CHAPTER_SCHEME}']/*")
        if (name := event.text) and period.attrib["id"] in starts
    )
    images = root.find(".//{*}AdaptationSet[@contentType='image']")
    if images is None:
        return chapters, None
    facts = {name: value for element in images.iter() for name, value in element.items()}
    columns, rows = map(int, facts["value"].split("x"))
    size = (int(facts["width"]) // columns, int(facts["height"]) // rows)
    interval = Fraction(int(facts["duration"]), 1000 * columns * rows)
    return chapters, Thumbnails(*size, columns, rows, interval, extents, int(facts["bandwidth"]))


def _chapters(presentation: Presentation) -> list[_Cue]:
    if not (chapters := presentation.chapters):
        return []
    extents = presentation.extents()
    ends = [*(start for start, _ in chapters[1:]), extents[-1][1] - extents[0][0]]
    return [(start, end, name) for (start, name), end in zip(chapters, ends, strict=True)]


def _image_playlist(each: Thumbnails, start_time: Fraction | None) -> bytes:
    """Use the tags of the Image Media Playlist extension to HLS."""
    sprites, size = list(each.sprites()), f"{each.width}x{each.height}"
    layout = f"{each.columns}x{each.rows}"
    tiles = tag("TILES", RESOLUTION=size, LAYOUT=layout, DURATION=f"{float(each.interval):.3f}")
    lines = ["#EXTM3U", "#EXT-X-VERSION:7"]
    lines.append(f"#EXT-X-TARGETDURATION:{ceil(max(s.end - s.start for s in sprites))}")
    lines += ["#EXT-X-MEDIA-SEQUENCE:1", "#EXT-X-PLAYLIST-TYPE:VOD", "#EXT-X-IMAGES-ONLY"]
    breaks = {start for start, _ in each.periods[1:]}
    for number, start, end in sprites:
        lines += ["#EXT-X-DISCONTINUITY"] * (start in breaks)
        lines += [] if start_time is None else [date_tag(start_time + start).strip()]
        lines += [f"#EXTINF:{float(end - start):.3f},", tiles, f"{number}.jpg"]
    return "\n".join([*lines, "#EXT-X-ENDLIST", ""]).encode()


def _tiles(each: Thumbnails) -> Iterator[_Cue]:
    origin = each.periods[0][0]
    for sprite in each.sprites():
        for index, (start, end) in enumerate(each.tiles(sprite)):
            row, column = divmod(index, each.columns)
            place = f"{column * each.width},{row * each.height},{each.width},{each.height}"
            yield start - origin, end - origin, f"{sprite.number}.jpg#xywh={place}"


def _webvtt(cues: list[_Cue]) -> bytes:
    timed = ((_milliseconds(start), _milliseconds(end), text) for start, end, text in cues)
    blocks = [
        f"{clock(start)} --> {clock(end)}\n{text}" for start, end, text in timed if end > start
    ]
    return "\n\n".join(["WEBVTT", *blocks]).encode() + b"\n"


def _milliseconds(seconds: Fraction) -> int:
    return round(1000 * seconds)
