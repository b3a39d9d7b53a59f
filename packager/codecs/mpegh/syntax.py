"""MHAS packets, and as much of mpegh3daConfig as a packager needs (ISO/IEC 23008-3 5.2, 14)."""

from typing import Final, NamedTuple

from packager.bitstream import BitReader, Buffer
from packager.codecs.audio.coding import Bits, pack
from packager.errors import BitstreamError

SYNC_PACKET: Final = b"\xc0\x01\xa5"
CONFIG, FRAME, TRUNCATION = 1, 2, 17  # MHASPacketType
_HEADER: Final = ((3, 8, 8), (2, 8, 32), (11, 24, 24))  # the type, the label and the length
_LONGEST_HEADER: Final = 15

_RATES: Final = (
    *(96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350),
    *(0, 0, 57600, 51200, 40000, 38400, 34150, 28800, 25600, 20000, 19200, 17075, 14400, 12800),
    *(9600, 0, 0, 0),
)
#: A decoder resamples these rates by so many halves.
_RESAMPLED: Final = {64000: 3, 58800: 3, 32000: 3, 29400: 3, 24000: 4, 22050: 4, 16000: 6, 14700: 6}
_LENGTHS: Final = (768, 1024, 2048, 2048, 4096, 0, 0, 0)  # by coreSbrFrameLengthIndex
#: The speakers of each ChannelConfiguration of ISO/IEC 23091-3.
_CHANNELS: Final = (0, 1, 2, 3, 4, 5, 6, 8, 2, 3, 4, 7, 8, 24, 8, 12, 10, 12, 14, 12, 14)
_SINGLE, _PAIR, _LFE, _EXTENSION = range(4)  # usacElementType
_AUDIO_PRE_ROLL: Final = 3  # usacExtElementType
_COMPATIBLE_SETS: Final = 7  # usacConfigExtType


class Config(NamedTuple):
    """What a configuration says of the decoder and its output."""

    profile_level: int
    rate: int
    length: int
    layout: int  # the reference layout's ChannelConfiguration, or 0
    channels: int
    compatible: tuple[int, ...]  # other profiles and levels
    pre_roll: bool  # a frame's first element is AudioPreRoll


def _escaped(bits: BitReader, widths: tuple[int, ...], name: str) -> int:
    value = 0
    for width in widths:
        part = bits.u(width, name)
        value += part
        if part != (1 << width) - 1:
            break
    return value


def read_header(data: Buffer, at: int) -> tuple[int, int, int, int]:
    """Return a packet's type and label, and where its payload starts and ends."""
    bits = BitReader(bytes(data[at : at + _LONGEST_HEADER]).ljust(_LONGEST_HEADER, b"\0"))
    kind, label, length = (_escaped(bits, widths, "a packet's header") for widths in _HEADER)
    return kind, label, at + bits.offset, at + bits.offset + length


def header(kind: int, label: int, length: int) -> bytes:
    """Return what precedes a packet's payload."""
    fields: list[Bits] = []
    for value, widths in zip((kind, label, length), _HEADER, strict=True):
        left = value
        for width in widths:
            fields.append((width, min(left, (1 << width) - 1)))
            if (left := left - (1 << width) + 1) < 0:
                break
    return pack(fields)


def truncated(payload: Buffer) -> int:
    """Return the samples that an audioTruncationInfo takes from its frame."""
    value = int.from_bytes(payload[:2])
    return value & 0x1FFF if value >> 15 else 0


