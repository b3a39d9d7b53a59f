"""The bytes of a VP9 sample that encryption leaves clear: uncompressed headers, and the index."""

from packager.bitstream import Buffer
from packager.codecs.clear_ranges import UNREADABLE, ClearRanges, Piece
from packager.codecs.vp9.frames import EXISTING, FrameReader, is_placeholder, split_superframe
from packager.errors import BitstreamError
from packager.media import Description


class Vp9Ranges(ClearRanges):
    """Makes a piece of each frame."""

    whole_blocks = True
    _reader: FrameReader

    def _configure(self, description: Description, afresh: bool) -> None:
        if afresh:
            self._reader = FrameReader()

    def find(self, parts: list[Buffer]) -> list[Piece]:
        # The parser has split the same bytes, and gives a superframe of its own making in parts.
        frames, index = split_superframe(parts[0]) if len(parts) == 1 else (parts[:-1], parts[-1])
        pieces = [(frame, self._clear_size(frame)) for frame in frames]
        self.offset += sum(map(len, parts))
        return [*pieces, (index, len(index))] if index else pieces

    def _clear_size(self, data: Buffer) -> int:
        if is_placeholder(data):
            return 1
        try:
            frame = self._reader.read(data)
        except BitstreamError as error:
            self.diagnostics.damage(UNREADABLE, self.offset, detail=str(error))
            return 1
        return len(data) if frame.kind == EXISTING else frame.header_size
