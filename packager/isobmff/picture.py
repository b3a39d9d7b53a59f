"""More boxes of a visual sample entry (14496-12 12.1, 14496-15 4.10, 5.4.2)."""

from collections.abc import Sequence

from packager.isobmff.box import Box, FullBox
from packager.isobmff.fields import array, blob, reserved, sint, uint, when


class Clap(Box, kind="clap"):
    """Clean aperture, as fractions. The offsets are those of its centre, and can be negative."""

    clean_aperture_width_n: int = uint(32)
    clean_aperture_width_d: int = uint(32, 1)
    clean_aperture_height_n: int = uint(32)
    clean_aperture_height_d: int = uint(32, 1)
    horiz_off_n: int = sint(32)
    horiz_off_d: int = uint(32, 1)
    vert_off_n: int = sint(32)
    vert_off_d: int = uint(32, 1)


class Cclv(Box, kind="cclv"):
    """Content colour volume."""

    reserved_1: int = reserved(2)
    primaries_present_flag: int = uint(1)
    min_luminance_present_flag: int = uint(1)
    max_luminance_present_flag: int = uint(1)
    avg_luminance_present_flag: int = uint(1)
    reserved_2: int = reserved(2)
    primaries: Sequence[int] = when(lambda box: box.primaries_present_flag, array(sint(32), 6))
    min_luminance_value: int = when(lambda box: box.min_luminance_present_flag, uint(32))
    max_luminance_value: int = when(lambda box: box.max_luminance_present_flag, uint(32))
    avg_luminance_value: int = when(lambda box: box.avg_luminance_present_flag, uint(32))


class Stsl(FullBox, kind="stsl"):
    """Sample scale, of editions before 2015."""

    reserved_1: int = reserved(7)
    constraint_flag: int = uint(1)
    scale_method: int = uint(8)
    display_center_x: int = sint(16)
    display_center_y: int = sint(16)


class Seii(Box, kind="seii"):
    """The SEI messages that a stream has, by whether rendering needs them."""

    required_sei_id: Sequence[int] = array(uint(16), prefix=16)
    not_required_sei_id: Sequence[int] = array(uint(16), prefix=16)


class M4ds(Box, kind="m4ds"):
    """MPEG-4 extension descriptors."""

    descriptors: bytes = blob()
