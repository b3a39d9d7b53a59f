"""The init segments and fragments of one track, in the order in which they are written."""

from typing import TYPE_CHECKING

from packager.cmaf.fragment import Encoded, fragment
from packager.cmaf.header import Header, init_segment
from packager.cmaf.track import MediaTrack
from packager.media import Sample

if TYPE_CHECKING:
    from packager.cmaf.optional import OptionalBoxes


class TrackWriter:
    """Numbers a track's fragments, and notices when its header changes."""

    def __init__(self, track: MediaTrack, optional: "OptionalBoxes | None" = None) -> None:
        self.track = track
        self.header: Header | None = None
        self.init = b""
        self.optional = optional
        self.fragments = 0  # the last sequence number

    def update(self, samples: list[Sample]) -> bool:
        """Make the header true of some samples. Say whether they need another init segment."""
        header = self.track.header(samples)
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
        return fragment(self.header, samples, self.fragments)
