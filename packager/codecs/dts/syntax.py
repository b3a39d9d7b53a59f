"""The headers of the core and of extension substreams (ETSI TS 102 114 clauses 5 and 7)."""

from array import array
from binascii import crc_hqx
from functools import lru_cache
from typing import Final, NamedTuple

from packager.bitstream import BitReader, Buffer
from packager.errors import BitstreamError

CORE_SYNC: Final = b"\x7f\xfe\x80\x01"
EXTENSION_SYNC: Final = b"\x64\x58\x20\x25"
#: A core's sync word in each form, with whether its words are swapped, and the bits used of each.
CORE_FORMS: Final = {
    CORE_SYNC: (False, 16),
    b"\xfe\x7f\x01\x80": (True, 16),
    b"\x1f\xff\xe8\x00": (False, 14),
    b"\xff\x1f\x00\xe8": (True, 14),
}
HEADER_BYTES: Final = 24  # enough for `read_core` in any form, and for `extension_sizes`

# The coding components, as bits of nuCoreExtensionMask. The first four are in the core substream.
CORE, CORE_XXCH, CORE_X96, CORE_XCH, EXTENSION_CORE, XBR, XXCH, X96, LBR, XLL = (
    1 << bit for bit in range(10)
)
_CORE_EXTENSIONS: Final = {0: CORE_XCH, 2: CORE_X96, 6: CORE_XXCH}  # by EXT_AUDIO_ID

# Bits of a speaker activity mask (Table 7-10).
LFE: Final = 0x8
CENTRE_SURROUND: Final = 0x10
_PAIRS: Final = 0xAE66
#: By AMODE. Decoders have none of the layouts after these.
_CORE_SPEAKERS: Final = (0x1, 0x2, 0x2, 0x2, 0x2, 0x3, 0x12, 0x13, 0x6, 0x7)
_CORE_RATES: Final = (0, 8000, 16000, 32000, 0, 0, 11025, 22050, 44100, 0, 0, 12000, 24000, 48000)
_RATES: Final = (
    *(8000, 16000, 32000, 64000, 128000, 22050, 44100, 88200, 176400, 352800),
    *(12000, 24000, 48000, 96000, 192000, 384000),
)
CLOCKS: Final = (32000, 44100, 48000, 0)


class Core(NamedTuple):
    """The header of a frame of the core substream."""

    size: int
    length: int
    rate: int
    amode: int
    speakers: int
    components: int
    depth: int


class Extension(NamedTuple):
    """The static fields of an extension substream, and those of its first asset."""

    clock: int
    periods: int  # of the clock, in a frame
    assets: int
    depth: int
    rate: int
    channels: int
    speakers: int  # 0 if the channels are not speaker feeds
    stereo_downmix: bool
    representation: int
    components: int


def channel_count(speakers: int) -> int:
    """Count the channels of a speaker activity mask."""
    return speakers.bit_count() + (speakers & _PAIRS).bit_count()


