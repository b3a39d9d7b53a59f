"""The bytes of an HEVC sample that encryption leaves clear."""

from packager.bitstream import Buffer
from packager.codecs.clear_ranges import NalRanges
from packager.codecs.hevc.header_size import SliceHeaders


class HevcRanges(NalRanges):
    """Measures HEVC slice headers."""

    headers_type = SliceHeaders

    def _may_hold_pictures(self, nal: Buffer) -> bool:
        """Table 7-1: the VCL types."""
        return nal[0] >> 1 & 0x3F < 32
