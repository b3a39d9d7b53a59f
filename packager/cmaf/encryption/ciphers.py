"""AES over protected ranges (23001-7 9, 10). One context serves all the samples of a key."""

from typing import Final

from cryptography.hazmat.primitives.ciphers import Cipher as _Cipher
from cryptography.hazmat.primitives.ciphers import algorithms, modes

from packager.bitstream import Buffer, gather, scatter

BLOCK: Final = 16


class Cipher:
    """Encrypts or decrypts. A pattern is the count of blocks to take, and then of those to skip."""

    def __init__(self, pattern: tuple[int, int]) -> None:
        crypt, skip = pattern
        self._run = BLOCK * crypt
        self._stride = BLOCK * (crypt + skip) if crypt and skip else 0

    def restart(self, iv: bytes) -> None:
        """Begin a sample."""
        raise NotImplementedError

    def apply(self, data: Buffer, out: list[Buffer]) -> None:
        """Append what becomes of the next protected range."""
        if self._stride:
            blocks = self._update(gather(data, self._run, self._stride))
            out.append(scatter(data, blocks, self._run, self._stride))
        else:
            self._apply_whole(data, out)

    def _apply_whole(self, data: Buffer, out: list[Buffer]) -> None:
        out.append(self._update(data))

    def _update(self, data: Buffer) -> bytes:
        raise NotImplementedError


class Counter(Cipher):
    """cenc and cens, in either direction. The key stream runs on from range to range."""

    def __init__(self, secret: bytes, pattern: tuple[int, int] = (0, 0)) -> None:
        super().__init__(pattern)
        self._context = _Cipher(algorithms.AES(secret), modes.CTR(bytes(BLOCK))).encryptor()

    def restart(self, iv: bytes) -> None:
        self._context.reset_nonce(iv.ljust(BLOCK, b"\0"))

    def _update(self, data: Buffer) -> bytes:
        return self._context.update(data)


class _Chain(Cipher):
    """A last block that is not whole stays clear."""

    def _apply_whole(self, data: Buffer, out: list[Buffer]) -> None:
        size = len(data) & -BLOCK
        view = memoryview(data)
        out += (self._update(view[:size]), view[size:])


class ChainEncryptor(_Chain):
    """cbcs, in which each range starts from the same constant IV.

    A context cannot be given a new IV, and making one costs more than a picture's blocks do. So
    each range is preceded by the one block that encrypts to the IV, which is thrown away.
    """

    def __init__(self, secret: bytes, iv: bytes, pattern: tuple[int, int]) -> None:
        super().__init__(pattern)
        cipher = _Cipher(algorithms.AES(secret), modes.CBC(bytes(BLOCK)))
        self._context = cipher.encryptor()
        self._before_iv = int.from_bytes(cipher.decryptor().update(iv))
        self._last = 0  # the block that the context chains from

    def restart(self, iv: bytes) -> None:
        pass

    def _update(self, data: Buffer) -> bytes:
        if not data:
            return b""
        self._context.update((self._before_iv ^ self._last).to_bytes(BLOCK))
        blocks = self._context.update(data)
        self._last = int.from_bytes(blocks[-BLOCK:])
        return blocks


class ChainDecryptor(_Chain):
    """cbcs, or with `runs_on` cbc1, whose chain is not broken between ranges."""

    def __init__(self, secret: bytes, pattern: tuple[int, int], runs_on: bool) -> None:
        super().__init__(pattern)
        self._context = _Cipher(algorithms.AES(secret), modes.CBC(bytes(BLOCK))).decryptor()
        self._runs_on = runs_on
        self._iv = b""

    def restart(self, iv: bytes) -> None:
        self._iv = iv.ljust(BLOCK, b"\0")

    def _update(self, data: Buffer) -> bytes:
        self._context.update(self._iv)  # a context chains from the last block that it was given
        if self._runs_on:
            self._iv = b""
        return self._context.update(data)


def encrypt_block(secret: bytes, block: bytes) -> bytes:
    """Return one block, encrypted alone."""
    return _Cipher(algorithms.AES(secret), modes.ECB()).encryptor().update(block)
