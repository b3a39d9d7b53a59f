"""The AudioSpecificConfig of AAC (ISO/IEC 14496-3 1.6.2.1), and what follows from it."""

from typing import Final, NamedTuple

from packager.bitstream import BitReader
from packager.codecs.audio.base import audio_entry, channel_property
from packager.codecs.audio.coding import Bits, aligned, pack
from packager.errors import BitstreamError, UnsupportedError
from packager.isobmff.audio import Esds
from packager.media import AudioFormat, Description

RATES: Final = (
    *(96000, 88200, 64000, 48000, 44100, 32000, 24000),
    *(22050, 16000, 12000, 11025, 8000, 7350),
)
# Values of id_syn_ele (Table 4.85).
SCE: Final = 0
CPE: Final = 1
LFE: Final = 3
PCE: Final = 5
FIL: Final = 6
END: Final = 7

_LC: Final = 2
_SBR: Final = 5
_PS: Final = 29
_SBR_SYNC: Final = 0x2B7
_PS_SYNC: Final = 0x548
#: The elements of each channelConfiguration (Table 1.19).
_LAYOUTS: Final = {
    1: (SCE,),
    2: (CPE,),
    3: (SCE, CPE),
    4: (SCE, CPE, SCE),
    5: (SCE, CPE, CPE),
    6: (SCE, CPE, CPE, LFE),
    7: (SCE, CPE, CPE, CPE, LFE),
    11: (SCE, CPE, CPE, SCE, LFE),
    12: (SCE, CPE, CPE, CPE, LFE),
    13: (SCE, CPE, CPE, CPE, CPE, SCE, LFE, LFE, SCE, CPE, CPE, SCE, CPE, SCE, SCE, CPE),
    14: (SCE, CPE, CPE, LFE, CPE),
}
#: How many elements are in front, in the configurations that browsers play and decoders agree on.
_FRONT: Final = {1: 1, 2: 1, 3: 2, 4: 2, 5: 2, 6: 2}
_HEIGHT_SYNC: Final = b"\xac"  # begins a comment that puts channels above or below the others


class Program(NamedTuple):
    """A program_config_element (4.4.1.1), which lists channels that no configuration names."""

    fields: tuple[Bits, ...]  # all before the byte alignment
    comment: bytes
    elements: tuple[tuple[int, int], ...]  # id_syn_ele and element_instance_tag

    @classmethod
    def read(cls, reader: BitReader, origin: int) -> "Program":
        """Read one whose alignment counts from the bit at `origin`."""
        fields: list[Bits] = []

        def read(bits: int, name: str) -> int:
            fields.append((bits, reader.u(bits, name)))
            return fields[-1][1]

        read(10, "element_instance_tag, object_type and sampling_frequency_index")
        placed = sum(read(4, f"num_{at}_channel_elements") for at in ("front", "side", "back"))
        lfe = read(2, "num_lfe_channel_elements")
        data = read(3, "num_assoc_data_elements")
        coupling = read(4, "num_valid_cc_elements")
        for bits, name in ((4, "mono_mixdown"), (4, "stereo_mixdown"), (3, "matrix_mixdown_idx")):
            if read(1, f"{name}_present"):
                read(bits, name)
        elements = [(read(1, "element_is_cpe"), read(4, "tag_select")) for _ in range(placed)]
        elements += [(LFE, read(4, "lfe_element_tag_select")) for _ in range(lfe)]
        for bits in [4] * data + [5] * coupling:
            read(bits, "tag_select")
        reader.skip((origin - reader.position) % 8, "byte_alignment")
        length = reader.u(8, "comment_field_bytes")
        comment = bytes(reader.u(8, "comment_field_data") for _ in range(length))
        if not elements:
            raise BitstreamError("the program_config_element lists no channels")
        return cls(tuple(fields), comment, tuple(elements))

    @property
    def configuration(self) -> int:
        """The channelConfiguration with the same speakers and the same elements, or else 0.

        A program finds its elements by their tags, and a configuration by their order in a frame.
        Encoders write them as they are listed or by rising tags, so those two must agree.
        """
        front, coupling = self.fields[1][1], self.fields[6][1]
        kinds = tuple(kind for kind, _ in self.elements)
        rising = sorted(set(self.elements)) == sorted(self.elements, key=lambda each: each[0])
        if coupling or not rising or self.comment.startswith(_HEIGHT_SYNC):
            return 0
        return next((n for n in _FRONT if (_FRONT[n], _LAYOUTS[n]) == (front, kinds)), 0)


