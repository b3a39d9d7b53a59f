"""H.264 in one track (14496-15 clause 5)."""

from typing import Final

from packager.analysis.extraction.reconstruction import Reconstruction
from packager.bitstream import Buffer

_SLICES: Final = (1, 2, 3, 4, 5, 19, 20, 21)
_PARAMETER_SETS: Final = (7, 8, 13, 15)
_DELIMITER: Final = 9
_EXTENDED: Final = (14, 20)  # prefix NAL units and slice extensions


class AvcReconstruction(Reconstruction):
    """Only the header extensions of SVC and MVC give a temporal level."""

    RECORDS = ("avcC", "svcC", "mvcC")
    HEADER_BYTES = 1

    def level(self, unit: Buffer) -> int | None:
        if unit[0] & 0x1F not in _EXTENDED or len(unit) < 4:
            return None
        svc_extension_flag = unit[1] & 0x80  # H.264 G.7.3.1.1 and H.7.3.1.1
        return unit[3] >> 5 if svc_extension_flag else unit[3] >> 3 & 7

    def is_slice(self, unit: Buffer) -> bool:
        return unit[0] & 0x1F in _SLICES

    def is_parameter_set(self, unit: Buffer) -> bool:
        return unit[0] & 0x1F in _PARAMETER_SETS

    def is_delimiter(self, unit: Buffer) -> bool:
        return unit[0] & 0x1F == _DELIMITER
