"""The configuration boxes of MPEG-H 3D Audio (ISO/IEC 23008-3 clause 20)."""

from collections.abc import Sequence

from packager.isobmff.box import Box
from packager.isobmff.fields import array, blob, uint


class MhaC(Box, kind="mhaC"):
    """The decoder's configuration. An mhm1 track has it in its samples too."""

    configuration_version: int = uint(8, 1)
    mpegh3da_profile_level_indication: int = uint(8)
    reference_channel_layout: int = uint(8)
    mpegh3da_config: bytes = blob(prefix=16)


class MhaP(Box, kind="mhaP"):
    """The other profiles and levels whose decoders can play a track."""

    compatible_set_indication: Sequence[int] = array(uint(8), prefix=8)
