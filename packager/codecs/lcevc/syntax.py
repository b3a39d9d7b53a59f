"""LCEVC NAL units, and the blocks in them that configure a stream (23094-2 7.3)."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Final, NamedTuple

from packager.bitstream import BitReader, Buffer, unescape
from packager.codecs.cropping import cropped
from packager.codecs.nal.vui import read_appearance
from packager.errors import BitstreamError
from packager.media import Colour, VideoFormat

NON_IDR: Final = 28
IDR: Final = 29
HEADER_SIZE: Final = 2

# payload_type
SEQUENCE: Final = 0
GLOBAL: Final = 1
ADDITIONAL: Final = 5
_PICTURE_DATA: Final = (3, 4)
# additional_info_type
INFO_SEI: Final = b"\0"
INFO_VUI: Final = b"\1"

_MOST_BLOCKS: Final = 64
_MOST_BYTES: Final = 0x8000  # of the blocks before a picture's data
_CUSTOM_SIZE: Final = 63
#: Table 20, from resolution_type 1.
_SIZES: Final = """
    360x200 400x240 480x320 640x360 640x480 768x480 800x600 852x480 854x480 856x480 960x540 960x640
    1024x576 1024x600 1024x768 1152x864 1280x720 1280x800 1280x1024 1360x768 1366x768 1400x1050
    1440x900 1600x1200 1680x1050 1920x1080 1920x1200 2048x1080 2048x1152 2048x1536 2160x1440
    2560x1440 2560x1600 2560x2048 3200x1800 3200x2048 3200x2400 3440x1440 3840x1600 3840x2160
    3840x2400 4096x2160 4096x3072 5120x2880 5120x3200 5120x4096 6400x4096 6400x4800 7680x4320
    7680x4800
""".split()  # noqa: SIM905 (a table)


class Block(NamedTuple):
    """A process block, without emulation prevention."""

    kind: int
    payload: bytes


def type_of(nal: Buffer) -> int:
    """Return nal_unit_type, or -1 if the header's fixed bits are wrong (7.3.2)."""
    valid = len(nal) > HEADER_SIZE and nal[0] & 0xC1 == 0x41 and nal[1] == 0xFF
    return nal[0] >> 1 & 0x1F if valid else -1


def _read_multibyte(bits: BitReader, name: str) -> int:
    value = 0
    for _ in range(5):
        byte = bits.u(8, name)
        value = value << 7 | byte & 0x7F
        if byte < 0x80:
            return value
    raise BitstreamError(f"{name} is longer than five bytes")


def read_blocks(nal: Buffer) -> list[Block]:
    """Return the blocks that come before the picture's data, which is left untouched."""
    return _read_front(nal)[0]


def after_blocks(nal: Buffer) -> bytes:
    """Return the rest of a unit, without emulation prevention."""
    return unescape(nal[HEADER_SIZE:])[_read_front(nal)[1] :]


def _read_front(nal: Buffer) -> tuple[list[Block], int]:
    bits = BitReader(nal, HEADER_SIZE, True)
    blocks: list[Block] = []
    end = 0
    while len(blocks) < _MOST_BLOCKS and bits.offset < len(nal) - 1:
        size, kind = bits.u(3, "payload_size_type"), bits.u(5, "payload_type")
        if kind in _PICTURE_DATA:
            break
        if size == 6:
            raise BitstreamError("payload_size_type is 6, which is reserved")
        if size == 7:
            size = _read_multibyte(bits, "custom_byte_size")
        start = bits.position // 8
        if start + size > _MOST_BYTES:
            break
        bits.skip(8 * size, "a process block")
        end = start + size
        blocks.append(Block(kind, unescape(nal[HEADER_SIZE : bits.offset])[start:end]))
    return blocks, end


def write_blocks(blocks: Sequence[Block]) -> bytes:
    """Return blocks as they follow a NAL unit header, before emulation prevention."""
    data = bytearray()
    for kind, payload in blocks:
        size = len(payload)
        data.append((size if size < 6 else 7) << 5 | kind)
        if size >= 6:
            data += bytes(0x80 | size >> shift & 0x7F for shift in (14, 7) if size >> shift)
            data.append(size & 0x7F)
        data += payload
    return bytes(data)


class Configuration(NamedTuple):
    """What a sequence configuration, a global configuration and a VUI say together."""

    profile: int
    level: int
    coded_size: tuple[int, int]
    video: VideoFormat

    @property
    def codecs(self) -> str:
        """The RFC 6381 name (14496-15 E.10)."""
        return f"lvc1.vprf{self.profile}.vlev{self.level}"


def configuration(blocks: Sequence[Block]) -> Configuration | None:
    """Parse the last block of each kind. Return None if one that is required is absent."""
    payloads = dict(blocks)
    if SEQUENCE not in payloads or GLOBAL not in payloads:
        return None
    bits = BitReader(payloads[SEQUENCE])
    profile, level = bits.u(4, "profile_idc"), bits.u(4, "level_idc")
    bits.skip(2, "sublevel_idc")
    has_window = bits.flag("conformance_window_flag")
    bits.skip(5, "reserved_zeros_5bit")
    if 15 in (profile, level):
        bits.skip(8, "extended_profile_idc and extended_level_idc")
    margins = [_read_multibyte(bits, "conf_win_offset") if has_window else 0 for _ in range(4)]
    width, height, chroma, depth = _read_global(BitReader(payloads[GLOBAL]))
    appearance: tuple[Fraction, Colour | None] = (Fraction(1), None)
    for kind, payload in blocks:
        if kind == ADDITIONAL and payload.startswith(INFO_VUI):
            appearance = read_appearance(BitReader(payload, 1))
    video = VideoFormat(*cropped(width, height, chroma, margins), *appearance, depth, chroma)
    return Configuration(profile, level, (width, height), video)


def _read_global(bits: BitReader) -> tuple[int, int, int, int]:
    """Return the width, the height, the chroma format and the bit depth of the output (7.3.5)."""
    has_planes = bits.flag("processed_planes_type_flag")
    resolution = bits.u(6, "resolution_type")
    bits.skip(1, "transform_type")
    chroma = bits.u(2, "chroma_sampling_type")
    bits.skip(2, "base_depth_type")
    depth = 8 + 2 * bits.u(2, "enhancement_depth_type")
    if resolution != _CUSTOM_SIZE:
        if not 0 < resolution <= len(_SIZES):
            raise BitstreamError(f"resolution_type is {resolution}, which is reserved")
        width, height = map(int, _SIZES[resolution - 1].split("x"))
        return width, height, chroma, depth
    has_modifier = bits.flag("temporal_step_width_modifier_signalled_flag")
    bits.skip(3, "predicted_residual_mode_flag to temporal_enabled_flag")
    has_kernel = bits.u(3, "upsample_type") == 4
    has_filter = bits.flag("level1_filtering_signalled_flag")
    bits.skip(4, "scaling_mode_level1 and scaling_mode_level2")
    tiles = bits.u(2, "tile_dimensions_type")
    bits.skip(4, "user_data_enabled to chroma_step_width_flag")
    optional = has_planes + has_modifier + 8 * has_kernel + has_filter + (0, 1, 1, 5)[tiles]
    bits.skip(8 * optional, "planes_type to compression_type_size_per_tile")
    width = bits.u(16, "custom_resolution_width")
    return width, bits.u(16, "custom_resolution_height"), chroma, depth
