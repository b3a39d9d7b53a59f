"""Encryption leaves the table of contents of an AC-4 frame clear."""

from packager.bitstream import Buffer
from packager.codecs.ac4.toc import toc_size
from packager.codecs.clear_ranges import UNREADABLE, ClearRanges, Piece
from packager.errors import BitstreamError
from packager.media import Description


class Ac4Ranges(ClearRanges):
    """A receiver picks a presentation from it before anything is decrypted."""

    def find(self, parts: list[Buffer]) -> list[Piece]:
        frame = parts[0] if len(parts) == 1 else b"".join(parts)
        self.offset += len(frame)
        try:
            return [(frame, toc_size(frame))]
        except BitstreamError as error:
            self.diagnostics.damage(UNREADABLE, self.offset - len(frame), detail=str(error))
            return [(frame, 0)]

    def _configure(self, description: Description, afresh: bool) -> None:
        """Each frame describes itself."""
