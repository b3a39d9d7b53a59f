"""The file that describes a finished title. docs/architecture.md describes its format.

It holds only what was written. Periods and bit rates follow from that when it is read.
"""

from typing import Final
from zlib import crc32

from packager.presentation import stored
from packager.presentation.model import Presentation
from packager.presentation.names import KEY_FRAMES_NAME, PLAYLIST_NAME, TITLE_NAME
from packager.presentation.navigation import navigation_files, read_navigation, write_navigation
from packager.presentation.rendition import Rendition
from packager.presentation.stored import Stored

VERSION: Final = 1


def write_title(presentation: Presentation, mpd: bytes) -> bytes:
    """Return the file. It holds while this MPD lies beside it, or with no MPD this playlist."""
    tracks = [_write_track(rendition) for rendition in presentation.renditions]
    title = {"mpd_crc32": crc32(mpd), "tracks": tracks}
    if presentation.events:
        title |= {**stored.write_events(presentation.events), "schemes": presentation.schemes}
    title |= write_navigation(presentation.chapters, presentation.thumbnails)
    title |= stored.write_naming(presentation.naming, presentation.order * presentation.is_named)
    return stored.seal("title", VERSION, title)


def read_title(data: bytes, place: str, mpd: bytes) -> Presentation | None:
    """Read the file. Return None if the MPD has since been replaced, as by an earlier release."""
    path, presentation = f"{place}/{TITLE_NAME}", Presentation()
    damaged = f"{path} is damaged; remove it, and the title is read from its manifests"
    with stored.unsealed(data, "title", VERSION, path, damaged) as title:
        if title["mpd_crc32"] != crc32(mpd):
            return None
        presentation.naming, presentation.order = stored.read_naming(title)
        for track in title["tracks"]:
            _read_track(track, presentation)
        presentation.events = stored.read_events(title, presentation.end)
        presentation.schemes = title.get("schemes", [])
        presentation.set_navigation(*read_navigation(title))
        presentation.finish()
    return presentation


def title_files(presentation: Presentation) -> set[str]:
    """Return the names of all the files of a title."""
    naming = presentation.naming
    names = {naming.mpd, TITLE_NAME}
    names.update(navigation_files(presentation.chapters, presentation.thumbnails))
    for rendition in presentation.renditions:
        own = [span.init for span in rendition.spans]
        own += [rendition.webvtt_name] * (rendition.indexed and rendition.kind == "text")
        own += [rendition.side_loaded_name] * rendition.labels.side_loaded
        if rendition.in_hls and naming.master:
            own += [
                PLAYLIST_NAME,
                *[KEY_FRAMES_NAME] * any(any(s.key_sizes) for s in rendition.spans),
            ]
            names.update([naming.master] * (rendition.kind != "text"))
        names.update(f"{rendition.name}/{name}" for name in own)
        for segment in () if rendition.indexed else rendition.segments():
            names.update(rendition.files_of(segment.number, segment.start))
    return {name for name in names if naming.owns(name, presentation.declared)}


def _write_track(rendition: Rendition) -> Stored:
    # The recording of a channel need not have all numbers from 1 on.
    recorded = rendition.next_number != 1 + rendition.count
    return {
        "name": rendition.name,
        "kind": rendition.kind,
        "labels": stored.write_labels(rendition.labels),
        "trick_of": rendition.trick_of,
        **({"revision": rendition.revision} if rendition.revision > 1 else {}),
        "key_ids": [(number, stored.write_key(key)) for number, key in rendition.keys],
        **({"burst_rate": rendition.burst_rate} if rendition.burst_rate else {}),
        "webvtt_sizes": rendition.webvtt_sizes,
        "spans": [
            {
                "format": stored.write_format(span.format),
                "init": span.init,
                **({"number": span.number} if recorded else {}),
                "sap": span.sap,
                "runs": [(run.start, run.duration, run.segments) for run in span.runs],
                "sizes": span.sizes.tolist(),
                "key_sizes": span.key_sizes.tolist(),
                "index": span.index,
                "inner_indexes": list(span.inner_indexes.items()),
            }
            for span in rendition.spans
        ],
    }


def _read_track(track: Stored, presentation: Presentation) -> None:
    labels = stored.read_labels(track["labels"])
    rendition = presentation.declare(
        track["name"], track["kind"], labels, track["trick_of"], track.get("revision", 1)
    )
    keys, key = {number: stored.read_key(key) for number, key in track["key_ids"]}, None
    for span in track["spans"]:
        presentation.begin_span(
            rendition, stored.read_format(span["format"]), span["init"], span.get("number", 0)
        )
        times = (
            (start + index * duration, duration)
            for start, duration, count in span["runs"]
            for index in range(count)
        )
        for (start, duration), *sizes in zip(times, span["sizes"], span["key_sizes"], strict=True):
            key = keys.get(rendition.next_number, key)
            presentation.begin_segment(rendition, start, key)
            presentation.end_segment(rendition, start + duration, span["sap"], *sizes)
        if span["index"]:
            first, end = span["index"]
            presentation.set_index(rendition.spans[-1], (first, end), dict(span["inner_indexes"]))
    presentation.note_frame_rate(rendition, stored.read_fraction(track.get("burst_rate")))
    for size in track["webvtt_sizes"]:
        presentation.add_webvtt(rendition, size)
