"""The clear bytes of the tracks that `--split` makes of one stream.

A slice header can be measured only with the parameter sets and the picture header, which may be in
another track. So the stream is measured whole, and each share takes the results with it.
"""

from collections.abc import Iterable

from packager import codecs
from packager.bitstream import Buffer
from packager.codecs.clear_ranges import ClearRanges, Piece, units_of
from packager.diagnostics import Diagnostics
from packager.media import Description, Sample


class _Measured(list[Buffer]):
    """The parts of a sample."""

    pieces: list[Piece]


class ShareRanges(ClearRanges):
    """Those of one track of the stream."""

    def _configure(self, description: Description, afresh: bool) -> None:
        pass

    def find(self, parts: list[Buffer]) -> list[Piece]:
        if not parts:
            return []
        assert isinstance(parts, _Measured)
        return parts.pieces


class StreamRanges:
    """Takes the samples of the whole stream in decode order."""

    def __init__(self, codec: str, diagnostics: Diagnostics) -> None:
        self._whole = codecs.require(codec).clear_ranges(diagnostics)
        self._added = codecs.require(codec).clear_ranges(diagnostics)  # by the splitter

    def measure(self, samples: list[Sample], shares: Iterable[list[Sample]]) -> None:
        """Take some samples, and mark the shares that were made of them."""
        self._whole.describe(samples[-1].description)
        self._added.describe(samples[-1].description)
        clear: dict[bytes, int] = {}
        for sample in samples:
            clear.update((bytes(unit), size) for unit, size in self._whole.find(sample.parts)[1::2])
        for share in (share for track in shares for share in track):
            parts = share.parts = _Measured(share.parts)
            parts.pieces = []
            for length, unit in units_of(parts):
                size = clear.get(bytes(unit))
                known = [] if size is None else [(length, 4), (unit, size)]
                parts.pieces += known or self._added.find([length, unit])
