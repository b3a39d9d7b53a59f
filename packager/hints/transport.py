"""A server hint track that multiplexes a file's tracks into MPEG-2 TS (14496-12 9.3).

Each frame's packets are a hint sample, and do not depend on those of other tracks. So they are set
aside as they come, and put in order at the end, between samples of tables and clock references.
"""

from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from heapq import merge
from struct import Struct
from typing import Final, NamedTuple

from packager.cmaf.clock import rescale
from packager.cmaf.fragment import Encoded
from packager.cmaf.header import Header
from packager.codecs.scte35 import crc32
from packager.errors import UnsupportedError
from packager.hints.payloads import Payload, Piece, Span, cut, size_of
from packager.hints.track import HintTrack
from packager.isobmff.hints import Istm, TransportStreamEntry, TransportTable, Tsti
from packager.media import NON_SYNC, Sample

PACKET: Final = 188
CLOCK: Final = 90_000
#: sampledatalen, trackrefindex, samplenumber and sampleoffset.
SAMPLE_CONSTRUCTOR: Final = Struct(">BHII")
_ROOM: Final = PACKET - 4
_MOST_CONSTRUCTORS: Final = 15
_PMT_PID: Final = 0x1000
_PCR_PID: Final = 0x1001
_FIRST_PID: Final = 0x100
#: Added to all timestamps, since decoding starts before time 0.
_BASE: Final = 10 * CLOCK
#: How long before its decode time a frame is sent.
_LEAD: Final = CLOCK // 2
#: Between clock references, which 13818-1 wants within 0.1 s. Tables come with every fifth.
_PCR_INTERVAL: Final = CLOCK * 8 // 100


class _Row(NamedTuple):
    """A hint sample that has been set aside."""

    time: int
    offset: int
    size: int
    packets: int
    sync: int


class _Stream:
    """One elementary stream."""

    def __init__(self, index: int, payload: Payload, header: Header) -> None:
        self.index = index  # in the track reference, from 1
        self.pid = _FIRST_PID + header.track_id
        self.stream_type = payload.stream_type
        self.is_video = header.description.kind == "video"
        self.language = header.labels.language_code
        self.samples = self.packets = self.lift = 0
        self.cells = array("q")

    def rows(self, leads: bool) -> Iterator[_Row]:
        """Yield its hint samples. Only those of the stream that `leads` can be sync samples."""
        for at in range(0, len(self.cells), len(_Row._fields)):
            row = _Row(*self.cells[at : at + len(_Row._fields)])
            yield row if leads else row._replace(sync=0)

    def construct(self, pieces: deque[Piece], sync: bool) -> Iterator[bytes]:
        """Yield the constructed packets (9.3.4.1) of a PES packet."""
        self.samples += 1
        starts = True
        while pieces:
            marks = b"\x40" if starts and sync else b""  # random_access_indicator
            room = _ROOM - 2 * len(marks)
            taken: list[bytes] = []
            while pieces and room and len(taken) < _MOST_CONSTRUCTORS:
                whole = pieces.popleft()
                if size_of(whole) > room:
                    pieces.appendleft(cut(whole, room, size_of(whole)))
                piece = cut(whole, 0, room)
                room -= size_of(piece)
                if isinstance(piece, Span):
                    fields = (piece.size, self.index, self.samples, piece.offset)
                    taken.append(b"\2" + SAMPLE_CONSTRUCTOR.pack(*fields))
                else:
                    taken.append(bytes([1, len(piece)]) + piece)
            field = _adaptation_field(room + 2 * len(marks), marks)
            head = _header(self.pid, starts, 3 if field else 1, self.packets) + field
            yield b"".join([bytes([0, len(head), len(taken)]), head, *taken])
            self.packets += 1
            starts = False


