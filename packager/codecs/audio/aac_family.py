"""AAC-LD, AAC-ELD and xHE-AAC. Their configurations say all, and are stored as they came."""

from typing import Final, NamedTuple

from packager.bitstream import BitReader, Buffer
from packager.codecs.audio.aac_config import (
    CPE,
    LFE,
    AacConfig,
    Program,
    check_configuration,
    read_general_config,
    read_object_type,
    read_rate,
)
from packager.codecs.audio.base import audio_entry, channel_property
from packager.codecs.audio.coding import Bits, pack
from packager.codecs.audio.usac import read_escaped, read_usac_config, skip_sbr_header
from packager.errors import BitstreamError, UnsupportedError
from packager.isobmff.audio import Esds
from packager.media import AudioFormat, Description

LD: Final = 23
ELD: Final = 39
USAC: Final = 42
NAMES: Final = {LD: "AAC-LD", ELD: "AAC-ELD", USAC: "xHE-AAC"}
_LD_MPS: Final = 2  # the eldExtType of MPEG Surround, with which ELDv2 makes stereo of one channel


class FamilyConfig(NamedTuple):
    """An AudioSpecificConfig of one of those object types."""

    object_type: int
    audio: AudioFormat
    length: int  # the output samples of one frame
    layout: int  # ChannelConfiguration of ISO/IEC 23091-3, or 0
    roll: int  # frames that a decoder needs before its output is right
    has_pre_roll: bool = False  # there can be immediate playout frames
    data: bytes = b""

    def describe(self, generation: int) -> Description:
        """Describe a track with this configuration."""
        audio = self.audio
        return Description(
            kind="audio",
            codec="aac",
            codecs=f"mp4a.40.{self.object_type}",
            entry=audio_entry("mp4a", audio, Esds.for_audio(0x40, self.data)),
            generation=generation,
            properties=(channel_property(audio.channels, self.layout),),
            audio=audio,
        )


def is_family(data: bytes) -> bool:
    """Say whether an AudioSpecificConfig is of one of those object types."""
    return len(data) > 1 and read_object_type(BitReader(data)) in NAMES


def read_config(data: Buffer) -> AacConfig | FamilyConfig:
    """Read an AudioSpecificConfig that stands alone."""
    return read_config_at(BitReader(data), data, 8 * len(data))


def read_config_at(reader: BitReader, data: Buffer, size: int) -> AacConfig | FamilyConfig:
    """Read one with a reader of `data`. Its `size` in bits is 0 where nothing states it."""
    origin = reader.position
    object_type = read_object_type(reader)
    if object_type not in NAMES:
        return read_general_config(reader, object_type, origin, size)
    rate, configuration = read_rate(reader), reader.u(4, "channelConfiguration")
    if object_type == USAC:  # whose own rate and channels are the ones that count
        usac = read_usac_config(reader)
        audio = AudioFormat(usac.sample_rate, usac.channels, all_sync=False)
        config = FamilyConfig(
            USAC, audio, usac.length, usac.layout, 1 + usac.sbr, usac.has_pre_roll
        )
    else:
        check_configuration(configuration)
        core = AacConfig(object_type, rate, configuration)
        core = core._replace(core_length=480 if reader.flag("frameLengthFlag") else 512)
        config = _read_ld(reader, core, origin) if object_type == LD else _read_eld(reader, core)
        if protection := reader.u(2, "epConfig"):
            name = NAMES[object_type]
            raise UnsupportedError(f"{name} with epConfig {protection} is not supported")
    end = max(reader.position, origin + size)
    reader.skip(end - reader.position, "fillBits")
    bits = int.from_bytes(data[origin >> 3 : end + 7 >> 3]) >> -end % 8
    size = end - origin
    stored = (bits & (1 << size) - 1) << -size % 8
    return config._replace(data=stored.to_bytes(size + 7 >> 3))


def _read_ld(reader: BitReader, core: AacConfig, origin: int) -> FamilyConfig:
    """Read the rest of a GASpecificConfig (14496-3 4.4.1)."""
    reader.skip(14 * reader.flag("dependsOnCoreCoder"), "coreCoderDelay")
    extended = reader.flag("extensionFlag")
    if not core.channel_configuration:
        core = core._replace(program=Program.read(reader, origin))
    resilient = extended and reader.u(4, "the resilience flags and extensionFlag3")
    silence: list[Bits] = []
    # global_gain; then ics_info for one long window, and the flags of three absent tools.
    stream = [(8, 100), (11, 0), (3, 0)]
    for kind, tag in () if resilient or core.program else core.elements:
        silence += [(4, tag), (1, 0), *stream, *stream] if kind == CPE else [(4, tag), *stream]
    audio = AudioFormat(core.core_rate, core.core_channels, silence=pack(silence))
    return FamilyConfig(LD, audio, core.core_length, core.channel_configuration, 1)


def _read_eld(reader: BitReader, core: AacConfig) -> FamilyConfig:
    """Read the rest of an ELDSpecificConfig (14496-3 4.4.1)."""
    layout = core.channel_configuration
    if not layout:
        raise BitstreamError("channelConfiguration is 0, which AAC-ELD does not allow")
    plain = not reader.u(3, "the resilience flags")
    sbr, factor, channels = reader.flag("ldSbrPresentFlag"), 1, core.core_channels
    if sbr:
        factor += reader.flag("ldSbrSamplingRate")
        reader.skip(1, "ldSbrCrcFlag")
        for _ in range(sum(kind != LFE for kind, _ in core.elements)):
            skip_sbr_header(reader, 14)
    while extension := reader.u(4, "eldExtType"):
        reader.skip(8 * read_escaped(reader, "eldExtLen", 4, 8, 16), "an ELD extension")
        if extension == _LD_MPS:
            plain = False
            channels, layout = (2, 2) if layout == 1 else (channels, layout)
    silence: list[Bits] = []
    gain, no_bands, no_tns = (8, 100), (6, 0), (1, 0)
    for kind, _ in core.elements if plain and not sbr else ():
        pair = [no_bands, (2, 0), gain, no_tns, gain, no_tns]  # after ms_mask_present
        silence += pair if kind == CPE else [gain, no_bands, no_tns]
    audio = AudioFormat(factor * core.core_rate, channels, silence=pack(silence))
    # Its window spans four frames, and the filter bank of SBR reaches into one more.
    return FamilyConfig(ELD, audio, factor * core.core_length, layout, 3 + sbr)
