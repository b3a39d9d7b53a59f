"""The bytes of an H.264 sample that encryption leaves clear."""

from packager.codecs.avc.header_size import SliceHeaders
from packager.codecs.clear_ranges import NalRanges


class AvcRanges(NalRanges):
    """Measures H.264 slice headers."""

    header_size = 1

    def _new_headers(self) -> SliceHeaders:
        return SliceHeaders(())
