"""H.264 boxes (14496-15 clause 5)."""

from collections.abc import Sequence

from packager.errors import BitstreamError
from packager.isobmff.bits import BitSource
from packager.isobmff.box import Box, Record
from packager.isobmff.fields import array, blob, nested, reserved, uint, when

#: Profiles whose record ends after the picture parameter sets (5.3.2.1.2).
PLAIN_PROFILES = (66, 77, 88)


class AvcFormat(Record):
    """The end of the record in the High profiles."""

    reserved_1: int = reserved(6, 0x3F)
    chroma_format: int = uint(2)
    reserved_2: int = reserved(5, 0x1F)
    bit_depth_luma_minus8: int = uint(3)
    reserved_3: int = reserved(5, 0x1F)
    bit_depth_chroma_minus8: int = uint(3)
    sequence_parameter_set_extensions: Sequence[bytes] = array(blob(prefix=16), prefix=8)


class AvcC(Box, kind="avcC"):
    """The AVC decoder configuration record (5.3.2.1)."""

    configuration_version: int = uint(8, 1)
    profile_indication: int = uint(8)
    profile_compatibility: int = uint(8)
    level_indication: int = uint(8)
    reserved_1: int = reserved(6, 0x3F)
    length_size_minus_one: int = uint(2, 3)
    reserved_2: int = reserved(3, 7)
    sequence_parameter_sets: Sequence[bytes] = array(blob(prefix=16), prefix=5)
    picture_parameter_sets: Sequence[bytes] = array(blob(prefix=16), prefix=8)
    format: AvcFormat | None = when(lambda box: box.format is not None, nested(AvcFormat))

    def load(self, source: BitSource, parent: Record | None) -> None:
        super().load(source, parent)
        # Many writers leave this part out, whatever the profile.
        if self.profile_indication not in PLAIN_PROFILES and source.left >= 32:
            start = source.position
            try:
                self.format = AvcFormat.read(source, self)
            except BitstreamError:  # and some leave other bytes in its place
                source.position = start
