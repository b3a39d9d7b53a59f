"""The bytes of an EVC sample that encryption leaves clear."""

from packager.bitstream import Buffer
from packager.codecs.clear_ranges import NalRanges
from packager.codecs.evc.header_size import SliceHeaders
from packager.codecs.evc.nal_types import SPS, type_of


class EvcRanges(NalRanges):
    """Measures EVC slice headers."""

    headers_type = SliceHeaders

    def _may_hold_pictures(self, nal: Buffer) -> bool:
        """Table 4: the VCL types."""
        return type_of(nal) < SPS
