"""UDP datagrams in capture files: written as pcap, and read from that or from pcapng."""

from fractions import Fraction
from struct import pack
from typing import Final

#: Microseconds, and Ethernet, which is the link type that every reader knows.
FILE_HEADER: Final = pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 0x40000, 1)
ADDRESS: Final = "127.0.0.1"
_LOOPBACK: Final = bytes(map(int, ADDRESS.split(".")))


def record(time: Fraction, port: int, data: bytes) -> bytes:
    """Return a datagram from and to a port of the loopback address, some seconds after 1970."""
    ip = pack(">HHIBB", 0x4500, 28 + len(data), 0x4000, 64, 17)
    checksum = -int.from_bytes(ip + 2 * _LOOPBACK) % 0xFFFF
    ip += checksum.to_bytes(2) + 2 * _LOOPBACK
    frame = bytes(12) + b"\x08\0" + ip + pack(">4H", port, port, 8 + len(data), 0) + data
    seconds, micros = divmod(max(round(time * 10**6), 0), 10**6)
    return pack("<4I", seconds & 0xFFFFFFFF, micros, len(frame), len(frame)) + frame