class TransportTrack(HintTrack):
    """One programme of all the tracks that it is given."""

    def __init__(self, track_id: int) -> None:
        super().__init__(track_id, TransportStreamEntry(kind="sm2t"), CLOCK)
        self._streams: dict[int, _Stream] = {}
        self._aside = 0

    def hint(
        self, header: Header, payload: Payload, frames: Sequence[tuple[Sample, bytes]]
    ) -> Encoded:
        """Take the next frames of a track, and return what to set aside."""
        if header.track_id not in self._streams:
            self._streams[header.track_id] = _Stream(len(self._streams) + 1, payload, header)
        stream, parts = self._streams[header.track_id], []
        late = max((s.dts - s.pts for s, _ in frames if not s.hidden), default=0)
        if not stream.samples and stream.is_video:
            usual = header.description.reorder * max(sample.duration for sample, _ in frames)
            stream.lift = rescale(max(late, usual), CLOCK, header.timescale) + 1
        for sample, data in frames:
            dts = rescale(sample.dts, CLOCK, header.timescale)
            pts = dts if sample.hidden else rescale(sample.pts, CLOCK, header.timescale)
            sync = not sample.flags & NON_SYNC
            pieces = payload.pes(data, sync or bool(sample.sap))
            dts -= stream.lift  # a frame may not be shown before its decode time, as in MP4
            head = _pes_header(payload.stream_id, sum(map(size_of, pieces)), pts, min(dts, pts))
            packets = list(stream.construct(deque([head, *pieces]), sync))
            parts.append(b"".join(packets))
            stream.cells.extend(_Row(dts, self._aside, len(parts[-1]), len(packets), sync))
            self._aside += len(parts[-1])
        return Encoded([*parts], sum(map(len, parts)))

    def multiplex(self) -> Encoded:
        """Put the samples in order, and return the rest of what to set aside."""
        streams = sorted(self._streams.values(), key=lambda each: (not each.is_video, each.pid))
        pat, pmt = _section(0, (0x1E000 | _PMT_PID).to_bytes(4)), _programme(streams)
        first = min(stream.cells[0] for stream in streams)
        rows = merge(*(stream.rows(stream is streams[0]) for stream in streams))
        own = bytearray()
        due, ticks, tables, time = first, 0, 0, -1
        for row in rows:
            # After a long gap the clock still has to be followed, so none of its ticks is left out.
            while due <= row.time:
                packets = [_clock_reference(due)]
                if ticks % 5 == 0:
                    packets[:0] = [*_table(0, pat, tables), *_table(_PMT_PID, pmt, tables)]
                    tables += 1
                size = PACKET * len(packets)
                time = max(due - first, time + 1)
                self._place(_Row(time, self._aside + len(own), size, len(packets), not ticks))
                own += b"".join(packets)
                due, ticks = due + _PCR_INTERVAL, ticks + 1
            time = max(row.time - first, time + 1)
            self._place(row._replace(time=time))
        assert isinstance(self.entry, TransportStreamEntry)
        self.entry.children = [
            TransportTable(kind="tPAT", section_data=pat),
            TransportTable(kind="tPMT", pid=_PMT_PID, section_data=pmt),
            Tsti(timing_derivation_method=1, pid=_PCR_PID),
            Istm(initial_sample_time=(first + _BASE - _LEAD) & 0xFFFFFFFF),
        ]
        self.header = self.header._replace(references=(("hint", tuple(self._streams)),))
        self.finish()
        return Encoded([bytes(own)], len(own))

    def _place(self, row: _Row) -> None:
        sample = self.sample(b"", row.time, 1, bool(row.sync))
        sample.size = row.size
        self.place(sample, row.offset)
        self.count(row.time, PACKET, row.packets)


def _header(pid: int, starts: bool, control: int, counter: int) -> bytes:
    """Return the header of a packet, after its sync byte."""
    return (starts << 22 | pid << 8 | control << 4 | counter & 15).to_bytes(3)


def _adaptation_field(size: int, content: bytes = b"") -> bytes:
    if size < 2:
        return bytes(size)
    return bytes([size - 1]) + (content or b"\0").ljust(size - 1, b"\xff")


def _timestamp(prefix: int, time: int) -> bytes:
    time = (time + _BASE) % (1 << 33)
    bits = (time >> 30) << 33 | (time >> 15 & 0x7FFF) << 17 | (time & 0x7FFF) << 1
    return (prefix << 36 | bits | 0x1_0001_0001).to_bytes(5)


def _pes_header(stream_id: int, size: int, pts: int, dts: int) -> bytes:
    times = _timestamp(2, pts) if pts == dts else _timestamp(3, pts) + _timestamp(1, dts)
    size += 3 + len(times)
    length = (0 if size >> 16 else size).to_bytes(2)  # only video can be that long
    flags = bytes([0x84, 0x80 if pts == dts else 0xC0, len(times)])
    return b"\0\0\1" + bytes([stream_id]) + length + flags + times


def _clock_reference(time: int) -> bytes:
    pcr = ((time + _BASE - _LEAD) % (1 << 33) << 15 | 0x7E00).to_bytes(6)
    return b"G" + _header(_PCR_PID, False, 2, 0) + _adaptation_field(_ROOM, b"\x10" + pcr)


def _section(table_id: int, body: bytes) -> bytes:
    """Return the only section of a table, for the stream or the programme with the number 1."""
    if len(body) > 1012:
        raise UnsupportedError("there are too many tracks for one programme of a transport stream")
    data = bytes([table_id]) + (0xB000 | len(body) + 9).to_bytes(2) + b"\0\1\xc1\0\0" + body
    return data + crc32(data).to_bytes(4)


def _programme(streams: Sequence[_Stream]) -> bytes:
    body = (0xE000 | _PCR_PID).to_bytes(2) + b"\xf0\0"
    for stream in streams:
        language = b"" if stream.language == "und" else b"\x0a\4%b\0" % stream.language.encode()
        body += bytes([stream.stream_type]) + (0xE000 | stream.pid).to_bytes(2)
        body += (0xF000 | len(language)).to_bytes(2) + language
    return _section(2, body)


def _table(pid: int, section: bytes, repeats: int) -> Iterator[bytes]:
    data = b"\0" + section
    starts = range(0, len(data), _ROOM)
    for counter, at in enumerate(starts, repeats * len(starts)):
        yield b"G" + _header(pid, not at, 1, counter) + data[at : at + _ROOM].ljust(_ROOM, b"\xff")
