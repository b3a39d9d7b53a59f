"""The OBUs of the Immersive Audio Model and Formats (IAMF 1.1, section 3)."""

from collections.abc import Iterator
from typing import Final, NamedTuple

from packager.bitstream import BitReader, Buffer
from packager.bitstream.obu import read_leb128
from packager.codecs.audio.aac_config import read_object_type, read_rate
from packager.errors import BitstreamError, CutError, UnsupportedError

# Values of obu_type.
CODEC_CONFIG: Final = 0
AUDIO_ELEMENT: Final = 1
MIX_PRESENTATION: Final = 2
TEMPORAL_DELIMITER: Final = 4
AUDIO_FRAMES: Final = range(5, 24)  # the first states its substream, and the others imply it
RESERVED: Final = range(24, 31)
SEQUENCE_HEADER: Final = 31

_LARGEST_OBU: Final = 1 << 21  # in every profile
_DEMIXING, _RECON_GAIN = 1, 2  # param_definition_type
_CHANNEL_BASED, _SCENE_BASED = 0, 1  # audio_element_type
#: ChannelConfiguration of ISO/IEC 23091-3, by loudspeaker_layout, where it has one.
_LAYOUTS: Final = {0: 1, 1: 2, 2: 6, 3: 14, 4: 16, 5: 12, 7: 19}


class Obu(NamedTuple):
    """One whole OBU."""

    type: int
    redundant: bool
    data: memoryview
    payload: memoryview
    trim_start: int
    trim_end: int

    @property
    def substream(self) -> int:
        """The audio_substream_id of an audio frame."""
        implied = self.type - AUDIO_FRAMES[1]
        return implied if implied >= 0 else _leb128(BitReader(self.payload), "audio_substream_id")


class Descriptors(NamedTuple):
    """What the descriptor OBUs of an IA Sequence say."""

    codecs: str
    sample_rate: int
    length: int  # num_samples_per_frame
    roll: int  # audio_roll_distance
    substreams: frozenset[int]
    channels: int  # of the audio element that has most
    layout: int  # its ChannelConfiguration, or 0


def read_obu(data: memoryview, start: int) -> Obu | None:
    """Return the OBU at a position, or None if the data ends before it does."""
    try:
        size, at = read_leb128(data, start + 1, len(data))
    except CutError:
        return None
    if size > _LARGEST_OBU:
        raise BitstreamError("obu_size is over 2 MiB")
    end, first = at + size, data[start]
    if end > len(data):
        return None
    trim_start = trim_end = 0
    try:
        if first & 2 and first >> 3 in AUDIO_FRAMES:
            trim_end, at = read_leb128(data, at, end)
            trim_start, at = read_leb128(data, at, end)
        if first & 1:
            extension, at = read_leb128(data, at, end)
            at += extension
    except CutError:
        at = end + 1
    if at > end:
        raise BitstreamError("an OBU ends inside its header")
    return Obu(first >> 3, bool(first & 4), data[start:end], data[at:end], trim_start, trim_end)


def read_obus(data: Buffer) -> Iterator[Obu]:
    """Yield the OBUs of a sample or a configuration."""
    view, at = memoryview(data), 0
    while at < len(view):
        if (obu := read_obu(view, at)) is None:
            raise BitstreamError("an OBU is cut short")
        yield obu
        at += len(obu.data)


def read_descriptors(data: bytes) -> Descriptors:
    """Read the configOBUs of a sample entry."""
    obus = list(read_obus(data))
    header = obus[0].payload if obus and obus[0].type == SEQUENCE_HEADER else b""
    if len(header) < 6 or header[:4] != b"iamf":
        raise BitstreamError("the descriptors do not begin with an IA sequence header")
    configs = [_read_codec(BitReader(obu.payload)) for obu in obus if obu.type == CODEC_CONFIG]
    elements = [_read_element(BitReader(obu.payload)) for obu in obus if obu.type == AUDIO_ELEMENT]
    if not (configs and elements and any(obu.type == MIX_PRESENTATION for obu in obus)):
        raise BitstreamError("the descriptors lack a codec, an audio element or a mix presentation")
    known = [config for config in configs if config]
    if not known:
        raise UnsupportedError("IAMF is supported with Opus, AAC-LC, FLAC or LPCM in it")
    if len({(rate, length) for _, rate, length, _ in known}) > 1:
        raise UnsupportedError("one track cannot hold IAMF with frames of several durations")
    codec, rate, length, _ = known[0]
    channels, layout = max((channels, layout) for _, channels, layout in elements)
    return Descriptors(
        f"iamf.{header[4]:03}.{header[5]:03}.{codec}",  # 6.4
        rate,
        length,
        min(roll for *_, roll in known),
        frozenset(number for numbers, _, _ in elements for number in numbers),
        channels or 2,  # any element can be rendered to stereo
        layout,
    )


