"""From the bytes of a transport stream to its PES packets and tables. This does no I/O.

Clauses are those of ISO/IEC 13818-1.
"""

import re
from typing import Final, NamedTuple

from packager.bitstream import split_transport
from packager.limits import MIB
from packager.mp4.files import ReadAt
from packager.sources.programmes import Association, Programme, Tables, length_at

SCTE_35: Final = 0x86  # the stream_type

_SPLICE_INFO: Final = 0xFC
_START_CODE: Final = b"\0\0\1"
#: The flags of `split_transport`.
_ERROR, _UNIT_START, _SCRAMBLED, _DISCONTINUITY = 0x80, 0x40, 2, 1
#: Three sync bytes, for plain packets, M2TS (whose own header may hold 0x47) and added parity.
_SYNC: Final = re.compile(
    rb"G(?:(.{187}G).{187}G|(?!.{2,3}G.{191}G)(.{191}G).{191}G|(.{203}G).{203}G)", re.DOTALL
)
_SYNC_BYTES: Final = 2 * 204 + 1
#: 2.4.3.6: the stream_ids whose packets have no flags and no times.
_BARE: Final = b"\xbc\xbe\xbf\xf0\xf1\xf2\xf8\xff"
#: The stream types of H.264, AAC, AC-3 and E-AC-3 under HLS's SAMPLE-AES.
_SAMPLE_AES: Final = (0xDB, 0xCF, 0xC1, 0xC2)
#: Scrambled PES packets in a row that cannot be put down to bad reception.
_IN_A_ROW: Final = 3
#: Bytes of unfinished PES packets, of all PIDs together.
_MOST_HELD: Final = 64 * MIB
#: Bytes between packets, or after the last, that can be a recorder's own.
_FOREIGN: Final = 1 << 14
NO_PID: Final = -1
_WINDOW: Final = 1 << 18
_WINDOWS: Final = 16


class Unit(NamedTuple):
    """A PES packet, or a splice_info_section."""

    position: int  # the byte of the input at which its first transport packet begins
    pid: int
    data: bytes
    start: int = 0  # of the payload. A section has no header.
    pts: int | None = None


class Damage(NamedTuple):
    """Bytes of a PID are missing or wrong."""

    position: int
    pid: int
    at_end: bool = False  # the input ended in a PES packet


Event = Unit | Damage | Association | Programme


class _Pid:
    """What is being put together from the packets of one PID."""

    def __init__(self) -> None:
        self.counter = -1
        self.previous = b""  # the payloads that came last
        self.parts: list[bytes] = []  # of a PES packet
        self.section = b""
        self.size = self.stated = self.position = self.scrambled = 0
        self.damaged = self.complete = False


