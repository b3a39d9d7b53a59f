"""AC-3 and E-AC-3 in ISO base media files (ETSI TS 102 366 Annex F), with Dolby Atmos."""

from typing import Final

from packager.bitstream import Buffer
from packager.codecs.audio.ac3_silence import silence
from packager.codecs.audio.ac3_syntax import (
    HEADER_BYTES,
    LAST_AC3_BSID,
    Substream,
    Syncframe,
    crc_holds,
    frame_size,
    read_syncframe,
)
from packager.codecs.audio.base import ZEROED, audio_entry, shifted
from packager.codecs.audio.framing import AudioFraming, FramedParser
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError
from packager.isobmff.audio import Dac3, Dec3, Ec3Extension, IndependentSubstream
from packager.media import AudioFormat, Description, Property, Stamp

_BLOCK: Final = 256
_SAMPLE_BLOCKS: Final = 6
_PAIRS: Final = 0x0674  # the bits of a chanmap that stand for two channels
#: The bit of a chanmap for each bit of chan_loc, from the lowest (Table F.6.1).
_LOCATIONS: Final = (0x400, 0x200, 0x100, 0x80, 0x40, 0x20, 0x10, 0x8, 0x2)
_CHANNEL_SCHEME: Final = "tag:dolby.com,2014:dash:audio_channel_configuration:2011"
_JOC_SCHEME: Final = "tag:dolby.com,2018:dash:EC3_Extension{}:2018"

Layout = list[Substream]


def _programmes(frames: list[Syncframe]) -> list[list[Syncframe]]:
    """Group each independent substream with those that depend on it."""
    programmes: list[list[Syncframe]] = []
    for frame in frames:
        if not frame.substream.dependent:
            programmes.append([])
        programmes[-1].append(frame)
    return programmes


def _chanmap(frames: list[Syncframe]) -> int:
    chanmap = 0
    for frame in frames:
        chanmap |= frame.substream.chanmap
    return chanmap


def _independent(programme: list[Syncframe]) -> IndependentSubstream:
    (substream, _, bsmod), *dependents = programme
    added = _chanmap(dependents)
    return IndependentSubstream(
        fscod=substream.fscod,
        bsid=substream.bsid,
        asvc=int(1 < bsmod < 7 or (bsmod == 7 and substream.acmod == 1)),  # Table 4.1
        bsmod=bsmod,
        acmod=substream.acmod,
        lfeon=substream.lfeon,
        num_dep_sub=len(dependents),
        chan_loc=sum(1 << bit for bit, location in enumerate(_LOCATIONS) if added & location),
    )


def _describe(
    frames: list[Syncframe], parts: list[Buffer], kbps: int, generation: int
) -> Description:
    """Describe a stream by one frame of each substream, as headers and as bytes."""
    programmes = _programmes(frames)
    core = frames[0].substream
    chanmap = _chanmap(programmes[0])
    objects = max(frame.substream.objects for frame in programmes[0])
    channels = chanmap.bit_count() + (chanmap & _PAIRS).bit_count()
    quiet = silence(frames, [len(part) for part in parts])
    audio = AudioFormat(core.sample_rate, channels, f"{objects}/JOC" if objects else "", quiet)
    properties = [Property("AudioChannelConfiguration", _CHANNEL_SCHEME, f"{chanmap:04X}")]
    if objects:  # ETSI TS 103 420 D.2
        properties += [
            Property("SupplementalProperty", _JOC_SCHEME.format("Type"), "JOC"),
            Property("SupplementalProperty", _JOC_SCHEME.format("ComplexityIndex"), str(objects)),
        ]
    config: Dac3 | Dec3
    if len(frames) == 1 and core.bsid <= LAST_AC3_BSID:
        codec, kind = "ac3", "ac-3"
        config = Dac3(
            fscod=core.fscod,
            bsid=core.bsid,
            bsmod=frames[0].bsmod,
            acmod=core.acmod,
            lfeon=core.lfeon,
            bit_rate_code=parts[0][4] >> 1 & 31,
        )
    else:
        codec, kind = "eac3", "ec-3"
        config = Dec3(
            data_rate=min(kbps, 0x1FFF),
            num_ind_sub=len(programmes) - 1,
            substreams=[_independent(programme) for programme in programmes],
            extension=Ec3Extension(complexity_index_type_a=objects) if objects else None,
        )
    return Description(
        kind="audio",
        codec=codec,
        codecs=kind,
        entry=audio_entry(kind, audio, config),
        generation=generation,
        brands=("ceac",) if core.sample_rate == 48000 else (),  # Annex J
        properties=tuple(properties),
        audio=audio,
    )


