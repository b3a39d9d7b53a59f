"""The bytes of an HEVC sample that encryption leaves clear."""

from packager.codecs.clear_ranges import NalRanges
from packager.codecs.hevc.header_size import SliceHeaders


class HevcRanges(NalRanges):
    """Measures HEVC slice headers."""

    def _new_headers(self) -> SliceHeaders:
        return SliceHeaders(())
