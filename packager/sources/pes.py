"""The starts of a transport stream's PES packets, read beside FFmpeg, which hides scrambling.

Clauses are those of ISO/IEC 13818-1.
"""

import re
from collections import deque
from typing import Final

from packager.mp4.files import ReadAt
from packager.sources.sniff import find_sync
from packager.sources.transport import PACKET, stream_types

#: The stream types of H.264, AAC, AC-3 and E-AC-3 under HLS's SAMPLE-AES.
_SAMPLE_AES: Final = (0xDB, 0xCF, 0xC1, 0xC2)
#: The second byte of a packet that has a payload_unit_start_indicator, and no error.
_UNIT_START: Final = re.compile(rb"[\x40-\x7f]")
#: Scrambled PES packets in a row that cannot be put down to bad reception.
_IN_A_ROW: Final = 3
_LEAST_BYTES: Final = 1300
_WINDOW: Final = 1 << 18
_WINDOWS: Final = 16


class PesWatch:
    """Is shown bytes of a transport stream, and notes encrypted PIDs and joins."""

    def __init__(self, position: int = 0) -> None:
        self.encrypted: set[int | str] = set()
        #: Offsets of PES packets at which a multiplexer started anew, as in joined files.
        self.joins: deque[int] = deque(maxlen=4096)
        self._position = position  # of `_rest`
        self._rest = b""
        self._scrambled: dict[int, int] = {}
        self._since_restart: set[int] = set()

    def feed(self, block: bytes) -> None:
        """Take the next bytes."""
        data = self._rest + block
        at = 0
        while len(data) - at >= _LEAST_BYTES:
            sync = find_sync(data[at : at + 2048])
            if sync is None:
                at += 4 * PACKET
                continue
            at, step = at + sync[0], sync[1]
            marks = data[at : len(data) - step + 1 : step]
            end = at + max(len(marks) - len(marks.lstrip(b"G")), 1) * step
            for found in _UNIT_START.finditer(data[at + 1 : end : step]):
                start = at + found.start() * step
                self._take(data[start : start + PACKET], self._position + start)
            at = end
        self._rest = data[at:]
        self._position += at

    def _take(self, packet: bytes, position: int) -> None:
        pid = (packet[1] & 0x1F) << 8 | packet[2]
        payload = packet[5 + packet[4] :] if packet[3] & 0x20 else packet[4:]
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


def encrypted_pids(read: ReadAt, size: int) -> set[int | str]:
    """Look at stretches all over a file, since a programme may begin in the clear."""
    watch = PesWatch()
    step = max((size - _WINDOW) // _WINDOWS, _WINDOW)
    for offset in range(0, size, step):
        watch.feed(read(offset, _WINDOW))
    return watch.encrypted


def joins_near(read: ReadAt, offset: int) -> deque[int]:
    """Return the joins in the stretch of a file around an offset."""
    start = max(offset - _WINDOW, 0)
    watch = PesWatch(start)
    watch.feed(read(start, 2 * _WINDOW))
    return watch.joins
