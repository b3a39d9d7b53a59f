"""How a codec's samples are cut into RTP payloads, and how they are framed in a PES packet."""

from base64 import b64encode
from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

from packager.bitstream.annexb import split_prefixed
from packager.codecs.audio.aac_config import RATES, AacConfig
from packager.codecs.audio.aac_family import is_family, read_config
from packager.codecs.audio.latm import loas_frame
from packager.diagnostics import Diagnostics
from packager.errors import UnsupportedError
from packager.isobmff.audio import Esds
from packager.isobmff.avc import AvcC
from packager.isobmff.box import Box
from packager.isobmff.hevc import HvcC
from packager.media import Description

_START_CODE: Final = b"\0\0\0\1"


class Span(NamedTuple):
    """Bytes of a media sample, which a hint sample only points to."""

    offset: int
    size: int


Piece = bytes | Span


def size_of(piece: Piece) -> int:
    """Return the bytes that a piece stands for."""
    return piece.size if isinstance(piece, Span) else len(piece)


def cut(piece: Piece, start: int, size: int) -> Piece:
    """Return up to `size` bytes of a piece."""
    if isinstance(piece, Span):
        return Span(piece.offset + start, min(size, piece.size - start))
    return piece[start : start + size]


class Payload:
    """The payload formats of one sample entry."""

    encoding = ""  # its name in SDP
    parameters = ""  # of a=fmtp
    fixed = b""  # what a receiver learns from the SDP alone, and so must not change
    stream_type = 0  # in a PMT
    stream_id = 0  # in a PES header

    def rtp(self, data: bytes, sync: bool, room: int, log: Diagnostics) -> Iterator[list[Piece]]:
        """Yield the payloads of a sample, of at most `room` bytes each."""
        raise NotImplementedError

    def pes(self, data: bytes, sync: bool) -> list[Piece]:
        """Return a sample as a transport stream carries it."""
        raise NotImplementedError


class _Nal(Payload):
    """Single NAL unit packets and fragmentation units, with parameter sets at each key frame."""

    stream_id = 0xE0
    _delimiter = b""
    _header_size = 1
    _own_types = 0  # from this one on, NAL unit types mean something else in RTP
    _sets: Sequence[bytes] = ()
    _width = 4

    def _type(self, first: int) -> int:
        raise NotImplementedError

    def _fragment_header(self, header: bytes) -> bytes:
        raise NotImplementedError

    def _units(self, data: bytes, sync: bool) -> list[tuple[bytes, Piece]]:
        """Return each NAL unit after its first two bytes. The first is a delimiter."""
        units: list[tuple[bytes, Piece]] = [
            (bytes(unit[:2]), Span(at, len(unit)))
            for unit, at in split_prefixed(data, self._width)[0]
        ]
        if not units or self._type(units[0][0][0]) != self._type(self._delimiter[0]):
            units.insert(0, (self._delimiter[:2], self._delimiter_for(units)))
        units[1:1] = [(unit[:2], unit) for unit in self._sets if sync]
        return units

    def _delimiter_for(self, units: Sequence[tuple[bytes, Piece]]) -> bytes:
        return self._delimiter

    def rtp(self, data: bytes, sync: bool, room: int, log: Diagnostics) -> Iterator[list[Piece]]:
        for header, unit in self._units(data, sync)[1:]:
            kind, size = self._type(header[0]), size_of(unit)
            if kind >= self._own_types:
                log.warn(f"RTP has no place for NAL units of type {kind}, so the hints omit them")
            elif size <= room:
                yield [unit]
            else:
                first, step = self._header_size, room - self._header_size - 1
                for at in range(first, size, step):
                    ends = (at == first) << 7 | (at + step >= size) << 6
                    yield [
                        self._fragment_header(header) + bytes([ends | kind]),
                        cut(unit, at, step),
                    ]

    def pes(self, data: bytes, sync: bool) -> list[Piece]:
        return [piece for _, unit in self._units(data, sync) for piece in (_START_CODE, unit)]


class _Avc(_Nal):
    """RFC 6184, in its non-interleaved mode."""

    encoding, stream_type = "H264", 0x1B
    _delimiter, _own_types = b"\x09\xf0", 24

    def __init__(self, record: AvcC) -> None:
        self._width = record.length_size_minus_one + 1
        self._sets = [*record.sequence_parameter_sets, *record.picture_parameter_sets]
        profile = record.body()[1:4].hex().upper()
        self.parameters = f"packetization-mode=1; profile-level-id={profile}"
        if self._sets:
            self.parameters += f"; sprop-parameter-sets={_listed(self._sets)}"

    def _type(self, first: int) -> int:
        return first & 0x1F

    def _fragment_header(self, header: bytes) -> bytes:
        return bytes([header[0] & 0xE0 | 28])


