"""Headers of HEVC and VVC spelled in 0 and 1, so that their fields can be replaced."""

from packager.bitstream import Buffer, unescape
from packager.bitstream.annexb import escape


def u(width: int, value: int) -> str:
    """Spell an unsigned integer."""
    return f"{value:0{width}b}"


def ue(*values: int) -> str:
    """Spell Exp-Golomb codes."""
    return "".join(u(2 * (value + 1).bit_length() - 1, value + 1) for value in values)


def bits_of(nal: Buffer) -> str:
    """Spell the payload of a NAL unit."""
    payload = unescape(nal[2:])
    return u(8 * len(payload), int.from_bytes(payload))


def with_bits(nal: Buffer, bits: str) -> bytes:
    """Return a NAL unit's header with other bits, of which the last 1 is the stop bit."""
    bits = bits.rstrip("0")
    bits += "0" * (-len(bits) % 8)
    return bytes(nal[:2]) + escape(int(bits, 2).to_bytes(len(bits) // 8))
