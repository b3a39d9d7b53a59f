"""A container's title, copyright, cover, chapters and fonts."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

from av.stream import Disposition

from packager.cmaf.tags import COVER_BYTES, Attachment, Tags, font_type, image_type


def covers_of(container: Any) -> list[Any]:
    """Return the streams that are attached pictures. FFmpeg gives their packets first."""
    return [
        stream
        for stream in container.streams
        if stream.disposition & Disposition.attached_pic
        and not stream.disposition & Disposition.timed_thumbnails
    ]


def read_tags(container: Any, first_packets: Iterable[Any]) -> Tags | None:
    """Return the tags, or None if there are none. Chapters are on the container's clock."""
    named = {name.lower(): value for name, value in container.metadata.items()}
    covers = {stream.index for stream in covers_of(container)}
    images = (bytes(p) for p in first_packets if p.stream.index in covers and p.size <= COVER_BYTES)
    chapters = sorted(
        (
            chapter["start"] * Fraction(base.numerator, base.denominator),
            chapter["metadata"].get("title", ""),
        )
        for chapter in container.chapters()
        if (base := chapter["time_base"]) and abs(chapter["start"] * base) < 1 << 32
    )
    cover = next(filter(image_type, images), b"")
    tags = Tags(named.get("title", ""), named.get("copyright", ""), cover, tuple(chapters))
    files = ((s.name or "", s.data) for s in container.streams if s.type == "attachment")
    fonts = (Attachment(name, kind, data) for name, data in files if (kind := font_type(data)))
    tags = tags._replace(fonts=tuple(fonts))
    return tags if any(tags) else None