def plain(data: Buffer, swapped: bool, bits: int) -> Buffer:
    """Return words of a disc or a sound card as the big-endian words of 16 bits that MP4 holds."""
    if swapped:
        words = array("H")
        words.frombytes(data[: len(data) & ~1])
        words.byteswap()
        data = words.tobytes()
    if bits == 16:
        return data
    count = -(-len(data) // 8)  # of groups of four words, each of which gives seven bytes
    value = int.from_bytes(bytes(data).ljust(8 * count, b"\0"))
    low = int.from_bytes(b"\0\0\x3f\xff" * 2 * count)
    value = value & low | (value >> 16 & low) << 14
    low = int.from_bytes(b"\0\0\0\0\x0f\xff\xff\xff" * count)
    packed = bytearray((value & low | (value >> 32 & low) << 28).to_bytes(8 * count))
    del packed[::8]
    return bytes(packed)


@lru_cache(maxsize=16)
def read_core(header: bytes) -> Core:
    """Read a core's header (5.3.1)."""
    bits = BitReader(header, 4)
    bits.skip(6, "FTYPE and SHORT")
    has_crc = bits.flag("CPF")
    blocks, size = bits.u(7, "NBLKS") + 1, bits.u(14, "FSIZE") + 1
    amode, frequency = bits.u(6, "AMODE"), bits.u(4, "SFREQ")
    rate = _CORE_RATES[frequency] if frequency < len(_CORE_RATES) else 0
    if blocks < 6 or size < 96 or amode >= len(_CORE_SPEAKERS) or not rate:
        raise BitstreamError("the header of the core is not valid")
    bits.skip(10, "RATE to HDCD")
    extension = _CORE_EXTENSIONS.get(bits.u(3, "EXT_AUDIO_ID"), 0) * bits.u(1, "EXT_AUDIO")
    bits.skip(1, "ASPF")
    speakers = _CORE_SPEAKERS[amode] | (LFE if bits.u(2, "LFF") else 0)
    bits.skip(8 + 16 * has_crc, "HFLAG to CHIST")
    depth = 24 if bits.u(3, "PCMR") > 1 else 16
    return Core(size, 32 * blocks, rate, amode, speakers, CORE | extension, depth)


def added_speakers(core: Core, frame: bytes) -> int:
    """Return the speakers that an extension inside the core's frame adds (6.4, 6.5)."""
    at = frame.rfind(b"\x47\x00\x4a\x03", 0, core.size) if core.components & CORE_XXCH else -1
    if at < 0:
        return CENTRE_SURROUND if core.components & CORE_XCH else 0
    bits = BitReader(frame, at + 4)
    header = bits.u(6, "nuHeaderSizeXXCh") + 1
    bits.skip(1, "bCRCPresent4ChSetHeaderXXCh")
    width = bits.u(5, "nuBits4SpkrMaskXXCh") + 1
    bits = BitReader(frame, at + header)
    bits.skip(10, "nuXXChChSetHeaderSize and nuChInChSetXXCh")
    single = bits.u(width - 6, "nuXXChSpkrLayoutMask")
    # That mask has a bit for each speaker from Cs on, where ours has one for some pairs.
    order = (4, 6, 6, 11, 11, 9, 9, 5, 7, 5, 12, 10, 10, 8, 13, 13, 14, 15, 15)
    return sum({1 << group for bit, group in enumerate(order) if single >> bit & 1})


def extension_sizes(data: Buffer) -> tuple[int, int, int]:
    """Return an extension substream's index, the size of its header, and its own size."""
    return _sizes(BitReader(data, 5))[:3]


def _sizes(bits: BitReader) -> tuple[int, int, int, int]:
    index, wide = bits.u(2, "nExtSSIndex"), 4 * bits.u(1, "bHeaderSizeType")
    header, size = bits.u(8 + wide, "nuExtSSHeaderSize") + 1, bits.u(16 + wide, "nuExtSSFsize") + 1
    if not 12 <= header <= size:
        raise BitstreamError("the header of an extension substream is not valid")
    return index, header, size, 16 + wide


def read_extension(data: Buffer) -> Extension | None:
    """Read an extension substream's header (7.4.1). Not every one has the static fields."""
    bits = BitReader(data, 5)
    index, header, _, size_bits = _sizes(bits)
    if crc_hqx(data[5:header], 0xFFFF):
        raise BitstreamError("the header of an extension substream fails its checksum")
    if not bits.flag("bStaticFieldsPresent"):
        return None
    clock = CLOCKS[bits.u(2, "nuRefClockCode")]
    periods = 512 * (bits.u(3, "nuExSSFrameDurationCode") + 1)
    if not clock:
        raise BitstreamError("nuRefClockCode is not valid")
    bits.skip(36 * bits.flag("bTimeStampFlag"), "nuTimeStamp")
    presentations, assets = bits.u(3, "nuNumAudioPresnt") + 1, bits.u(3, "nuNumAssets") + 1
    active = bits.u(presentations * (index + 1), "nuActiveExSSMask")
    bits.skip(8 * active.bit_count(), "nuActiveAssetMask")
    mixes = []
    if bits.flag("bMixMetadataEnbl"):
        bits.skip(2, "nuMixMetadataAdjLevel")
        width, count = 4 * (bits.u(2, "nuBits4MixOutMask") + 1), bits.u(2, "nuNumMixOutConfigs")
        mixes = [channel_count(bits.u(width, "nuMixOutChMask")) for _ in range(count + 1)]
    bits.skip(assets * size_bits, "nuAssetFsize")
    return Extension(clock, periods, assets, *_asset(bits, mixes))


def _asset(bits: BitReader, mixes: list[int]) -> tuple[int, int, int, int, bool, int, int]:
    """Read an asset's descriptor as far as its coding components (Tables 7-5 to 7-7)."""
    bits.skip(12, "nuAssetDescriptFsize and nuAssetIndex")
    bits.skip(4 * bits.flag("bAssetTypeDescrPresent"), "nuAssetTypeDescriptor")
    bits.skip(24 * bits.flag("bLanguageDescrPresent"), "LanguageDescriptor")
    if bits.flag("bInfoTextPresent"):
        bits.skip(8 * (bits.u(10, "nuInfoTextByteSize") + 1), "InfoTextString")
    depth = 24 if bits.u(5, "nuBitResolution") >= 16 else 16
    rate, channels = _RATES[bits.u(4, "nuMaxSampleRate")], bits.u(8, "nuTotalNumChs") + 1
    stereo = six = False
    speakers = representation = 0
    if bits.flag("bOne2OneMapChannels2Speakers"):
        stereo = channels > 2 and bits.flag("bEmbeddedStereoFlag")
        six = channels > 6 and bits.flag("bEmbeddedSixChFlag")
        width = 4 * (bits.u(2, "nuNumBits4SAMask") + 1) if bits.flag("bSpkrMaskEnabled") else 0
        speakers, sets = bits.u(width, "nuSpkrActivityMask"), bits.u(3, "nuNumSpkrRemapSets")
        for layout in [bits.u(width, "nuStndrSpkrLayoutMask") for _ in range(sets)]:
            decoded = bits.u(5, "nuNumDecCh4Remap") + 1
            for _ in range(channel_count(layout)):
                bits.skip(5 * bits.u(decoded, "nuRemapDecChMask").bit_count(), "nuSpkrRemapCodes")
    else:
        representation = bits.u(3, "nuRepresentationType")
    has_drc = bits.flag("bDRCCoefPresent")
    bits.skip(8 * has_drc, "nuDRCCode")
    bits.skip(5 * bits.flag("bDialNormPresent"), "nuDialNormCode")
    bits.skip(8 * (has_drc and stereo), "nuDRC2ChDmixCode")
    if mixes and bits.flag("bMixMetadataPresent"):
        bits.skip(7, "bExternalMixFlag and nuPostMixGainAdjCode")
        bits.skip(8 if bits.u(2, "nuControlMixerDRC") == 3 else 3, "nuLimit4EmbeddedDRC")
        scales = sum(mixes) if bits.flag("bEnblPerChMainAudioScale") else len(mixes)
        bits.skip(6 * scales, "nuMainAudioScaleCode")
        for outputs in mixes:
            for _ in range(channels + 6 * six + 2 * stereo):
                bits.skip(6 * bits.u(outputs, "nuMixMapMask").bit_count(), "nuMixCoeffs")
    mode = bits.u(2, "nuCodingMode")
    components = (0, XLL, LBR, 0)[mode] if mode else bits.u(12, "nuCoreExtensionMask")
    return depth, rate, channels, speakers, stereo, representation, components
