"""SCTE-35 splices and timed ID3 tags."""

from fractions import Fraction
from typing import Final, NamedTuple
from zlib import crc32

SCTE35: Final = "urn:scte:scte35:2013:bin"
ID3: Final = "https://aomedia.org/emsg/ID3"
TIMESCALE: Final = 90000


class Event(NamedTuple):
    """Something that happens at a time of the presentation, in seconds."""

    scheme: str
    time: Fraction
    data: bytes
    duration: Fraction | None = None
    action: str = "signal"  # or "out" or "in"
    splice_id: int = 0
    since: Fraction | None = None  # of an "in": the time of its "out"

    @property
    def id(self) -> int:
        """Two packagers of one feed come to the same id, and players drop a repeated one."""
        return crc32(b"%d" % (self.time * TIMESCALE) + self.data)
