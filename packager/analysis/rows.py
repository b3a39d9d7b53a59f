"""The row that an inspection gives each sample, whether of a file or of a raw stream."""

from collections.abc import Iterable
from typing import Final

from packager import media
from packager.analysis.describe import Json
from packager.codecs.units import Contents

_FLAG_WORDS: Final = (
    (media.NON_SYNC, 0, "sync"),
    (media.DEPENDS_MASK, media.INDEPENDENT, "independent"),
    (media.REFERENCED_MASK, media.DISPOSABLE, "disposable"),
    (media.LEADING_MASK, media.LEADING_DECODABLE, "leading"),
    (media.LEADING_MASK, media.LEADING_UNDECODABLE, "undecodable-leading"),
    (media.REDUNDANT | media.NOT_REDUNDANT, media.REDUNDANT, "redundant"),
)


def flag_words(flags: int) -> list[str]:
    """Name the sample flags that say something unusual of a sample (14496-12 8.8.3.1)."""
    return [word for mask, value, word in _FLAG_WORDS if flags & mask == value]


def sample_row(number: int, times: Iterable[int], size: int, flags: int) -> Json:
    """Start a row. The times are those of decoding and of composition, and the duration."""
    row: Json = {"number": number, **dict(zip(("dts", "pts", "duration"), times, strict=True))}
    return row | {"size": size, "flags": flags, "sync": not flags & media.NON_SYNC}


def add_contents(row: Json, contents: Contents) -> None:
    """Add the units and the picture type to a row."""
    row["units"] = [unit.name for unit in contents.units]
    if contents.picture:
        row["picture"] = contents.picture
