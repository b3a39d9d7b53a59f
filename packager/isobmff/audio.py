"""Audio sample entries (14496-12 12.2), and the configuration boxes of the audio codecs."""

from collections.abc import Sequence
from typing import Any, Self

from packager.errors import BitstreamError
from packager.isobmff.bits import BitSource, BitTarget
from packager.isobmff.box import Box, Container, FullBox, Record
from packager.isobmff.entries import SampleEntry
from packager.isobmff.fields import (
    Field,
    array,
    blob,
    children,
    nested,
    reserved,
    sint,
    uint,
    when,
)


class SoundV1(Record):
    """What version 1 of QuickTime's sound description adds."""

    samples_per_packet: int = uint(32)
    bytes_per_packet: int = uint(32)
    bytes_per_frame: int = uint(32)
    bytes_per_sample: int = uint(32)


class SoundV2(Record):
    """What version 2 of QuickTime's sound description adds."""

    size_of_struct_only: int = uint(32, 72)
    audio_sample_rate: bytes = blob(8)  # an IEEE 754 double
    num_audio_channels: int = uint(32)
    reserved_1: int = reserved(32, 0x7F000000)
    const_bits_per_channel: int = uint(32)
    format_specific_flags: int = uint(32)
    const_bytes_per_audio_packet: int = uint(32)
    const_lpcm_frames_per_audio_packet: int = uint(32)


def _quicktime(entry: "AudioSampleEntry") -> bool:
    # ISO's version 1 adds no fields, and occurs only in an stsd of version 1 (12.2.3.1).
    return entry.quicktime is not None or (
        entry.entry_version in (1, 2) and getattr(entry.parent, "version", 1) == 0
    )


class AudioSampleEntry(
    SampleEntry,
    kind=(
        *("mp4a", "ac-3", "ec-3", "Opus", "fLaC", "iamf", "enca", "icpa"),
        *(".mp3", "ac-4", "alac", "mha1", "mhm1", "mlpa", "samr", "sawb"),
        *("dtsc", "dtse", "dtsh", "dtsl", "dtsx", "dtsy", "alaw", "ulaw", "ima4"),
        *("ipcm", "fpcm", "lpcm", "sowt", "twos", "in24", "in32", "fl32", "fl64"),
    ),
    inside="stsd",
):
    """An audio sample entry, in any of ISO's or QuickTime's versions."""

    entry_version: int = uint(16)
    reserved_2: int = reserved(48)
    channelcount: int = uint(16, 2)
    samplesize: int = uint(16, 16)
    pre_defined: int = reserved(16)
    reserved_3: int = reserved(16)
    samplerate: int = uint(16)
    samplerate_fraction: int = reserved(16)
    quicktime: SoundV1 | SoundV2 | None = when(
        _quicktime, nested(lambda entry: SoundV1 if entry.entry_version == 1 else SoundV2)
    )
    children: Sequence[Box] = children()


class Srat(FullBox, kind="srat"):
    """A sampling rate that the sample entry cannot hold."""

    sampling_rate: int = uint(32)


class Wave(Container, kind="wave"):
    """QuickTime's wrapper around a decoder's configuration."""


class Descriptor(Record):
    """An MPEG-4 descriptor (14496-1 7.2.2). Its tag and size are stored by the list it is in."""

    tag: int = 0
    size_bytes: int = 1  # the least that the size is written in; many writers always use four


class OpaqueDescriptor(Descriptor):
    """A descriptor that is kept as bytes."""

    data: bytes = blob()


