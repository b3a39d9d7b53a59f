"""The encryption settings that all the tracks of a run share."""

import os
from collections.abc import Sequence
from fractions import Fraction
from typing import Final

from packager.cmaf.encryption.keys import ContentKey, Keyring
from packager.cmaf.encryption.systems import chosen_systems, parse_systems, signals, system_name
from packager.cmaf.header import Protection
from packager.errors import UsageError

IV_SIZE: Final = 8  # of cenc, as CMAF asks
#: Audio is cut within a frame of the video, and must change keys at the same cut.
_SLACK: Final = Fraction(1, 20)


class Policy:
    """The scheme, when keys change, which systems are signalled, and the IVs that are unused."""

    def __init__(
        self, scheme: str, clear_lead: Fraction, rotation: Fraction, drm: Sequence[str]
    ) -> None:
        if scheme not in ("cenc", "cbcs"):
            raise UsageError("encrypt must be cenc or cbcs")
        self.scheme = scheme
        self.clear_lead = clear_lead
        self.rotation = rotation
        self._systems = parse_systems(drm, scheme)
        # One counter for all tracks. Its random start keeps runs apart without any stored state,
        # which could be lost or copied.
        self._next_iv = int.from_bytes(os.urandom(IV_SIZE))

    def check(self, ring: Keyring, for_one_period: bool = False) -> None:
        """Refuse keys that do not fit the options."""
        rotates = bool(self.rotation) and not for_one_period
        if not ring.scopes:
            raise UsageError("encryption needs a key, as KID:KEY")
        if ring.rotates and not rotates:
            raise UsageError(
                "several keys are for the same tracks; say which each is for, as in "
                "audio=KID:KEY" + ("" if for_one_period else ", or give --key-rotation")
            )
        if rotates and not ring.rotates:
            raise UsageError("key rotation needs several keys for the same tracks, or a callback")

    def period(self, start: Fraction) -> int:
        """Return the number of the key period of a segment. Like segments, they are on a grid."""
        return max(int((start + _SLACK) / self.rotation), 0) if self.rotation else 0

    def is_clear(self, start: Fraction) -> bool:
        """Say whether a segment is part of the clear lead."""
        return bool(self.clear_lead) and start + min(_SLACK, self.clear_lead / 2) < self.clear_lead

    def protection(self, key: ContentKey) -> Protection:
        """Return what is public about a key."""
        iv = key.iv.hex() if self.scheme == "cbcs" else ""
        found = signals(key, self.scheme, self._systems)
        return Protection(
            self.scheme, key.kid.hex(), iv, *found, key.hdcp_level, key.output_protection
        )

    def unused(self, key: ContentKey) -> list[str]:
        """Tell of each system that came with a key, and is not signalled."""
        chosen = chosen_systems(key, self.scheme, self._systems)
        why = "--drm does not name it" if self._systems else "it needs --encrypt cbcs"
        names = (name for name in map(system_name, key.headers) if name not in chosen)
        return [f"DRMSystem {name} is not used, as {why}" for name in names]

    def new_iv(self) -> bytes:
        """Return the IV of a sample. The other half of the counter block counts its blocks."""
        if self.scheme != "cenc":
            return b""
        self._next_iv = (self._next_iv + 1) & 0xFFFFFFFFFFFFFFFF
        return self._next_iv.to_bytes(IV_SIZE)
