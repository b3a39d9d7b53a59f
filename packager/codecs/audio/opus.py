"""Opus (RFC 6716) in ISO base media files, from the packets of any container."""

import struct
from dataclasses import replace
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.audio.base import (
    USUAL_LAYOUTS,
    ZEROED,
    AudioParser,
    audio_entry,
    begins_with_zeros,
    channel_property,
    check_size,
    pre_roll,
)
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError, UnsupportedError, UsageError
from packager.isobmff.audio import DOps
from packager.media import AudioFormat, Description, Sample, Stamp

_RATE: Final = 48000
_PRE_ROLL: Final = 3840  # 80 ms (RFC 7845 4.6)
_LONGEST: Final = 5760  # 120 ms (RFC 6716 3.2.5)
_CELT_LENGTHS: Final = (120, 240, 480, 960)
#: The samples in a frame of each configuration: SILK, hybrid and CELT (RFC 6716 3.1).
_FRAME_LENGTHS: Final = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + _CELT_LENGTHS * 4
_SILENT_FRAME: Final = b"\xff\xfe"  # CELT with its silence flag set
_HEAD: Final = struct.Struct("<8sBBHIhB")  # RFC 7845 5.1
_LONGEST_UNIT: Final = 1 << 16  # in a transport stream, where it must fit a PES packet


def _read_head(head: bytes) -> DOps:
    """Turn an identification header into its box."""
    if len(head) < _HEAD.size or not head.startswith(b"OpusHead"):
        raise InputError("the Opus configuration is not an OpusHead")
    _, version, channels, pre_skip, _, gain, family = _HEAD.unpack_from(head)
    if version > 15 or family == 3:  # dOps has no place for the matrix of family 3
        raise UnsupportedError(
            f"Opus of version {version} with channel mapping family {family} is not supported"
        )
    box = DOps(
        output_channel_count=channels,
        pre_skip=pre_skip,
        input_sample_rate=_RATE,  # only a remark, but Chromium wants it to match the entry
        output_gain=gain,
        channel_mapping_family=family,
        coupled_count=channels - 1,
    )
    table = head[_HEAD.size : _HEAD.size + 2 + channels]
    if family and len(table) == 2 + channels:
        box.stream_count, box.coupled_count, *box.channel_mapping = table
        decoded = box.stream_count + box.coupled_count
        valid = box.coupled_count <= box.stream_count > 0 and channels > 0
        valid = valid and all(index < decoded or index == 255 for index in box.channel_mapping)
    else:
        valid = not family and channels in (1, 2)
    if not valid:
        raise InputError(f"the OpusHead has no valid mapping for its {channels} channels")
    return box


def opus_head(box: DOps) -> bytes:
    """Turn a box back into its identification header."""
    family = box.channel_mapping_family
    fields = (box.output_channel_count, box.pre_skip, box.input_sample_rate, box.output_gain)
    table = [box.stream_count, box.coupled_count, *box.channel_mapping] if family else []
    return _HEAD.pack(b"OpusHead", 1, *fields, family) + bytes(table)


def packet_length(packet: Buffer) -> int:
    """Return the samples in a packet (RFC 6716 3.1). All streams in it have as many."""
    code = packet[0] & 3 if packet else 3
    frames = (code + 3) >> 1 if code < 3 else int.from_bytes(packet[1:2]) & 63
    length = frames and frames * _FRAME_LENGTHS[packet[0] >> 3]
    if not 0 < length <= _LONGEST:
        raise BitstreamError("an Opus packet must hold from 2.5 to 120 ms")
    return length


def _silence(config: DOps, length: int) -> bytes:
    """Make a silent packet. All streams but the last state their size (RFC 6716 Appendix B)."""
    size = max(size for size in _CELT_LENGTHS if not length % size)
    frames = length // size
    packet = b""
    for stream in range(config.stream_count):
        toc = (28 + _CELT_LENGTHS.index(size)) << 3 | (stream < config.coupled_count) << 2
        packet += bytes([toc] if frames == 1 else [toc | 3, frames])
        if stream < config.stream_count - 1:
            packet += bytes([len(_SILENT_FRAME)])
        packet += _SILENT_FRAME * frames
    return packet


def _has_control_header(data: Buffer) -> bool:
    """Recognise Opus from a transport stream. As a packet, this would be longer than 120 ms."""
    return len(data) > 1 and data[0] == 0x7F and data[1] >= 0xE0


