"""The bytes of an H.264 sample that encryption leaves clear."""

from packager.bitstream import Buffer
from packager.codecs.avc.header_size import SliceHeaders
from packager.codecs.clear_ranges import NalRanges


class AvcRanges(NalRanges):
    """Measures H.264 slice headers."""

    header_size = 1
    headers_type = SliceHeaders

    def _may_hold_pictures(self, nal: Buffer) -> bool:
        """Table 7-1: auxiliary pictures, 3D-AVC slices, and the reserved VCL types."""
        return nal[0] & 0x1F in (19, 21, 22, 23)
