"""UDP datagrams in capture files: written as pcap, and read from that or from pcapng."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from struct import error as StructError
from struct import pack, unpack, unpack_from
from typing import Final, NamedTuple

from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, UnsupportedError
from packager.hints.reading import LARGEST_DATAGRAM
from packager.limits import MIB

#: Microseconds, and Ethernet, which is the link type that every reader knows.
FILE_HEADER: Final = pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 0x40000, 1)
ADDRESS: Final = "127.0.0.1"
_LOOPBACK: Final = bytes(map(int, ADDRESS.split(".")))
#: The first bytes of pcapng, and those of pcap with the nanoseconds in its ticks.
_SECTION: Final = b"\n\r\r\n"
_TICKS: Final = {b"\xa1\xb2\xc3\xd4": 1000, b"\xa1\xb2\x3c\x4d": 1}
#: Where IP starts, and where any EtherType is: for loopback, Ethernet, raw IP and Linux's "any".
_LINKS: Final = {
    **dict.fromkeys((0, 108), (4, -1)),
    1: (14, 12),
    **dict.fromkeys((101, 228, 229), (0, -1)),
    113: (16, 14),
    276: (20, 0),
}
_VLANS: Final = (b"\x81\0", b"\x88\xa8")
_IP: Final = (b"\x08\0", b"\x86\xdd")
_UDP: Final = 17
_LARGEST_RECORD: Final = 16 * MIB


def record(time: Fraction, port: int, data: bytes) -> bytes:
    """Return a datagram from and to a port of the loopback address, some seconds after 1970."""
    ip = pack(">HHIBB", 0x4500, 28 + len(data), 0x4000, 64, 17)
    checksum = -int.from_bytes(ip + 2 * _LOOPBACK) % 0xFFFF
    ip += checksum.to_bytes(2) + 2 * _LOOPBACK
    frame = bytes(12) + b"\x08\0" + ip + pack(">4H", port, port, 8 + len(data), 0) + data
    seconds, micros = divmod(max(round(time * 10**6), 0), 10**6)
    return pack("<4I", seconds & 0xFFFFFFFF, micros, len(frame), len(frame)) + frame


class Arrival(NamedTuple):
    """A UDP datagram, as it was received."""

    time: int  # nanoseconds
    address: bytes  # to which it was sent
    port: int
    data: bytes


def is_capture(head: bytes) -> bool:
    """Say whether a file that starts with these four bytes is pcap or pcapng."""
    return head == _SECTION or head in _TICKS or head[::-1] in _TICKS


class CaptureReader:
    """Yields the UDP datagrams of a file. What is damaged or cut short is counted."""

    def __init__(self, read: Callable[[int], bytes], log: Diagnostics) -> None:
        self._read = read
        self._log = log
        self._at = 0

    def arrivals(self, head: bytes) -> Iterator[Arrival]:
        """Read on from the file's first four bytes."""
        self._at = len(head)
        try:
            for time, link, frame in self._blocks() if head == _SECTION else self._records(head):
                if found := self._datagram(link, frame):
                    yield Arrival(time, *found)
        except (BitstreamError, StructError) as error:
            cause = error if isinstance(error, BitstreamError) else "a block is too short"
            self._log.loss(f"the capture is not read past byte {self._at}: {cause}")

    def _take(self, size: int, may_end: bool = False) -> bytes:
        if not 0 <= size <= _LARGEST_RECORD:
            raise BitstreamError(f"a record claims {size} bytes")
        data = self._read(size)
        if len(data) < size and (data or not may_end):
            raise BitstreamError("the file ends inside a record")
        self._at += len(data)
        return data

    def _records(self, magic: bytes) -> Iterator[tuple[int, int, bytes]]:
        order, tick = (">", _TICKS[magic]) if magic in _TICKS else ("<", _TICKS[magic[::-1]])
        (link,) = unpack(f"{order}16xI", self._take(20))
        while head := self._take(16, may_end=True):
            seconds, ticks, size, _ = unpack(f"{order}4I", head)
            yield seconds * 10**9 + ticks * tick, link & 0xFFFF, self._take(size)

    def _blocks(self) -> Iterator[tuple[int, int, bytes]]:
        kind, order = _SECTION, "<"
        interfaces: list[tuple[int, int]] = []  # each one's link type, and ticks in a second
        while kind:
            head = self._take(8)
            if kind == _SECTION:
                order, interfaces = ">" if head[4] == 0x1A else "<", []
            number, size = unpack(f"{order}II", kind + head[:4])
            body = head[4:] + self._take(size - 12)
            if number == 1:
                interfaces.append((unpack_from(f"{order}H", body)[0], _resolution(order, body)))
            elif number == 6:
                index, high, low, size = unpack_from(f"{order}4I", body)
                if index >= len(interfaces):
                    raise BitstreamError(f"there is no interface {index}")
                link, rate = interfaces[index]
                yield (high << 32 | low) * 10**9 // rate, link, body[20 : 20 + size]
            elif number in (2, 3):
                self._log.damage("packets left out, as their kind of block is not read", self._at)
            kind = self._take(4, may_end=True)

    def _datagram(self, link: int, frame: bytes) -> tuple[bytes, int, bytes] | None:
        if link not in _LINKS:
            raise UnsupportedError(f"captures of the link type {link} are not read")
        start, type_at = _LINKS[link]
        while link == 1 and frame[type_at : type_at + 2] in _VLANS:
            start, type_at = start + 4, type_at + 4
        ip = frame[start:]
        if len(ip) < 28 or (type_at >= 0 and frame[type_at : type_at + 2] not in _IP):
            return None
        if ip[0] >> 4 == 4 and ip[9] == _UDP:
            address, udp = ip[16:20], ip[4 * (ip[0] & 15) :]
            if int.from_bytes(ip[6:8]) & 0x1FFF:
                return None  # its first fragment is counted below
        elif ip[0] >> 4 == 6 and ip[6] == _UDP:
            address, udp = ip[24:40], ip[40:]
        else:
            return None
        if not 8 <= (size := int.from_bytes(udp[4:6])) <= min(len(udp), LARGEST_DATAGRAM + 8):
            self._log.damage("datagrams left out, as they are cut short or fragmented", self._at)
            return None
        return address, int.from_bytes(udp[2:4]), udp[8:size]


def _resolution(order: str, interface: bytes) -> int:
    """Return the ticks in a second, by the option if_tsresol."""
    at = 8
    while at + 8 < len(interface):
        code, size = unpack_from(f"{order}HH", interface, at)
        if code == 9:
            value = interface[at + 4]
            return 1 << (value & 0x7F) if value & 0x80 else int(10**value)
        at += 4 + size + -size % 4
    return 10**6
