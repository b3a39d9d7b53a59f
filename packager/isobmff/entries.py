"""Sample entries and the boxes that any codec may put in them (14496-12 8.5.2, 12.1, 12.2)."""

from collections.abc import Sequence

from packager.isobmff.box import Box
from packager.isobmff.fields import array, blob, children, fourcc, reserved, uint, when


class SampleEntry(Box):
    """What every sample entry starts with."""

    reserved_1: int = reserved(48)
    data_reference_index: int = uint(16, 1)


class UnknownSampleEntry(SampleEntry):
    """An entry whose layout follows neither from its type nor from its track's handler."""

    data: bytes = blob()


class VisualSampleEntry(
    SampleEntry,
    kind=(
        *("avc1", "avc2", "avc3", "avc4", "avcp", "svc1", "svc2", "mvc1", "mvc2", "mvc3", "mvc4"),
        *("mvd1", "mvd2", "mvd3", "mvd4", "a3d1", "a3d2", "a3d3", "a3d4"),
        *("hvc1", "hvc2", "hvc3", "hev1", "hev2", "hev3", "lhv1", "lhe1"),
        *("hvt1", "hvt2", "hvt3", "lht1", "vvc1", "vvi1", "vvs1", "vvcN"),
        *("evc1", "evm1", "evs1", "evs2", "lvc1", "av01", "encv", "resv", "icpv"),
        *("dvh1", "dvhe", "dva1", "dvav", "dav1", "mp4v", "vp09"),
    ),
    inside="stsd",
):
    """A video sample entry."""

    pre_defined_1: int = reserved(128)
    width: int = uint(16)
    height: int = uint(16)
    horizresolution: int = uint(32, 0x480000)
    vertresolution: int = uint(32, 0x480000)
    reserved_2: int = reserved(32)
    frame_count: int = uint(16, 1)
    compressorname: bytes = blob(32)
    depth: int = uint(16, 0x18)
    pre_defined_2: int = reserved(16, 0xFFFF)
    children: Sequence[Box] = children()


class Btrt(Box, kind="btrt"):
    """Bit rate."""

    buffer_size_db: int = uint(32)
    max_bitrate: int = uint(32)
    avg_bitrate: int = uint(32)


class Pasp(Box, kind="pasp"):
    """Pixel aspect ratio."""

    h_spacing: int = uint(32)
    v_spacing: int = uint(32)


def _coded(box: "Colr") -> bool:
    return box.colour_type in ("nclx", "nclc")


class Colr(Box, kind="colr"):
    """Colour information. `nclc` is QuickTime's form, which has no range."""

    colour_type: str = fourcc("nclx")
    colour_primaries: int = when(_coded, uint(16))
    transfer_characteristics: int = when(_coded, uint(16))
    matrix_coefficients: int = when(_coded, uint(16))
    full_range_flag: int = when(lambda box: box.colour_type == "nclx", uint(1))
    reserved_1: int = when(lambda box: box.colour_type == "nclx", reserved(7))
    icc_profile: bytes = when(lambda box: not _coded(box), blob())


class Mdcv(Box, kind="mdcv"):
    """Mastering display colour volume, laid out as the SEI message of that name."""

    display_primaries: Sequence[int] = array(uint(16), 6)  # x, y of green, blue, red, in 0.00002
    white_point: Sequence[int] = array(uint(16), 2)
    max_display_mastering_luminance: int = uint(32)  # in 0.0001 cd/m2
    min_display_mastering_luminance: int = uint(32)


class Clli(Box, kind="clli"):
    """Content light level."""

    max_content_light_level: int = uint(16)
    max_pic_average_light_level: int = uint(16)


class Amve(Box, kind="amve"):
    """Ambient viewing environment."""

    ambient_illuminance: int = uint(32)
    ambient_light_x: int = uint(16)
    ambient_light_y: int = uint(16)
