"""Decrypts the samples of an input, and finds out whether each key is the right one."""

from collections.abc import Callable, Mapping
from typing import Final

from packager.cmaf.encryption.decryption import Decryptor
from packager.cmaf.encryption.keys import ContentKey
from packager.codecs.audio.aac_family import is_family
from packager.diagnostics import Diagnostics
from packager.errors import UsageError
from packager.isobmff.audio import Esds
from packager.isobmff.box import Box
from packager.mp4.tracks import StoredSample, original_format
from packager.mp4.tree import child
from packager.sources.base import needs_key
from packager.sources.ciphertext import AUDIO_FRAMES, specific_infos, trial_decoder

_TRIES: Final = 4
#: A black picture or a silent frame may have too few bytes for any to be encrypted.
_TELLING_BYTES: Final = 256
_MOST_SMALL_TRIES: Final = 64
#: The frames of these begin with one of a few bytes, which a wrong key makes random.
_FEW_FIRST_BYTES: Final = ("Opus", "mp4a", ".mp3")


class CheckedDecryptor:
    """Common Encryption has no checksum, so the first samples under each key are decoded."""

    def __init__(
        self,
        keys: Mapping[bytes, ContentKey],
        other_key: Callable[[bytes], bytes],
        diagnostics: Diagnostics,
    ) -> None:
        self._keys, self._other_key, self._diagnostics = keys, other_key, diagnostics
        self._decryptor = Decryptor(self._secret)
        self._key = (b"", b"")  # the ID and the secret of the samples in the batch
        self._used = False
        self._entry = Box()
        self._batch: list[bytes] = []
        self._tries = 0.0

    def read(self, sample: StoredSample, entry: Box) -> bytes:
        """Return a sample of a protected entry."""
        self._used = False
        data = self._decryptor.read(sample, entry)
        if self._used and self._tries < _TRIES and sample.is_sync:
            self._entry = entry
            self._batch.append(data)
            if sample.track.handler != "soun" or len(self._batch) == AUDIO_FRAMES:
                self.check()
        return data

    def check(self) -> None:
        """Judge the samples that have been gathered."""
        batch, self._batch = self._batch, []
        if not batch:
            return
        self._tries += 1 if max(map(len, batch)) >= _TELLING_BYTES else 1 / _MOST_SMALL_TRIES
        kind, named = original_format(self._entry), f"the key for the ID {self._key[0].hex()}"
        if decoder := trial_decoder(getattr(self._entry, "children", ())):
            fails = bool(decoder.refused(batch, random=False))
            wrong = fails and bool(decoder.refused(batch))
            if fails and not wrong:
                self._diagnostics.loss(f"{named} is wrong, or the media under it is damaged")
        elif kind in _FEW_FIRST_BYTES and not _begins_with_any_byte(self._entry):
            wrong = len({data[:1] for data in batch}) > AUDIO_FRAMES * 3 // 4
        else:
            wrong = False
            self._diagnostics.warn(f"{named} cannot be checked on {kind}; if wrong, it gives noise")
        if wrong:
            raise UsageError(f"{named} is wrong: what it gives cannot be decoded")

    def _secret(self, kid: bytes) -> bytes:
        secret = self._keys[kid].secret if kid in self._keys else self._other_key(kid)
        if not secret:
            raise UsageError(f"it is {needs_key(kid.hex())}")
        if (kid, secret) != self._key:
            self.check()
            self._key, self._tries = (kid, secret), 0
        self._used = True
        return secret


def _begins_with_any_byte(entry: Box) -> bool:
    """The frames of AAC-LD, AAC-ELD and xHE-AAC have no element ID before their data."""
    esds = child(entry, Esds)
    return esds is not None and any(map(is_family, specific_infos(esds)))
