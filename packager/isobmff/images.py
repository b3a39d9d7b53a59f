"""The commonest item properties and boxes of image files (23008-12, and AVIF)."""

from collections.abc import Sequence

from packager.isobmff.box import Box, FullBox
from packager.isobmff.fields import array, blob, reserved, string, uint


class Ispe(FullBox, kind="ispe"):
    """Image size."""

    image_width: int = uint(32)
    image_height: int = uint(32)


class Pixi(FullBox, kind="pixi"):
    """Pixel information."""

    bits_per_channel: Sequence[int] = array(uint(8), prefix=8)


class Irot(Box, kind="irot"):
    """Image rotation, in quarter turns anticlockwise."""

    reserved_1: int = reserved(6)
    angle: int = uint(2)


class Imir(Box, kind="imir"):
    """Image mirroring."""

    reserved_1: int = reserved(7)
    axis: int = uint(1)


class AuxC(FullBox, kind=("auxC", "auxi")):
    """The type of an auxiliary image or track."""

    aux_type: str = string()
    aux_subtype: bytes = blob()


class Ccst(FullBox, kind="ccst"):
    """Coding constraints of an image sequence."""

    all_ref_pics_intra: int = uint(1)
    intra_pred_used: int = uint(1)
    max_ref_per_pic: int = uint(4)
    reserved_1: int = reserved(26)
