"""What helps a viewer find a place in a title: its chapters and its thumbnails."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Final, NamedTuple

from packager.presentation.stored import Stored

CHAPTERS_JSON: Final = "chapters/chapters.json"
CHAPTERS_VTT: Final = "chapters/chapters.vtt"
IMAGE_PLAYLIST: Final = "thumbnails/media.m3u8"
IMAGE_INDEX: Final = "thumbnails/index.vtt"
SPRITE_NAME: Final = "thumbnails/{}.jpg"

#: Each one's start, in seconds from that of the title, and its name.
Chapters = tuple[tuple[Fraction, str], ...]


class Sprite(NamedTuple):
    """One picture of tiles, and the media time that they cover."""

    number: int
    start: Fraction
    end: Fraction


class Thumbnails(NamedTuple):
    """JPEG sprites whose tiles each stand for an `interval`. Each Period begins a sprite."""

    width: int  # of a tile
    height: int
    columns: int
    rows: int
    interval: Fraction
    periods: tuple[tuple[Fraction, Fraction], ...]  # the start and the end of each
    bandwidth: int = 0

    @property
    def sprite_duration(self) -> Fraction:
        """Seconds that a full sprite covers."""
        return self.columns * self.rows * self.interval

    def sprites(self) -> Iterator[Sprite]:
        """Yield them all."""
        number = 0
        for start, end in self.periods:
            for times in _steps(start, end, self.sprite_duration):
                number += 1
                yield Sprite(number, *times)

    def tiles(self, sprite: Sprite) -> Iterator[tuple[Fraction, Fraction]]:
        """Yield the start and the end of each tile of a sprite, row by row."""
        return _steps(sprite.start, sprite.end, self.interval)


def _steps(start: Fraction, end: Fraction, step: Fraction) -> Iterator[tuple[Fraction, Fraction]]:
    while start < end:
        yield start, min(start + step, end)
        start += step


def navigation_files(chapters: Chapters, thumbnails: Thumbnails | None) -> Iterator[str]:
    """Yield the names of their files."""
    if chapters:
        yield from (CHAPTERS_JSON, CHAPTERS_VTT)
    if thumbnails:
        yield from (IMAGE_PLAYLIST, IMAGE_INDEX)
        yield from (SPRITE_NAME.format(sprite.number) for sprite in thumbnails.sprites())


def write_navigation(chapters: Chapters, thumbnails: Thumbnails | None) -> Stored:
    """Return their part of a title's record."""
    record: dict[str, object] = {"chapters": chapters} if chapters else {}
    if thumbnails:
        record["thumbnails"] = {
            "tile": (thumbnails.width, thumbnails.height),
            "grid": (thumbnails.columns, thumbnails.rows),
            "interval": thumbnails.interval,
            "periods": thumbnails.periods,
            "bandwidth": thumbnails.bandwidth,
        }
    return record


def read_navigation(title: Stored) -> tuple[Chapters, Thumbnails | None]:
    """Reverse `write_navigation`."""
    chapters = tuple((Fraction(start), str(name)) for start, name in title.get("chapters", ()))
    if not (found := title.get("thumbnails")):
        return chapters, None
    (width, height), (columns, rows) = found["tile"], found["grid"]
    periods = tuple((Fraction(start), Fraction(end)) for start, end in found["periods"])
    interval = Fraction(found["interval"])
    return chapters, Thumbnails(width, height, columns, rows, interval, periods, found["bandwidth"])
