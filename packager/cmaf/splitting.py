"""One stream as several tracks: layers, views, tiles and the like, as its codec divides it."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import TYPE_CHECKING

from packager.cmaf.header import Header, TrackSelection
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import MediaTrack, TrackSetup
from packager.codecs.splitting import Splitter
from packager.media import BASE, NON_SYNC, SECOND_BASE, Sample

if TYPE_CHECKING:
    from packager.cmaf.encryption.shares import StreamRanges


class SplitTrack(MediaTrack):
    """One of the tracks of a stream. That with the empty key takes the stream's name."""

    whole: MediaTrack

    def __init__(self, whole: MediaTrack, key: str, number: int) -> None:
        setup = TrackSetup(
            whole.labels._replace(bitrate=0),
            f"{whole.name}-{key}" if key else whole.name,
            number,
            number if key else whole.track_id,
            whole.origin,
            relatives=whole.relatives,  # the whole's header resolves their references too
        )
        super().__init__(whole.kind, setup, whole.diagnostics)
        self.whole = whole
        self.encryptor = whole.encryptor.for_share(self.name) if whole.encryptor else None
        self.selection = self.selection if key else whole.selection

    @property
    def timescale(self) -> int:
        return self.whole.timescale

    def header(self, samples: list[Sample]) -> Header:
        whole = self.whole.header(samples)
        if not samples[-1].description.playable:  # it stands in for no other (14496-15 5.4.8.2)
            self.selection = TrackSelection()
        groups = tuple(
            (kind, tuple(self.relative(key).track_id for key in keys))
            for kind, keys in samples[-1].description.entity_groups
        )
        own = super().header(samples)
        return own._replace(shift=whole.shift, hides=whole.hides, entity_groups=groups)

    def frame_rate(self, samples: list[Sample]) -> Fraction | None:
        stated = self.whole.frame_rate(samples)
        measured = super().frame_rate(samples)
        # A layer may hold only some of the pictures.
        return measured if stated and measured and 3 * measured < 2 * stated else stated


class _Filler:
    """Makes a track's segments last as long as the stream's, without moving any sample.

    Readers align tracks by decode time (14496-15 7.6.2, 9.5.2.1, 11.6.2). So a sample lasts until
    the track's next one, or a later tfdt stretches it (14496-12 8.8.12). Only where neither can be,
    at the edge of a segment or of a low-latency part, does a sample of no bytes take the time.
    """

    def __init__(self) -> None:
        self._held: list[Sample] = []  # the last, while its duration is open
        self._sparse = False  # it has lacked the first sample of a chunk
        self._last: Sample | None = None  # in the current segment

    def chunk(
        self, samples: list[Sample], whole: Chunk, opening: Chunk, latest: Sample
    ) -> Chunk | None:
        """Take a track's share of a chunk.

        `opening` began the stream's segment, and `latest` is the stream's last sample so far.
        """
        if whole.samples and (not samples or samples[0].dts != whole.samples[0].dts):
            self._sparse = True
        samples, self._held = self._held + [sample.copy() for sample in samples], []
        last, end = self._last, latest.dts + latest.duration
        if last is None and samples and samples[0].dts > opening.samples[0].dts:
            samples.insert(0, _empty(opening.samples[0], samples[0]))
        elif last and not samples and whole.ends_part and last.dts + last.duration < end:
            samples.append(_empty(latest, last))
        for sample in reversed(samples):
            sample.duration, end = end - sample.dts, sample.dts
        if self._sparse and samples and not whole.ends_part:
            self._held = [samples.pop()]
        if not samples and not (last and whole.ends_part):
            return None
        self._last = None if whole.ends_segment else samples[-1] if samples else last
        return whole._replace(
            samples=samples, starts_segment=not last, breaks=not last and opening.breaks
        )


def _empty(absent: Sample, neighbour: Sample) -> Sample:
    sample = absent.share(neighbour.description, [])
    sample.flags, sample.sap = NON_SYNC, 0
    return sample


class StreamSplit:
    """Turns the chunks of a stream into those of its tracks."""

    def __init__(
        self, whole: MediaTrack, splitter: Splitter, new_number: Callable[[], int]
    ) -> None:
        self._whole = whole
        self._splitter = splitter
        self._new_number = new_number
        self._tracks: dict[str, tuple[SplitTrack, _Filler]] = {}
        self._relatives = whole.relatives
        self._opening: Chunk | None = None
        self._latest: Sample | None = None
        self._ranges: StreamRanges | None = None

    def divide(self, chunk: Chunk) -> Iterator[tuple[MediaTrack, Chunk]]:
        """Yield each track that has anything to write, with its chunk."""
        shares = {}
        if chunk.samples:
            first, self._latest = chunk.samples[0], chunk.samples[-1]
            if chunk.starts_segment:
                self._opening = chunk._replace(samples=[first])
            shares = self._splitter.split(chunk.samples)
            if self._whole.encryptor:
                from packager.cmaf.encryption.shares import StreamRanges

                codec, diagnostics = first.description.codec, self._whole.diagnostics
                self._ranges = self._ranges or StreamRanges(codec, diagnostics)
                self._ranges.measure(chunk.samples, shares.values())
        for key, samples in shares.items():
            references = samples[-1].description.references if samples else ()
            for needed in (key, *(other for _, keys in references for other in keys)):
                if needed not in self._relatives and needed not in (BASE, SECOND_BASE):
                    number = self._new_number() if needed else self._whole.number
                    track = SplitTrack(self._whole, needed, number)
                    self._tracks[needed] = (track, _Filler())
                    self._relatives[needed] = track
        if self._opening is None or self._latest is None:
            return
        for key, (track, filler) in self._tracks.items():
            if own := filler.chunk(shares.get(key, []), chunk, self._opening, self._latest):
                if own.starts_segment and track.encryptor and self._whole.encryptor:
                    track.encryptor.begin_as(self._whole.encryptor)
                yield track, own
