"""The codes that protect teletext (EN 300 706 8). The first bit of a byte is its lowest."""

from typing import Final

BAD: Final = 0xFF

_CODE_WORDS: Final = bytes.fromhex("15 02 49 5e 64 73 38 2f d0 c7 8c 9b a1 b6 fd ea")
#: For `bytes.translate`: Hamming 8/4 corrects one wrong bit, and gives BAD for two.
NIBBLES: Final = bytes(
    next((value for value, word in enumerate(_CODE_WORDS) if (word ^ byte).bit_count() < 2), BAD)
    for byte in range(256)
)
#: The same for seven bits with odd parity.
CHARACTERS: Final = bytes(byte & 0x7F if byte.bit_count() & 1 else BAD for byte in range(256))

_CHECKS: Final = [sum(1 << at - 1 for at in range(1, 24) if at >> bit & 1) for bit in range(5)]


def triplet(data: bytes) -> int | None:
    """Return the 18 bits of three bytes in Hamming 24/18, unless two or more bits are wrong."""
    word = int.from_bytes(data, "little")
    wrong = sum((~(word & mask).bit_count() & 1) << bit for bit, mask in enumerate(_CHECKS))
    if wrong:
        if word.bit_count() & 1 or wrong > 23:
            return None
        word ^= 1 << wrong - 1
    return word >> 2 & 1 | word >> 3 & 0xE | word >> 4 & 0x7F0 | word >> 5 & 0x3F800
