"""Apple's boxes: stereo and spatial video, and QuickTime's additions to a track."""

from collections.abc import Sequence

from packager.isobmff.box import Box, Container, FullBox
from packager.isobmff.entries import SampleEntry
from packager.isobmff.fields import array, blob, children, fourcc, reserved, sint, uint


class Vexu(Container, kind="vexu"):
    """Video extended usage."""


class Eyes(Container, kind="eyes"):
    """Stereo views."""


class Cams(Container, kind="cams", inside="eyes"):
    """Stereo camera system."""


class Cmfy(Container, kind="cmfy", inside="eyes"):
    """Stereo comfort."""


class Proj(Container, kind="proj", inside="vexu"):
    """Projection."""


class Pack(Container, kind="pack", inside="vexu"):
    """View packing."""


class Must(FullBox, kind="must"):
    """The sibling boxes that a reader has to understand."""

    required_box_types: Sequence[str] = array(fourcc())


class StereoViews(FullBox, kind="stri", inside="eyes"):
    """Which views there are."""

    reserved_1: int = reserved(4)
    eye_views_reversed: int = uint(1)
    has_additional_views: int = uint(1)
    has_right_eye_view: int = uint(1)
    has_left_eye_view: int = uint(1)


class Hero(FullBox, kind="hero"):
    """The eye to show on a flat screen: 1 is left and 2 is right."""

    hero_eye_indicator: int = uint(8)


class Blin(FullBox, kind="blin"):
    """The distance between the lenses, in micrometres."""

    baseline_value: int = uint(32)


class Dadj(FullBox, kind="dadj"):
    """The disparity adjustment, in 1/10000 of a view's width."""

    stereo_disparity_adjustment: int = sint(32)


class Prji(FullBox, kind="prji"):
    """The kind of projection."""

    projection_kind: str = fourcc()


class Pkin(FullBox, kind="pkin"):
    """The kind of view packing."""

    view_packing_kind: str = fourcc()


class Hfov(Box, kind="hfov"):
    """The horizontal field of view, in thousandths of a degree."""

    field_of_view: int = uint(32)


class Fiel(Box, kind="fiel"):
    """Fields in a frame, and their order."""

    field_count: int = uint(8)
    field_ordering: int = uint(8)


class Tapt(Container, kind="tapt"):
    """Track aperture modes."""


class Aperture(FullBox, kind=("clef", "prof", "enof"), inside="tapt"):
    """The clean, production or encoded size, in 16.16 fixed point."""

    width: int = uint(32)
    height: int = uint(32)


class Gmhd(Container, kind="gmhd"):
    """Base media information header."""


class Gmin(FullBox, kind="gmin"):
    """Base media information."""

    graphics_mode: int = uint(16)
    opcolor: Sequence[int] = array(uint(16), 3)
    balance: int = sint(16)
    reserved_1: int = reserved(16)


class Alis(FullBox, kind="alis", inside="dref"):
    """A data reference by Macintosh alias. Flag 1 means this file."""

    alias: bytes = blob()


class Tmcd(SampleEntry, kind="tmcd", inside="stsd"):
    """A timecode sample entry."""

    reserved_2: int = reserved(32)
    timecode_flags: int = uint(32)
    timescale: int = uint(32)
    frame_duration: int = uint(32)
    number_of_frames: int = uint(8)
    reserved_3: int = reserved(8)
    children: Sequence[Box] = children()