def read_config(data: Buffer) -> Config:
    """Read an mpegh3daConfig."""
    bits = BitReader(data)
    profile_level = bits.u(8, "mpegh3daProfileLevelIndication")
    index = bits.u(5, "usacSamplingFrequencyIndex")
    rate = _RATES[index] if index < len(_RATES) else bits.u(24, "usacSamplingFrequency")
    length = _LENGTHS[bits.u(3, "coreSbrFrameLengthIndex")]
    if not rate or not length:
        raise BitstreamError("the sample rate or the frame length is not valid")
    bits.skip(2, "receiverDelayCompensation")
    layout, channels = _speakers(bits)
    signals = 0
    for _ in range(bits.u(5, "bsNumSignalGroups") + 1):
        kind = bits.u(3, "signalGroupType")
        signals += _escaped(bits, (5, 8, 16), "bsNumberOfSignals") + 1
        if kind in (0, 2) and bits.flag("differsFromReferenceLayout"):
            _speakers(bits)
    count = _escaped(bits, (4, 8, 16), "numElements") + 1
    bits.skip(1, "elementLengthPresent")
    pre_rolls = [_element(bits, signals, length > 1024) for _ in range(count)]
    compatible: tuple[int, ...] = ()
    if bits.flag("usacConfigExtensionPresent"):
        for _ in range(_escaped(bits, (2, 4, 8), "numConfigExtensions") + 1):
            kind = _escaped(bits, (4, 8, 16), "usacConfigExtType")
            size = _escaped(bits, (4, 8, 16), "usacConfigExtLength")
            body = [bits.u(8, "a configuration extension") for _ in range(size)]
            if kind == _COMPATIBLE_SETS and body:
                compatible = tuple(body[1 : 2 + (body[0] >> 4)])
    halves = _RESAMPLED.get(rate, 2)
    rate, length = rate * halves // 2, length * halves // 2
    return Config(
        profile_level, rate, length, layout, channels or signals, compatible, pre_rolls[0]
    )


def _speakers(bits: BitReader) -> tuple[int, int]:
    """Read a SpeakerConfig3d. Return its ChannelConfiguration and its count, or 0 for either."""
    kind = bits.u(2, "speakerLayoutType")
    if not kind:
        layout = bits.u(6, "CICPspeakerLayoutIdx")
        return layout, _CHANNELS[layout] if layout < len(_CHANNELS) else 0
    count = left = _escaped(bits, (5, 8, 16), "numSpeakers") + 1
    if kind == 1:
        bits.skip(7 * count, "CICPspeakerIdx")
    elif kind == 2:
        fine = bits.flag("angularPrecision")
        while left > 0:
            left -= 1 + (_is_off_centre(bits, fine) and bits.flag("alsoAddSymmetricPair"))
    return 0, count


def _is_off_centre(bits: BitReader, fine: bool) -> bool:
    """Read an mpegh3daSpeakerDescription, and say whether the speaker has a mirror image."""
    if bits.flag("isCICPspeakerIdx"):
        return bits.u(7, "CICPspeakerIdx") not in (2, 3, 10, 19, 22, 25, 29)
    if bits.u(2, "ElevationClass") == 3 and bits.u(7 if fine else 5, "ElevationAngleIdx"):
        bits.skip(1, "ElevationDirection")
    aside = bits.u(8 if fine else 6, "AzimuthAngleIdx") not in (0, 180 if fine else 36)
    bits.skip(aside + 1, "AzimuthDirection and isLFE")
    return aside


def _element(bits: BitReader, signals: int, sbr: bool) -> bool:
    """Read past an element's configuration, and say whether it is AudioPreRoll."""
    kind = bits.u(2, "usacElementType")
    if kind == _EXTENSION:
        extension = _escaped(bits, (4, 8, 16), "usacExtElementType")
        size = _escaped(bits, (4, 8, 16), "usacExtElementConfigLength")
        if bits.flag("usacExtElementDefaultLengthPresent"):
            _escaped(bits, (8, 16), "usacExtElementDefaultLength")
        bits.skip(1 + 8 * size, "an extension's configuration")
        return extension == _AUDIO_PRE_ROLL
    if kind == _LFE:
        return False
    if bits.u(4, "mpegh3daCoreConfig") & 1:  # enhancedNoiseFilling
        bits.skip(13 + (kind == _PAIR), "the configuration of IGF")
    if sbr:
        extra = bits.u(13, "SbrConfig")
        bits.skip(5 * (extra >> 1 & 1) + 6 * (extra & 1), "SbrDfltHeader")
    if kind == _PAIR:
        if sbr and (stereo := bits.u(2, "stereoConfigIndex")):
            shaping = bits.u(12, "Mps212Config") >> 4 & 3
            bits.skip(5 * bits.flag("bsOttBandsPhasePresent"), "bsOttBandsPhase")
            bits.skip(6 * (stereo > 1) + (shaping == 2), "Mps212Config")
        quad, width = bits.u(2, "qceIndex"), (signals - 1).bit_length()
        for _ in range(2 if quad else 1):
            bits.skip(width * bits.flag("shiftIndex"), "shiftChannel")
        bits.skip(not sbr and not quad, "lpdStereoIndex")
    return False
