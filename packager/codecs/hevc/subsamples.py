"""The sub-samples of HEVC."""

from typing import Final

from packager.bitstream import Buffer
from packager.codecs.subsamples import Divider, Sort, leading_flags
from packager.media import Sample

_SPARE: Final = frozenset({35, 38, 39, 40})  # delimiter, filler and SEI


class HevcDivider(Divider):
    """14496-15 8.4.8 with flags 0: SubLayerRefNalUnitFlag, RapNalUnitFlag, VclNalUnitFlag."""

    def sort(self, nal: Buffer, sample: Sample) -> Sort:
        kind = nal[0] >> 1 & 0x3F
        referenced = kind < 32 and (kind > 14 or kind % 2 == 1)  # H.265 7.4.2.2
        return Sort(leading_flags(referenced, 16 <= kind <= 23, kind < 32), kind in _SPARE)
