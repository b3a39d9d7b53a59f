"""Adaptation parameter sets, which stay in the samples (14496-15 12.2 and 12.4.3)."""

from packager.codecs.evc.nal_types import HEADER_SIZE, at_level
from packager.errors import BitstreamError


class AdaptationSets:
    """Knows which sets a decoder would lack that started at the last access point."""

    def __init__(self) -> None:
        self._sets: dict[int, bytes] = {}  # by their first byte, which is the id and the type
        self._levels: dict[int, int] = {}  # the lowest of the pictures that have carried each
        self._fresh: set[int] = set()  # sent since the last slice

    def define(self, nal: memoryview) -> None:
        """Take a set that goes with the next slice."""
        if not HEADER_SIZE < len(nal) <= 0xFFFF:
            raise BitstreamError("an APS is empty, or larger than 64 KiB")
        key = nal[HEADER_SIZE]
        self._sets[key] = bytes(nal)
        self._fresh.add(key)

    def forget(self) -> None:
        """Note that a decoder may have skipped all earlier samples."""
        self._levels.clear()

    def missing(self, used: list[int], level: int) -> list[bytes]:
        """Return the sets to put before a slice of a temporal level, if the stream has them."""
        if self._fresh:
            self._levels.update(dict.fromkeys(self._fresh, level))
            self._fresh.clear()
        repeats = []
        for key in used:
            if key in self._sets and self._levels.get(key, level + 1) > level:
                self._levels[key] = level
                repeats.append(at_level(self._sets[key], level))
        return repeats
