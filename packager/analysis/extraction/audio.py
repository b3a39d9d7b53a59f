"""Audio as ADTS, LOAS, AC-3, MP3, FLAC and IAMF streams."""

from collections.abc import Iterator
from typing import Final

from packager.analysis.extraction.streams import ClearFrame, Stream
from packager.analysis.extraction.writer import Writer
from packager.bitstream import Buffer
from packager.codecs.audio.aac_config import PCE, RATES, AacConfig
from packager.codecs.audio.aac_family import NAMES, FamilyConfig, is_family, read_config
from packager.codecs.audio.coding import aligned, pack
from packager.codecs.audio.latm import loas_frame
from packager.errors import InputError, UnsupportedError
from packager.isobmff.audio import DfLa, Esds, FlacBlock, Iacb
from packager.isobmff.box import Box
from packager.mp4.tracks import original_format

_MP3_TYPES: Final = (0x69, 0x6B)  # objectTypeIndication
_AAC_TYPES: Final = (0x40, 0x66, 0x67, 0x68)
_ADTS_HEADER: Final = 7
_LONGEST_ADTS: Final = 0x1FFF


class Ac3Writer(Writer):
    """The samples are whole sync frames."""

    FORMATS = ("ac3",)

    def convert(self, frame: ClearFrame) -> list[Buffer]:
        self.count += 1
        return [frame.data]


def _object_type(entry: Box) -> int:
    esds = entry.find(Esds)
    if esds is None or esds.decoder_config is None:
        if original_format(entry) == ".mp3":
            return _MP3_TYPES[0]
        raise InputError("the mp4a sample entry has no esds box with a decoder configuration")
    return esds.decoder_config.object_type_indication


def _specific_info(entry: Box) -> bytes:
    esds = entry.find(Esds)
    descriptors = esds.decoder_config.descriptors if esds and esds.decoder_config else ()
    return bytes(
        next((getattr(found, "data", b"") for found in descriptors if found.tag == 5), b"")
    )


def _aac_config(entry: Box) -> AacConfig:
    config = read_config(_specific_info(entry))
    if isinstance(config, FamilyConfig):
        raise UnsupportedError(f"ADTS cannot describe {NAMES[config.object_type]}")
    if config.core_length != 1024 or config.core_rate not in RATES:
        raise UnsupportedError(
            f"ADTS cannot describe AAC with frames of {config.core_length} samples "
            f"at {config.core_rate} Hz"
        )
    if config.channel_configuration > 7:
        raise UnsupportedError(
            f"ADTS cannot describe channelConfiguration {config.channel_configuration}"
        )
    return config


class MpegAudioWriter(Writer):
    """MP3 frames as they are, and AAC in ADTS or LOAS (14496-3 1.A.2.2, 1.7)."""

    FORMATS = ("adts", "loas", "mp3")
    _entry: Box | None = None
    _fixed = 0  # the header, with a frame length of 0
    _program = b""

    @classmethod
    def formats(cls, stream: Stream) -> tuple[str, ...]:
        kind = _object_type(stream.track.entries[0])
        if kind not in (*_MP3_TYPES, *_AAC_TYPES):
            raise UnsupportedError(f"audio of object type {kind:#04x} cannot be extracted")
        if kind in _MP3_TYPES:
            return ("mp3",)
        return ("loas",) if is_family(_specific_info(stream.track.entries[0])) else ("adts", "loas")

    def convert(self, frame: ClearFrame) -> list[Buffer]:
        self.count += 1
        if self.format == "mp3":
            return [frame.data]
        if self.format == "loas":
            return [loas_frame(_specific_info(frame.entry), frame.data)]
        program = b""
        if frame.entry is not self._entry:
            self._entry = frame.entry
            self._configure(_aac_config(frame.entry))
            # Only a program_config_element can tell a layout that has no number.
            program = b"" if frame.data[:1] and frame.data[0] >> 5 == PCE else self._program
        size = _ADTS_HEADER + len(program) + len(frame.data)
        if size > _LONGEST_ADTS:
            raise frame.error(f"{size} bytes are too many for an ADTS frame")
        return [(self._fixed | size << 13).to_bytes(_ADTS_HEADER), program, frame.data]

    def _configure(self, config: AacConfig) -> None:
        fields = [
            (16, 0xFFF1),  # syncword, MPEG-4, layer 0, protection_absent
            (2, config.object_type - 1),
            (4, RATES.index(config.core_rate)),
            (4, config.channel_configuration),  # after private_bit
            (17, 0),  # flags of copyright, and aac_frame_length
            (11, 0x7FF),  # adts_buffer_fullness: a variable bit rate
            (2, 0),  # one raw_data_block
        ]
        self._fixed, self._program = int.from_bytes(pack(fields)), b""
        if config.program is not None:
            comment = config.program.comment
            element = pack(aligned([(3, PCE), *config.program.fields]))
            self._program = element + bytes([len(comment)]) + comment


class FlacWriter(Writer):
    """The marker and the metadata blocks, then the frames (RFC 9639 6)."""

    FORMATS = ("flac",)
    _start = b""

    def period(self, stream: Stream) -> Iterator[list[Buffer]]:
        if self._start:
            self.diagnostics.warn("the FLAC header describes only the first Period")
        return super().period(stream)

    def convert(self, frame: ClearFrame) -> list[Buffer]:
        self.count += 1
        if self._start:
            return [frame.data]
        box = frame.entry.find(DfLa)
        if box is None or not box.blocks or box.blocks[0].block_type:
            raise InputError("the fLaC sample entry has no STREAMINFO")
        blocks = (
            FlacBlock(
                last_metadata_block_flag=block is box.blocks[-1],
                block_type=block.block_type,
                data=block.data,
            )
            for block in box.blocks
        )
        self._start = b"fLaC" + b"".join(block.body() for block in blocks)
        return [self._start, frame.data]


class IamfWriter(Writer):
    """An IA Sequence: the descriptors, and then the samples as they are (IAMF 1.1, 6.5.1)."""

    FORMATS = ("iamf",)
    _descriptors = b""

    def convert(self, frame: ClearFrame) -> list[Buffer]:
        self.count += 1
        box = frame.entry.find(Iacb)
        if box is None or box.fault:
            raise InputError("the iamf sample entry has no iacb box that can be read")
        before, self._descriptors = self._descriptors, box.config_obus
        return [frame.data] if before == box.config_obus else [box.config_obus, frame.data]
