"""The sub-samples of VVC."""

from typing import Final

from packager.bitstream import Buffer
from packager.codecs.subsamples import Divider, Sort, leading_flags
from packager.media import Sample

_SPARE: Final = frozenset({20, 23, 24, 25})  # delimiter, SEI and filler


class VvcDivider(Divider):
    """14496-15 11.3.6 with flags 0: rap_nal_unit_flag, gdr_nal_unit_flag, vcl_nal_unit_flag."""

    def sort(self, nal: Buffer, sample: Sample) -> Sort:
        kind = nal[1] >> 3
        # A GDR picture that recovers at once starts a sample that is better than a SAP of type 4.
        is_rap = 7 <= kind <= 9 or (kind == 10 and 1 <= sample.sap <= 3)
        return Sort(leading_flags(is_rap, kind == 10, kind <= 11), kind in _SPARE)
