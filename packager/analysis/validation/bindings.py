"""How each video codec is stored. With a line here, a codec gets the rules that all share."""

from collections.abc import Callable
from typing import Final, NamedTuple

from packager.analysis.units import Unit
from packager.analysis.validation.needs import LcevcNeeds, Needs, VvcNeeds
from packager.bitstream import BitReader
from packager.codecs.avc.pps import PPS as AVC_PPS
from packager.codecs.evc import nal_types as evc_types
from packager.codecs.hevc import nal_types
from packager.codecs.hevc.slices import read_pps_id
from packager.codecs.nal.parameter_sets import Key
from packager.codecs.vvc import nal_types as vvc_types
from packager.codecs.vvc.headers import PictureHeader

AVC: Final = ("avc1", "avc2", "avc3", "avc4", "dva1", "dvav")
HEVC: Final = ("hvc1", "hev1", "dvh1", "dvhe")
VVC: Final = ("vvc1", "vvi1")
LAYERED_AVC: Final = ("svc1", "svc2", "mvc1", "mvc2", "mvc3", "mvc4")
TILES: Final = ("hvt1", "hvt3", "lht1")
AV1: Final = ("av01", "dav1")
NAL: Final = (*AVC, *HEVC, *VVC, "evc1", "lvc1")
#: Entries whose samples hold no parameter sets.
OUT_OF_BAND: Final = ("avc1", "avc2", "dva1", "hvc1", "dvh1", "vvc1")
#: The records of layers above the base.
LAYER_RECORDS: Final = ("lhvC", "svcC", "mvcC", "mvdC", "a3dC")

_HEADER_BYTES: Final = 32


class Binding(NamedTuple):
    """One codec."""

    formats: tuple[str, ...]  # its sample entry types
    record: str  # the type of its configuration box
    codec: str = ""  # the parser in the codec table that re-derives its samples, if any
    #: Returns the key of the picture parameter set, if a unit is a slice of the base layer.
    slice_needs: Callable[[Unit], Key | None] | None = None
    other_needs: type[Needs] = Needs


def hevc_layer(unit: Unit) -> int:
    """Return the nuh_layer_id of an HEVC NAL unit."""
    return int.from_bytes(unit.data[:2]) >> 3 & 0x3F


def _avc_needs(unit: Unit) -> Key | None:
    if unit.kind not in (1, 2, 5):
        return None
    bits = BitReader(bytes(unit.data[:_HEADER_BYTES]), 1, True)
    bits.ue("first_mb_in_slice")
    bits.ue("slice_type", 9)
    return AVC_PPS, bits.ue("pic_parameter_set_id", 255)


def _hevc_needs(unit: Unit) -> Key | None:
    if unit.kind < 0 or not nal_types.is_slice(unit.kind) or hevc_layer(unit):
        return None
    bits = BitReader(bytes(unit.data[:_HEADER_BYTES]), 2, True)
    return nal_types.PPS, read_pps_id(bits, unit.kind)


def _vvc_needs(unit: Unit) -> Key | None:
    """It is the picture header that names the PPS. It is a unit of its own, or opens the slice."""
    bits = BitReader(bytes(unit.data[:_HEADER_BYTES]), 2, True)
    if unit.kind == vvc_types.PICTURE_HEADER or (
        unit.kind >= 0
        and vvc_types.is_slice(unit.kind)
        and bits.flag("sh_picture_header_in_slice_header_flag")
    ):
        return vvc_types.PPS, PictureHeader(bits).pps_id
    return None


def _evc_needs(unit: Unit) -> Key | None:
    if unit.kind not in (evc_types.NON_IDR, evc_types.IDR):
        return None
    bits = BitReader(bytes(unit.data[:_HEADER_BYTES]), evc_types.HEADER_SIZE)
    return evc_types.PPS, bits.ue("slice_pic_parameter_set_id", 63)


BINDINGS: Final = (
    Binding(AVC, "avcC", "h264", _avc_needs),
    Binding(HEVC, "hvcC", "hevc", _hevc_needs),
    Binding(AV1, "av1C", "av1"),
    Binding(VVC, "vvcC", "vvc", _vvc_needs, VvcNeeds),
    Binding(("vvs1", "vvcN"), "vvnC"),
    Binding(("evc1",), "evcC", "evc", _evc_needs),
    Binding(("lvc1",), "lvcC", other_needs=LcevcNeeds),
    Binding(("lhv1", "lhe1"), "lhvC"),
    Binding(("svc1", "svc2"), "svcC"),
    Binding(("mvc1", "mvc2", "mvc3", "mvc4"), "mvcC"),
)


def binding_of(entry_format: str) -> Binding | None:
    """Find the binding of a sample entry type."""
    return next((binding for binding in BINDINGS if entry_format in binding.formats), None)
