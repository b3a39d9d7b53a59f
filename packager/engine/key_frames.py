"""The key frames that thumbnails are made of."""

from fractions import Fraction
from typing import NamedTuple

from packager.cmaf.segmenter import Chunk, roll_of
from packager.cmaf.track import MediaTrack
from packager.media import Sample


class KeyFrame(NamedTuple):
    """All that a decoder needs for one picture."""

    time: Fraction
    samples: list[Sample]  # more than one where the picture is refreshed gradually
    matrix: tuple[int, ...]


class KeyFramePicker:
    """Keeps the first access point of a video in each interval, and of each new format."""

    def __init__(self, interval: Fraction) -> None:
        self._interval = interval
        self._picked: list[KeyFrame] = []
        self._generation = -1
        self._due = Fraction(0)

    def add(self, track: MediaTrack, chunk: Chunk) -> None:
        """Take a segment."""
        for index, sample in enumerate(chunk.samples):
            if not sample.sap or sample.hidden:
                continue
            time = Fraction(sample.pts, track.timescale)
            if sample.description.generation != self._generation:
                self._generation, self._due = sample.description.generation, time
            if time >= self._due:
                self._due += ((time - self._due) // self._interval + 1) * self._interval
                samples = chunk.samples[index : index + 1 + roll_of(sample)]
                self._picked.append(KeyFrame(time, samples, track.labels.matrix))

    def take(self) -> list[KeyFrame]:
        """Return those that were picked since the last call."""
        picked, self._picked = self._picked, []
        return picked
