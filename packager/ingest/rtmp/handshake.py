"""The answer to a client's first bytes: an echo (RTMP 1.0, 5.2), or Flash's signed form."""

import hmac
import os
from typing import Final

#: Bytes in each of C1, C2, S1 and S2.
SIZE: Final = 1536
VERSION: Final = b"\3"
_DIGEST: Final = 32
# These are the same in all clients and servers. They prove nothing, but some clients check them.
_CLIENT: Final = b"Genuine Adobe Flash Player 001"
_SERVER: Final = b"Genuine Adobe Flash Media Server 001"
_TAIL: Final = bytes.fromhex("f0eec24a8068bee82e00d0d1029e7e576eec5d2d29806fab93b8e636cfeb31ae")
_SIGNING_SERVER: Final = b"\4\5\0\1"  # a version, from 3 on


def answer(c1: bytes) -> bytes:
    """Return S0, S1 and S2. They are signed if C1 is."""
    for half in (8, 772):
        at, digest = _digest(c1, half, _CLIENT)
        if c1.startswith(digest, at):
            s1, s2 = bytes(4) + _SIGNING_SERVER + os.urandom(SIZE - 8), os.urandom(SIZE - _DIGEST)
            at, own = _digest(s1, half, _SERVER)
            signature = _sign(_sign(_SERVER + _TAIL, digest), s2)
            return VERSION + s1[:at] + own + s1[at + _DIGEST :] + s2 + signature
    return VERSION + bytes(8) + os.urandom(SIZE - 8) + c1


def _digest(block: bytes, half: int, key: bytes) -> tuple[int, bytes]:
    """Return where a block's digest belongs, in one of its halves, and what it must be."""
    at = half + 4 + sum(block[half : half + 4]) % 728
    return at, _sign(key, block[:at] + block[at + _DIGEST :])


def _sign(key: bytes, data: bytes) -> bytes:
    return hmac.digest(key, data, "sha256")
