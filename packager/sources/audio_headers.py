"""What the start of a raw audio file says of the rest."""

from fractions import Fraction
from typing import Final

from packager.errors import UnsupportedError
from packager.sources.base import ENCRYPTED

_MPEG_RATES: Final = (44100, 48000, 32000)
#: The owner of the ID3 frame that HLS puts before audio under SAMPLE-AES, and no other.
_SAMPLE_AES: Final = b"com.apple.streaming.audioDescription\0"


def refuse_encrypted(head: bytes) -> None:
    """Raise if it is a segment of encrypted packed audio."""
    if _SAMPLE_AES in head[: after_tags(head)]:
        raise UnsupportedError(f"it is {ENCRYPTED}")


def stated_duration(head: bytes) -> Fraction | None:
    """Return the seconds that FLAC's STREAMINFO, or an MP3 file's Xing or VBRI frame, states."""
    at = after_tags(head)
    data = head[at : at + 64]
    if len(data) < 64:
        return None
    if data.startswith(b"fLaC"):  # RFC 9639 8.2
        fields = int.from_bytes(data[18:26])
        return Fraction(fields & (1 << 36) - 1, fields >> 44) if fields >> 44 else None
    version, index = data[1] >> 3 & 3, data[2] >> 2 & 3
    if data[0] != 0xFF or data[1] & 0xE6 != 0xE2 or version == 1 or index == 3:
        return None
    mono = data[3] >> 6 == 3
    tag = data[4 + ((17 if mono else 32) if version == 3 else (9 if mono else 17)) :]
    if tag.startswith((b"Xing", b"Info")) and tag[7] & 1:
        frames = int.from_bytes(tag[8:12])
    elif data[36:40] == b"VBRI":
        frames = int.from_bytes(data[50:54])
    else:
        return None
    # MPEG-2 halves both the rate and the frame, and MPEG-2.5 halves the rate again.
    return Fraction(frames * (1152 if version else 2304), _MPEG_RATES[index])


def after_tags(head: bytes) -> int:
    """Return where the ID3 tags at the start end."""
    at = 0
    while head.startswith(b"ID3", at) and len(head) >= at + 10:
        at += 10 + sum(byte << 7 * (3 - n) for n, byte in enumerate(head[at + 6 : at + 10]))
    return at
