"""The table of contents of a DTS-UHD frame, and its speakers (ETSI TS 103 491 clauses 6 and 7)."""

from binascii import crc_hqx
from typing import Final, NamedTuple

from packager.bitstream import BitReader, Buffer
from packager.codecs.dts.syntax import CLOCKS
from packager.errors import BitstreamError

SYNC_WORD: Final = b"\x40\x41\x1b\xf2"
NON_SYNC_WORD: Final = b"\x71\xc4\x42\xe8"
SIZE_BYTES: Final = 6  # enough for `toc_size`

_COUNT: Final = (2, 4, 6, 8)
_FIRST_GROUP, _DEFAULT_OBJECT = 224, 256
_BINAURAL: Final = 3  # the last representation type that has a channel mask
#: The activity mask for each ChLayoutIndex (Table 7-27).
_LAYOUTS: Final = (
    *(0x1, 0x2, 0x6, 0xF, 0x1F, 0x84B, 0x2F, 0x802F, 0x486B, 0x886B, 0x3FBFB, 0x3, 0x7, 0x843),
)
#: The bits of ChannelMask for each bit of an activity mask (Table 7-28).
_SPEAKERS: Final = (
    *(0x1, 0x6, 0x18, 0x20, 0x40, 0xA000, 0x180, 0x4000, 0x80000, 0x1800, 0x60000, 0x600),
    *(0x10000, 0x300000, 0x400000, 0x1800000, 0x2000000, 0xC000000, 0x30000000, 0xC0000000),
    0x30000000,
)


class Setup(NamedTuple):
    """What only a sync frame states."""

    full_mix: bool  # one object, of channels
    profile: int
    periods: int  # of the clock, in a frame
    clock: int
    rate: int
    has_limits: bool  # on what a listener may do with objects
    lists: tuple[int | None, ...]  # each presentation's lists of objects; None if not selectable


class Toc(NamedTuple):
    """What a frame holds."""

    setup: Setup
    size: int  # of the frame
    metadata: list[int]  # the size of each chunk
    chunk_ids: dict[int, int]  # of the audio chunks, by their index


def _variable(bits: BitReader, widths: tuple[int, int, int, int], name: str) -> int:
    """Read a number whose prefix chooses its width (Table 5-2)."""
    index = 0
    while index < 3 and bits.flag(name):
        index += 1
    return sum(1 << width for width in widths[:index]) + bits.u(widths[index], name)


def _toc_size(bits: BitReader) -> int:
    return _variable(bits, (5, 8, 10, 12), "FTOCPayloadinBytes") + 1


def toc_size(frame: Buffer) -> int:
    """Return the bytes of the table of contents, with the sync word."""
    return _toc_size(BitReader(frame, 4))


def read_toc(frame: Buffer, last: Toc | None) -> Toc:
    """Read a table of contents. Only that of a sync frame can be read without the `last`."""
    size, sync = toc_size(frame), frame[:4] == SYNC_WORD
    if not sync and frame[:4] != NON_SYNC_WORD:
        raise BitstreamError("the frame has no sync word")
    if (sync or not last or not last.setup.full_mix) and crc_hqx(frame[:size], 0xFFFF):
        raise BitstreamError("the table of contents fails its checksum")
    bits = BitReader(frame[:size], 4)
    _toc_size(bits)
    if sync:
        setup, ids = _read_setup(bits), {}
    elif last:
        setup, ids = last.setup, dict(last.chunk_ids)
        for _ in range(sum(count or 0 for count in setup.lists)):
            if bits.flag("UpdFlag"):
                _variable(bits, (4, 8, 16, 32), "ExplObjListMasks")
    else:
        raise BitstreamError("no sync frame has come")
    full, metadata = setup.full_mix, []
    for _ in range(sync if full else _variable(bits, _COUNT, "Num_MD_Chunks")):
        metadata.append(_variable(bits, (6, 9, 12, 15), "MDChunkSize"))
        bits.skip(not full, "MDChunkCRCFlag")
    for _ in range(1 if full else _variable(bits, _COUNT, "Num_Audio_Chunks")):
        index = 0 if full else _variable(bits, _COUNT, "AudioChunkIndex")
        if sync or (not full and bits.flag("ACIDsPresentFlag")):
            ids[index] = _variable(bits, _COUNT, "AudioChunkID")
        if ids.get(index) != 0:
            size += _variable(bits, (9, 11, 13, 16), "AudioChunkSize")
    return Toc(setup, size + sum(metadata), metadata, ids)