def _leb128(reader: BitReader, name: str) -> int:
    value = 0
    for shift in range(0, 56, 7):
        byte = reader.u(8, name)
        value |= (byte & 0x7F) << shift
        if byte < 0x80 and value < 1 << 32:
            return value
    raise BitstreamError(f"{name} is wider than 32 bits")


def _read_codec(reader: BitReader) -> tuple[str, int, int, int] | None:
    """Return its codecs string, sample rate, frame length and roll, unless it is unknown."""
    _leb128(reader, "codec_config_id")
    codec = reader.u(32, "codec_id").to_bytes(4).decode("latin-1")
    length = _leb128(reader, "num_samples_per_frame")
    roll = int.from_bytes(reader.u(16, "audio_roll_distance").to_bytes(2), signed=True)
    if codec == "Opus":
        rate = 48000
    elif codec == "mp4a":
        for size in (13, 0):  # a DecoderConfigDescriptor, up to the data of its DecoderSpecificInfo
            reader.skip(8, "a descriptor's tag")
            _leb128(reader, "sizeOfInstance")  # which ends as a leb128 does
            reader.skip(8 * size, "DecoderConfigDescriptor")
        codec += f".40.{read_object_type(reader)}"
        rate = read_rate(reader)
    elif codec == "fLaC":
        reader.skip(8 * 14, "STREAMINFO")
        rate = reader.u(20, "the sample rate")
    elif codec == "ipcm":
        reader.skip(16, "sample_format_flags and sample_size")
        rate = reader.u(32, "sample_rate")
    else:
        return None
    if not (0 < rate < 1 << 20 and 0 < length < 1 << 20):
        raise BitstreamError(f"there cannot be frames of {length} samples at {rate} Hz")
    return codec, rate, length, min(roll, 0)


def _read_element(reader: BitReader) -> tuple[list[int], int, int]:
    """Return an audio element's substreams, and its channels and their layout if known."""
    _leb128(reader, "audio_element_id")
    kind = reader.u(8, "audio_element_type") >> 5
    _leb128(reader, "codec_config_id")
    count = _leb128(reader, "num_substreams")
    substreams = [_leb128(reader, "audio_substream_id") for _ in range(count)]
    if kind not in (_CHANNEL_BASED, _SCENE_BASED):
        return substreams, 0, 0
    for _ in range(_leb128(reader, "num_parameters")):
        _skip_parameter(reader)
    if kind == _SCENE_BASED:
        known = _leb128(reader, "ambisonics_mode") < 2
        return substreams, reader.u(8, "output_channel_count") if known else 0, 0
    channels = layout = 0
    for _ in range(reader.u(8, "num_layers") >> 5):
        layout = _LAYOUTS.get(reader.u(4, "loudspeaker_layout"), 0)
        has_gain = reader.u(4, "output_gain_is_present_flag") >> 3
        channels += reader.u(8, "substream_count") + reader.u(8, "coupled_substream_count")
        reader.skip(24 * has_gain, "output_gain")
    return substreams, channels, layout


def _skip_parameter(reader: BitReader) -> None:
    kind = _leb128(reader, "param_definition_type")
    if kind not in (_DEMIXING, _RECON_GAIN):
        reader.skip(8 * _leb128(reader, "param_definition_size"), "param_definition_bytes")
        return
    _leb128(reader, "parameter_id")
    _leb128(reader, "parameter_rate")
    if not reader.u(8, "param_definition_mode") >> 7:
        _leb128(reader, "duration")
        if not _leb128(reader, "constant_subblock_duration"):
            for _ in range(_leb128(reader, "num_subblocks")):
                _leb128(reader, "subblock_duration")
    reader.skip(16 * (kind == _DEMIXING), "default_demixing_info_parameter_data")
