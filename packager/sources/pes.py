"""The starts of a transport stream's PES packets, read beside FFmpeg, which hides scrambling.

Clauses are those of ISO/IEC 13818-1.
"""

import re
from collections import deque
from typing import Final

from packager.mp4.files import ReadAt
from packager.sources.transport import PACKET, TransportScanner, payload_of, pid_at, stream_types

#: The stream types of H.264, AAC, AC-3 and E-AC-3 under HLS's SAMPLE-AES.
_SAMPLE_AES: Final = (0xDB, 0xCF, 0xC1, 0xC2)
#: The second byte of a packet that has a payload_unit_start_indicator, and no error.
_UNIT_START: Final = re.compile(rb"[\x40-\x7f]")
#: Scrambled PES packets in a row that cannot be put down to bad reception.
_IN_A_ROW: Final = 3
_WINDOW: Final = 1 << 18
_WINDOWS: Final = 16


class PesScanner(TransportScanner):
    """Notes a transport stream's encrypted PIDs and its joins."""

    def __init__(self, step: int, position: int = 0) -> None:
        super().__init__(step, position)
        self.encrypted: set[int | str] = set()
        #: Offsets of PES packets at which a multiplexer started anew, as in joined files.
        self.joins: deque[int] = deque(maxlen=4096)
        self._scrambled: dict[int, int] = {}
        self._since_restart: set[int] = set()

    def _scan(self, data: bytes, start: int, end: int) -> None:
        for found in _UNIT_START.finditer(data[start + 1 : end : self._step]):
            at = start + found.start() * self._step
            self._take(data[at : at + PACKET], self._position + at)

    def _take(self, packet: bytes, position: int) -> None:
        pid, payload = pid_at(packet, 1), payload_of(packet)
        if pid not in self._since_restart or not pid:
            if not packet[3] & 0xF:  # the continuity_counter
                if not pid:
                    self._since_restart.clear()
                elif payload.startswith(b"\0\0\1"):
                    self.joins.append(position)
            self._since_restart.add(pid)
        if payload.startswith(b"\0\0\1"):  # some descramblers leave the packet's own bits set
            scrambled = len(payload) > 6 and payload[6] >> 4 in (9, 10, 11)  # 2.4.3.7
        else:
            scrambled = packet[3] >= 0x40  # 2.4.3.3
            if not scrambled and payload.startswith(b"\0\2"):
                listed = stream_types(payload[1:]).items()
                self.encrypted.update(each for each, kind in listed if kind in _SAMPLE_AES)
        run = self._scrambled[pid] = self._scrambled.get(pid, 0) + 1 if scrambled else 0
        if run >= _IN_A_ROW:
            self.encrypted.add(pid)


def encrypted_pids(read: ReadAt, size: int, step: int) -> set[int | str]:
    """Scan windows all over a file, since a programme may begin in the clear."""
    scanner = PesScanner(step)
    for offset in range(0, size, max((size - _WINDOW) // _WINDOWS, _WINDOW)):
        scanner.feed(read(offset, _WINDOW))
    return scanner.encrypted


def joins_near(read: ReadAt, offset: int, step: int) -> deque[int]:
    """Return the joins in the window of a file around an offset."""
    start = max(offset - _WINDOW, 0)
    scanner = PesScanner(step, start)
    scanner.feed(read(start, 2 * _WINDOW))
    return scanner.joins
