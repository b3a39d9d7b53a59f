"""FLAC (RFC 9639) in ISO base media files, from the packets of any container."""

from typing import Final

from packager.bitstream import Buffer
from packager.codecs.audio.base import USUAL_LAYOUTS, PacketParser, audio_entry, channel_property
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError
from packager.isobmff.audio import DfLa, FlacBlock
from packager.isobmff.box import Record
from packager.isobmff.fields import blob, uint
from packager.media import AudioFormat, Description

# The codes of a frame header (9.1). Zero is for a value that is stored elsewhere, or reserved.
_BLOCK_SIZES: Final = (0, 192, 576, 1152, 2304, 4608, 0, 0, *(256 << n for n in range(8)))
_RATES: Final = (0, 88200, 176400, 192000, 8000, 16000, 22050, 24000, 32000, 44100, 48000, 96000)
_STORED_RATES: Final = {12: (1, 1000), 13: (2, 1), 14: (2, 10)}  # bytes, and their unit in Hz
_DEPTHS: Final = (0, 8, 12, 0, 16, 20, 24, 32)
_LEAST_FRAME: Final = 9
_STREAMINFO_BYTES: Final = 34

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


def _read_header(frame: Buffer, stream: Format) -> tuple[int, Format, int]:
    """Return a frame's block size, its format, and the size of its header (9.1)."""
    if len(frame) < _LEAST_FRAME or frame[0] != 0xFF or frame[1] & 0xFE != 0xF8:
        raise BitstreamError("the packet does not begin with a FLAC frame")
    size_code, rate_code = divmod(frame[2], 16)
    layout, depth_code = frame[3] >> 4, frame[3] >> 1 & 7
    if not size_code or rate_code == 15 or layout > 10 or depth_code == 3:
        raise BitstreamError("the frame header has a reserved code")
    position = 4 + max(8 - (frame[4] ^ 0xFF).bit_length(), 1)  # the number is coded like UTF-8
    length = _BLOCK_SIZES[size_code]
    if not length:
        width = size_code - 5
        length = int.from_bytes(frame[position : position + width]) + 1
        position += width
    if rate_code < len(_RATES):
        rate = _RATES[rate_code] or stream[0]
    else:
        width, unit = _STORED_RATES[rate_code]
        rate = int.from_bytes(frame[position : position + width]) * unit
        position += width
    channels = layout + 1 if layout < 8 else 2
    return length, (rate, channels, _DEPTHS[depth_code] or stream[2]), position + 1


def _crc8(data: Buffer) -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc << 1 ^ (0x107 if crc & 0x80 else 0)
    return crc


class FlacParser(PacketParser):
    """Each frame is a sample."""

    NAME = "FLAC"

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._format: Format = (0, 0, 0)
        self._length = 0  # of the last frame

    def configure(self, extradata: bytes) -> None:
        if not extradata:
            return
        start = 8 if extradata.startswith(b"fLaC") else 0  # the marker and a block's header
        if len(extradata) < start + _STREAMINFO_BYTES:
            raise InputError("the FLAC configuration has no whole STREAMINFO")
        info = StreamInfo.parse(extradata[start:])
        # An encoder's last word adds only totals, which are not worth a new init segment.
        if info.format != self._format and info.sample_rate:
            self._describe(info)

    def _packet(self, data: Buffer) -> None:
        length, form, header_size = _read_header(data, self._format)
        if form != self._format or length != self._length:
            if _crc8(data[:header_size]):
                raise BitstreamError("the CRC of the frame header is wrong")
            self._length = length
            rate, channels, depth = form
            if not (rate and depth):
                raise BitstreamError("no STREAMINFO has given the sample rate and depth")
            if form != self._format:
                self._describe(
                    StreamInfo(
                        sample_rate=rate,
                        channels_minus_one=channels - 1,
                        bits_per_sample_minus_one=depth - 1,
                    )
                )
        self._emit([data], len(data), length)

    def _describe(self, info: StreamInfo) -> None:
        rate, channels, depth = self._format = info.format
        audio = AudioFormat(rate, channels)
        self._description = Description(
            kind="audio",
            codec="flac",
            codecs="flac",
            entry=audio_entry("fLaC", audio, DfLa(blocks=[FlacBlock(data=info.body())]), depth),
            generation=self._generation(),
            properties=(channel_property(channels, USUAL_LAYOUTS.get(channels, 0)),),
            audio=audio,
        )
