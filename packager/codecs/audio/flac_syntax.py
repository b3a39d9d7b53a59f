"""STREAMINFO and the frame header of FLAC (RFC 9639), and a silent frame."""

from typing import Final, NamedTuple

from packager.bitstream import Buffer
from packager.codecs.audio.coding import crc8, crc16, pack
from packager.isobmff.box import Record
from packager.isobmff.fields import blob, uint

STREAMINFO_BYTES: Final = 34
LONGEST_HEADER: Final = 16

# The codes of a frame header (9.1). Zero is for a value that is stored elsewhere, or reserved.
_BLOCK_SIZES: Final = (0, 192, 576, 1152, 2304, 4608, 0, 0, *(256 << n for n in range(8)))
_RATES: Final = (0, 88200, 176400, 192000, 8000, 16000, 22050, 24000, 32000, 44100, 48000, 96000)
_STORED_RATES: Final = {12: (1, 1000), 13: (2, 1), 14: (2, 10)}  # bytes, and their unit in Hz
_DEPTHS: Final = (0, 8, 12, 0, 16, 20, 24, 32)
_LEAST_FRAME: Final = 9

Format = tuple[int, int, int]  # sample rate, channels and bit depth


class StreamInfo(Record):
    """The one metadata block that a decoder needs (8.2). Sizes of zero are unknown."""

    minimum_block_size: int = uint(16, 16)
    maximum_block_size: int = uint(16, 0xFFFF)
    minimum_frame_size: int = uint(24)
    maximum_frame_size: int = uint(24)
    sample_rate: int = uint(20)
    channels_minus_one: int = uint(3)
    bits_per_sample_minus_one: int = uint(5)
    total_samples: int = uint(36)
    md5: bytes = blob(16)

    @property
    def format(self) -> Format:
        """What may not change within a track."""
        return self.sample_rate, self.channels_minus_one + 1, self.bits_per_sample_minus_one + 1


class FrameHeader(NamedTuple):
    """A frame header."""

    length: int  # in samples
    format: Format
    number: int  # of the frame or, where block sizes vary, of its first sample
    step: int  # from that to the number of the next frame


def read_header(data: Buffer, stream: Format) -> FrameHeader | None:
    """Read what follows a sync code, if it is a header (9.1)."""
    if len(data) < _LEAST_FRAME:
        return None
    size_code, rate_code = divmod(data[2], 16)
    layout, depth_code = data[3] >> 4, data[3] >> 1 & 7
    ones = 8 - (data[4] ^ 0xFF).bit_length()  # the number is coded like UTF-8
    if not size_code or rate_code == 15 or layout > 10 or depth_code == 3 or ones in (1, 8):
        return None
    number, position = data[4] & 0x7F >> ones, 4 + max(ones, 1)
    for byte in data[5:position]:
        number = number << 6 | byte & 63
    length = _BLOCK_SIZES[size_code]
    if not length:
        width = size_code - 5
        length = int.from_bytes(data[position : position + width]) + 1
        position += width
    if rate_code < len(_RATES):
        rate = _RATES[rate_code] or stream[0]
    else:
        width, unit = _STORED_RATES[rate_code]
        rate = int.from_bytes(data[position : position + width]) * unit
        position += width
    depth = _DEPTHS[depth_code] or stream[2]
    if (
        not (rate and depth)
        or length > 0xFFFF
        or position >= len(data)
        or crc8(data[: position + 1])
    ):
        return None
    channels = layout + 1 if layout < 8 else 2
    return FrameHeader(length, (rate, channels, depth), number, length if data[1] & 1 else 1)


def silence(form: Format, length: int, *, variable: bool) -> bytes:
    """Make a frame of constant subframes (9.2.3) that takes its rate and depth from STREAMINFO."""
    _, channels, depth = form
    header = pack(
        [(16, 0xFFF8 | variable), (8, 0x70), (4, channels - 1), (12, 0), (16, length - 1)]
    )
    frame = header + bytes([crc8(header)]) + bytes((channels * (8 + depth) + 7) // 8)
    return frame + crc16(frame).to_bytes(2)