def _read_setup(bits: BitReader) -> Setup:
    """Tables 6-12 and 6-15."""
    full, profile = bits.flag("FullChannelBasedMixFlag"), 2
    if not full:
        width = 3 if bits.flag("ShortRevNum") else 6
        profile += bits.u(2 * width, "the version") >> width
    periods = (512, 480, 384, 0)[bits.u(2, "BaseDuration")] * (bits.u(3, "FrameDurationCode") + 1)
    clock = CLOCKS[bits.u(2, "ClockRateInHz")]
    if not periods or not clock:
        raise BitstreamError("the duration of the frame is not valid")
    bits.skip(36 * bits.flag("TimeStampPresent"), "TimeStamp")
    rate = clock << bits.u(2, "SampleRateMod")
    if full:
        return Setup(True, profile, periods, clock, rate, False, (0,))
    has_limits = bool(bits.u(2, "InteractObjLimitsPresent") & 1)
    lists: list[int | None] = []
    for index in range(min(_variable(bits, (0, 2, 4, 5), "NumAudioPres") + 1, 32)):
        lists.append(None)
        if bits.flag("AudPresSelectableFlag"):
            needed = bits.u(index, "DepAuPresMask").bit_count()
            count = lists[-1] = bits.u(needed, "DepAuPresExplObjListPresMask").bit_count()
            for _ in range(count):
                _variable(bits, (4, 8, 16, 32), "ExplObjListMasks")
    return Setup(False, profile, periods, clock, rate, has_limits, tuple(lists))


def read_speakers(frame: Buffer, toc: Toc) -> tuple[int, int]:
    """Return the representation type and ChannelMask of a sync frame's default presentation."""
    at, found = toc_size(frame), {}
    for size in toc.metadata:
        bits, at = BitReader(frame[at : at + size]), at + size
        if size and bits.u(8, "MDChunkID") == 1:
            index = _variable(bits, (0, 2, 4, 4), "AudPresIndex")
            if index < len(toc.setup.lists) and toc.setup.lists[index] is not None:
                found[index] = bits
    return _first_object(found[min(found)], toc.setup) if found else (0, 0)


def _first_object(bits: BitReader, setup: Setup) -> tuple[int, int]:
    """Read a selectable presentation's metadata as far as its first object (Table 7-4)."""
    objects = [_DEFAULT_OBJECT]
    if not setup.full_mix:
        count = _variable(bits, (3, 4, 6, 8), "NumObjects")
        objects = [bits.u(4 << bits.flag("NumBitsforObjID"), "ObjectID") for _ in range(count)]
    for _ in range(4):
        bits.skip(5 * bits.flag("OutScalePresent"), "OutScale")
    if bits.flag("MFDistrStaticMDPresent"):
        _skip_static_metadata(bits, setup.full_mix)
    if setup.full_mix:
        return _channels(bits, bits.u(3, "ObjRepresTypeIndex"))
    bits.skip(11 * bits.flag("MixStudioParamsPresent"), "MixStudioParams")
    for number in objects:
        if number >= _FIRST_GROUP:
            break
        if bits.flag("MDUsedByAllRenderersFlag"):
            return _object(bits, setup.has_limits)
        bits.skip(1, "RequiredRendererType")
        bits.skip(_variable(bits, (8, 10, 12, 14), "NumBits2Skip"), "another renderer's metadata")
    return 0, 0


def _skip_static_metadata(bits: BitReader, full_mix: bool) -> None:
    """Tables 7-7 and 7-8."""
    if not full_mix:
        several = _variable(bits, (0, 6, 9, 12), "NumStaticMDPackets") > 0
        size = _variable(bits, (5, 7, 9, 11), "StaticMDPacketByteSize") + 3
        bits.skip(several + 8 * size, "MetadataPacketPayload")
        return
    bits.skip(8, "the long-term loudness")
    for _ in range(3):
        if bits.flag("CustomDRCCurveMDPresent") and bits.u(4, "DRCCurveIndex") == 15:
            bits.skip(15, "DRCCurveCode")
        bits.skip(36 * bits.flag("CustomDRCSmoothMDPresent"), "the smoothing of DRC")


def _object(bits: BitReader, has_limits: bool) -> tuple[int, int]:
    """Table 7-22."""
    bits.skip(2, "ObjStaticFlag and ObjActiveFlag")
    representation = bits.u(3, "ObjRepresTypeIndex")
    if representation <= _BINAURAL:
        bits.skip(3, "ObjectImportanceLevel")
        if bits.flag("ObjTypeDescrPresent"):
            bits.skip(3 if bits.flag("TypeBitWidth") else 5, "ObjTypeDescrIndex")
        _variable(bits, (1, 4, 4, 8), "ObjAudioChunkIndex")
        _variable(bits, (3, 3, 4, 8), "ObjNaviWithinACIndex")
        bits.skip(8 * bits.flag("PerObjLTLoudnessMDPresent"), "PerObjLTLoudnessMD")
        if bits.flag("ObjInteractiveFlag") and has_limits:
            bits.skip(5 * bits.flag("ObjInterLimitsFlag"), "ObjectInteractMD")
    return _channels(bits, representation)


def _channels(bits: BitReader, representation: int) -> tuple[int, int]:
    """Table 7-26."""
    if representation > _BINAURAL:
        return representation, 0
    index = 1 if representation == _BINAURAL else bits.u(4, "ChLayoutIndex")
    active = _LAYOUTS[index] if index < 14 else bits.u(16 << index - 14, "ChActivityMask")
    return representation, sum({mask for bit, mask in enumerate(_SPEAKERS) if active >> bit & 1})
