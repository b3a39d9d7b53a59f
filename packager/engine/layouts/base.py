"""What all layouts share."""

from collections import defaultdict
from collections.abc import Iterable
from fractions import Fraction
from typing import TYPE_CHECKING, Final

from packager.cmaf.fragment import SegmentTimes
from packager.cmaf.header import Header, Protection
from packager.cmaf.rates import fastest_run
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import MediaTrack
from packager.cmaf.writer import TrackWriter
from packager.diagnostics import Diagnostics
from packager.engine.operations import Put, SinkOperation
from packager.engine.report import TrackReport
from packager.errors import UsageError
from packager.isobmff.segments import Emsg, EventScheme
from packager.media import Sample
from packager.options.table import MEASURED_BOXES, Settings
from packager.presentation.events import ROUNDING, Event
from packager.presentation.format import Format
from packager.presentation.model import Presentation
from packager.presentation.names import init_name, revised
from packager.presentation.navigation import SPRITE_NAME, Chapters, Thumbnails
from packager.presentation.rendition import InitSpan, Rendition

if TYPE_CHECKING:
    from packager.cmaf.tags import Tags
    from packager.cmaf.text import TextTrack
    from packager.isobmff.box import Box

#: Events that may wait for their time. A source that sends more is faulty.
MOST_EVENTS: Final = 256


class TrackOutput:
    """One track on its way out, and the totals of this run."""

    def __init__(
        self, writer: TrackWriter, presentation: Presentation, messages: list[Event]
    ) -> None:
        """`messages` is where events wait that have yet to be written as emsg."""
        self.writer = writer
        self.track = writer.track
        self.segments = self.samples = self.size = self.ticks = 0
        self._messages = messages
        self._presentation = presentation
        self._generation: int | None = None

    @property
    def rendition(self) -> Rendition:
        """The track as players see it, once it has begun a segment."""
        return self._presentation.declared[self.track.name]

    @property
    def span(self) -> InitSpan:
        """The segments since the last new init segment."""
        return self.rendition.spans[-1]

    @property
    def header(self) -> Header:
        """That of the last samples."""
        assert self.writer.header is not None
        return self.writer.header

    @property
    def text(self) -> "TextTrack":
        """The track, where it is known to be subtitles."""
        return self.track  # type: ignore[return-value]

    def path(self, name: str) -> str:
        """Return the name in the sink of a file of this track."""
        return f"{self.track.name}/{name}"

    def begin_in_title(
        self, samples: list[Sample], start: int, stem: str = "init", revision: int = 1
    ) -> bool:
        """Open a segment. A title's init segment may be revised; say whether it has changed."""
        track, presentation, before = self.track, self._presentation, self.writer.header
        changed = self.writer.update(samples)
        if self.header.description.generation != self._generation:
            self._generation = self.header.description.generation
            rendition = presentation.declare(
                track.name, track.kind, track.labels, track.trick_of, revision
            )
            name = init_name(len(rendition.spans), revised(stem, revision))
            presentation.begin_span(rendition, self._format(track.frame_rate(samples)), name)
        elif self.header is not before:
            presentation.revise(self.rendition, self._format(self.span.format.frame_rate))
        presentation.begin_segment(self.rendition, start, self._key())
        self._note_frame_rate(samples)
        return changed

    def take_messages(self, end: int) -> bytes:
        """Return the emsg boxes of a fragment that ends at a tick."""
        if not self._messages:
            return b""
        timescale = self.header.timescale
        due = Fraction(end, timescale) - ROUNDING
        boxes = b"".join(_emsg(event, timescale) for event in self._messages if event.time < due)
        self._messages[:] = [event for event in self._messages if event.time >= due]
        return boxes

    def end(self, samples: int, times: SegmentTimes, size: int, key_size: int = 0) -> None:
        """Note that the open segment is whole."""
        self._presentation.end_segment(self.rendition, times.end, times.sap, size, key_size)
        self.segments += 1
        self.samples += samples
        self.size += size
        self.ticks += times.end - times.start

    def report(self) -> TrackReport:
        """Sum the track up."""
        seconds = Fraction(self.ticks, self.track.timescale)
        return track_report(self.rendition, seconds, self.samples, self.segments, self.size)

    def _note_frame_rate(self, samples: list[Sample]) -> None:
        track, rendition = self.track, self.rendition
        if track.kind == "video" and (
            run := fastest_run(samples, track.timescale, rendition.max_frame_rate)
        ):
            self._presentation.note_frame_rate(rendition, track.frame_rate(run))

    def _key(self) -> Protection | None:
        return self.header.encryptor.current if self.header.encryptor else None

    def _format(self, frame_rate: Fraction | None) -> Format:
        needs = tuple(self.track.relative(key).name for key in self.header.description.needs)
        facts = Format.of(self.header, frame_rate, needs)
        return facts._replace(describes=self.track.subject.name) if self.track.subject else facts


