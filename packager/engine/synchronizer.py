"""The tracks of one presentation, cut in step and handed to a layout."""

from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import TYPE_CHECKING, Final, cast

from packager import codecs
from packager.cmaf.clock import Clock
from packager.cmaf.enhancement import EnhancementTrack
from packager.cmaf.header import Labels, TrackSelection
from packager.cmaf.segmenter import Chunk, Cutting, Lead
from packager.cmaf.splitting import StreamSplit
from packager.cmaf.track import MediaTrack, StreamTrack, TrackSetup
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics, RunLog
from packager.engine.coverage import Coverage
from packager.engine.key_frames import KeyFramePicker
from packager.engine.layouts.base import Layout
from packager.errors import InputError, UsageError
from packager.media import BASE, SECOND_BASE, Sample
from packager.presentation.names import check_new_name
from packager.presentation.pairing import Labelled, check_pairing
from packager.sources.base import SourceTrack

if TYPE_CHECKING:
    from packager.cmaf.metadata import MetadataTrack
    from packager.cmaf.sparse import SparseTrack
    from packager.cmaf.text import TextTrack
    from packager.codecs.text import Subtitles
    from packager.codecs.text.model import Entry
    from packager.engine.events import EventScheduler
    from packager.engine.keys import KeyGate
    from packager.isobmff.entries import SampleEntry

#: Seconds of audio that wait for the video's cuts, when there is no hurry.
_PATIENCE: Final = Fraction(120)
_GROUPS: Final = {"video": 1, "audio": 2, "text": 3}


