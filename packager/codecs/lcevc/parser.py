"""LCEVC NAL units in, samples out. Each unit enhances one picture of a base stream."""

from typing import Final

from packager import limits
from packager.bitstream import Buffer
from packager.bitstream.annexb import Unit, escape, split_annexb
from packager.codecs.base import Match, Parser, ParserOptions
from packager.codecs.lcevc import syntax
from packager.codecs.lcevc.embedded import embedded_codecs
from packager.codecs.lcevc.syntax import ADDITIONAL, GLOBAL, IDR, NON_IDR, SEQUENCE, Block
from packager.codecs.nal import sei
from packager.codecs.nal.framing import CORRUPT, NalFraming, has_start_code
from packager.codecs.nal.probe import probe_units
from packager.codecs.nal.samples import UNDECODABLE
from packager.codecs.video import VideoMetadata, visual_entry
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError
from packager.isobmff.evc import LvcC
from packager.isobmff.hevc import NalArray
from packager.media import (
    BASE,
    DEPENDENT,
    FRAME,
    INDEPENDENT,
    NON_SYNC,
    Description,
    Sample,
    Stamp,
)

_IDR_HEADER: Final = b"\x7b\xff"
#: The H.274 payload types of LCEVC's own: mastering display, light level and T.35 data.
_MESSAGES: Final = {1: 137, 2: 144, 4: sei.REGISTERED_USER_DATA}
_LARGEST_CHUNK: Final = 2 * limits.MIB  # bounds the list of units, however small they are


def _classify(nal: memoryview) -> Match:
    if embedded_codecs(nal):
        return Match.CERTAIN
    return Match.POSSIBLE if syntax.type_of(nal) in (NON_IDR, IDR) else Match.NO


