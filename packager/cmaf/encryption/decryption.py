"""Stored samples in the clear, from any of the four schemes of ISO/IEC 23001-7."""

from collections.abc import Callable

from packager.bitstream import Buffer
from packager.cmaf.encryption.ciphers import ChainDecryptor, Cipher, Counter
from packager.errors import InputError, UnsupportedError
from packager.isobmff.bits import BitSource
from packager.isobmff.box import Box
from packager.isobmff.protection import Key, SampleEncryption, Senc
from packager.isobmff.reader import spell
from packager.mp4.protection import SCHEMES, keying_of, ranges_in, row_of, scheme_of, source_of
from packager.mp4.tracks import StoredSample
from packager.mp4.tree import child


class Decryptor:
    """Takes every sample of one track, in order."""

    def __init__(self, secret_of: Callable[[bytes], bytes]) -> None:
        """`secret_of` returns the key that has an ID, or raises."""
        self._secret_of = secret_of
        self._cipher: tuple[object, Cipher] | None = None
        self._container: Box | None = None
        self._rows: tuple[BitSource, bool] | None = None  # what is left of its senc

    def read(self, sample: StoredSample, entry: Box) -> bytes:
        """Return the bytes of a sample of a protected entry."""
        scheme, tenc = scheme_of(entry)
        if scheme not in SCHEMES or tenc is None:
            raise UnsupportedError(
                f"track {sample.track.track_id} is encrypted by the scheme {spell(scheme)!r}, "
                "which is not Common Encryption"
            )
        source = source_of(sample, tenc)
        keying = keying_of(source)
        if keying is None and source.is_protected:
            raise UnsupportedError("a sample with several keys cannot be decrypted")
        unlisted = self._next_row(sample, keying.key if keying else Key())
        if keying is None:
            return sample.read()
        row = row_of(sample, keying.key) or unlisted
        iv = keying.key.constant_iv or (row.initialization_vector if row else b"")
        if len(iv) not in (8, 16):
            raise InputError("it has no initialization vector of 8 or 16 bytes")
        ranges = ranges_in(row) or [(0, sample.size)]
        if (total := sum(map(sum, ranges))) != sample.size:
            raise InputError(f"its subsamples have {total} bytes, and it has {sample.size}")
        cipher = self._cipher_for(scheme, keying.key.kid, keying.pattern)
        cipher.restart(iv)
        view, at = memoryview(sample.read()), 0
        parts: list[Buffer] = []
        for clear, protected in ranges:
            parts.append(view[at : at + clear])
            at += clear + protected
            cipher.apply(view[at - protected : at], parts)
        return b"".join(parts)

    def _next_row(self, sample: StoredSample, key: Key) -> SampleEncryption | None:
        """Some writers leave saiz and saio out, and then senc can only be read in order."""
        if sample.container is not self._container:
            self._container = sample.container
            senc = child(sample.container, Senc)
            if sample.container.kind == "stbl":
                senc = senc or child(sample.track.trak, Senc)
            self._rows = None
            if senc:
                self._rows = (BitSource(senc.rows), bool(senc.flags & Senc.HAS_SUBSAMPLES))
        if sample.auxiliary or self._rows is None or not self._rows[0].left:
            self._rows = None
            return None
        row = SampleEncryption(iv_size=key.per_sample_iv_size, has_subsamples=self._rows[1])
        row.load(self._rows[0], None)
        return row

    def _cipher_for(self, scheme: str, kid: bytes, pattern: tuple[int, int]) -> Cipher:
        secret = self._secret_of(kid)
        if self._cipher is None or self._cipher[0] != (scheme, secret, pattern):
            blocks = pattern if scheme in ("cens", "cbcs") else (0, 0)
            cipher: Cipher = (
                Counter(secret, blocks)
                if scheme in ("cenc", "cens")
                else ChainDecryptor(secret, blocks, runs_on=scheme == "cbc1")
            )
            self._cipher = ((scheme, secret, pattern), cipher)
        return self._cipher[1]
