"""The subs box of a fragment or of a whole track (14496-12 8.7.7)."""

from collections.abc import Sequence
from struct import Struct
from typing import Final

from packager.codecs.subsamples import Divider
from packager.isobmff.box import Box, Opaque
from packager.media import Sample

_ENTRY: Final = Struct(">IH")
_WIDE: Final = Struct(">IBBI")
_MOST_SUBSAMPLES: Final = 0xFFFF
_TOP_PRIORITY: Final = 0xFF  # subsample_priority


class SubSampleTable:
    """Keeps the rows as bytes, because a film has millions of them."""

    def __init__(self) -> None:
        self._narrow: bytearray | None = bytearray()  # for version 0, while the sizes allow it
        self._wide = bytearray()
        self._entries = 0
        self._delta = 0

    def add(self, samples: Sequence[Sample], divider: Divider | None) -> None:
        """Take the next samples."""
        for sample in samples:
            self._delta += 1
            runs = divider.divide(sample) if divider else []
            if not 0 < len(runs) <= _MOST_SUBSAMPLES:
                continue
            head = _ENTRY.pack(self._delta, len(runs))
            rows = [
                _WIDE.pack(size, 0 if discardable else _TOP_PRIORITY, discardable, parameters)
                for size, (parameters, discardable) in runs
            ]
            self._wide += head + b"".join(rows)
            if any(size >> 16 for size, _ in runs):
                self._narrow = None
            elif self._narrow is not None:
                self._narrow += head + b"".join([row[2:] for row in rows])
            self._entries, self._delta = self._entries + 1, 0

    def boxes(self) -> list[Box]:
        """Return the box, if any sample was divided."""
        version, rows = (1, self._wide) if self._narrow is None else (0, self._narrow)
        head = (version << 24).to_bytes(4) + self._entries.to_bytes(4)
        return [Opaque(kind="subs", data=head + rows)] if self._entries else []


def fragment_subsamples(samples: Sequence[Sample], divider: Divider) -> list[Box]:
    """Return the box for a traf."""
    table = SubSampleTable()
    table.add(samples, divider)
    return table.boxes()
