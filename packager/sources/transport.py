"""The packets and tables of a transport stream, read beside FFmpeg.

FFmpeg passes SCTE-35 on only if the programme has a CUEI registration descriptor, and many lack it.
Clauses are those of ISO/IEC 13818-1.
"""

from collections import deque
from typing import Final, NamedTuple

PACKET: Final = 188
SCTE_35: Final = 0x86  # the stream_type

_PAT: Final = 0x00
_PMT: Final = 0x02
_SPLICE_INFO: Final = 0xFC
#: Sections that may wait for the packets around them.
_MOST_WAITING: Final = 1024


class SpliceSection(NamedTuple):
    """A whole splice_info_section, and the byte of the input at which its last packet begins."""

    position: int
    pid: int
    data: bytes


class TransportScanner:
    """Finds the transport packets in blocks of any size, and finds them again after junk."""

    def __init__(self, step: int = PACKET, position: int = 0) -> None:
        """Take the bytes from one sync byte to the next, and the offset of the first block."""
        self._step = step
        self._rest = b""
        self._position = position  # of `_rest`

    def feed(self, block: bytes) -> None:
        """Take the next bytes."""
        data, step = self._rest + block, self._step
        start = 0
        while 0 <= (start := data.find(b"G", start)) <= len(data) - step:
            marks = data[start : len(data) - step + 1 : step]
            count = len(marks) - len(marks.lstrip(b"G"))
            end = start + count * step
            if count == 1 and end < len(data) and data[end] != data[start]:
                end = start + 1  # not a sync byte after all
            else:
                self._scan(data, start, end)
            start = end
        used = len(data) if start < 0 else start
        self._rest = data[used:]
        self._position += used

    def _scan(self, data: bytes, start: int, end: int) -> None:
        """Take a run of whole packets. `data` begins at `_position`."""
        raise NotImplementedError


class SectionTap(TransportScanner):
    """Follows the programme tables, and collects the sections of the SCTE-35 PIDs."""

    def __init__(self) -> None:
        super().__init__()
        self.stream_types: dict[int, int] = {}  # by PID
        self.sections: deque[SpliceSection] = deque(maxlen=_MOST_WAITING)
        self._partial: dict[int, bytes] = {0: b""}  # of each PID that is watched
        self._last: dict[int, bytes] = {}

    def watch_only(self, pids: set[int]) -> None:
        """Stop following the programme tables."""
        self._partial = {pid: self._partial.get(pid, b"") for pid in pids}

    def feed(self, block: bytes) -> None:
        if self._partial:
            super().feed(block)

    def _scan(self, data: bytes, start: int, end: int) -> None:
        low_bytes = data[start + 2 : end : PACKET]
        index = -1
        while places := [
            place for pid in self._partial if (place := low_bytes.find(pid & 0xFF, index + 1)) >= 0
        ]:
            index = min(places)
            at = start + index * PACKET
            pid = pid_at(data, at + 1)
            if pid in self._partial:
                self._take(pid, data[at : at + PACKET], self._position + at)

    def _take(self, pid: int, packet: bytes, position: int) -> None:
        # 2.4.3.3: a packet may be sent twice, with the same continuity_counter.
        if packet[1] & 0x80 or not packet[3] & 0x10 or packet == self._last.get(pid):
            return
        self._last[pid] = packet
        payload = payload_of(packet)
        if packet[1] & 0x40 and payload:  # 2.4.4.2: a pointer_field says where a section starts
            cut = 1 + payload[0]
            if self._partial[pid]:
                self._split(pid, self._partial[pid] + payload[1:cut], position)
            self._split(pid, payload[cut:], position)
        elif self._partial[pid]:
            self._split(pid, self._partial[pid] + payload, position)

    def _split(self, pid: int, data: bytes, position: int) -> None:
        while len(data) >= 3 and data[0] != 0xFF and len(data) >= (size := 3 + _length(data, 1)):
            section, data = data[:size], data[size:]
            if section[0] == _SPLICE_INFO:
                self.sections.append(SpliceSection(position, pid, section))
            elif section[0] == _PAT and pid == 0:
                for at in range(8, size - 7, 4):
                    if section[at : at + 2] != b"\0\0":  # the network's table
                        self._partial.setdefault(pid_at(section, at + 2), b"")
            elif section[0] == _PMT:
                self._read_programme(section)
        self._partial[pid] = b"" if data[:1] == b"\xff" else data

    def _read_programme(self, section: bytes) -> None:
        for pid, kind in stream_types(section).items():
            self.stream_types[pid] = kind
            if kind == SCTE_35:
                self._partial.setdefault(pid, b"")


def stream_types(section: bytes) -> dict[int, int]:
    """Return what a programme map, or the start of one, lists for each PID."""
    types = {}
    at = 12 + _length(section, 10)
    while at + 5 <= min(len(section), _length(section, 1) - 1):
        types[pid_at(section, at + 1)] = section[at]
        at += 5 + _length(section, at + 3)
    return types


def payload_of(packet: bytes) -> bytes:
    """Return what follows the header and any adaptation field."""
    return packet[5 + packet[4] :] if packet[3] & 0x20 else packet[4:]


def _length(data: bytes, at: int) -> int:
    return int.from_bytes(data[at : at + 2]) & 0xFFF


def pid_at(data: bytes, at: int) -> int:
    """Return the 13-bit PID in two bytes."""
    return int.from_bytes(data[at : at + 2]) & 0x1FFF