class TransportReader:
    """Takes blocks of any size, and finds the packets again after junk."""

    def __init__(self, live: bool = False) -> None:
        self._live = live
        self.tables = Tables()
        self.encrypted: set[int | str] = set()  # PIDs
        self.received = 0
        self._rest = b""
        self._last_header = b""  # of the newest transport packet
        self._skip = 0  # bytes of the next block that come before its first packet
        self._step = 0  # from one sync byte to the next, or 0 while they are sought
        self._pids: dict[int, _Pid] = {}
        self._foreign = 0  # bytes since the last packet
        self._held = 0
        self._since_restart: set[int] = set()  # PIDs seen since a PAT whose counter was 0
        self._events: list[Event] = []

    def feed(self, block: bytes) -> list[Event]:
        """Take the next bytes, and return what they complete."""
        data, at = self._rest + block, self._skip
        self.received += len(block)
        base = self.received - len(data)
        while at <= len(data) - (188 if self._step else _SYNC_BYTES):
            if self._step:
                start, step = at, self._step
                pieces, at = split_transport(data, start, step)
                if self._live and start < at <= len(data) - 188:
                    # A sender that breaks off and begins again does so inside the last packet.
                    found = _SYNC.search(data, at - step + 1, at + _SYNC_BYTES - 1)
                    if found and found.start() < at:
                        pieces = split_transport(data[: at - step], start, step)[0]
                        at = found.start()
                if at > start and not (at - start) % step:
                    self._last_header = data[at - step : at - step + 4]
                for offset, pid, flags, first, last, size, payload in pieces:
                    self._take(base + offset, pid, flags, first, last, size, payload)
                if at <= len(data) - 188:
                    self._step = 0
            elif (found := _SYNC.search(data, at)) and found.start() <= len(data) - _SYNC_BYTES:
                self._pass_over(base + at, data[at : found.start()])
                at, self._step = found.start(), len(found[found.lastindex or 0])
                self._foreign = 0
            else:
                self._pass_over(base + at, data[at : len(data) - _SYNC_BYTES + 1])
                at = len(data) - _SYNC_BYTES + 1
        self._rest, self._skip = data[at:], max(at - len(data), 0)
        events, self._events = self._events, []
        return events

    def _pass_over(self, position: int, data: bytes) -> None:
        """Many bytes that are neither packets nor padding may be media, which no counter shows."""
        before = self._foreign
        self._foreign += len(data.translate(None, b"\0\xff"))
        if before <= _FOREIGN < self._foreign and self._pids:
            self._events.append(Damage(position, NO_PID))

    def flush(self, whole: bool = True) -> list[Event]:
        """End the stream. Unless it is meant to be `whole`, drop a picture that it ends in.

        Video seldom states its length, but stuffing ends all but 1 in 184 of its PES packets.
        """
        header = self._last_header
        is_open = not whole and header and not header[3] & 0x20  # it has no adaptation field
        for pid, state in self._pids.items():
            if not (is_open and pid == int.from_bytes(header[1:3]) & 0x1FFF and not state.stated):
                self._finish(pid, state, at_end=True)
        events, self._events = self._events, []
        return events

    def _take(
        self, position: int, pid: int, flags: int, first: int, last: int, size: int, data: bytes
    ) -> None:
        state = self._pids.get(pid) or self._pids.setdefault(pid, _Pid())
        if not first and not pid:  # a multiplexer starts anew, as in joined files
            self._since_restart.clear()
        if first == state.counter and size and state.previous.endswith(data[:size]):
            data, flags = data[size:], 0  # 2.4.3.3: a packet may be sent twice
            first += 1
        lost = state.counter >= 0 and (first - state.counter) & 0xF != 1
        lost = lost and not flags & _DISCONTINUITY
        state.counter, state.previous = last, data[-184:] or state.previous
        starts = flags & _UNIT_START and data
        if starts:
            # A PES packet that has its stated length lacks nothing, whatever follows.
            lost = lost and bool(state.parts) and bool(first or pid in self._since_restart)
            self._since_restart.add(pid)
            self._finish(pid, state)
        if (lost or flags & _ERROR) and (state.parts or state.complete) and not state.damaged:
            self._events.append(Damage(position, pid))
            state.damaged = True
        if starts:
            is_pes = data.startswith(_START_CODE[: len(data)])
            is_pmt = data.startswith(b"\0\2")  # which may move to a PID that had media
            if state.complete and not (is_pes or is_pmt or state.damaged):
                self._events.append(Damage(position, pid))
            state.damaged = state.complete = False
            if is_pes:
                # 2.4.3.7. Some descramblers leave the transport packet's own bits set.
                scrambled = len(data) > 6 and data[6] >> 4 in (9, 10, 11)
                state.position, state.section = position, b""
                self._add(pid, state, data)
            elif not (scrambled := bool(flags & _SCRAMBLED)):
                cut = 1 + data[0]  # 2.4.4.2: a pointer_field says where a section starts
                if state.section:
                    self._split(pid, state, state.section + data[1:cut])
                state.position = position
                self._split(pid, state, data[cut:])
            state.scrambled = state.scrambled + 1 if scrambled else 0
            if state.scrambled >= _IN_A_ROW:
                self.encrypted.add(pid)
        elif state.parts:
            self._add(pid, state, data)
        elif state.section:
            self._split(pid, state, b"" if lost else state.section + data)
        elif state.complete and not state.damaged and data.strip(b"\xff"):  # no PES packet's
            self._events.append(Damage(position, pid))
            state.damaged = True

    def _add(self, pid: int, state: _Pid, data: bytes) -> None:
        state.parts.append(data)
        if state.size < 6:
            state.stated = int.from_bytes(b"".join(state.parts)[4:6])
        state.size += len(data)
        self._held += len(data)
        excess = state.size - 6 - state.stated
        if state.stated and 0 <= excess <= len(data):
            if data[len(data) - excess :].strip(b"\xff"):
                state.stated = 0  # the length has overflowed its 16 bits
            else:
                state.parts[-1] = data[: len(data) - excess]
                self._finish(pid, state)
        if self._held > _MOST_HELD:
            self._finish(pid, state)

    def _finish(self, pid: int, state: _Pid, at_end: bool = False) -> None:
        if not state.parts:
            return
        data = b"".join(state.parts)
        self._held -= state.size
        state.parts, state.size, state.complete = [], 0, True
        start = 6 if len(data) < 9 or data[3] in _BARE else 9 + data[8]
        if (len(data) < 6 + state.stated or len(data) < start) and not state.damaged:
            self._events.append(Damage(state.position, pid, at_end))
            state.damaged = True
        if start < len(data) and data[3] != 0xBE:  # padding
            pts = None
            if start >= 14 and data[7] & 0x80:
                bits = int.from_bytes(data[9:14])
                pts = bits >> 3 & 7 << 30 | bits >> 2 & 0x7FFF << 15 | bits >> 1 & 0x7FFF
            self._events.append(Unit(state.position, pid, data, start, pts))

    def _split(self, pid: int, state: _Pid, data: bytes) -> None:
        while len(data) >= 3 and data[0] != 0xFF and len(data) >= (size := 3 + length_at(data, 1)):
            section, data = data[:size], data[size:]
            if section[0] == _SPLICE_INFO:
                self._events.append(Unit(state.position, pid, section))
                continue
            before = self.tables.programmes
            old = before.get(int.from_bytes(section[3:5]))
            change = self.tables.take(pid, section, state.position)
            if isinstance(change, Programme):
                self._close(old, change.streams)
                types = change.streams.items()
                self.encrypted.update(each for each, entry in types if entry[0] in _SAMPLE_AES)
            elif change:
                for number in before.keys() - change.numbers:
                    self._close(before[number], {})
            if change:
                self._events.append(change)
        state.section = b"" if data[:1] == b"\xff" else data

    def _close(self, old: Programme | None, streams: dict[int, bytes]) -> None:
        """A stream's last PES packet must come before the table that no longer has it."""
        for pid, entry in old.streams.items() if old else ():
            if pid in self._pids and streams.get(pid, b"")[:1] != entry[:1]:
                self._finish(pid, self._pids.pop(pid))


def encrypted_pids(read: ReadAt, size: int) -> set[int | str]:
    """Scan windows all over a file, since a programme may begin in the clear."""
    reader = TransportReader()
    for offset in range(0, size, max((size - _WINDOW) // _WINDOWS, _WINDOW)):
        reader.feed(read(offset, _WINDOW))
    return reader.encrypted


def packetised(pid: int, data: bytes, counter: int) -> list[bytes]:
    """Return the transport packets for a PES packet, or for a pointer_field and a section."""
    packets = []
    for at in range(0, len(data), 184):
        payload, control = data[at : at + 184], 0x10 | (counter + at // 184) & 0xF
        if room := 184 - len(payload):
            payload, control = (
                bytes([room - 1, 0][:room]).ljust(room, b"\xff") + payload,
                control | 0x20,
            )
        packets.append(b"G" + (pid | 0x4000 * (not at)).to_bytes(2) + bytes([control]) + payload)
    return packets
