"""Reads the stored samples of AV1."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Final

from packager import limits
from packager.bitstream import Buffer, obu
from packager.codecs.av1.sequence import SequenceHeader
from packager.codecs.units import Parsers, Unit, UnitReader, numbered
from packager.errors import BitstreamError, CutError

#: AV1 6.2.2.
_NAMES: Final = numbered(
    {
        1: "SEQUENCE_HEADER TEMPORAL_DELIMITER FRAME_HEADER TILE_GROUP METADATA FRAME",
        7: "REDUNDANT_FRAME_HEADER TILE_LIST",
        15: "PADDING",
    }
)


class Av1Reader(UnitReader):
    """Reads the samples of one sample entry."""

    parsers: Parsers = {"SEQUENCE_HEADER": SequenceHeader}  # noqa: RUF012
    _still = False

    def configured(self) -> list[Unit]:
        units: list[Unit] = []
        with suppress(BitstreamError):
            units.extend(self.split(getattr(self.config, "config_obus", b"")))
        return units

    def split(self, sample: Buffer) -> Iterator[Unit]:
        view, at = memoryview(sample), 0
        for _ in range(limits.ACCESS_UNIT_PARTS):
            if at == len(view):
                return
            try:
                kind, _, _, payload, at = obu.read_obu(view, at, len(view))
            except CutError:
                raise BitstreamError("an OBU is longer than its sample") from None
            yield Unit(_NAMES.get(kind, str(kind)), view[payload:at], kind)
        raise BitstreamError(f"a sample has {limits.ACCESS_UNIT_PARTS} OBUs or more")

    def picture_type(self, unit: Unit) -> str:
        first = unit.data[0] if unit.data else 0x80
        if unit.kind == obu.SEQUENCE_HEADER:
            self._still = bool(first & 0x08)  # reduced_still_picture_header
        if unit.kind not in (obu.FRAME, obu.FRAME_HEADER):
            return ""
        # show_existing_frame, then frame_type, which is even for key and intra-only frames.
        return "P" if first & 0xA0 and not self._still else "I"
