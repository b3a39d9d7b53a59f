"""A track of key frames alone, for fast forward and scrubbing."""

from packager.cmaf.fragment import times_of
from packager.cmaf.header import Header, TrackSelection
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import MediaTrack, TrackSetup
from packager.media import FRAME, INDEPENDENT, NOT_LEADING, Sample


class TrickTrack(MediaTrack):
    """Shows the key frame of each segment of another track for the length of that segment."""

    def __init__(self, source: MediaTrack) -> None:
        labels, name = source.labels._replace(bitrate=0), f"{source.name}-trick"
        super().__init__(
            "video", TrackSetup(labels, name, origin=source.origin), source.diagnostics
        )
        self.source, self.trick_of = source, source.name

    @property
    def timescale(self) -> int:
        return self.source.timescale

    def header(self, samples: list[Sample]) -> Header:
        return self.source.header(samples)._replace(
            shift=0, hides=False, selection=TrackSelection(), references=()
        )

    def thin(self, chunk: Chunk) -> Chunk | None:
        """Return the chunk for a whole segment of the source, if that starts with a key frame."""
        key = chunk.samples[0]
        if not 1 <= key.sap <= 3 or key.hidden:
            return None
        times = times_of(chunk.samples)
        description = chunk.samples[-1].description
        sample = Sample(description, key.parts, key.size, INDEPENDENT | NOT_LEADING, FRAME)
        sample.sap = 1
        sample.dts = sample.pts = times.start
        sample.duration = times.end - times.start
        return Chunk([sample])
