"""Adaptation parameter sets, which must follow the last sync sample (14496-15 11.3.5).

They stay where the encoder put them. A picture gets a copy of one that a player might not have,
because it started later, or skipped a sub-layer or the leading pictures.
"""

from typing import Final

from packager.codecs.vvc.nal_types import PREFIX_APS, header
from packager.errors import BitstreamError

_LARGEST: Final = 0xFFFF
_ANY_LAYER: Final = -1


class _Aps:
    """One set, and the last picture that carried it."""

    __slots__ = ("layer", "leading", "level", "payload", "run")

    def __init__(self, payload: bytes) -> None:
        self.payload = payload
        self.run = -1
        self.level = 0
        self.leading = 0
        self.layer = _ANY_LAYER


class AdaptationSets:
    """The sets in force. All layers, and prefix and suffix units, share the ids (7.4.3.6)."""

    def __init__(self) -> None:
        self.arrived: list[_Aps] = []  # in no picture yet
        self._sets: dict[int, _Aps] = {}
        self._run = 0
        self._layer = self._level = self._leading = 0

    def define(self, nal: memoryview) -> None:
        """Take a prefix APS NAL unit."""
        self.arrived.append(self._define(nal))

    def define_suffix(self, nal: memoryview, stored: bool) -> None:
        """Take a suffix APS NAL unit, which is `stored` if there is a picture to follow."""
        aps = self._define(nal)
        if stored:
            self._store(aps)

    def _store(self, aps: _Aps) -> None:
        aps.run, aps.level, aps.leading = self._run, self._level, self._leading

    def _define(self, nal: memoryview) -> _Aps:
        if not 3 < len(nal) <= _LARGEST:
            raise BitstreamError("an APS is empty, or larger than 64 KiB")
        aps = self._sets[nal[2]] = _Aps(bytes(nal[2:]))
        return aps

    def access_point(self) -> None:
        """Note that a decoder may start at the next picture."""
        self._run += 1

    def begin_picture(self, layer: int, level: int, leading: int) -> None:
        """Start a picture. `leading` is its NAL unit type if it is a leading picture, else 0."""
        self._layer, self._level, self._leading = layer, level, leading

    def carry(self) -> None:
        """Note that the sets which have arrived are stored in the current picture."""
        for aps in self.arrived:
            self._store(aps)
        self.arrived = []

    def copies(self, used: list[int]) -> list[bytes]:
        """Return the units to put before a slice that uses some sets."""
        units = []
        for key in used:
            aps = self._sets.get(key)
            if aps is not None and (
                aps.run != self._run
                or aps.level > self._level
                or (aps.leading and aps.leading != self._leading)
                or (aps.layer != _ANY_LAYER and aps.layer != self._layer)
            ):
                units.append(header(PREFIX_APS, self._layer, self._level) + aps.payload)
                aps.layer = self._layer
                self._store(aps)
        return units
