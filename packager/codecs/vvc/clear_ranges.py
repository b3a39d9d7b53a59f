"""The bytes of a VVC sample that encryption leaves clear."""

from packager.codecs.clear_ranges import NalRanges
from packager.codecs.vvc.header_size import SliceHeaders


class VvcRanges(NalRanges):
    """Measures VVC slice headers."""

    def _new_headers(self) -> SliceHeaders:
        return SliceHeaders(())