class AacConfig(NamedTuple):
    """An AudioSpecificConfig. Where it leaves `sbr` or `ps` open, only the frames can tell."""

    object_type: int  # of the core
    core_rate: int
    channel_configuration: int
    program: Program | None = None
    core_length: int = 1024
    sbr: bool | None = None
    sbr_rate: int = 0
    ps: bool | None = None

    @property
    def elements(self) -> tuple[tuple[int, int], ...]:
        """The id_syn_ele and element_instance_tag of each channel element in a frame."""
        if self.program is not None:
            return self.program.elements
        kinds = _LAYOUTS[self.channel_configuration]
        return tuple((kind, kinds[:index].count(kind)) for index, kind in enumerate(kinds))

    @property
    def core_channels(self) -> int:
        """The channels before parametric stereo."""
        return sum(2 if kind == CPE else 1 for kind, _ in self.elements)

    @property
    def sample_rate(self) -> int:
        """The rate of the output."""
        return self.sbr_rate if self.sbr else self.core_rate

    @property
    def length(self) -> int:
        """The output samples of one frame. SBR doubles them, unless it is downsampled."""
        return self.core_length << (self.sample_rate > self.core_rate)

    def __bytes__(self) -> bytes:
        """Write SBR and PS in the explicit form that LC decoders can also read (1.6.5.2)."""
        fields = [(5, self.object_type), *_rate_bits(self.core_rate)]
        fields += [(4, self.channel_configuration), (1, self.core_length == 960), (2, 0)]
        if self.program is not None:
            comment = self.program.comment
            fields = aligned([*fields, *self.program.fields])
            fields += [(8, byte) for byte in (len(comment), *comment)]
        if self.sbr is not None:
            fields += [(11, _SBR_SYNC), (5, _SBR), (1, self.sbr)]
        if self.sbr:
            fields += _rate_bits(self.sbr_rate)
            if self.ps is not None:
                fields += [(11, _PS_SYNC), (1, self.ps)]
        return pack(fields)

    def describe(self, generation: int) -> Description:
        """Describe a track with this configuration."""
        channels = 2 if self.ps else self.core_channels
        audio = AudioFormat(self.sample_rate, channels, silence=self._silence())
        object_type = _PS if self.ps else _SBR if self.sbr else self.object_type
        brands: tuple[str, ...] = ()
        if self.object_type == _LC and self.core_length == 1024 and audio.sample_rate <= 48000:
            if self.channel_configuration in (1, 2):  # the media profiles of 23000-19 A.3
                brands = ("caac",)
            elif self.channel_configuration in (5, 6, 7, 12, 14):
                brands = ("camc",)
        return Description(
            kind="audio",
            codec="aac",
            codecs=f"mp4a.40.{object_type}",
            entry=audio_entry("mp4a", audio, Esds.for_audio(0x40, bytes(self))),
            generation=generation,
            brands=brands,
            properties=(channel_property(channels, 0 if self.ps else self.channel_configuration),),
            audio=audio,
        )

    def _silence(self) -> bytes:
        """Make a raw_data_block of channels with no scale factor bands (4.4.2.1)."""
        if self.sbr:  # would need SBR data that fits the stream's own SBR header
            return b""
        # global_gain; then ics_info for one long window, and the flags of three absent tools.
        stream = [(8, 100), (11, 0), (3, 0)]
        fields: list[Bits] = []
        for kind, tag in self.elements:
            fields += [(3, kind), (4, tag)]
            fields += [(1, 0), *stream, *stream] if kind == CPE else stream
        return pack([*fields, (3, END)])


def read_general_config(reader: BitReader, object_type: int, origin: int, size: int) -> AacConfig:
    """Read what follows audioObjectType. Extensions are seen only if `size` gives all its bits."""
    core_rate = read_rate(reader)
    configuration = reader.u(4, "channelConfiguration")
    sbr: bool | None = None
    ps: bool | None = None
    sbr_rate = 0
    if object_type in (_SBR, _PS):
        sbr, sbr_rate, ps = True, read_rate(reader), object_type == _PS or None
        object_type = read_object_type(reader)
    if not object_type:
        raise BitstreamError("audioObjectType is 0")
    if object_type > 4:
        raise UnsupportedError(
            f"MPEG-4 audio of object type {object_type} is not supported; "
            "encode the audio as AAC-LC or HE-AAC"
        )
    check_configuration(configuration)
    length = 960 if reader.flag("frameLengthFlag") else 1024
    if reader.flag("dependsOnCoreCoder"):
        reader.skip(14, "coreCoderDelay")
    extended = reader.flag("extensionFlag")
    program = None if configuration else Program.read(reader, origin)
    reader.skip(extended, "extensionFlag3")
    if sbr is None:
        sbr, sbr_rate, ps = _read_extensions(reader, origin + size)
    if sbr and sbr_rate not in (core_rate, 2 * core_rate):
        sbr_rate = core_rate << (sbr_rate > core_rate)  # SBR can give no other rate
    config = AacConfig(object_type, core_rate, configuration, program, length, sbr, sbr_rate)
    return config._replace(ps=ps) if config.core_channels == 1 else config


def check_configuration(configuration: int) -> None:
    """Refuse a channelConfiguration that has no meaning."""
    if configuration and configuration not in _LAYOUTS:
        raise BitstreamError(f"channelConfiguration {configuration} is reserved")


def _read_extensions(reader: BitReader, end: int) -> tuple[bool | None, int, bool | None]:
    if end - reader.position < 17 or reader.u(11, "syncExtensionType") != _SBR_SYNC:
        return None, 0, None
    if read_object_type(reader) != _SBR:
        return None, 0, None
    if not reader.flag("sbrPresentFlag"):
        return False, 0, None
    rate = read_rate(reader)
    if end - reader.position < 12 or reader.u(11, "syncExtensionType") != _PS_SYNC:
        return True, rate, None
    return True, rate, reader.flag("psPresentFlag")


def read_object_type(reader: BitReader) -> int:
    """Read an audioObjectType."""
    object_type = reader.u(5, "audioObjectType")
    return 32 + reader.u(6, "audioObjectTypeExt") if object_type == 31 else object_type


def read_rate(reader: BitReader) -> int:
    """Read a sampling frequency, by its index or in full."""
    index = reader.u(4, "samplingFrequencyIndex")
    if index < len(RATES):
        return RATES[index]
    rate = reader.u(24, "samplingFrequency") if index == 15 else 0
    if not 0 < rate <= 192000:
        raise BitstreamError(f"samplingFrequencyIndex {index} gives no usable rate")
    return rate


def _rate_bits(rate: int) -> list[Bits]:
    return [(4, RATES.index(rate))] if rate in RATES else [(4, 15), (24, rate)]