class LcevcParser(Parser):
    """The LCEVC codec. Its stream says nothing of display order or time: those are the base's."""

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._framing = NalFraming(diagnostics)
        self._out: list[Sample] = []
        self._stamps: list[tuple[int, Stamp | None]] = []  # of packets, by where they begin
        self._blocks: dict[int, Block] = {}  # in force, by payload_type; the VUI is ADDITIONAL
        self._configuration: syntax.Configuration | None = None
        self._described: syntax.Configuration | None = None  # with the highest level so far
        self._entry_blocks: list[Block] = []
        self._metadata = VideoMetadata()
        self._description: Description | None = None
        self._generation = -1
        self._count = 0

    @staticmethod
    def probe(head: bytes) -> Match:
        # Among a base codec's units, LCEVC is that codec's to carry.
        units = split_annexb(head)
        ours = sum(syntax.type_of(nal) >= 0 for nal, _ in units)
        return probe_units(head, _classify) if 10 * ours > 9 * len(units) else Match.NO

    def configure(self, extradata: bytes) -> None:
        if not extradata:
            return
        self._read(self._framing.finish())
        try:
            if has_start_code(extradata):
                self._framing.length_size = 0
                units = [bytes(nal) for nal, _ in split_annexb(extradata)]
            else:
                record = LvcC.parse(extradata)
                self._framing.length_size = record.length_size_minus_one + 1
                units = [nal for array in record.arrays for nal in array.nal_units]
            # Some muxers list bare payloads here. Their samples have the blocks as well.
            for nal in units:
                if syntax.type_of(nal) in (NON_IDR, IDR):
                    self._take_blocks(syntax.read_blocks(nal))
        except BitstreamError as error:
            raise InputError(f"the LCEVC extradata is damaged: {error}") from None

    def feed(self, data: Buffer) -> list[Sample]:
        view = memoryview(data)
        for start in range(0, len(view), _LARGEST_CHUNK):
            self._read(self._framing.chunk(view[start : start + _LARGEST_CHUNK]))
        return self._samples()

    def feed_packet(self, data: Buffer, stamp: Stamp | None) -> list[Sample]:
        # A unit with start codes ends only in the next packet, so two stamps may be waiting.
        unfinished = self._framing.splitter.unit_offset
        waiting = [pair for pair in self._stamps if pair[0] < unfinished][-1:]
        self._stamps = [*waiting, (self._framing.fed, stamp)]
        self._read(self._framing.packet(data))
        return self._samples()

    def flush(self) -> list[Sample]:
        self._read(self._framing.finish())
        if self._description is None:
            raise InputError(
                "the LCEVC stream has no IDR picture with a sequence and a global configuration"
                if self._framing.fed
                else "the stream is empty"
            )
        return self._samples()

    def _samples(self) -> list[Sample]:
        if self._description is None and self._framing.fed > limits.NO_ACCESS_POINT_BYTES:
            limit = limits.in_mib(limits.NO_ACCESS_POINT_BYTES)
            raise InputError(f"no LCEVC IDR picture in the first {limit}, which is the limit")
        out, self._out = self._out, []
        return out

    def _read(self, units: list[Unit]) -> None:
        for nal, offset in units:
            kind = syntax.type_of(nal)
            stamp = None
            while self._stamps and self._stamps[0][0] <= offset:
                stamp = self._stamps.pop(0)[1]
            if kind in (NON_IDR, IDR):
                self._picture(nal, offset, kind == IDR, stamp)
            else:
                self.diagnostics.damage(CORRUPT, offset, detail="it is not an LCEVC picture")

    def _picture(self, nal: memoryview, offset: int, is_idr: bool, stamp: Stamp | None) -> None:
        data: Buffer = nal
        try:
            blocks = syntax.read_blocks(nal)
            self._take_blocks(blocks)
            if is_idr:
                data = self._start(nal, blocks)
            self._note_messages(blocks)
        except BitstreamError as error:
            # Without it, each later unit would meet the wrong picture of the base.
            self.diagnostics.damage("corrupt LCEVC pictures kept", offset, detail=str(error))
        if self._described is None:
            self.diagnostics.damage(UNDECODABLE, offset)
            return
        if self._description is None or self._metadata.changed:
            self._description = self._describe(self._described)
            self._metadata.changed = False
        flags = INDEPENDENT if is_idr else DEPENDENT | NON_SYNC  # 14496-15 13.4.4
        parts = [len(data).to_bytes(4), data]
        sample = Sample(self._description, parts, 4 + len(data), flags, FRAME)
        sample.sap, sample.restart, sample.stamp = int(is_idr), is_idr, stamp
        sample.order = self._count = self._count + 1
        self._out.append(sample)

    def _take_blocks(self, blocks: list[Block]) -> None:
        new = {
            block.kind: block
            for block in blocks
            if block.kind in (SEQUENCE, GLOBAL)
            or (block.kind == ADDITIONAL and block.payload.startswith(syntax.INFO_VUI))
        }
        if new and (merged := self._blocks | new) != self._blocks:
            self._configuration = syntax.configuration(list(merged.values()))
            self._blocks = merged

    def _start(self, nal: memoryview, blocks: list[Block]) -> Buffer:
        """Take an IDR picture, and return it with all that a decoder needs to start there."""
        new, old = self._configuration, self._described
        if new is None:
            return nal
        if old is None or old._replace(level=new.level) != new:
            self._generation += 1
            self._metadata = VideoMetadata()
            self._entry_blocks = sorted(self._blocks.values())
            self._described, self._description = new, None
        elif new.level > old.level:
            self._described, self._description = new, None
        # 13.3.2 and 13.4.3: each sync sample begins with both configurations.
        present = {block.kind for block in blocks}
        if SEQUENCE in present and GLOBAL in present:
            return nal
        rest = [block for block in blocks if block.kind not in (SEQUENCE, GLOBAL)]
        front = syntax.write_blocks([self._blocks[SEQUENCE], self._blocks[GLOBAL], *rest])
        return _IDR_HEADER + escape(front + syntax.after_blocks(nal))

    def _note_messages(self, blocks: list[Block]) -> None:
        for kind, payload in blocks:
            is_message = kind == ADDITIONAL and payload.startswith(syntax.INFO_SEI)
            if is_message and len(payload) > 2 and payload[1] in _MESSAGES:
                sei.note_metadata([(_MESSAGES[payload[1]], payload[2:])], self._metadata)

    def _describe(self, configuration: syntax.Configuration) -> Description:
        video = configuration.video
        unit = _IDR_HEADER + escape(syntax.write_blocks(self._entry_blocks) + b"\x80")
        record = LvcC(
            profile_indication=configuration.profile,
            level_indication=configuration.level,
            chroma_format_idc=video.chroma_format,
            bit_depth_luma_minus8=video.bit_depth - 8,
            bit_depth_chroma_minus8=video.bit_depth - 8,
            pic_width_in_luma_samples=configuration.coded_size[0],
            pic_height_in_luma_samples=configuration.coded_size[1],
            sc_in_stream=1,
            gc_in_stream=1,
            ai_in_stream=1,
            arrays=[NalArray(array_completeness=0, nal_unit_type=IDR, nal_units=[unit])],
        )
        # Shaka Player knows only the bare name, which stands for Main profile at level 4 (E.10).
        within_defaults = configuration.profile == 0 and configuration.level <= 4
        return Description(
            kind="video",
            codec="lcevc",
            codecs="lvc1" if within_defaults else configuration.codecs,
            entry=visual_entry("lvc1", "LCEVC Coding", video, [record], self._metadata.boxes),
            generation=self._generation,
            video=video,
            references=(("sbas", (BASE,)),),  # 13.4.2
            needs=(BASE,),
        )
