"""The box of "Dolby Vision Streams Within the ISO Base Media File Format"."""

from packager.isobmff.box import Box
from packager.isobmff.fields import reserved, uint


class DoviConfig(Box, kind=("dvcC", "dvvC", "dvwC")):
    """The decoder configuration record. Pass `kind=DoviConfig.kind_for(profile)`."""

    dv_version_major: int = uint(8, 1)
    dv_version_minor: int = uint(8)
    dv_profile: int = uint(7)
    dv_level: int = uint(6)
    rpu_present_flag: int = uint(1, 1)
    el_present_flag: int = uint(1)
    bl_present_flag: int = uint(1, 1)
    dv_bl_signal_compatibility_id: int = uint(4)
    dv_md_compression: int = uint(2)
    reserved_1: int = reserved(26)
    reserved_2: int = reserved(128)

    @staticmethod
    def kind_for(profile: int) -> str:
        """Return the box type that a profile is stored under."""
        return "dvcC" if profile <= 7 else "dvvC" if profile <= 10 else "dvwC"
