"""Metadata OBUs (AV1 5.8): what they say of a track, and their sample groups."""

from struct import Struct
from typing import Final

from packager.bitstream import BitReader, Buffer
from packager.bitstream.obu import METADATA, Obu, make_obu, read_leb128
from packager.codecs.video import VideoMetadata
from packager.errors import BitstreamError
from packager.isobmff.av1 import Metadata
from packager.isobmff.box import Box
from packager.isobmff.entries import Clli, Mdcv
from packager.media import Group

HDR_CLL: Final = 1
HDR_MDCV: Final = 2
ITUT_T35: Final = 4

_MDCV: Final = Struct(">8H2I")
#: T.35 codes of Dolby Vision. An EMDF container with a reference picture unit follows.
_DOLBY_VISION: Final = b"\xb5\x00\x3b\x00\x00\x08\x00"
_DOLBY_PROFILE: Final = 10
_EMDF_HEADER: Final = 0x01BE6841
_MESSAGE_BYTES: Final = 1024  # all that we look at is in the first bytes
_MOST_GROUPS: Final = 32


class Av1Metadata(VideoMetadata):
    """What metadata OBUs have said during one generation of a track."""

    def __init__(self) -> None:
        super().__init__()
        self.dolby_compression = 0
        self._obus: dict[str, bytes] = {}
        self._groups: dict[int, Group] = {}

    @property
    def static_obus(self) -> bytes:
        """The OBUs that have not varied, which belong in configOBUs too (binding 2.4)."""
        return b"".join(self._obus[box.kind] for box in self.boxes)

    def note(self, data: Buffer, obu: Obu) -> Group | None:
        """Note a metadata OBU, and return the av1M group of its type (binding 2.8)."""
        metadata_type, at = read_leb128(data, obu[3], obu[4])
        message = bytes(data[at : min(obu[4], at + _MESSAGE_BYTES)])
        parameter = metadata_type << 24
        box: Box | None = None
        if metadata_type == ITUT_T35:
            parameter |= int.from_bytes(message[:3].ljust(3, b"\0"))
            self.note_t35(message)
            if message.startswith(_DOLBY_VISION):
                self._note_dolby_vision(message)
        elif metadata_type == HDR_CLL and len(message) >= 4:
            box = Clli.parse(message[:4])
        elif metadata_type == HDR_MDCV and len(message) >= _MDCV.size:
            box = _mastering_display(message)
        if box is not None:
            self.note_box(box)
            fields = message[: 4 if metadata_type == HDR_CLL else _MDCV.size]
            self._obus[box.kind] = make_obu(METADATA, bytes([metadata_type]) + fields + b"\x80")
        known = parameter in self._groups
        if not known and metadata_type <= 0xFF and len(self._groups) < _MOST_GROUPS:
            self._groups[parameter] = Group(Metadata(), parameter)
        return self._groups.get(parameter)

    def _note_dolby_vision(self, message: bytes) -> None:
        try:
            compression = _dm_compression(BitReader(message, len(_DOLBY_VISION)))
        except BitstreamError:
            return
        if not self.dolby_profile or compression > self.dolby_compression:
            self.changed = True
            self.dolby_profile = _DOLBY_PROFILE
            self.dolby_compression = compression


def _mastering_display(message: bytes) -> Mdcv:
    """Convert metadata_hdr_mdcv (6.7.4), which has red first and binary fractions."""
    *points, most, least = _MDCV.unpack_from(message)
    scaled = [_rescale(point, 50000, 16) for point in points]
    return Mdcv(
        display_primaries=[*scaled[2:6], *scaled[:2]],
        white_point=scaled[6:],
        max_display_mastering_luminance=_rescale(most, 10000, 8),
        min_display_mastering_luminance=_rescale(least, 10000, 14),
    )


def _rescale(value: int, unit: int, fraction_bits: int) -> int:
    return min((value * unit + (1 << fraction_bits - 1)) >> fraction_bits, 0xFFFFFFFF)


def _dm_compression(bits: BitReader) -> int:
    """Read the header of a reference picture unit, as far as its metadata compression."""
    if bits.u(27, "the EMDF header") != _EMDF_HEADER:
        raise BitstreamError("the EMDF payload is not Dolby Vision")
    while bits.u(9, "emdf_payload_size") & 1:
        pass
    if bits.u(6, "rpu_type") != 2:
        raise BitstreamError("rpu_type is not 2")
    rpu_format = bits.u(11, "rpu_format")
    bits.skip(8, "vdr_rpu_profile and vdr_rpu_level")
    if not bits.flag("vdr_seq_info_present_flag") or rpu_format & 0x700:
        return 0
    bits.skip(1, "chroma_resampling_explicit_filter_flag")
    if not bits.u(2, "coefficient_data_type"):
        bits.ue("coefficient_log2_denom")
    bits.skip(3, "vdr_rpu_normalized_idc and bl_video_full_range_flag")
    for name in ("bl_bit_depth_minus8", "el_bit_depth_minus8", "vdr_bit_depth_minus8"):
        bits.ue(name)
    bits.skip(1, "spatial_resampling_filter_flag")
    return min(bits.u(3, "dm_compression"), 1)
