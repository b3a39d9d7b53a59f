"""What all hint tracks share as they are written."""

from collections import deque
from collections.abc import Sequence
from typing import Final

from packager.cmaf.fragment import Encoded
from packager.cmaf.header import Additions, Header, Labels
from packager.cmaf.movie import MovieTrack
from packager.isobmff.box import Box
from packager.isobmff.entries import SampleEntry
from packager.isobmff.hints import Hmhd
from packager.media import NON_SYNC, Description, Sample

_MOST: Final = 0xFFFFFFFF


class HintTrack(MovieTrack):
    """A track of packets, with their totals. `references` is as in a `Header`."""

    def __init__(
        self,
        track_id: int,
        entry: SampleEntry,
        timescale: int,
        references: tuple[tuple[str, tuple[int, ...]], ...] = (),
        fragmented: bool = False,
    ) -> None:
        description = Description(kind="metadata", codec="hint", codecs=entry.kind, entry=entry)
        header = Header(description, timescale, 0, Labels(label="hint"), track_id=track_id)
        super().__init__(header._replace(references=references), fragmented)
        self.entry = entry
        self.packets = self.bytes_sent = self.largest = 0
        self.peak = 0  # the most bytes in a second
        self._second: deque[tuple[int, int]] = deque()
        self._in_second = 0

    def sample(self, data: bytes, time: int, duration: int, sync: bool = True) -> Sample:
        """Return a hint sample."""
        sample = Sample(self.header.description, [data], len(data), 0 if sync else NON_SYNC, 0)
        sample.dts = sample.pts = time
        sample.duration = duration
        return sample

    def store(self, samples: list[Sample]) -> Encoded:
        """Take samples. Return what to set aside, under the track's id."""
        return self.add(self.header, samples)

    def count(self, time: int, size: int, packets: int = 1) -> None:
        """Count packets of one size, in the order of their times."""
        self.packets += packets
        self.bytes_sent += size * packets
        self.largest = max(self.largest, size)
        self._second.append((time, size * packets))
        self._in_second += size * packets
        while self._second[0][0] <= time - self.header.timescale:
            self._in_second -= self._second.popleft()[1]
        self.peak = max(self.peak, self._in_second)

    def finish(self, user_data: Sequence[Box] = ()) -> None:
        """Write the totals into the header. As peers do, the track is left disabled."""
        ticks = max(self.end - (self.start or 0), 1)
        average = 8 * self.bytes_sent * self.header.timescale // ticks
        hmhd = Hmhd(
            max_pdu_size=self.largest,
            avg_pdu_size=self.bytes_sent // max(self.packets, 1),
            max_bitrate=min(max(8 * self.peak, average), _MOST),
            avg_bitrate=min(average, _MOST),
        )
        additions = Additions(in_udta=tuple(user_data), hint_header=hmhd)
        self.header = self.header._replace(additions=additions)
        self.close(False, ())
