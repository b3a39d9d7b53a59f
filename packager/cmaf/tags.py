"""A movie's title, copyright, cover and chapters, as user data (14496-12 8.10, 8.11)."""

from fractions import Fraction
from typing import Final, NamedTuple

from packager.isobmff.box import Box
from packager.isobmff.items import Meta
from packager.isobmff.metadata import Chapter, Chpl, Ilst, TagData, TagItem
from packager.isobmff.movie import Hdlr, Udta
from packager.isobmff.structure import Cprt
from packager.limits import MIB

#: A chpl counts its chapters, and the bytes of each title, in 8 bits.
MOST_CHAPTERS: Final = 255
COVER_BYTES: Final = 16 * MIB
_IMAGE_TYPES: Final = {b"\xff\xd8\xff": 13, b"\x89PNG\r\n\x1a\n": 14}
#: Attached files are held in memory until the end.
ATTACHED_BYTES: Final = 256 * MIB
MOST_ATTACHED: Final = 500
_FONT_TYPES: Final = {
    b"\0\1\0\0\0": "ttf",  # the last byte is the high one of a count of tables
    b"true\0": "ttf",
    b"OTTO\0": "otf",
    b"ttcf\0": "collection",
    b"wOFF": "woff",
    b"wOF2": "woff2",
}


class Attachment(NamedTuple):
    """A file that goes with a movie."""

    name: str
    content_type: str
    data: bytes


class Tags(NamedTuple):
    """What describes a whole movie."""

    title: str = ""
    copyright: str = ""
    cover: bytes = b""  # JPEG or PNG
    chapters: tuple[tuple[Fraction, str], ...] = ()  # each one's start in seconds, and its title
    attached: tuple[Attachment, ...] = ()  # by the user
    fonts: tuple[Attachment, ...] = ()  # of the inputs

    def over(self, other: "Tags") -> "Tags":
        """Take from other tags what these lack, and all their fonts."""
        tags = Tags._make(ours or theirs for ours, theirs in zip(self, other, strict=True))
        return tags._replace(fonts=tuple(dict.fromkeys(self.fonts + other.fonts)))


def font_type(data: bytes) -> str:
    """Return the media type of a font (RFC 8081), or "" for any other file."""
    return next((f"font/{kind}" for mark, kind in _FONT_TYPES.items() if data.startswith(mark)), "")


def image_type(image: bytes) -> int:
    """Return the type that a tag gives to a picture, or 0 if it is neither JPEG nor PNG."""
    return next((kind for magic, kind in _IMAGE_TYPES.items() if image.startswith(magic)), 0)


def user_data(tags: Tags) -> tuple[Box, ...]:
    """Return the udta for a moov. Only cprt is the standard's; the rest is iTunes' and Nero's."""
    notice = _encoded(tags.copyright)
    values = (
        ("\xa9nam", 1, _encoded(tags.title)),
        ("cprt", 1, notice),
        ("covr", image_type(tags.cover), tags.cover),
    )
    items = [
        TagItem(kind=name, children=[TagData(type_indicator=kind, value=value)])
        for name, kind, value in values
        if value
    ]
    boxes: list[Box] = [Cprt(language="und", notice=notice.decode())] if notice else []
    if items:
        boxes.append(Meta(children=[Hdlr(handler_type="mdir"), Ilst(children=items)]))
    if tags.chapters:
        chapters = [
            Chapter(start=round(start * 10**7), title=_encoded(title)[:255].decode(errors="ignore"))
            for start, title in tags.chapters[:MOST_CHAPTERS]
        ]
        boxes.append(Chpl(version=1, chapters=chapters))
    return (Udta(children=boxes),) if boxes else ()


def _encoded(text: str) -> bytes:
    return text.replace("\0", "").encode(errors="replace")
