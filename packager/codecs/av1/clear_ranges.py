"""The bytes of an AV1 sample that encryption leaves clear: all but tile data (binding 4.1)."""

from packager.bitstream import Buffer
from packager.bitstream.obu import FRAME, TILE_GROUP, split_obus
from packager.codecs.av1.tiles import TileFinder
from packager.codecs.clear_ranges import UNREADABLE, ClearRanges, Piece
from packager.errors import BitstreamError
from packager.isobmff.av1 import Av1C
from packager.media import Description


class Av1Ranges(ClearRanges):
    """Makes a piece of each tile, with all that precedes it."""

    _tiles: TileFinder

    def _configure(self, description: Description, afresh: bool) -> None:
        if afresh:
            record = description.entry.find(Av1C)
            self._tiles = TileFinder(record.config_obus if record else b"")

    def find(self, parts: list[Buffer]) -> list[Piece]:
        views = _whole_obus(parts)
        try:
            found = self._tiles.find_in(views)
        except BitstreamError as error:
            self.diagnostics.damage(UNREADABLE, self.offset, detail=str(error))
            found = [
                [obu[3:] for obu in split_obus(view) if obu[0] in (FRAME, TILE_GROUP)]
                for view in views
            ]
        pieces: list[Piece] = []
        for view, tiles in zip(views, found, strict=True):
            at = 0
            for start, end in tiles:
                pieces.append((view[at:end], start - at))
                at = end
            if at < len(view):
                pieces.append((view[at:], len(view) - at))
            self.offset += len(view)
        return pieces


def _whole_obus(parts: list[Buffer]) -> list[memoryview]:
    """Only a sample with an OBU in two parts, as when it was given a size field, is copied."""
    views = [memoryview(part) for part in parts]
    try:
        for view in views if len(views) > 1 else ():
            split_obus(view)
    except BitstreamError:
        return [memoryview(b"".join(parts))]
    return views
