"""The tables of a transport stream: which programmes it has, and which streams each of them has.

Clauses are those of ISO/IEC 13818-1.
"""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Final, NamedTuple

_PAT: Final = 0x00
_PMT: Final = 0x02
_SDT: Final = 0x42
_SDT_PID: Final = 0x11
_TELETEXT: Final = (0x56, 0x46)  # the tags of the teletext and VBI teletext descriptors
_SUBTITLES: Final = 2  # teletext_type
HARD_OF_HEARING: Final = 5
_REVERSED: Final = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Association(NamedTuple):
    """The programmes that a new PAT lists, in its order."""

    position: int
    numbers: tuple[int, ...]


class Programme(NamedTuple):
    """What a new PMT says."""

    position: int
    number: int
    descriptors: bytes
    streams: dict[int, bytes]  # by PID, the whole entry, which begins with the stream_type


class Tables:
    """Follows the PAT, the PMTs and the SDT by their content, as joined files repeat versions."""

    def __init__(self) -> None:
        self.programmes: dict[int, Programme] = {}
        self.names: dict[int, str] = {}
        self._pids: dict[int, int] = {}  # of each programme's PMT
        self._association: dict[int, bytes] = {}  # the sections of the PAT
        self._last: dict[int, bytes] = {}

    def take(self, pid: int, section: bytes, position: int) -> Association | Programme | None:
        """Take any section, and return what it changes."""
        table, number = section[0], int.from_bytes(section[3:5])
        known = {_PAT: 0, _PMT: self._pids.get(number), _SDT: _SDT_PID}.get(table) == pid
        if not known or len(section) < 12 or not section[5] & 1:  # current_next_indicator
            return None
        repeated, self._last[pid] = self._last.get(pid) == section, section
        if not repeated and _crc(section[:-4]) != section[-4:]:  # some never get it right
            return None
        body = section[8:-4]
        if table == _PAT:
            return self._associate(section[6], section[7], body, position)
        if table == _SDT:
            for entry in _entries(body, 3):
                self._name(int.from_bytes(entry[:2]), entry[5:])
            return None
        end = 4 + length_at(body, 2)
        streams = {_pid_at(entry, 1): entry for entry in _entries(body, end)}
        old = self.programmes.get(number)
        if old and old.streams == streams:
            return None
        self.programmes[number] = Programme(position, number, body[4:end], streams)
        return self.programmes[number]

    def _associate(self, index: int, last: int, body: bytes, position: int) -> Association | None:
        self._association[index] = body[: len(body) & ~3]
        whole = b"".join(self._association.get(each, b"") for each in range(last + 1))
        places = range(0, len(whole), 4)
        pids = {int.from_bytes(whole[at : at + 2]): _pid_at(whole, at + 2) for at in places}
        pids.pop(0, None)  # the network's table
        before, self._pids = self._pids, pids
        if before.keys() == pids.keys():
            return None
        self.programmes = {n: each for n, each in self.programmes.items() if n in pids}
        return Association(position, tuple(pids))

    def _name(self, number: int, descriptors: bytes) -> None:
        """EN 300 468 6.2.33: a service_descriptor has the provider's name, and the service's."""
        while len(descriptors) > 3:
            if descriptors[0] == 0x48 and (name := descriptors[4 + descriptors[3] :]):
                self.names[number] = _text(name[1 : 1 + name[0]])
            descriptors = descriptors[2 + descriptors[1] :]


def sections_of(programme: Programme, pmt_pid: int) -> list[tuple[int, bytes]]:
    """Return the PAT and the PMT, each with its PID, of a stream that has only this programme."""
    descriptors, streams = programme.descriptors, b"".join(programme.streams.values())
    pmt = b"\xff\xff" + (0xF000 | len(descriptors)).to_bytes(2) + descriptors + streams
    pat = b"\0\1" + (0xE000 | pmt_pid).to_bytes(2)
    return [(0, _section(_PAT, pat)), (pmt_pid, _section(_PMT, pmt))]


def subtitle_pages(entry: bytes) -> list[bytes]:
    """EN 300 468 6.2.43: a stream's teletext pages, each as language, type and magazine, page."""
    pages: dict[tuple[int, int], bytes] = {}
    descriptors = entry[5:]
    while len(descriptors) > 1:
        body = descriptors[2 : 2 + descriptors[1]] if descriptors[0] in _TELETEXT else b""
        for page in (body[at : at + 5] for at in range(0, len(body) - 4, 5)):
            if page[3] >> 3 in (_SUBTITLES, HARD_OF_HEARING):
                pages.setdefault((page[3] & 7, page[4]), page)
        descriptors = descriptors[2 + descriptors[1] :]
    return list(pages.values())


def length_at(data: bytes, at: int) -> int:
    """Return the 12-bit length in two bytes."""
    return int.from_bytes(data[at : at + 2]) & 0xFFF


def _pid_at(data: bytes, at: int) -> int:
    return int.from_bytes(data[at : at + 2]) & 0x1FFF


def _entries(body: bytes, at: int) -> Iterator[bytes]:
    """The streams of a PMT and the services of an SDT are five bytes, and then descriptors."""
    while at + 5 <= len(body):
        start, at = at, at + 5 + length_at(body, at + 3)
        yield body[start:at]


def _section(table: int, body: bytes) -> bytes:
    data = bytes([table]) + (0xB000 | len(body) + 9).to_bytes(2) + b"\0\1\xc1\0\0" + body
    return data + _crc(data)


def _crc(data: bytes) -> bytes:
    """The CRC of Annex A is zlib's with the bits in the other order, and not inverted."""
    crc = zlib.crc32(data.translate(_REVERSED)) ^ 0xFFFFFFFF
    return crc.to_bytes(4, "little").translate(_REVERSED)


def _text(data: bytes) -> str:
    """EN 300 468 A.2: a first byte below 0x20 selects the character table."""
    first, encoding = int.from_bytes(data[:1]), "latin-1"
    if first == 0x10:
        encoding, data = f"iso8859-{int.from_bytes(data[1:3])}", data[3:]
    elif first < 0x20:
        wide = {0x11: "utf-16-be", 0x12: "euc-kr", 0x13: "gb2312", 0x14: "big5", 0x15: "utf-8"}
        encoding, data = wide.get(first, f"iso8859-{first + 4}"), data[1:]
    text = data.decode("latin-1")
    with suppress(LookupError):
        text = data.decode(encoding, "replace")
    return "".join(filter(str.isprintable, text)).strip()
