"""The AV1 parser. "The binding" is the AV1 Codec ISO Media File Format Binding, 1.3.0."""

from typing import Final

from packager.bitstream import Buffer
from packager.bitstream.obu import (
    METADATA,
    SEQUENCE_HEADER,
    annexb_extent,
    read_leb128,
    read_obu,
    split_obus,
    split_packet,
)
from packager.codecs.av1.framing import ObuPacket, ObuSplitter
from packager.codecs.av1.samples import SampleMaker
from packager.codecs.av1.sequence import SequenceHeader
from packager.codecs.av1.units import CORRUPT, TemporalUnitReader
from packager.codecs.base import Match, Parser, ParserOptions
from packager.codecs.ivf import IVF_SIGNATURE, IvfClock
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError, PackagerError
from packager.media import Sample, Stamp

_RECORD_SIZE: Final = 4  # of av1C, before configOBUs


class Av1Parser(Parser):
    """Makes one sample of each temporal unit. Decode order is display order."""

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._splitter = ObuSplitter(diagnostics)
        self._reader = TemporalUnitReader(diagnostics)
        self._maker = SampleMaker(options, diagnostics)
        self._clock: IvfClock[ObuPacket] | None = None
        self._fed = 0

    @staticmethod
    def probe(head: bytes) -> Match:
        if head.startswith(IVF_SIGNATURE):
            return Match.CERTAIN if head[8:12].upper() == b"AV01" else Match.NO
        if _starts_with_header(head):
            return Match.CERTAIN
        splitter = ObuSplitter(Diagnostics())
        try:
            packets = splitter.feed(head) + splitter.flush()
        except PackagerError:
            return Match.NO
        framed = bool(packets) and not packets[0].after_gap
        for packet in packets:
            for kind, _, _, payload, end in packet.obus:
                if kind == SEQUENCE_HEADER and _is_header(packet.data[payload:end]):
                    return Match.CERTAIN if framed else Match.LIKELY
        runs = sum(not packet.after_gap for packet in packets)
        return Match.POSSIBLE if runs > 2 or (framed and head[:2] == b"\x12\0") else Match.NO

    def configure(self, extradata: bytes) -> None:
        # The record's marker bit is where an OBU has its forbidden bit (binding 2.3.4).
        data = extradata[_RECORD_SIZE:] if extradata[:1] >= b"\x80" else extradata
        try:
            obus = split_obus(data)
            for kind, _, _, payload, end in obus:
                if kind == SEQUENCE_HEADER:
                    self._reader.set_sequence(data[payload:end])
                elif kind == METADATA:
                    read_leb128(data, payload, end)  # metadata_type
        except BitstreamError as error:
            # Key frames repeat the sequence header, so the stream may well do without.
            self.diagnostics.damage("damaged AV1 extradata ignored", self._fed, detail=str(error))
        else:
            self._maker.configured = [(data, obu) for obu in obus if obu[0] == METADATA]

    def carry_on(self, earlier: Parser) -> bool:
        return isinstance(earlier, Av1Parser) and self._maker.carry_on(earlier._maker)

    def feed(self, data: Buffer) -> list[Sample]:
        self._fed += len(data)
        self._read(self._splitter.feed(data), False)
        return self._take()

    def feed_packet(self, data: Buffer, stamp: Stamp | None) -> list[Sample]:
        offset = self._fed
        self._fed += len(data)
        view = memoryview(data)
        try:
            packet = ObuPacket(view, split_packet(view), offset)
        except BitstreamError as error:
            self.diagnostics.damage(CORRUPT, offset, detail=str(error))
            packet = ObuPacket(view, [], offset)
            packet.after_gap = True
        self._reader.read(packet, stamp)
        return self._take()

    def hasten(self, whole: bool) -> list[Sample]:
        if whole:
            self._reader.end_shown_unit()
        return self._take()

    def flush(self) -> list[Sample]:
        self._read(self._splitter.flush(), True)
        self._reader.end_unit()
        out = self._take()
        self._maker.flush()
        if self._maker.generation is None:
            raise InputError(self._why_nothing())
        return out + self._take()

    def _read(self, packets: list[ObuPacket], final: bool) -> None:
        time_base = self._splitter.time_base
        if self._clock is None and time_base and not self.options.frame_rate:
            self._clock = IvfClock(time_base)
        clock = self._clock
        if clock is not None:
            packets = clock.admit(packets, final)
            self._maker.frame_rate = clock.frame_rate
        for packet in packets:
            self._reader.read(packet, clock.stamp(packet) if clock else None)

    def _take(self) -> list[Sample]:
        units, self._reader.out = self._reader.out, []
        for unit in units:
            self._maker.add(unit)
        out, self._maker.out = self._maker.out, []
        if self._clock is not None:
            self._clock.rebase(out)
        return out

    def _why_nothing(self) -> str:
        if not self._fed:
            return "the stream is empty"
        if not self._reader.frames_seen:
            return "the stream has no whole AV1 pictures"
        if self._reader.sequence is None:
            return (
                "the AV1 stream has no sequence header for its pictures; "
                "have the encoder repeat its headers"
            )
        return "the AV1 stream has no key frame or other access point"


def _is_header(payload: Buffer) -> bool:
    try:
        SequenceHeader(bytes(payload))
    except BitstreamError:
        return False
    return True


def _starts_with_header(head: bytes) -> bool:
    """Judge by the first two OBUs alone, since a first frame may be longer than `head`."""
    try:
        if head.startswith(b"\x12\0"):
            obu = read_obu(head, 2, len(head))
        else:
            annexb_extent(head, 0, len(head))
            at = 0
            for _ in ("temporal_unit_size", "frame_unit_size", "obu_length"):
                size, at = read_leb128(head, at, len(head))
            size, at = read_leb128(head, at + size, len(head))
            obu = read_obu(head, at, min(at + size, len(head)))
    except BitstreamError:
        return False
    return obu[0] == SEQUENCE_HEADER and _is_header(head[obu[3] : obu[4]])
