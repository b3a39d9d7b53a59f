"""What only a codec can say of how the video tracks of one file go together."""

from collections.abc import Sequence
from typing import Self

from packager.isobmff.groups import GroupEntry
from packager.media import Sample


class Relations:
    """Watches one track. Each question raises an UnsupportedError with the reason for a no."""

    def add(self, samples: list[Sample], timescale: int) -> None:
        """Take timed samples in decode order."""
        raise NotImplementedError

    def ranks(self, tracks: Sequence[Self]) -> list[int]:
        """Rank tracks so that the sample entries of each serve all of no higher rank."""
        raise NotImplementedError

    def replacement(self, main: Self, x: int, y: int) -> GroupEntry:
        """Say which region of another track, at a place in its pictures, this one can replace."""
        raise NotImplementedError
