"""Gathers OBUs into temporal units (AV1 7.5)."""

from typing import Final

from packager import limits
from packager.bitstream import BitReader, Buffer
from packager.bitstream.obu import (
    FRAME,
    FRAME_HEADER,
    HAS_SIZE,
    METADATA,
    PADDING,
    REDUNDANT_FRAME_HEADER,
    SEQUENCE_HEADER,
    TEMPORAL_DELIMITER,
    TILE_GROUP,
    TILE_LIST,
    Obu,
    check_count,
    read_leb128,
    sized_header,
)
from packager.codecs.av1.frames import Frame, empty_slots, read_frame, store
from packager.codecs.av1.framing import ObuPacket
from packager.codecs.av1.sequence import SequenceHeader
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError
from packager.media import Stamp

CORRUPT: Final = "corrupt or cut OBUs dropped"
_DOUBLED: Final = "doubled temporal delimiters removed"

_DROPPED: Final = (PADDING, REDUNDANT_FRAME_HEADER)  # binding 2.4
_CONTINUATIONS: Final = (TILE_GROUP, REDUNDANT_FRAME_HEADER)

#: An OBU, the buffer that its indices point into, and its frame header if it has one.
Item = tuple[Obu, Buffer, Frame | None]


class TemporalUnit:
    """The OBUs of one sample."""

    __slots__ = (
        "after_gap",
        "awaits_tiles",
        "broken",
        "frames",
        "items",
        "offset",
        "sequence",
        "shown_layer",
        "size",
        "stamp",
    )

    def __init__(self) -> None:
        self.offset = 0
        self.stamp: Stamp | None = None
        self.items: list[Item] = []
        self.frames: list[Frame] = []
        self.size = 0  # as it came
        self.sequence: SequenceHeader | None = None
        self.shown_layer = -1  # spatial_id of its last shown frame
        self.awaits_tiles = False
        self.broken = False
        self.after_gap = False

    def frame_items(self, frame: Frame) -> tuple[int, int]:
        """Return the range of `items` that holds a frame's header and tile groups."""
        start = next(at for at, item in enumerate(self.items) if item[2] is frame)
        end = start + 1
        while end < len(self.items) and self.items[end][0][0] == TILE_GROUP:
            end += 1
        return start, end

    def set_items(self, items: list[Item]) -> None:
        """Replace the OBUs."""
        self.items = items
        self.frames = [frame for _, _, frame in items if frame is not None]
        self.size = sum(obu[4] - obu[2] for obu, _, _ in items)


def same_sequence(one: SequenceHeader | None, other: SequenceHeader | None) -> bool:
    """Say whether two headers may be of one coded video sequence, whose delays may vary (7.5)."""
    return one is not None and other is not None and one.identity == other.identity


def stored(items: list[Item]) -> list[Buffer]:
    """Return OBUs as a sample holds them, each with a size field. Neighbours share one view."""
    parts: list[Buffer] = []
    source: Buffer = b""
    start = end = 0
    for obu, data, _ in items:
        sized = data[obu[2]] & HAS_SIZE
        if not (sized and data is source and obu[2] == end):
            if end > start:
                parts.append(source[start:end])
            source, start = data, obu[2]
            if not sized:
                parts.append(sized_header(data, obu))
                start = obu[3]
        end = obu[4]
    if end > start:
        parts.append(source[start:end])
    return parts


