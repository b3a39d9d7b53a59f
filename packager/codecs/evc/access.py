"""Finds the intra pictures that a decoder can start at, although they are not IDR pictures.

EVC has no NAL unit type for the start of an open GOP, so only the pictures that follow can show it.
"""

from collections.abc import Callable

from packager import limits
from packager.codecs.nal.picture import RECOVERY, Picture
from packager.media import INDEPENDENT


class OpenGops:
    """Holds pictures from an intra picture on, until later ones can no longer refer past it."""

    def __init__(self, release: Callable[[Picture], None]) -> None:
        self._release = release
        self._held: list[Picture] = []
        self._held_bytes = 0

    def push(self, picture: Picture, earliest_used: int, earliest_kept: int) -> None:
        """Take a picture, with the lowest counts that it refers to and that it keeps for others."""
        held = self._held
        if held and picture.role:
            self.flush()
        elif held and picture.order > held[0].order:
            if earliest_used < held[0].order:
                self._settle(False)
            elif earliest_kept >= held[0].order:
                self._settle(True)
            elif self._is_candidate(picture):
                self._settle(False)
        if not self._held and not self._is_candidate(picture):
            self._release(picture)
            return
        self._held.append(picture)
        self._held_bytes += picture.size
        too_many = len(self._held) > limits.WAITING_PICTURES // 4
        if too_many or self._held_bytes > limits.WAITING_BYTES // 2:
            self._settle(False)

    def flush(self) -> None:
        """End a coded video sequence, after which nothing refers to any of its pictures."""
        self._settle(True)

    def _is_candidate(self, picture: Picture) -> bool:
        return bool(picture.flags & INDEPENDENT) and not picture.role and not picture.level

    def _settle(self, starts: bool) -> None:
        held, self._held, self._held_bytes = self._held, [], 0
        if held and starts:
            held[0].role = RECOVERY
        for picture in held:
            self._release(picture)
