"""The bytes of a VVC sample that encryption leaves clear."""

from packager.bitstream import Buffer
from packager.codecs.clear_ranges import NalRanges
from packager.codecs.vvc.header_size import SliceHeaders


class VvcRanges(NalRanges):
    """Measures VVC slice headers."""

    headers_type = SliceHeaders

    def _may_hold_pictures(self, nal: Buffer) -> bool:
        """Table 5: the VCL types."""
        return nal[1] >> 3 < 12
