"""One audio or video stream, from its bytes to chunks of timed samples."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from math import ceil
from typing import TYPE_CHECKING, Final, NamedTuple

from packager.bitstream import Buffer
from packager.cmaf.audio import AudioTimeline
from packager.cmaf.clock import Clock
from packager.cmaf.filling import silence, stills, without_delay
from packager.cmaf.fragment import hides_any
from packager.cmaf.header import Header, Labels, TrackSelection
from packager.cmaf.pictures import DEFAULT_RATE, PictureTimeline
from packager.cmaf.rates import measured_rate
from packager.cmaf.segmenter import Chunk, Cutting, Follower, Lead, LeadIn, Limit, Segmenter
from packager.cmaf.timeline import Timeline
from packager.codecs import Codec
from packager.codecs.base import Parser, ParserOptions
from packager.codecs.container import ContainerFacts
from packager.codecs.splitting import Splitter
from packager.diagnostics import Diagnostics
from packager.errors import InputError, UsageError
from packager.media import BASE, Description, Kind, Sample, Stamp

if TYPE_CHECKING:
    from packager.cmaf.encryption.encryptor import Encryptor

#: Seconds after which a key frame is too old to stand in for the pictures that a channel lacks.
_STALE: Final = 30


class Following(NamedTuple):
    """How an audio track follows the cuts of another."""

    lead: Lead
    cuts: deque[Fraction]
    patience: Fraction


class TrackSetup(NamedTuple):
    """What a track is, and its place among the others."""

    labels: Labels = Labels()
    name: str = ""  # of its folder
    number: int = 1  # among all tracks
    track_id: int = 1  # 1 in a file of its own, unless it refers to other tracks
    origin: int = 1  # the same for the tracks of one input
    encryptor: "Encryptor | None" = None
    relatives: "dict[str, MediaTrack] | None" = None  # by the keys in its description


class MediaTrack:
    """What the writers need to know of any track."""

    whole: "MediaTrack | None" = None  # the stream that it was split from
    trick_of = ""  # the track whose key frames it holds
    subject: "MediaTrack | None" = None  # the track that its metadata describes

    def __init__(self, kind: Kind, setup: TrackSetup, diagnostics: Diagnostics) -> None:
        self.kind = kind
        self.diagnostics = diagnostics
        self.labels, self.name, self.number, self.track_id, self.origin, self.encryptor = setup[:6]
        self.relatives = {} if setup.relatives is None else setup.relatives
        self.selection = TrackSelection()

    def join(self, selection: TrackSelection, lead: Lead | None, patience: Fraction) -> None:
        """Learn what depends on the other tracks. With a `lead`, it is cut where that is."""
        self.selection = selection

    @property
    def timescale(self) -> int:
        """Ticks in a second, once there is a sample."""
        raise NotImplementedError

    def header(self, samples: list[Sample]) -> Header:
        """Return the header that is true of these samples and the earlier ones like them."""
        description = samples[-1].description
        references = tuple(
            (kind, tuple(self.relative(key).track_id for key in keys))
            for kind, keys in description.references
        )
        if any(BASE in keys for _, keys in description.references):
            self.track_id = self.number
        place = (self.labels, self.selection, self.track_id, references)
        header = Header(description, self.timescale, 0, *place)
        if self.encryptor:
            return header._replace(encryptor=self.encryptor, protection=self.encryptor.default)
        return header

    def relative(self, key: str) -> "MediaTrack":
        """Return a track that this one refers to."""
        if key not in self.relatives:
            raise UsageError(
                "this stream only enhances another; give its base as the input before it"
            )
        return self.relatives[key]

    def frame_rate(self, samples: list[Sample]) -> Fraction | None:
        """Return the rate of the pictures of which these are some."""
        if self.kind != "video":
            return None
        return measured_rate(samples, self.timescale, samples[-1].description.frame_rate)


class StreamTrack(MediaTrack):
    """A parser, a timeline and a segmenter, one after the other."""

    def __init__(
        self,
        codec: Codec,
        options: ParserOptions,
        cutting: Cutting,
        clock: Clock,
        diagnostics: Diagnostics,
        setup: TrackSetup = TrackSetup(),  # noqa: B008 (a tuple)
        stamper: Callable[[list[Sample]], list[Sample]] | None = None,
    ) -> None:
        """`stamper` gives timestamps to samples that have none."""
        super().__init__(codec.kind, setup, diagnostics)
        self.codec = codec
        self.facts = ContainerFacts()
        self.leads: Lead | None = None
        self.follows: Following | None = None
        self.segmenter: Segmenter | None = None
        self.held: deque[Sample] = deque()  # samples that wait to be timed
        self.changes: list[Fraction] = []  # when it needed a new init segment
        self.repeatable: Sample | None = None  # the last audio frame or refreshing picture
        self.stalled = False  # it ends with silence or stills that stand in for its samples
        self.awaited = False  # its input has left, and no sample has been timed since
        self._noted: Description | None = None
        self._lead_in: LeadIn | None = None
        self._watchers: list[Callable[[StreamTrack, list[Sample]], None]] = []
        self._holding = False
        self._stamper = stamper
        self._restamps, self._parses = False, True
        self.timeline: Timeline
        eager = cutting.live
        if codec.kind == "video":
            self.timeline = PictureTimeline(clock, diagnostics, options.frame_rate, eager)
        else:
            self.timeline = AudioTimeline(clock, diagnostics, eager)
        self.options = options
        self._cutting = cutting
        self.parser: Parser = codec.parser()(options, diagnostics)
        self._reached: int | None = None
        self._limit: Limit | None = None
        self._splices: list[Fraction] = []
        self._hides = self._hurried = self._frozen = False
        self._missed = 0  # pictures whose time its stills had taken
        self._parsed: Description | None = None
        self._described: Description | None = None
        self._last: Sample | None = None
        self._first_generation = 0  # of the current parser
        self._has_samples = False  # from the current parser

    @property
    def timescale(self) -> int:
        return self.timeline.timescale

    @property
    def reached(self) -> Fraction | None:
        """Seconds that have been timed."""
        return None if self._reached is None else Fraction(self._reached, self.timescale)

    def header(self, samples: list[Sample]) -> Header:
        self._hides = self._hides or hides_any(samples)
        header = super().header(samples)._replace(shift=self.timeline.shift, hides=self._hides)
        if self._hurried and header.description.codec == "av1":
            return header._replace(description=without_delay(header.description))
        return header

    def frame_rate(self, samples: list[Sample]) -> Fraction | None:
        stated = self.options.frame_rate or samples[-1].description.frame_rate
        if samples[0].stamp is None and self.kind == "video":
            return stated or DEFAULT_RATE
        return super().frame_rate(samples)

    def splitter(self) -> Splitter | None:
        """Return what divides the stream into tracks, if it is to be divided."""
        return self.parser.splitter()

    def lead(self) -> Lead:
        """Have other tracks follow its cuts."""
        self.leads = Lead()
        return self.leads

    def join(self, selection: TrackSelection, lead: Lead | None, patience: Fraction) -> None:
        super().join(selection, lead, patience)
        if lead and self.kind == "audio" and not self.leads:
            self.follows = Following(lead, lead.subscribe(), patience)

    def configure(self, extradata: bytes, facts: ContainerFacts | None = None) -> None:
        """Take a container's or an encoder's configuration."""
        self.facts = self.facts if facts is None else facts
        if extradata:
            self.parser.configure(extradata)

    def feed(self, data: Buffer) -> list[Chunk]:
        """Take any slice of a raw stream."""
        return self.take(self.parser.feed(data))

    def take(self, samples: list[Sample]) -> list[Chunk]:
        """Time and cut what the parser has found."""
        if not samples:
            return []
        self._has_samples = True
        if self._stamper is not None and (self._restamps or samples[0].stamp is None):
            samples = self._stamper(samples)
        samples = self._describe(samples)  # now, as the parser may change while they are held
        if not self._holding:
            return self._time(samples)
        self.held += samples
        return []

    def hasten(self) -> list[Chunk]:
        """Cut the samples that wait only to learn how long they last."""
        return self._cut(self.timeline.hasten())

    def restamp(self, stamper: Callable[[list[Sample]], list[Sample]]) -> None:
        """Have its samples given other timestamps than any that they come with."""
        self._stamper, self._restamps = stamper, True

    def watch(self, watcher: "Callable[[StreamTrack, list[Sample]], None]") -> None:
        """Have its samples shown to another when they have been timed, and before they are cut."""
        self._watchers.append(watcher)

    def adopt(self, codec: Codec) -> None:
        """Hear that the samples which it takes from now on were parsed elsewhere."""
        if codec is not self.codec and self.encryptor and self.kind == "video":
            codec.clear_ranges(self.diagnostics)  # refuses one that cannot be encrypted
        self.codec, self._parses = codec, False

    def hold(self) -> None:
        """Keep samples from being timed until they are released."""
        self._holding = True

    def release_one(self) -> list[Chunk]:
        """Time and cut the first sample that is held."""
        return self._time([self.held.popleft()])

    def release(self, count: int | None = None) -> list[Chunk]:
        """Hold no longer. With a `count`, the samples after so many are given up."""
        samples, self.held, self._holding = list(self.held)[:count], deque(), False
        return self._time(samples) if samples else []

    def _describe(self, samples: list[Sample]) -> list[Sample]:
        if samples:
            if self.facts.any or self._first_generation:
                samples = self._redescribed(samples)
            self._described = samples[-1].description
        return samples

    def _time(self, samples: list[Sample]) -> list[Chunk]:
        self._last = samples[-1] if self.kind == "audio" else None
        self.stalled = self._frozen
        return self._cut(self.timeline.push(samples))

    def pad(self, until: Fraction, beyond: bool = False) -> list[Chunk]:
        """Add silence up to a time, or less than a frame `beyond`, if the codec can make any."""
        last = self._last
        audio = last.description.audio if last else None
        if last is None or audio is None or not audio.silence or self.reached is None:
            return []
        frames = (until - self.reached) * audio.sample_rate / last.length
        if (count := ceil(frames) if beyond else int(frames)) <= 0:
            return []
        untimed, self.stalled = silence(last, 0, min(count, 4096), 0), True
        return self._cut(self.timeline.push(untimed))

    def begin_silent(self, time: Fraction) -> list[Chunk]:
        """Start an audio track with a silent frame, if it is known what that is like."""
        stamp = Stamp(round(1000 * (time - self.timeline.clock.offsets[0])), 0, Fraction(1, 1000))
        if self.held:
            audio = self.held[0].description.audio
            samples = silence(self.held[0], 0, bool(audio and audio.silence), 0)
            for sample in samples:
                sample.stamp = stamp
        else:
            frame = self.parser.silence()
            samples = self._describe(self.parser.feed_packet(frame, stamp)) if frame else []
        return self._time(samples) if samples else []

    @property
    def can_freeze(self) -> bool:
        """Whether it has a key frame that is new enough to stand in for missing pictures."""
        key = self.repeatable
        return key is not None and (self._reached or 0) - key.dts < _STALE * self.timescale

    @property
    def is_frozen(self) -> bool:
        """Whether stills are standing in for its pictures."""
        return self._frozen

    def freeze(
        self, until: Fraction, exact: bool = False, since: Fraction | int = 0
    ) -> list[Chunk]:
        """Repeat a channel's last key frame. Its pictures go on from their next access point.

        What it lacks before `since` stays a gap.
        """
        chunks, awaited = self._cut(self.timeline.flush()), self.awaited
        self._frozen, scale = False, self.timescale
        chunks += self._cut(self._stills(int(until * scale), exact, int(since * scale)))
        self._frozen = self.stalled = True
        self.awaited = awaited
        return chunks

    def leave(self) -> list[Chunk]:
        """Return the last segment before an outage of all tracks, which stills must not cover."""
        self._frozen, self.awaited = False, True
        if self._reached is not None:
            self.timeline.skip_to(self._reached)
        return self.end_segments()

    def _stills(self, end: int, exact: bool, since: int = 0) -> list[Sample]:
        key, start = self.repeatable, max(self._reached or 0, since)
        return stills(key, start, end, self.timescale, exact) if key else []

    def _thaw(self, samples: list[Sample]) -> list[Sample]:
        """Put stills in the place of the pictures before the first access point that is free."""
        reached = self._reached or 0
        count = next((i for i, s in enumerate(samples) if s.sap and s.dts >= reached), len(samples))
        self._frozen = count == len(samples)
        self._missed += count
        end = samples[count - self._frozen].dts
        # Over a longer gap all tracks have been away, and the audio has none to match the stills.
        near = end - reached < _STALE * self.timescale
        return (self._stills(end, not self._frozen) if near else []) + samples[count:]

    def fill_start(self, lead_in: LeadIn | None) -> None:
        """Have samples put before its first."""
        self._lead_in = lead_in

    def hurry(self) -> None:
        """Hear that some of its pictures have been given one tick each."""
        self._hurried = True

    def append(self, samples: list[Sample]) -> list[Chunk]:
        """Cut samples that are already timed, after the end of its input."""
        return self._cut(samples)

    def limit(self, limit: Limit) -> None:
        """Bound the length of its segments."""
        self._limit = limit
        if self.segmenter:
            self.segmenter.limit(limit)

    def set_splices(self, times: list[Fraction]) -> None:
        """Have segments start at these times, unless it follows another track's cuts."""
        self._splices = [] if self.follows else times
        if self.segmenter and not self.follows:
            self.segmenter.set_splices(times)

    @property
    def drops(self) -> int:
        """Samples that were left out to keep time, or after a gap."""
        return self.timeline.drops + self._missed + (self.segmenter.drops if self.segmenter else 0)

    def poll(self) -> list[Chunk]:
        """Return what has stopped waiting for the lead."""
        return self.segmenter.push([]) if self.segmenter else []

    def interrupt(self, codec: Codec | None = None) -> list[Chunk]:
        """End a connection. What is fed next is a new stream, on the same timeline."""
        if codec and self.encryptor and self.kind == "video":
            codec.clear_ranges(self.diagnostics)  # refuses one that cannot be encrypted
        try:
            samples = self.parser.flush()
        except InputError:
            if self._has_samples:
                raise
            samples = []  # it ended before its first, and the parser has counted what it dropped
        chunks = self.take(samples)
        self._has_samples = False
        self.codec = codec or self.codec
        self.parser = self.codec.parser()(self.options, self.diagnostics)
        if self._described is not None:
            self._first_generation = self._described.generation + 1
        return chunks + self._cut(self.timeline.flush())

    def end_input(self) -> list[Chunk]:
        """End the stream. Raise an InputError if it never had a sample."""
        try:
            samples = self.parser.flush() if self._parses else []
        except InputError:
            if self._has_samples or not self._first_generation:
                raise
            samples = []
        chunks = self.take(samples) + self._cut(self.timeline.flush())
        if self.segmenter is None and self._reached is None:
            raise InputError("the stream has nothing that is shown")
        self.give_up_lead()
        return chunks

    def give_up_lead(self) -> None:
        """Have no track wait for its cuts any longer."""
        if self.leads:
            self.leads.ended = True

    def forget_pause(self) -> None:
        """Let its followers keep what falls in its last gap."""
        if self.leads:
            self.leads.pause = (self.leads.pause[1], self.leads.pause[1])

    def end_segments(self) -> list[Chunk]:
        """Return the last segment, without waiting for the lead."""
        return self.segmenter.flush() if self.segmenter else []

    def _redescribed(self, samples: list[Sample]) -> list[Sample]:
        described, samples = self._described, [sample.copy() for sample in samples]
        for sample in samples:
            if sample.description is not self._parsed or described is None:
                self._parsed = sample.description
                generation = self._parsed.generation + self._first_generation
                described = replace(self.facts.apply(self._parsed), generation=generation)
            sample.description = described
        return samples

    def _note(self, samples: list[Sample]) -> None:
        noted = self._noted or samples[0].description
        for sample in samples if samples[-1].description.generation != noted.generation else ():
            new = sample.description
            if new.generation != noted.generation:
                # A channel that reconnects with the same settings keeps its init segment.
                if not self._cutting.live or bytes(new.entry) != bytes(noted.entry):
                    self.changes.append(Fraction(sample.dts, self.timescale))
                    if self.kind == "video":
                        self.timeline.clock.note_video_change(self.changes[-1])
                self.repeatable = None
            noted = new
        self._noted = samples[-1].description
        for sample in reversed(samples):
            if sample.description.generation != self._noted.generation:
                break
            if self.kind == "audio" or (sample.refreshes and not sample.hidden):
                self.repeatable = sample
                break

    def _cut(self, samples: list[Sample]) -> list[Chunk]:
        for watcher in self._watchers:
            watcher(self, samples)
        if self._frozen and samples:
            samples = self._thaw(samples)
        upcoming = None if self._frozen else self.timeline.upcoming()
        if not samples and upcoming is None:
            return []
        if self.segmenter is None:
            common = (self._cutting, self.timescale, self.diagnostics)
            self.segmenter = (
                Follower(*common, *self.follows) if self.follows else Segmenter(*common)
            )
            if self._limit:
                self.limit(self._limit)
            self.set_splices(self._splices)
            self.segmenter.fill_start(self._lead_in)
        if samples:
            self._note(samples)
            self.awaited &= self._frozen
            self._reached = samples[-1].dts + samples[-1].duration
        chunks = self.segmenter.push(samples, upcoming)
        if self.leads is not None:
            for start in self.segmenter.starts:
                self.leads.cut(Fraction(start, self.timescale))
            if self._cutting.live and (pause := self.segmenter.pause):
                self.segmenter.pause = None
                self.leads.pause = (
                    Fraction(pause[0], self.timescale),
                    Fraction(pause[1], self.timescale),
                )
            if self._reached is not None:
                self.leads.horizon = (self._reached, self.timescale)
        return chunks
