"""The UsacConfig of xHE-AAC (ISO/IEC 23003-3 5.2), and what the start of a frame tells."""

from typing import Final, NamedTuple

from packager.bitstream import BitReader
from packager.codecs.audio.aac_config import RATES
from packager.errors import BitstreamError

#: In the first byte of a UsacFrame: usacIndependencyFlag.
INDEPENDENT_FRAME: Final = 0x80

_RATES: Final = (
    *(*RATES, 0, 0, 57600, 51200, 40000, 38400, 34150, 28800),
    *(25600, 20000, 19200, 17075, 14400, 12800, 9600, 0, 0, 0),
)
#: outputFrameLength by coreSbrFrameLengthIndex. All but the first two have SBR.
_LENGTHS: Final = (768, 1024, 2048, 2048, 4096)
#: The channels of each channelConfigurationIndex, which is that of ISO/IEC 23091-3.
_CHANNELS: Final = (0, 1, 2, 3, 4, 5, 6, 8, 2, 3, 4, 7, 8, 24, 8, 12, 10, 12, 14, 12, 14)
_SINGLE, _PAIR, _LFE, _EXTENSION = range(4)  # usacElementType
_AUDIO_PRE_ROLL: Final = 3  # usacExtElementType


class UsacConfig(NamedTuple):
    """What a packager needs of it."""

    sample_rate: int
    length: int
    channels: int
    layout: int  # channelConfigurationIndex
    sbr: bool
    has_pre_roll: bool  # its first element is an AudioPreRoll, so there can be IPFs


def is_immediate(first_byte: int) -> bool:
    """Recognise an immediate playout frame: it is independent, and its AudioPreRoll is present."""
    return first_byte >> 6 == 3


def read_escaped(reader: BitReader, name: str, *widths: int) -> int:
    """Read an escapedValue: a field of all ones has the next added to it."""
    value = 0
    for bits in widths:
        part = reader.u(bits, name)
        value += part
        if part < (1 << bits) - 1:
            break
    return value


def skip_sbr_header(reader: BitReader, leading: int) -> None:
    """Pass an SbrDfltHeader or an sbr_header, which differ in the bits before their two flags."""
    reader.skip(leading, "the SBR frequencies")
    first, second = reader.flag("header_extra_1"), reader.flag("header_extra_2")
    reader.skip(5 * first + 6 * second, "the SBR header")


def read_usac_config(reader: BitReader) -> UsacConfig:
    """Read all of one, as only that shows where it ends in LATM."""
    index = reader.u(5, "usacSamplingFrequencyIndex")
    rate = reader.u(24, "usacSamplingFrequency") if index == 31 else _RATES[index]
    if not 0 < rate <= 192000:
        raise BitstreamError(f"usacSamplingFrequencyIndex {index} gives no usable rate")
    index = reader.u(3, "coreSbrFrameLengthIndex")
    if index >= len(_LENGTHS):
        raise BitstreamError(f"coreSbrFrameLengthIndex {index} is reserved")
    layout = reader.u(5, "channelConfigurationIndex")
    if layout:
        channels = _CHANNELS[layout] if layout < len(_CHANNELS) else 0
    else:
        channels = read_escaped(reader, "numOutChannels", 5, 8, 16)
        reader.skip(5 * channels, "bsOutputChannelPos")
    if not 0 < channels <= 0xFFFF:
        raise BitstreamError(f"channelConfigurationIndex {layout} gives no usable channels")
    sbr = index > 1
    count = read_escaped(reader, "numElements", 4, 8, 16) + 1
    extensions = [_read_element(reader, sbr) for _ in range(count)]
    if reader.flag("usacConfigExtensionPresent"):
        for _ in range(read_escaped(reader, "numConfigExtensions", 2, 4, 8) + 1):
            read_escaped(reader, "usacConfigExtType", 4, 8, 16)
            size = read_escaped(reader, "usacConfigExtLength", 4, 8, 16)
            reader.skip(8 * size, "a configuration extension")
    has_pre_roll = extensions[0] == _AUDIO_PRE_ROLL
    return UsacConfig(rate, _LENGTHS[index], channels, layout, sbr, has_pre_roll)


def _read_element(reader: BitReader, sbr: bool) -> int | None:
    """Pass one element's configuration. Return its usacExtElementType, if it has one."""
    kind = reader.u(2, "usacElementType")
    if kind == _EXTENSION:
        extension = read_escaped(reader, "usacExtElementType", 4, 8, 16)
        size = read_escaped(reader, "usacExtElementConfigLength", 4, 8, 16)
        if reader.flag("usacExtElementDefaultLengthPresent"):
            read_escaped(reader, "usacExtElementDefaultLength", 8, 16)
        reader.skip(1 + 8 * size, "an extension element's configuration")
        return extension
    if kind != _LFE:
        reader.skip(2, "UsacCoreConfig")
        if sbr:
            skip_sbr_header(reader, 3 + 8)  # after the three flags of SbrConfig
            if kind == _PAIR and (stereo := reader.u(2, "stereoConfigIndex")):
                _skip_mps212(reader, stereo)
    return None


def _skip_mps212(reader: BitReader, stereo: int) -> None:
    reader.skip(6, "bsFreqRes and bsFixedGainDMX")
    shaping = reader.u(2, "bsTempShapeConfig")
    reader.skip(4, "bsDecorrConfig, bsHighRateMode and bsPhaseCoding")
    reader.skip(5 * reader.flag("bsOttBandsPhasePresent"), "bsOttBandsPhase")
    reader.skip(6 * (stereo > 1), "bsResidualBands and bsPseudoLr")
    reader.skip(int(shaping == 2), "bsEnvQuantMode")
