"""AAC in LATM with the LOAS sync layer (ISO/IEC 14496-3 1.7), as DVB and ISDB broadcast it."""

from typing import Final

from packager.bitstream import BitReader, Buffer
from packager.codecs.audio.aac import BlockParser
from packager.codecs.audio.aac_config import AacConfig
from packager.codecs.audio.aac_family import FamilyConfig, read_config_at
from packager.codecs.audio.coding import pack
from packager.codecs.audio.framing import AudioFraming
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, PackagerError, UnsupportedError
from packager.media import Stamp

_HEADER: Final = 3
_SYNC: Final = 0x2B7
_MOST_EARLY: Final = 64  # frames that wait for the first StreamMuxConfig
#: A configuration, and the frames and other bits of each element.
_Mux = tuple[AacConfig | FamilyConfig, int, int]


def _frame_size(header: int) -> int:
    length = header & 0x1FFF  # audioMuxLengthBytes
    return _HEADER + length if header >> 13 == _SYNC and length > 1 else 0


def _read_value(reader: BitReader, name: str) -> int:
    return reader.u(8 * (reader.u(2, "bytesForValue") + 1), name)


def _read_mux_config(reader: BitReader, data: memoryview) -> _Mux:
    """Read a StreamMuxConfig (Table 1.42) with a reader of `data`."""
    version = reader.u(1, "audioMuxVersion")
    if version:
        if reader.flag("audioMuxVersionA"):
            raise BitstreamError("audioMuxVersionA is reserved")
        _read_value(reader, "taraBufferFullness")
    same_framing = reader.flag("allStreamsSameTimeFraming")
    frames = reader.u(6, "numSubFrames") + 1
    if reader.u(4, "numProgram") or reader.u(3, "numLayer") or not same_framing:
        raise UnsupportedError("LATM with several programmes or layers is not supported")
    size = _read_value(reader, "ascLen") if version else 0
    end = reader.position + size
    config = read_config_at(reader, data, size)
    reader.skip(max(end - reader.position, 0), "fillBits")
    if reader.u(3, "frameLengthType"):
        raise UnsupportedError("LATM with a fixed frame length is not supported")
    reader.skip(8, "latmBufferFullness")
    other_bits = 0
    if reader.flag("otherDataPresent"):
        other_bits = _read_value(reader, "otherDataLenBits") if version else _read_escaped(reader)
    if reader.flag("crcCheckPresent"):
        reader.skip(8, "crcCheckSum")
    return config, frames, other_bits


def _read_escaped(reader: BitReader) -> int:
    value = 0
    for _ in range(4):
        more = reader.flag("otherDataLenEsc")
        value = value << 8 | reader.u(8, "otherDataLenTmp")
        if not more:
            return value
    raise BitstreamError("otherDataLenBits is wider than 32 bits")


def _payloads(frame: memoryview, position: int, count: int, other_bits: int) -> list[memoryview]:
    """Return the payloads that follow a bit position, moved to byte boundaries."""
    data = frame[position >> 3 :]
    if shift := position & 7:
        data = memoryview((int.from_bytes(data) << shift).to_bytes(len(data) + 1))[1:-1]
    payloads = []
    start = 0
    for _ in range(count):
        size, step = 0, 255
        while step == 255 and start < len(data):  # PayloadLengthInfo
            step = data[start]
            size, start = size + step, start + 1
        if not size or start + size > len(data):
            raise BitstreamError("MuxSlotLengthBytes does not fit the frame")
        payloads.append(data[start : start + size])
        start += size
    # Some multiplexers pad, but much more means that the configuration was misread.
    if len(data) - start > other_bits // 8 + 32 and any(data[start + other_bits // 8 + 1 :]):
        raise BitstreamError("MuxSlotLengthBytes does not fill the frame")
    return payloads


def loas_frame(config: bytes, payload: Buffer) -> bytes:
    """Put a frame in an AudioSyncStream element, after a StreamMuxConfig of version 1."""
    if len(config) > 0xFFF:
        raise BitstreamError("the configuration is too large for a LOAS frame")
    fields = [(1, 0), (2, 0b10), (10, 0xFF), (1, 1), (13, 0)]  # one programme, layer and frame
    fields += [(2, 1), (16, 8 * len(config)), *((8, byte) for byte in config)]
    fields += [(3, 0), (8, 0xFF), (2, 0)]  # a variable length and rate; no other data or checksum
    width = sum(bits for bits, _ in fields)
    body = b"\xff" * (len(payload) // 255) + bytes([len(payload) % 255]) + payload
    size = (width + 7 >> 3) + len(body)
    if size > 0x1FFF:
        raise BitstreamError(f"{len(payload)} bytes are too many for a LOAS frame")
    element = int.from_bytes(pack(fields)) << 8 * len(body) | int.from_bytes(body) << -width % 8
    return (_SYNC << 13 | size).to_bytes(_HEADER) + element.to_bytes(size)


class LatmParser(BlockParser):
    """Each payload of an AudioMuxElement is a sample."""

    NAME = "LATM"
    FRAMING = AudioFraming(rb"\x56[\xe0-\xff]", _HEADER, 0xFFE000, _frame_size)

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._mux: _Mux | None = None
        self._early: list[tuple[memoryview, int, Stamp | None]] = []

    def _frame(self, frame: memoryview, header: int) -> None:
        if self._mux is None and frame[_HEADER] & 0x80:  # useSameStreamMux, as after tuning in
            self._cause = self._cause or ": no StreamMuxConfig came"
            self._early.append((frame, self._offset, self._stamp))
            self._stamp = None
            if len(self._early) > _MOST_EARLY:
                self._report_drop(self._early.pop(0)[1], "no StreamMuxConfig has come yet", 1)
            return
        reader = BitReader(frame, _HEADER)
        try:
            same = reader.flag("useSameStreamMux")
            mux = self._mux if same else _read_mux_config(reader, frame[_HEADER:])
            assert mux is not None
            config, count, other_bits = mux
            payloads = _payloads(frame, 8 * _HEADER + reader.position, count, other_bits)
        except PackagerError as error:  # one flipped bit can ask for a feature that we lack
            if isinstance(error, UnsupportedError):
                self._cause = f": {error}"
            self._drop(str(error), self._mux[1] if self._mux else 1)
            return
        self._mux = mux
        self._use(config)
        if self._early:
            self._catch_up(header)
        for payload in payloads:
            self._block(payload)

    def _catch_up(self, header: int) -> None:
        """Take the frames that came before the configuration."""
        early, self._early = self._early, []
        current, self._stamp = (self._offset, self._stamp), None
        for frame, offset, stamp in early:
            self._begin(offset, stamp)
            self._frame(frame, header)
        self._begin(*current)
