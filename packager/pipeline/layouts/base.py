"""What all layouts share: an outbox, and a record of each track."""

from fractions import Fraction
from typing import TYPE_CHECKING

from packager.cmaf.fragment import SegmentTimes
from packager.cmaf.header import Header
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import MediaTrack
from packager.cmaf.writer import TrackWriter
from packager.diagnostics import Diagnostics
from packager.errors import UsageError
from packager.manifests.model import Format, Rendition, Stretch, init_name
from packager.media import Sample
from packager.options.table import Settings
from packager.pipeline.orders import Order
from packager.pipeline.report import TrackReport

if TYPE_CHECKING:
    from packager.cmaf.tags import Tags
    from packager.cmaf.text import TextTrack
    from packager.isobmff.box import Box


class Output:
    """One track on its way out."""

    def __init__(self, track: MediaTrack) -> None:
        self.track = track
        self.writer = TrackWriter(track)
        self.rendition = Rendition(track.name, track.kind, track.labels)
        self.number = 0  # of the last segment
        self.segments = 0
        self.samples = 0
        self.size = 0
        self.ticks = 0
        self._generation: int | None = None

    @property
    def stretch(self) -> Stretch:
        """The segments since the last new init segment."""
        return self.rendition.stretches[-1]

    @property
    def text(self) -> "TextTrack":
        """The track, where it is known to be subtitles."""
        return self.track  # type: ignore[return-value]

    def path(self, name: str) -> str:
        """Return the name in the sink of a file of this track."""
        return f"{self.track.name}/{name}"

    def update(self, samples: list[Sample], stem: str = "init") -> bool:
        """Begin or revise the stretch that some samples go in. Say whether its header changed."""
        before = self.writer.header
        changed = self.writer.update(samples)
        header, stretches = self.writer.header, self.rendition.stretches
        assert header is not None
        if header.description.generation != self._generation:
            self._generation = header.description.generation
            facts = self.format_of(header, self.track.frame_rate(samples))
            stretches.append(Stretch(facts, init_name(len(stretches), stem), self.number + 1))
        elif header is not before:
            self.stretch.format = self.format_of(header, self.stretch.format.frame_rate)
        if header.encryptor:
            self.rendition.use_key(self.number + 1, header.encryptor.current)
        return changed

    def format_of(self, header: Header, frame_rate: Fraction | None) -> Format:
        """Return what manifests say of a header."""
        needs = tuple(self.track.relative(key).name for key in header.description.needs)
        facts = Format.of(header, frame_rate, needs)
        subject = getattr(self.track, "subject", None)
        return facts._replace(describes=subject.name) if subject else facts

    def record(self, samples: int, span: SegmentTimes, size: int) -> None:
        """Note a finished segment."""
        self.stretch.add(span.start, span.end, span.sap)
        self.number += 1
        self.segments += 1
        self.samples += samples
        self.size += size
        self.ticks += span.end - span.start

    def report(self) -> TrackReport:
        """Sum the track up."""
        facts = self.rendition.format
        seconds = Fraction(self.ticks, self.track.timescale)
        return TrackReport(
            name=self.track.name,
            kind=self.track.kind,
            codecs=facts.codecs,
            language=self.track.labels.language or None,
            width=facts.width or None,
            height=facts.height or None,
            frame_rate=facts.frame_rate,
            sample_rate=facts.sample_rate or None,
            duration=float(seconds),
            samples=self.samples,
            segments=self.segments,
            size=self.size,
            bitrate=round(8 * self.size / seconds),
        )


class Layout:
    """Takes the chunks of all tracks, and leaves orders for the publisher."""

    one_file = False  # all tracks share a file, and so need ids of their own
    #: What it is called in messages, and the optional boxes that have no place in it.
    name = "a live channel"
    lacks: tuple[str, ...] = ("ssix", "trep", "stz2", "alst")
    header_last = False  # a header is written after the fragments that it describes

    def __init__(self, settings: Settings, diagnostics: Diagnostics) -> None:
        self.settings = settings
        self.diagnostics = diagnostics
        self.outbox: list[Order] = []
        self._outputs: dict[MediaTrack, Output] = {}
        self.tags: Tags | None = None
        for box in set(settings.boxes).intersection(self.lacks):
            raise UsageError(f"{self.name} cannot have the box {box}; see docs/boxes.md")

    def output(self, track: MediaTrack) -> Output:
        """Return the record of a track."""
        if track not in self._outputs:
            self._outputs[track] = Output(track)
            self.furnish(self._outputs[track])
        return self._outputs[track]

    def furnish(self, output: Output) -> None:
        """Have a new track get the optional boxes that are asked for."""
        boxes, labels = self.settings.boxes, output.track.labels
        in_moov = () if self.one_file else self.user_data()
        if boxes or in_moov or labels.loudness or labels.aperture or labels.stereo:
            from packager.cmaf.optional import OptionalBoxes

            output.writer.extras = OptionalBoxes(output.track, boxes, in_moov, self.header_last)

    def user_data(self) -> "tuple[Box, ...]":
        """Return the boxes that hold the tags."""
        if self.tags is None:
            return ()
        from packager.cmaf.tags import user_data

        return user_data(self.tags)

    @property
    def outputs(self) -> list[Output]:
        """The tracks that have a segment: video first, then audio, then the rest."""
        rank = {"video": 0, "audio": 1}
        return sorted(
            (output for output in self._outputs.values() if output.segments),
            key=lambda o: (rank.get(o.track.kind, 2), len(o.track.name), o.track.name),
        )

    def add(self, track: MediaTrack, chunk: Chunk) -> None:
        """Take a chunk."""
        raise NotImplementedError

    def finish(self) -> None:
        """Order what had to wait for the end. This may take long, and is called on a thread."""
        raise NotImplementedError