class TemporalUnitReader:
    """Ends a unit at a delimiter, at the end of a packet, or where a second picture begins."""

    def __init__(self, diagnostics: Diagnostics) -> None:
        self.out: list[TemporalUnit] = []
        self.sequence: SequenceHeader | None = None
        self.frames_seen = False
        self._diagnostics = diagnostics
        self._slots = empty_slots()
        self._since_frame = 0  # OBUs, kept or not
        self._delimited = False
        self._unit = TemporalUnit()
        self._stamp: Stamp | None = None

    def read(self, packet: ObuPacket, stamp: Stamp | None) -> None:
        """Take a packet. Some encoders give one to each hidden frame or spatial layer."""
        data, obus = packet.data, packet.obus
        self._stamp = stamp
        if packet.after_gap:
            self.end_unit()
            self._unit.after_gap = True
        if not self.frames_seen and packet.offset > limits.LEAD_IN_BYTES:
            raise InputError(
                f"no AV1 picture in the first {limits.in_mib(limits.LEAD_IN_BYTES)}, "
                "which is the limit"
            )
        if not obus:
            if data and not packet.after_gap:
                self._diagnostics.damage(CORRUPT, packet.offset, detail="a packet is all zeros")
                self.end_unit()
                self._unit.after_gap = True
            return
        self._since_frame += len(obus)
        shown_layer = self._unit.shown_layer
        if shown_layer >= obus[0][1] >> 3 & 3 and obus[0][0] not in _CONTINUATIONS:
            self.end_unit()
        for obu in obus:
            if obu[0] == TEMPORAL_DELIMITER:
                if self._delimited:
                    self._diagnostics.damage(_DOUBLED, packet.offset + obu[2])
                self._delimited = True
                self.end_unit()
                continue
            self._delimited = False
            if obu[0] not in _DROPPED:
                try:
                    self._add(obu, data, packet.offset)
                except BitstreamError as error:
                    self._diagnostics.damage(CORRUPT, packet.offset + obu[2], detail=str(error))
                    if obu[0] in (FRAME, FRAME_HEADER):
                        self._unit.broken = True
                        self._unit.offset = packet.offset
        check_count(self._since_frame)
        unit, sequence = self._unit, self.sequence
        whole = sequence is None or unit.shown_layer >= sequence.top_spatial_id
        # After a tile group, only the next packet tells that it was the last.
        if unit.broken or (whole and not unit.awaits_tiles and obus[-1][0] != TILE_GROUP):
            self.end_unit()

    def end_shown_unit(self) -> None:
        """Hear that no more tile groups follow, so that a unit with all its layers has ended."""
        if self.sequence is not None and self._unit.shown_layer >= self.sequence.top_spatial_id:
            self.end_unit()

    def end_unit(self) -> None:
        """Finish the current unit. One with no frame passes its OBUs on to the next."""
        unit = self._unit
        if unit.frames or unit.broken:
            if unit.awaits_tiles and not unit.broken:
                unit.broken = True
                self._diagnostics.damage(CORRUPT, unit.offset, detail="a frame has no tiles")
            self.out.append(unit)
            self._unit = TemporalUnit()

    def set_sequence(self, payload: Buffer) -> None:
        """Take the payload of a sequence header."""
        if self.sequence is None or bytes(payload) != self.sequence.payload:
            self.sequence = SequenceHeader(bytes(payload))

    def _add(self, obu: Obu, data: Buffer, offset: int) -> None:
        kind, layer, start, payload, end = obu
        frame = None
        if kind in (FRAME, FRAME_HEADER):
            frame = self._add_frame(data[payload:end], layer, kind == FRAME)
        elif kind == TILE_GROUP:
            if not self._unit.frames and not self._unit.broken and self.sequence is not None:
                raise BitstreamError("a tile group has no frame header")
            self._unit.awaits_tiles = False
        elif kind == SEQUENCE_HEADER:
            previous = self.sequence
            self.set_sequence(data[payload:end])
            if self.sequence is not previous:
                if not same_sequence(previous, self.sequence):
                    self.end_unit()
                if not self._unit.frames:
                    items = self._unit.items
                    self._unit.set_items([i for i in items if i[0][0] != SEQUENCE_HEADER])
        elif kind == METADATA:
            read_leb128(data, payload, end)  # metadata_type
        elif kind == TILE_LIST:
            raise BitstreamError("MP4 cannot hold the tile lists of large scale tile streams")
        unit = self._unit
        if not unit.items:
            unit.offset = offset
        unit.items.append((obu, data, frame))
        unit.size += end - start
        if unit.size > limits.ACCESS_UNIT_BYTES or len(unit.items) > limits.ACCESS_UNIT_PARTS:
            check_count(len(unit.items))
            raise InputError(
                f"the temporal unit at byte {unit.offset} is larger than the limit of "
                f"{limits.in_mib(limits.ACCESS_UNIT_BYTES)}"
            )

    def _add_frame(self, payload: Buffer, layer: int, has_tiles: bool) -> Frame:
        sequence, unit = self.sequence, self._unit
        self.frames_seen = True
        self._since_frame = 0
        if sequence is None:
            frame = Frame()
            unit.frames.append(frame)
            return frame
        frame = read_frame(BitReader(payload), sequence, self._slots, layer)
        store(frame, self._slots)
        if frame.shown:
            spatial_id = layer >> 3 & 3
            if spatial_id <= unit.shown_layer:
                unit = self._split_unit()
            unit.shown_layer = spatial_id
            if unit.stamp is None:
                unit.stamp, self._stamp = self._stamp, None
        unit.sequence = sequence
        unit.frames.append(frame)
        unit.awaits_tiles = not has_tiles and frame.existing is None
        return frame

    def _split_unit(self) -> TemporalUnit:
        """End a unit whose delimiter is missing. What follows its shown frame goes to the next."""
        old = self._unit
        _, cut = old.frame_items([frame for frame in old.frames if frame.shown][-1])
        self.end_unit()
        new = self._unit
        new.offset = old.offset
        new.set_items(old.items[cut:])
        old.set_items(old.items[:cut])
        return new