class TrackSynchronizer:
    """The first video track leads; audio and subtitles are cut where it is."""

    def __init__(self, layout: Layout, keys: "KeyGate | None", log: RunLog) -> None:
        self.layout = layout
        self.settings = layout.settings
        self.keys = keys
        self.log = log
        self.tracks: list[MediaTrack] = []
        self.streams: list[StreamTrack] = []
        self.lead: StreamTrack | None = None
        # Of a title that the tracks are added to: the time at which inputs begin, and its extent.
        self.start = Fraction(0)
        self.extent: tuple[Fraction, Fraction] | None = None
        self.key_frames = KeyFramePicker(self.settings.thumbnail_interval)
        self._cuts: Lead | None = None
        self._past_cuts: Iterable[Fraction] = ()  # for a title's subtitles that appear late
        self._sparse: list[SparseTrack] = []
        self._metadata: list[MetadataTrack] = []
        self._enhancements: list[EnhancementTrack] = []
        self._ended: set[StreamTrack] = set()
        self._splits: dict[MediaTrack, StreamSplit] = {}
        self._numbers = 0  # that tracks have been given
        self._given: set[str] = set()  # names
        self._joined = 0  # tracks that know of the others
        self._cutting = self._choose_cutting()
        self._patience = _PATIENCE + 4 * self.settings.segment_duration
        # One file has no Periods, and its players know edit lists.
        self._coverage = None if layout.one_file else Coverage(self.streams, self._cutting)
        self._filled = False
        self._events: EventScheduler | None = None

    def clock(self, origin: Fraction = Fraction(0), may_jump: bool = False) -> Clock:
        """Return a clock for the tracks of one input."""
        return Clock(origin, Fraction(10) if may_jump else None)

    def next_name(self, kind: str) -> str:
        """Return the name for the next track of a kind that is given none."""
        return f"{kind}{1 + sum(t.kind == kind and t.name not in self._given for t in self.tracks)}"

    def add_stream(
        self,
        source: SourceTrack,
        labels: Labels,
        origin: int,
        frame_rate: Fraction | None,
        clock: Clock,
        diagnostics: Diagnostics,
        name: str = "",
    ) -> StreamTrack:
        """Add an audio or video track. If this raises, nothing of it stays."""
        settings, codec = self.settings, codecs.require(source.codec)
        split = "" if settings.split == "none" else settings.split
        in_band = settings.in_band_parameter_sets
        options = ParserOptions(frame_rate, in_band, settings.open_gop_sync, split)
        setup = self._setup(codec.kind, labels, origin, name)
        bases = [
            s for s in self.streams if s.kind == codec.kind == "video" and not s.codec.enhances
        ]
        if labels.inset and (split or all(base.labels.inset for base in bases)):
            raise UsageError("an inset needs its main video as an input before it, and no --split")
        if bases:
            setup = setup._replace(relatives={BASE: bases[-1], SECOND_BASE: bases[-2:][0]})
        if self.keys and not settings.leaves_clear(setup.name, codec.kind):
            setup = setup._replace(encryptor=self.keys.encryptor(setup.name, codec, diagnostics))
        make = EnhancementTrack if codec.enhances else StreamTrack
        track = make(codec, options, self._cutting, clock, diagnostics, setup, self._stamper(codec))
        track.configure(source.extradata, source.facts)
        splitter = track.splitter()
        if codec.kind == "video":
            self.layout.relate(track)
        if self.keys:
            self.keys.admit(track)
        self.streams.append(track)
        self._add(track)
        if isinstance(track, EnhancementTrack):
            self._enhancements.append(track)
            if self._coverage:
                self._coverage.exempt(track.base)
        elif self._coverage and not splitter:
            self._coverage.admit(track)
        if splitter:
            self._splits[track] = StreamSplit(track, splitter, self._next_number)
        return track

    def add_text(
        self,
        subtitles: "Subtitles",
        labels: Labels,
        origin: int,
        diagnostics: Diagnostics,
        name: str = "",
    ) -> "TextTrack":
        """Add a subtitle track. More cues may be put in `subtitles` as they come."""
        from packager.cmaf.text import TextTrack

        settings, imsc = self.settings, self.settings.hls_subtitles == "imsc"
        labels = labels._replace(side_loaded=settings.dash_subtitles == "side-loaded", imsc=imsc)
        wanted, setup = settings.subtitle_format, self._setup("text", labels, origin, name)
        usual = "tx3g" if self.layout.one_file else "stpp" if imsc else subtitles.native_entry
        entry = usual if wanted == "auto" else cast("Entry", wanted)
        if "fdsm" in settings.boxes:
            from packager.codecs.text.styles import name_fonts

            name_fonts(subtitles)
        track = TextTrack(subtitles, entry, self._cutting.segment, setup, diagnostics)
        self._sparse.append(track)
        self._add(track)
        return track

    def add_metadata(
        self,
        entry: "SampleEntry",
        labels: Labels,
        origin: int,
        clock: Clock,
        diagnostics: Diagnostics,
        name: str = "",
    ) -> "MetadataTrack":
        """Add a track of timed metadata."""
        from packager.cmaf.metadata import MetadataTrack

        live, fragmented = self.settings.live, self.settings.fragmented
        form = {"one_file": self.layout.one_file, "fragmented": fragmented, "live": live}
        setup = self._setup("metadata", labels, origin, name)
        track = MetadataTrack(entry, setup, clock, diagnostics, **form)
        self._sparse.append(track)
        self._metadata.append(track)
        self._add(track)
        return track

    def add_event(
        self, clock: Clock, codec: str, data: bytes, time: Fraction | None, placed: bool = False
    ) -> None:
        """Take an SCTE-35 section or an ID3 tag, at a time on an input's clock unless `placed`."""
        if self.layout.one_file:
            self.layout.diagnostics.warn("SCTE-35 is left out, as one .mp4 file has no manifests")
        else:
            self._scheduler().add(clock, codec, data, time, placed)

    def prepare(self) -> None:
        """Choose the lead track, and subscribe the others to its cuts.

        This must come before a new track is fed.
        """
        if self._joined == len(self.tracks):
            return
        if not self._joined:  # a track that appears later must not end a channel
            self._check_tracks()
        new, self._joined = self.tracks[self._joined :], len(self.tracks)
        if self.lead is None and self.streams:
            self.lead = min(self.streams, key=lambda track: track.kind != "video")
            self._cuts, new = self.lead.lead(), self.tracks
            self._past_cuts = () if self.settings.live else self._cuts.subscribe()
        for track in new:
            subscribes = not self.settings.live or track not in self._sparse
            track.join(self._selection(track), self._cuts if subscribes else None, self._patience)
        for sparse in self._sparse:
            if sparse in new and sparse.kind == "text":
                sparse.cuts.extend(self._past_cuts)
        for metadata in self._metadata:
            metadata.choose_subject(self.streams)
        if self._events or self.settings.ad_cues or self.layout.presentation.events:
            self._scheduler().join(self.lead)

    def emit(self, track: StreamTrack, chunks: list[Chunk]) -> None:
        """Take what a track has made of its input."""
        self._pass_on(track, chunks)

    def end(self, track: StreamTrack) -> None:
        """End a track. It keeps its last frames until their cuts and the title's end are known."""
        if track not in self._ended:
            self._ended.add(track)
            if self._coverage:
                self._coverage.end(track)
            self._pass_on(track, track.end_input())
            has_others = len(self.streams) > 1 or self.extent
            may_be_filled = self._coverage and has_others and track not in self._splits
            if track.follows is None and (self.settings.live or not may_be_filled):
                self._pass_on(track, track.end_segments())

    def drop(self, track: StreamTrack) -> None:
        """Give up a track that has yielded nothing. Nothing waits for it any longer."""
        self._ended.add(track)
        track.give_up_lead()
        if self._coverage:
            self._coverage.end(track)

    def fill_ends(self) -> Iterator[None]:
        """End all inputs, and fill the tracks that are short. Yield after each step of that."""
        self.prepare()
        for stream in self.streams:
            self.end(stream)
        if self._coverage and not self._filled:
            self._filled = True
            for stream, chunks in self._coverage.filler.fill_ends():
                self._pass_on(stream, chunks)
                yield
            for stream in self.streams:
                if stream.follows is None:
                    self._pass_on(stream, stream.end_segments())

    def end_streams(self) -> None:
        """End all audio and video. A second call does nothing."""
        for _ in self.fill_ends():
            pass
        for enhancement in self._enhancements:
            enhancement.finish()
        for stream in self.streams:
            if stream.follows:
                self._pass_on(stream, stream.end_segments())
        if self._coverage and self.streams:
            self._coverage.finish()
            self._pass_on(self.streams[0], [])
            self._coverage.check()
        if self.keys:
            self.keys.stop_waiting()

    def end_tracks(self) -> None:
        """Hand the layout all that is left. This may take long."""
        self.end_streams()
        if self._events and not self.settings.live:
            self._events.finish()
        ends = [s.reached for s in self.streams if s.reached is not None]
        end = self.extent[1] if self.extent else max(ends, default=None)
        for track in () if self.settings.live and self.lead else self._sparse:
            for chunk in track.finish(end):  # one by one, as each has its own cues
                self.layout.add(track, chunk)
        if not self.layout.outputs:
            raise InputError("there is nothing to package: no track has any media")

    def _check_tracks(self, kept: Iterable[Labelled] = ()) -> None:
        """Refuse options that do not fit these tracks, beside any that a title has."""
        check_pairing([*kept, *(each for each in self.tracks if each not in self._enhancements)])
        if self.keys:
            self.keys.check_clear(self.tracks)

    def _scheduler(self) -> "EventScheduler":
        if self._events is None:
            from packager.engine.events import EventScheduler

            self._events = EventScheduler(self.layout, self.streams)
            self._events.join(self.lead)
        return self._events

    def _pass_on(self, track: StreamTrack, chunks: list[Chunk]) -> None:
        if self._events:
            self._events.review(track)
        coverage = self._coverage
        for own, ready in coverage.pass_on(track, chunks) if coverage else ((track, chunks),):
            if ready:
                self._hand_on(own, ready)
        if track is self.lead:
            for stream in self.streams:
                if stream.follows and (polled := stream.poll()):
                    self._pass_on(stream, polled)

    def _hand_on(self, track: StreamTrack, chunks: list[Chunk]) -> None:
        for chunk in chunks:
            self._write(track, chunk)
        if track is self.lead and self._sparse:
            self._cut_sparse(chunks, track.timescale)

    def _store(self, track: MediaTrack, chunk: Chunk) -> None:
        if track in self._splits:
            for own, share in self._splits[track].divide(chunk):
                self.layout.add(own, share)
        else:
            self.layout.add(track, chunk)

    def _write(self, track: MediaTrack, chunk: Chunk) -> None:
        if self.settings.thumbnails and track is self.lead and track.kind == "video":
            self.key_frames.add(track, chunk)
        if self.keys:
            self.keys.add(track, chunk, self._store)
        else:
            self._store(track, chunk)
        for enhancement in self._enhancements:
            if enhancement.base is track:
                for own_chunk in enhancement.follow(chunk):
                    self._write(enhancement, own_chunk)

    def _choose_cutting(self) -> Cutting:
        return Cutting(self.settings.segment_duration)

    def _cut_sparse(self, chunks: list[Chunk], timescale: int) -> None:
        """Hear of the lead's chunks. A title's subtitles and metadata are cut at its end."""

    def _stamper(self, codec: codecs.Codec) -> Callable[[list[Sample]], list[Sample]] | None:
        return None

    def _setup(self, kind: str, labels: Labels, origin: int, name: str) -> TrackSetup:
        own, split = name or self.next_name(kind), self.settings.split != "none"
        check_new_name(own, kind, [track.name for track in self.tracks], split)
        known = self.layout.presentation.declared  # a channel's, from before a restart
        check_new_name(own, kind, known.keys() - {own}, False)
        if own in known and known[own].kind != kind:
            raise UsageError(f"{own} has been {known[own].kind}, so {kind} needs another name")
        self._given.update(filter(None, [name]))
        number = self._numbers + 1
        track_id = number if self.layout.one_file else 1
        return TrackSetup(labels, own, number, track_id, origin)

    def _add(self, track: MediaTrack) -> None:
        self.tracks.append(track)
        self.layout.presentation.reserve(track.name)
        self._numbers += 1

    def _next_number(self) -> int:
        self._numbers += 1
        return self._numbers

    def _selection(self, track: MediaTrack) -> TrackSelection:
        """Say which tracks it stands in for, and which of them a player may switch to unasked."""
        rivals = [other for other in self.tracks if other.kind == track.kind]
        rivals = [rival for rival in rivals if rival not in self._enhancements]
        rivals = [rival for rival in rivals if not rival.labels.inset]
        if len(rivals) == 1 and track.kind == "text" and self.layout.one_file:
            # Apple's players offer subtitles in their menu only if those are in a group.
            return TrackSelection(
                _GROUPS["text"] * (self.settings.subtitle_format in ("auto", "tx3g"))
            )
        if len(rivals) == 1 or track not in rivals or track.kind not in _GROUPS:
            return TrackSelection()
        names: dict[MediaTrack, str] = {stream: stream.codec.name for stream in self.streams}
        traits = {r: (names.get(r, r.name), r.labels.language, r.labels.role) for r in rivals}
        peers = [rival for rival in rivals if traits[rival] == traits[track]]
        differences = ["bitr"] * (len(peers) > 1)
        if track.kind != "text" and len({codec for codec, _, _ in traits.values()}) > 1:
            differences.append("cdec")
        if len({rival.labels.language for rival in rivals}) > 1:
            differences.append("mela")
        switch_group = peers[0].number * (len(peers) > 1)
        return TrackSelection(_GROUPS[track.kind], switch_group, tuple(differences))