class Layout:
    """Takes the chunks of all tracks."""

    one_file = False  # all tracks share a file, and so need ids of their own
    #: What it is called in messages, and the optional boxes that have no place in it.
    name = ""
    lacks: tuple[str, ...] = ()
    header_last = False  # a header is written after the fragments that it describes

    def __init__(self, settings: Settings, diagnostics: Diagnostics, tags: "Tags | None") -> None:
        self.settings = settings
        self.diagnostics = diagnostics
        self.presentation = Presentation(naming=settings.naming)
        self.operations: list[SinkOperation] = []
        self._outputs: dict[str, TrackOutput] = {}
        self._messages: dict[str, list[Event]] = defaultdict(list)  # for each track
        self.chapters: Chapters = tags.chapters if tags else ()
        self._chapters_given = bool(self.chapters)  # and so timed from the title's start
        self.given_tags = tags
        self._tags = tags and tags._replace(chapters=())
        lacks = self.lacks if self.one_file else (*self.lacks, *MEASURED_BOXES, "opeg", "swtk")
        for box in set(settings.boxes).intersection(lacks):
            raise UsageError(f"{self.name} cannot have the box {box}; see docs/boxes.md")
        if settings.hint and (not self.one_file or settings.encrypt != "none"):
            raise UsageError("hint tracks are for one .mp4 file that is not encrypted")
        if settings.ad_cues and (self.one_file or settings.live):
            raise UsageError(f"ad_cues is for a title with manifests, and not for {self.name}")

    @property
    def outputs(self) -> list[TrackOutput]:
        """The tracks that have had a segment in this run, in the presentation's order."""
        listed = (self._outputs.get(rendition.name) for rendition in self.presentation.renditions)
        return [output for output in listed if output and output.segments]

    def add(self, track: MediaTrack, chunk: Chunk) -> None:
        """Take a chunk."""
        raise NotImplementedError

    def add_tags(self, found: "Tags", offset: Fraction, diagnostics: Diagnostics) -> None:
        """Take an input's tags. Adding `offset` brings its chapters to the presentation's time."""
        moved = {max(start + offset, Fraction(0)): name for start, name in found.chapters}
        self.chapters = self.chapters or tuple(moved.items())

    def add_thumbnails(self, thumbnails: Thumbnails, sprites: list[bytes]) -> None:
        """Take a title's thumbnails, before `finish`."""
        self.presentation.set_navigation(self.presentation.chapters, thumbnails)
        self.operations += [
            Put.of(SPRITE_NAME.format(n), data) for n, data in enumerate(sprites, 1)
        ]

    def settle(self) -> None:
        """Hear that a title has all its segments, so that its Periods can be found."""

    def add_message(self, event: Event, tracks: Iterable[str]) -> None:
        """Have an event written into some tracks, as emsg."""
        self.presentation.note_scheme(event.scheme)
        for waiting in (self._messages[name] for name in tracks):
            waiting[:] = [*waiting, event][-MOST_EVENTS:]

    def add_event(self, event: Event) -> None:
        """Have a splice listed in the manifests."""
        self.presentation.add_event(event)
        self._touch()

    def settle_event(self, event: Event, cut: Fraction) -> None:
        """Hear where a splice takes effect."""
        self.presentation.settle_event(event, cut)
        self._touch()

    def withdraw_events(self, events: list[Event]) -> None:
        """Take back pending splices, and the emsg of a section that has no other."""
        if events:
            self.presentation.withdraw_events(events)
            gone = {e.id for e in events} - {e.id for e in self.presentation.events}
            for waiting in self._messages.values():
                waiting[:] = [event for event in waiting if event.id not in gone]
            self._touch()

    def finish(self) -> None:
        """Write what had to wait for the end. This may take long."""
        raise NotImplementedError

    def take_operations(self) -> list[SinkOperation]:
        """Return what is to be done to the sink, since the last call."""
        operations, self.operations = self.operations, []
        return operations

    def _touch(self) -> None:
        """Hear that the manifests are out of date. A title's are written only at its end."""

    def _chapters_within(self, start: Fraction, end: Fraction) -> Chapters:
        """Return the chapters of a title of this extent, timed from its start, each with a name."""
        offset = 0 if self._chapters_given else start
        timed = {max(round(time - offset, 3), Fraction(0)): name for time, name in self.chapters}
        if late := [time for time in timed if time >= round(end - start, 3)]:
            self.diagnostics.warn(
                "chapters left out because they start after the title has ended: "
                f"{len(late)}, first at {float(late[0]):.3f} s"
            )
        kept = enumerate([*timed.items()][: len(timed) - len(late)], 1)
        return tuple((time, name.strip() or f"Chapter {number}") for number, (time, name) in kept)

    def relate(self, track: MediaTrack) -> None:
        """Hear of a video track before it has samples."""
        if track.labels.inset:
            raise UsageError(f"an inset is for one .mp4 file, and not for {self.name}")

    def _output(self, track: MediaTrack) -> TrackOutput:
        if track.name not in self._outputs:
            writer, messages = self._writer(track), self._messages[track.name]
            self._outputs[track.name] = TrackOutput(writer, self.presentation, messages)
        return self._outputs[track.name]

    def _writer(self, track: MediaTrack) -> TrackWriter:
        """Return one for a new track, with the optional boxes that are asked for."""
        boxes, labels = self.settings.boxes, track.labels
        in_moov = () if self.one_file else self._user_data()
        optional = None
        if boxes or in_moov or labels.loudness or labels.aperture or labels.stereo:
            from packager.cmaf.optional import OptionalBoxes

            optional = OptionalBoxes(track, boxes, in_moov, self.header_last)
        return TrackWriter(track, optional, self.settings.edit_lists and not self.one_file)

    def _user_data(self) -> "tuple[Box, ...]":
        """Return the boxes that hold the tags."""
        if self._tags is None:
            return ()
        from packager.cmaf.tags import user_data

        return user_data(self._tags)


def track_report(
    rendition: Rendition, seconds: Fraction, samples: int, segments: int, size: int
) -> TrackReport:
    """Sum up so much of a rendition."""
    facts = rendition.format
    return TrackReport(
        name=rendition.name,
        kind=rendition.kind,
        codecs=facts.codecs,
        language=rendition.labels.language or None,
        width=facts.width or None,
        height=facts.height or None,
        frame_rate=facts.frame_rate,
        sample_rate=facts.sample_rate or None,
        duration=float(seconds),
        samples=samples,
        segments=segments,
        size=size,
        bitrate=round(8 * size / seconds),
    )


def _emsg(event: Event, timescale: int) -> bytes:
    """Return the box for a track. CMAF wants its timescale to be that of the track."""
    unknown = event.duration is None
    duration = 0xFFFFFFFF if unknown else min(round((event.duration or 0) * timescale), 0xFFFFFFFE)
    return bytes(
        Emsg(
            timescale=timescale,
            presentation_time=round(event.time * timescale),
            event_duration=duration,
            id=event.id,
            scheme_v1=EventScheme(scheme_id_uri=event.scheme),
            message_data=event.data,
        )
    )