class Ac3Parser(FramedParser):
    """A sample is six blocks of every substream (F.2).

    A set is one syncframe of each substream, from independent substream 0 on. All have the same
    number of blocks, so a sample is one, two, three or six sets.
    """

    NAME = "AC-3 or E-AC-3"
    FRAMING = AudioFraming(
        rb"\x0b\x77", HEADER_BYTES, 0xFFFF0000C000, frame_size, constant_rate=True
    )

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._set: list[Syncframe] = []
        self._set_parts: list[Buffer] = []
        self._set_stamp: Stamp | None = None
        self._set_offset = 0
        self._late_stamp: Stamp | None = None  # of a packet that began inside the set
        self._set_broken = False  # bytes were lost inside or just after the set
        self._layout: Layout = []
        self._frames: list[Syncframe] = []  # the first set of this generation
        self._kbps = 0
        self._parts: list[Buffer] = []  # of the sample
        self._blocks = 0
        self._size = 0
        self._lost_bytes = 0
        self._sample_size = 0  # of the last

    def _intact(self, frame: memoryview) -> bool:
        return crc_holds(frame)

    def _begin(self, offset: int, stamp: Stamp | None) -> None:
        self._offset = offset
        self._late_stamp = stamp or self._late_stamp

    def _frame(self, frame: memoryview, header: int) -> None:
        if not frame[-1] and not int.from_bytes(frame[-4:]) and not crc_holds(frame):
            self._set_broken = True
            self._discard([frame], self._offset, ZEROED)
            return
        try:
            syncframe = read_syncframe(frame)
        except BitstreamError as error:
            self._discard([frame], self._offset, str(error))
            return
        substream = syncframe.substream
        if not substream.dependent and not substream.substreamid:
            self._end_set()
            self._set_stamp, self._late_stamp = self._late_stamp, None
            self._set_offset = self._offset
        elif not self._follows(substream):
            self._discard([frame], self._offset, "the substream before it is missing")
            return
        self._set.append(syncframe)
        self._set_parts.append(frame)

    def _follows(self, substream: Substream) -> bool:
        """Say whether a substream is in its place: they are numbered in order (E.1.3.1.2)."""
        if not self._set or self._set_broken:
            return False
        last = self._set[-1].substream
        if substream.dependent:
            return substream.substreamid == (last.substreamid + 1 if last.dependent else 0)
        return substream.substreamid == sum(not frame.substream.dependent for frame in self._set)

    def _lose(self, frames: int, size: int) -> None:
        self._set_broken = True
        self._end_set()
        # Frames of unlike substreams cannot be counted, but samples can be by their bytes.
        self._lost_bytes += size
        if len(self._layout) == 1 and self._frames[0].blocks == _SAMPLE_BLOCKS:
            self._lost_bytes += frames * self._sample_size - size

    def _discard(self, parts: list[Buffer], offset: int, cause: str) -> None:
        self._report_drop(offset, cause, len(parts))
        self._lost_bytes += sum(map(len, parts))

    def _end_set(self) -> None:
        frames, parts, broken = self._set, self._set_parts, self._set_broken
        self._set, self._set_parts, self._set_broken = [], [], False
        if not frames:
            return
        layout = [frame.substream for frame in frames]
        if layout != self._layout:
            incomplete = broken and layout == self._layout[: len(layout)]
            if incomplete or (self._layout and not all(map(crc_holds, parts))):
                self._discard(parts, self._set_offset, "a substream is missing or damaged")
                return
            self._end_sample()
            self._layout, self._frames, self._kbps = layout, frames, 0
        blocks, rate = frames[0].blocks, layout[0].sample_rate
        if self._blocks + blocks > _SAMPLE_BLOCKS:
            self._end_sample()
        if self._set_stamp is not None and self._stamp is None:
            earlier = self._blocks * _BLOCK
            self._stamp = shifted(self._set_stamp, -earlier, rate) if earlier else self._set_stamp
        self._parts += parts
        self._size += sum(map(len, parts))
        self._blocks += blocks
        if self._blocks == _SAMPLE_BLOCKS:
            self._end_sample()

    def _end_sample(self) -> None:
        if not self._parts:
            return
        length = self._blocks * _BLOCK
        kbps = round(self._size * self._layout[0].sample_rate / (125 * length)) or 1
        if kbps > self._kbps + (self._kbps > 0):  # the boxes state the highest rate; padding varies
            generation = self._generation(revision=self._kbps > 0)
            parts = self._parts[: len(self._frames)]
            self._description = _describe(self._frames, parts, kbps, generation)
            self._kbps = kbps
        if self._lost_bytes:
            self._lost, self._lost_bytes = round(self._lost_bytes / self._size), 0
        self._emit(self._parts, self._size, length)
        self._sample_size = self._size
        self._parts, self._size, self._blocks = [], 0, 0

    def _finish(self) -> None:
        self._set_broken = True
        self._end_set()
        self._end_sample()