def _read_control_header(data: memoryview) -> tuple[int, int, int]:
    """Return where a unit's packet begins and ends, perhaps past `data`, and its start_trim."""
    position = 2
    while position < len(data) and data[position] == 255:
        position += 1
    size = 255 * (position - 2) + int.from_bytes(data[position : position + 1])
    position += 1
    flags = data[1]
    trim = int.from_bytes(data[position : position + 2]) & 0x1FFF if flags & 0x10 else 0
    position += 2 * (flags & 0x18).bit_count()
    if flags & 4:  # control_extension_length
        position += 1 + int.from_bytes(data[position : position + 1])
    return position, position + size, trim


class OpusParser(AudioParser):
    """Each packet is a sample."""

    NAME = "Opus"

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._config: DOps | None = None
        self._length = 0  # of the last packet, or 0 if none has had this configuration
        self._shortest = _LONGEST
        self._toc = -1  # the first byte of the last packet
        self._partial = b""  # the start of a unit of a transport stream

    def configure(self, extradata: bytes) -> None:
        if extradata and (config := _read_head(extradata)) != self._config:
            self._config, self._length = config, 0

    def silence(self) -> bytes:
        return _silence(self._config, _RATE // 50) if self._config else b""

    def feed(self, data: Buffer) -> list[Sample]:
        raise UsageError(
            "Opus cannot be read as a raw stream, because only a container marks its packets; "
            "give the file as an input, or write its packets"
        )

    def feed_packet(self, data: Buffer, stamp: Stamp | None) -> list[Sample]:
        check_size(data)
        if data:
            self._begin(self._received, stamp)
            self._received += len(data)
            try:
                self._packet(data)
            except BitstreamError as error:
                self._drop(str(error))
        return self._release()

    def flush(self) -> list[Sample]:
        self._drop_partial()
        return super().flush()

    def _drop_partial(self) -> None:
        if self._partial:
            self._partial = b""
            self._report_drop(self._offset, "the unit is cut short", 1)

    def _packet(self, data: Buffer) -> None:
        if self._partial or _has_control_header(data):
            self._units(data)
        elif data[:8] == b"OpusHead":  # of the next link in an Ogg chain
            self.configure(bytes(data))
        elif data[:8] != b"OpusTags":
            self._sample(data, 0)

    def _units(self, packet: Buffer) -> None:
        """Take packets with the control headers of a transport stream."""
        if _has_control_header(packet):
            self._drop_partial()
        # A stamp is for the first unit that begins in its packet.
        stamp = self._stamp if self._partial else None
        if stamp is not None:
            self._stamp = None
        data = memoryview(self._partial + packet if self._partial else packet)
        self._partial = b""
        while data:
            if len(data) > 1 and not _has_control_header(data):
                raise BitstreamError("a control header is missing")
            start, end, trim = _read_control_header(data) if len(data) > 1 else (0, 2, 0)
            if end > _LONGEST_UNIT:
                raise BitstreamError("au_size is too large")
            if end > len(data):
                self._partial = bytes(data)
                return
            self._sample(data[start:end], trim)
            self._begin(self._offset, stamp)
            data, stamp = data[end:], None

    def _sample(self, packet: Buffer, trim: int) -> None:
        length = packet_length(packet)
        # Zeros parse as 10 ms of narrowband speech. That is believed of a stream that is in that
        # mode, and of the two bytes that an encoder sends when it has nothing to say.
        if self._toc and len(packet) > 2 and begins_with_zeros(packet):
            raise BitstreamError(ZEROED)
        self._toc = packet[0]
        if length != self._length:
            self._describe(length, packet[0] >> 2 & 1, trim)
        self._emit([packet], len(packet), length)

    def _describe(self, length: int, stereo: int, trim: int) -> None:
        if self._config is None:  # as from RTP, which has only these two layouts
            self._config = DOps(
                output_channel_count=1 + stereo, input_sample_rate=_RATE, coupled_count=stereo
            )
        config = self._config
        self._shortest = min(self._shortest, length)
        self._groups = pre_roll(-(-_PRE_ROLL // self._shortest))
        channels = config.output_channel_count
        audio = AudioFormat(_RATE, channels, silence=_silence(config, length))
        if self._length and self._description is not None:
            self._description = replace(self._description, audio=audio)
        else:
            if trim and not config.pre_skip:
                config = DOps.parse(config.body())
                config.pre_skip = trim
            layout = USUAL_LAYOUTS.get(channels, 0) if config.channel_mapping_family < 2 else 0
            self._description = Description(
                kind="audio",
                codec="opus",
                codecs="opus",
                entry=audio_entry("Opus", audio, config),
                generation=self._generation(),
                brands=("Opus",),
                properties=(channel_property(channels, layout),),
                audio=audio,
                priming=config.pre_skip,
            )
        self._length = length
