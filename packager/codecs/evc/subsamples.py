"""The sub-samples of EVC."""

from typing import Final

from packager.bitstream import Buffer
from packager.codecs.subsamples import Divider, Sort
from packager.media import Sample

_SPARE: Final = frozenset({28, 29})  # nal_unit_type_plus1 of filler and SEI


class EvcDivider(Divider):
    """14496-15 12.4.4 with flags 0, which has no parameters."""

    def sort(self, nal: Buffer, sample: Sample) -> Sort:
        return Sort(0, nal[0] >> 1 in _SPARE)