class _Hevc(_Nal):
    """RFC 7798, with no decoding order numbers."""

    encoding, stream_type = "H265", 0x24
    _delimiter, _own_types, _header_size = b"\x46\x01\x50", 48, 2

    def __init__(self, record: HvcC) -> None:
        self._width = record.length_size_minus_one + 1
        self._sets = [unit for array in record.arrays for unit in array.nal_units]
        names = {32: "vps", 33: "sps", 34: "pps", 39: "sei"}
        self.parameters = (
            f"profile-id={record.general_profile_idc}; tier-flag={record.general_tier_flag}; "
            f"level-id={record.general_level_idc}"
        ) + "".join(
            f"; sprop-{names[array.nal_unit_type]}={_listed(array.nal_units)}"
            for array in record.arrays
            if array.nal_units and array.nal_unit_type in names
        )

    def _type(self, first: int) -> int:
        return first >> 1 & 0x3F

    def _fragment_header(self, header: bytes) -> bytes:
        return bytes([header[0] & 0x81 | 49 << 1, header[1]])

    def _delimiter_for(self, units: Sequence[tuple[bytes, Piece]]) -> bytes:
        """It has the TemporalId of its access unit (H.265 7.4.2.2)."""
        level = next((head[-1] & 7 for head, _ in units if self._type(head[0]) < 32), 1)
        return bytes([0x46, level, 0x50])


class _Aac(Payload):
    """RFC 3640 in the mode AAC-hbr, and ADTS, or LOAS for what that cannot describe."""

    encoding, stream_id = "mpeg4-generic", 0xC0

    def __init__(self, config: bytes) -> None:
        self.fixed = config
        self.parameters = (
            "streamtype=5; profile-level-id=254; mode=AAC-hbr; "  # no profile is specified
            f"sizelength=13; indexlength=3; indexdeltalength=3; config={config.hex()}"
        )
        self._adts = 0 if is_family(config) else _adts_header(config)
        self.stream_type = 0x0F if self._adts else 0x11

    def rtp(self, data: bytes, sync: bool, room: int, log: Diagnostics) -> Iterator[list[Piece]]:
        header = (16 << 16 | _short(len(data)) << 3).to_bytes(4)
        for at in range(0, len(data), room - 4):
            yield [header, cut(Span(0, len(data)), at, room - 4)]

    def pes(self, data: bytes, sync: bool) -> list[Piece]:
        if not self._adts:  # LOAS shifts the frame by some bits, so it cannot be pointed to
            return [loas_frame(self.fixed, data)]
        return [(self._adts | _short(len(data) + 7) << 13).to_bytes(7), Span(0, len(data))]


def _adts_header(data: bytes) -> int:
    config = read_config(data)
    assert isinstance(config, AacConfig)
    layout = config.channel_configuration
    if config.core_length != 1024 or config.core_rate not in RATES or not 0 < layout < 8:
        return 0
    fields = config.object_type - 1 << 8 | RATES.index(config.core_rate) << 4 | layout
    return 0xFFF1 << 40 | fields << 30 | 0x7FF << 2


def _short(size: int) -> int:
    if size >> 13:
        raise UnsupportedError(f"an AAC frame of {size} bytes is too long for a hint track")
    return size


def _listed(units: Sequence[bytes]) -> str:
    return ",".join(b64encode(unit).decode() for unit in units)


def video_payload(entry: Box) -> Payload | None:
    """Return the formats of a sample entry for H.264 or HEVC."""
    if avc := entry.find(AvcC):
        return _Avc(avc)
    return _Hevc(hevc) if (hevc := entry.find(HvcC)) else None


def payload_for(description: Description) -> Payload | None:
    """Return the formats of a track, if it has some and can be decoded without other tracks."""
    entry = description.entry
    if description.references or not description.playable:
        return None
    esds = entry.find(Esds)
    if description.codec.startswith("aac") and esds and esds.decoder_config:
        return _Aac(bytes(getattr(esds.decoder_config.descriptors[0], "data", b"")))
    return video_payload(entry)
