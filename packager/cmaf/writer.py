"""The init segments and fragments of one track, in the order in which they are written."""

from math import ceil
from typing import TYPE_CHECKING

from packager.cmaf.fragment import Encoded, fragment
from packager.cmaf.header import Header, init_segment
from packager.cmaf.pictures import DEFAULT_RATE
from packager.cmaf.track import MediaTrack
from packager.media import Sample

if TYPE_CHECKING:
    from packager.cmaf.optional import OptionalBoxes


class TrackWriter:
    """Numbers a track's fragments, and notices when its header changes."""

    def __init__(
        self, track: MediaTrack, optional: "OptionalBoxes | None" = None, edit_list: bool = False
    ) -> None:
        """With `edit_list`, reordered video gets one in place of negative composition offsets."""
        self.track = track
        self.header: Header | None = None
        self.init = b""
        self.optional = optional
        self.fragments = 0  # the last sequence number
        self._lifts = edit_list and track.kind == "video" and not track.trick_of

    def update(self, samples: list[Sample]) -> bool:
        """Make the header true of some samples. Say whether they need another init segment."""
        header = self.track.header(samples)
        if self._lifts:
            header = header._replace(lift=self._lift(header, samples))
        if self.optional:
            header = self.optional.apply(header, samples)
        if header == self.header:
            return False
        previous, self.header = self.header, header
        before, self.init = self.init, init_segment(header)
        generation = header.description.generation
        return self.init != before or not previous or previous.description.generation != generation

    def fragment(self, samples: list[Sample], after: int | None = None) -> Encoded:
        """Return a fragment of samples that the header is true of, numbered next or `after` one."""
        assert self.header is not None
        self.fragments = 1 + (self.fragments if after is None else after)
        if self._lifts and _lateness(samples) > self.header.lift:
            self.track.diagnostics.warn(
                f"{self.track.name} slows down or is reordered further than its edit list allows "
                "for, so FFmpeg shows it late from there on; one .mp4 file has no such limit"
            )
        return fragment(self.header, samples, self.fragments)

    def _lift(self, header: Header, samples: list[Sample]) -> int:
        """Return the ticks by which pictures may be decoded after they are due to be shown.

        Fragments that have left depend on it, so it is judged ahead, once for each init segment.
        """
        description, last = header.description, self.header
        if last and last.description.generation == description.generation:
            return last.lift
        if not description.playable and not header.references:
            return 0  # it goes by decode time, and may have no offsets (14496-15 11.3.2.1)
        frame = header.timescale / (self.track.frame_rate(samples) or DEFAULT_RATE)
        if any(abs(sample.duration - frame) >= 1 for sample in samples if not sample.hidden):
            frame += frame / 2  # for jitter
        return max(description.reorder * ceil(frame), _lateness(samples), last.lift if last else 0)


def _lateness(samples: list[Sample]) -> int:
    return max([sample.dts - sample.pts for sample in samples if not sample.hidden], default=0)
