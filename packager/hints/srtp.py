"""SRTP and SRTCP as a sender applies them: AES in counter mode, and HMAC-SHA1 (RFC 3711)."""

import hmac
from base64 import b64decode
from typing import Final

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from packager.errors import UsageError

SUITE: Final = "AES_CM_128_HMAC_SHA1_80"


def master_key(text: str) -> bytes:
    """Return the key and the salt, from the form that SDP gives them (RFC 4568 6.1)."""
    try:
        key = b64decode(text.strip().removeprefix("inline:"), validate=True)
    except ValueError:
        key = b""
    if len(key) != 30:
        raise UsageError("the SRTP key must be 40 characters of base64: a key and a salt")
    return key


def _crypt(key: bytes, counter: int, data: bytes) -> bytes:
    mode = modes.CTR((counter << 16).to_bytes(16))
    return Cipher(algorithms.AES(key), mode).encryptor().update(data)


class Protector:
    """Protects the packets of one source."""

    def __init__(self, master: bytes) -> None:
        self._keys = [
            _crypt(master[:16], int.from_bytes(master[16:]) ^ label << 48, bytes(size))
            for label, size in enumerate((16, 20, 14) * 2)
        ]
        self._index: int | None = None
        self._reports = 0

    def rtp(self, packet: bytes) -> bytes:
        """Return an RTP packet as SRTP."""
        sequence = int.from_bytes(packet[2:4])
        last = sequence if self._index is None else self._index
        self._index = index = max(last + (sequence - last + 0x8000) % 0x10000 - 0x8000, 0)
        clear = 12 + 4 * (packet[0] & 15)
        if packet[0] & 0x10:
            clear += 4 + 4 * int.from_bytes(packet[clear + 2 : clear + 4])
        sealed = self._sealed(0, packet, clear, packet[8:12], index)
        return sealed + self._tag(1, sealed + (index >> 16).to_bytes(4))

    def rtcp(self, packet: bytes) -> bytes:
        """Return a compound RTCP packet as SRTCP."""
        sealed = self._sealed(3, packet, 8, packet[4:8], self._reports)
        sealed += (1 << 31 | self._reports).to_bytes(4)
        self._reports += 1
        return sealed + self._tag(4, sealed)

    def _sealed(self, label: int, packet: bytes, clear: int, ssrc: bytes, index: int) -> bytes:
        counter = int.from_bytes(self._keys[label + 2]) ^ int.from_bytes(ssrc) << 48 ^ index
        return packet[:clear] + _crypt(self._keys[label], counter, packet[clear:])

    def _tag(self, label: int, data: bytes) -> bytes:
        return hmac.digest(self._keys[label], data, "sha1")[:10]
