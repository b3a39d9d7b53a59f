"""Bounds on what an input can make us hold. docs/codecs.md explains them to users."""

from typing import Final

MIB: Final = 1 << 20

#: Bytes in one access unit, temporal unit or audio frame.
ACCESS_UNIT_BYTES: Final = 64 * MIB
#: NAL units or OBUs in one access unit.
ACCESS_UNIT_PARTS: Final = 32768
#: Bytes of input before the first picture or audio frame.
LEAD_IN_BYTES: Final = 32 * MIB
#: Bytes of pictures before the first access point.
NO_ACCESS_POINT_BYTES: Final = 128 * MIB
#: Bytes and pictures that may wait for later pictures to settle their order or their role.
WAITING_BYTES: Final = 96 * MIB
WAITING_PICTURES: Final = 1024
#: A segment that reaches one of these is cut without waiting for an access point.
SEGMENT_BYTES: Final = 64 * MIB
SEGMENT_SECONDS: Final = 60
SEGMENT_PARTS: Final = 200_000


def in_mib(size: int) -> str:
    """Spell a limit for a message."""
    return f"{size // MIB} MiB"
