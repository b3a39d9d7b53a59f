"""What subtitles and timed metadata share: they have samples for whatever time the lead covers."""

from collections import deque
from collections.abc import Iterator
from fractions import Fraction

from packager.cmaf.header import TrackSelection
from packager.cmaf.segmenter import Chunk, Lead
from packager.cmaf.track import MediaTrack, TrackSetup
from packager.diagnostics import Diagnostics
from packager.media import Kind, Sample


class SparseTrack(MediaTrack):
    """In a title it is cut at the end, and in a channel in step with the lead's parts."""

    def __init__(self, kind: Kind, setup: TrackSetup, diagnostics: Diagnostics) -> None:
        super().__init__(kind, setup, diagnostics)
        self.cuts: deque[Fraction] = deque()
        self._time: int | None = None
        self._fresh = True  # none of the live segment has left

    def join(self, selection: TrackSelection, lead: Lead | None, patience: Fraction) -> None:
        super().join(selection, lead, patience)
        if lead:
            self.cuts = lead.subscribe()

    def begin(self, start: Fraction) -> None:
        """Start a live segment, wherever the last one ended."""
        self._time = max(round(start * self.timescale), 0)
        self._fresh = True

    def share(self, end: Fraction, ends_segment: bool) -> Chunk | None:
        """Return the part of a live segment that ends at a time, if there is anything to say."""
        if self._time is None:  # it was added in the middle of one
            return None
        samples = self._samples_until(round(end * self.timescale))
        if not samples and self._fresh:
            return None
        fresh, self._fresh = self._fresh, False
        return Chunk(samples, fresh, True, ends_segment)

    def finish(self, end: Fraction | None) -> Iterator[Chunk]:
        """Yield a title's segments. The other tracks end at `end`, if there are any."""
        raise NotImplementedError

    def _samples_until(self, end: int) -> list[Sample]:
        raise NotImplementedError
