"""Reads the stored samples of VP9."""

from collections.abc import Iterator
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.units import Unit, UnitReader
from packager.codecs.vp9.frames import (
    INTRA_ONLY,
    KEY,
    FrameReader,
    is_placeholder,
    split_superframe,
)
from packager.errors import BitstreamError

#: A unit's kind is that of its frame, with this bit if it is not shown.
HIDDEN: Final = 4
#: The kind of what is no frame.
OTHER: Final = 8

_NAMES: Final = ("KEY_FRAME", "INTER_FRAME", "INTRA_ONLY_FRAME", "SHOW_EXISTING_FRAME")


class Vp9Reader(UnitReader):
    """Makes a unit of each frame, and of a superframe's index."""

    def configured(self) -> list[Unit]:
        return []

    def split(self, sample: Buffer) -> Iterator[Unit]:
        frames, index = split_superframe(sample)
        for data in frames:
            try:
                frame = FrameReader().read(data)
            except BitstreamError:  # the parser says what is wrong
                yield Unit("PLACEHOLDER" if is_placeholder(data) else "DAMAGED", data, OTHER)
            else:
                name = ("" if frame.shown else "HIDDEN_") + _NAMES[frame.kind]
                yield Unit(name, data, frame.kind | HIDDEN * (not frame.shown))
        if index:
            yield Unit("SUPERFRAME_INDEX", index, OTHER)

    def picture_type(self, unit: Unit) -> str:
        if unit.kind == OTHER:
            return ""
        return "I" if unit.kind & ~HIDDEN in (KEY, INTRA_ONLY) else "P"