class _Descriptors(Field):
    """The descriptors that fill the rest of a record. Only those of the given classes are read."""

    default: Any = ()

    def __init__(self, kinds: Sequence[type[Descriptor]]) -> None:
        self.kinds = {kind.tag: kind for kind in kinds}

    def read(self, source: BitSource, record: Any) -> list[Descriptor]:
        found = []
        while source.left:
            tag = source.take(8, "a descriptor's tag")
            size = size_bytes = 0
            more = 1
            while more and size_bytes < 4:  # 14496-1 8.3.3
                more = source.take(1, "nextByte")
                size = size << 7 | source.take(7, "sizeOfInstance")
                size_bytes += 1
            if more:
                raise BitstreamError(f"the size of descriptor {tag} takes more than four bytes")
            inner = BitSource(source.take_bytes(size, f"descriptor {tag}"))
            descriptor = self.kinds.get(tag, OpaqueDescriptor).read(inner, record)
            descriptor.tag, descriptor.size_bytes = tag, size_bytes
            found.append(descriptor)
        return found

    def write(self, target: BitTarget, record: Any, value: Sequence[Descriptor]) -> None:
        for descriptor in value:
            body = descriptor.body()
            target.put(8, descriptor.tag, "a descriptor's tag")
            width = max(descriptor.size_bytes, (len(body).bit_length() + 6) // 7)
            for index in reversed(range(width)):
                target.put(8, bool(index) << 7 | len(body) >> 7 * index & 0x7F, "sizeOfInstance")
            target.put_bytes(body)


def _descriptors(*kinds: type[Descriptor]) -> Any:
    return _Descriptors(kinds)


class DecoderSpecificInfo(OpaqueDescriptor):
    """For AAC, an AudioSpecificConfig (14496-1 7.2.6.7)."""

    tag: int = 5


class SlConfig(Descriptor):
    """The sync layer's configuration, which is predefined in a file (14496-14 3.1.2)."""

    tag: int = 6
    predefined: int = uint(8, 2)
    data: bytes = blob()


class DecoderConfig(Descriptor):
    """Which decoder a stream needs (14496-1 7.2.6.6)."""

    tag: int = 4
    object_type_indication: int = uint(8)
    stream_type: int = uint(6, 5)
    up_stream: int = uint(1)
    reserved_1: int = reserved(1, 1)
    buffer_size_db: int = uint(24)
    max_bitrate: int = uint(32)
    avg_bitrate: int = uint(32)
    descriptors: Sequence[Descriptor] = _descriptors(DecoderSpecificInfo)


class EsDescriptor(Descriptor):
    """An elementary stream (14496-1 7.2.6.5)."""

    tag: int = 3
    es_id: int = uint(16)
    stream_dependence_flag: int = uint(1)
    url_flag: int = uint(1)
    ocr_stream_flag: int = uint(1)
    stream_priority: int = uint(5)
    depends_on_es_id: int = when(lambda es: es.stream_dependence_flag, uint(16))
    url: bytes = when(lambda es: es.url_flag, blob(prefix=8))
    ocr_es_id: int = when(lambda es: es.ocr_stream_flag, uint(16))
    descriptors: Sequence[Descriptor] = _descriptors(DecoderConfig, SlConfig)


class Esds(FullBox, kind="esds"):
    """The descriptor of an MPEG-4 elementary stream (14496-14 5.6)."""

    descriptors: Sequence[Descriptor] = _descriptors(EsDescriptor)

    @classmethod
    def for_audio(cls, object_type_indication: int, specific_info: bytes = b"") -> Self:
        """Build the box for an audio stream."""
        config = DecoderConfig(
            object_type_indication=object_type_indication,
            descriptors=[DecoderSpecificInfo(data=specific_info)] if specific_info else [],
        )
        return cls(descriptors=[EsDescriptor(descriptors=[config, SlConfig()])])

    @property
    def decoder_config(self) -> DecoderConfig | None:
        """The decoder's descriptor. Its own descriptors hold the specific information."""
        inner = (d for es in self.descriptors for d in getattr(es, "descriptors", ()))
        return next((d for d in inner if isinstance(d, DecoderConfig)), None)


class Dac3(Box, kind="dac3"):
    """The configuration of AC-3 (ETSI TS 102 366 F.4)."""

    fscod: int = uint(2)
    bsid: int = uint(5)
    bsmod: int = uint(3)
    acmod: int = uint(3)
    lfeon: int = uint(1)
    bit_rate_code: int = uint(5)
    reserved_1: int = reserved(5)


class IndependentSubstream(Record):
    """One programme of an E-AC-3 stream."""

    fscod: int = uint(2)
    bsid: int = uint(5)
    reserved_1: int = reserved(1)
    asvc: int = uint(1)
    bsmod: int = uint(3)
    acmod: int = uint(3)
    lfeon: int = uint(1)
    reserved_2: int = reserved(3)
    num_dep_sub: int = uint(4)
    chan_loc: int = uint(lambda substream: 9 if substream.num_dep_sub else 1)


class Ec3Extension(Record):
    """The signalling of joint object coding, which carries Dolby Atmos (ETSI TS 103 420 C.3)."""

    reserved_1: int = reserved(7)
    flag_ec3_extension_type_a: int = uint(1, 1)
    complexity_index_type_a: int = uint(8)


class Dec3(Box, kind="dec3"):
    """The configuration of E-AC-3 (ETSI TS 102 366 F.6)."""

    data_rate: int = uint(13)  # in kbit/s
    num_ind_sub: int = uint(3)  # one less than their number
    substreams: Sequence[IndependentSubstream] = array(
        IndependentSubstream, lambda box: box.num_ind_sub + 1
    )
    extension: Ec3Extension | None = when(
        lambda box: box.extension is not None, nested(Ec3Extension)
    )

    def load(self, source: BitSource, parent: Record | None) -> None:
        super().load(source, parent)
        if source.left >= 16:
            self.extension = Ec3Extension.read(source, self)


def _mapped(box: "DOps") -> int:
    return box.channel_mapping_family


class DOps(Box, kind="dOps"):
    """The configuration of Opus (Encapsulation of Opus in ISO Base Media File Format, 4.3.2)."""

    version: int = uint(8)
    output_channel_count: int = uint(8)
    pre_skip: int = uint(16)
    input_sample_rate: int = uint(32)
    output_gain: int = sint(16)
    channel_mapping_family: int = uint(8)
    stream_count: int = when(_mapped, uint(8, 1))
    coupled_count: int = when(_mapped, uint(8))
    channel_mapping: Sequence[int] = when(
        _mapped, array(uint(8), lambda box: box.output_channel_count)
    )


class _Leb128Blob(Field):
    """Bytes after their length as a leb128."""

    default = b""

    def read(self, source: BitSource, record: Any) -> bytes:
        size = 0
        for shift in range(0, 56, 7):
            byte = source.take(8, f"the length of {self.name}")
            size |= (byte & 0x7F) << shift
            if byte < 0x80:
                record.size_bytes = shift // 7 + 1
                return bytes(source.take_bytes(size, self.name))
        raise BitstreamError(f"the length of {self.name} takes more than eight bytes")

    def write(self, target: BitTarget, record: Any, value: bytes) -> None:
        width = max(record.size_bytes, (len(value).bit_length() + 6) // 7)
        for index in range(width):
            target.put(8, (index < width - 1) << 7 | len(value) >> 7 * index & 0x7F, self.name)
        target.put_bytes(value)


def _leb128_blob() -> Any:
    return _Leb128Blob()


class Iacb(Box, kind="iacb"):
    """The descriptors of immersive audio (IAMF 1.1, 6.2.4)."""

    size_bytes: int = 1  # the least that the size is written in
    configuration_version: int = uint(8, 1)
    config_obus: bytes = _leb128_blob()


class FlacBlock(Record):
    """A FLAC metadata block (RFC 9639 8.1)."""

    last_metadata_block_flag: int = uint(1, 1)
    block_type: int = uint(7)  # 0 is STREAMINFO
    data: bytes = blob(prefix=24)


class DfLa(FullBox, kind="dfLa"):
    """The configuration of FLAC (Encapsulation of FLAC in ISO Base Media File Format, 3.3.2)."""

    blocks: Sequence[FlacBlock] = array(FlacBlock)
