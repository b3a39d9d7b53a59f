"""One stream as several tracks: layers, views, tiles and the like, as its codec divides it."""

from collections.abc import Callable, Iterator
from fractions import Fraction

from packager.cmaf.header import Choice, Header
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import Track
from packager.codecs.base import Splitter
from packager.media import BASE, SECOND_BASE, Sample


class PartTrack(Track):
    """One of the tracks of a stream. The part with the empty key takes the stream's name."""

    def __init__(self, whole: Track, key: str, number: int) -> None:
        labels = whole.labels._replace(bitrate=0)
        super().__init__(whole.kind, labels, whole.diagnostics)
        self.whole = whole
        self.name = f"{whole.name}-{key}" if key else whole.name
        self.number = number
        self.track_id = number if key else whole.track_id
        self.choice = self.choice if key else whole.choice
        self.in_segment = False

    @property
    def timescale(self) -> int:
        return self.whole.timescale

    def header(self, samples: list[Sample]) -> Header:
        whole = self.whole.header(samples)
        if not samples[-1].description.playable:  # it stands in for no other (14496-15 5.4.8.2)
            self.choice = Choice()
        return super().header(samples)._replace(shift=whole.shift, hides=whole.hides)

    def frame_rate(self, samples: list[Sample]) -> Fraction | None:
        stated = self.whole.frame_rate(samples)
        measured = super().frame_rate(samples)
        # A layer may hold only some of the pictures.
        return measured if stated and measured and 3 * measured < 2 * stated else stated


class Division:
    """Turns the chunks of a stream into those of its parts."""

    def __init__(self, whole: Track, splitter: Splitter, new_number: Callable[[], int]) -> None:
        self._whole = whole
        self._splitter = splitter
        self._new_number = new_number
        self._parts: dict[str, PartTrack] = {}
        self._relatives = whole.relatives  # the whole's header resolves the parts' references too

    def divide(self, chunk: Chunk) -> Iterator[tuple[Track, Chunk]]:
        """Yield each part that has anything to write, with its chunk."""
        shares = self._splitter.split(chunk.samples) if chunk.samples else {}
        for key, samples in shares.items():
            references = samples[-1].description.references if samples else ()
            for needed in (key, *(other for _, keys in references for other in keys)):
                if needed not in self._relatives and needed not in (BASE, SECOND_BASE):
                    number = self._new_number() if needed else self._whole.number
                    part = self._parts[needed] = PartTrack(self._whole, needed, number)
                    part.relatives = self._relatives
                    self._relatives[needed] = part
        for key, part in self._parts.items():
            samples = shares.get(key, [])
            if samples or (part.in_segment and chunk.ends_part):
                _cover(samples, chunk.samples)
                yield part, chunk._replace(samples=samples, starts_segment=not part.in_segment)
                part.in_segment = not chunk.ends_segment


def _cover(samples: list[Sample], whole: list[Sample]) -> None:
    """Stretch decode times over those of the samples that a part lacks."""
    if samples:
        samples[0].dts = whole[0].dts
        end = whole[-1].dts + whole[-1].duration
        for sample in reversed(samples):
            sample.duration, end = end - sample.dts, sample.dts
