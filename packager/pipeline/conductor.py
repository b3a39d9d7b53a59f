"""The tracks of one presentation, cut in step and handed to a layout. It does no I/O."""

from fractions import Fraction
from itertools import count
from typing import TYPE_CHECKING, Final

from packager.cmaf.clock import Clock
from packager.cmaf.enhancement import EnhancementTrack
from packager.cmaf.header import Labels, TrackSelection
from packager.cmaf.segmenter import Chunk, Cutting, Lead
from packager.cmaf.splitting import StreamSplit
from packager.cmaf.track import Following, MediaTrack, StreamTrack
from packager.codecs import Codec
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import InputError
from packager.media import BASE, SECOND_BASE
from packager.options.table import Settings
from packager.pipeline.layouts.base import Layout

if TYPE_CHECKING:
    from packager.cmaf.metadata import MetadataTrack
    from packager.cmaf.text import TextTrack
    from packager.codecs.text import Subtitles
    from packager.isobmff.entries import SampleEntry
    from packager.pipeline.keys import Protector

#: Seconds of audio that wait for the video's cuts, when there is no hurry.
_PATIENCE: Final = Fraction(120)
#: Live clocks jitter, and a key frame on the very edge of a cell must not fall either way.
_LIVE_SLACK: Final = Fraction(1, 50)
_GROUPS: Final = {"video": 1, "audio": 2, "text": 3}


class Conductor:
    """The first video track leads; audio and subtitles are cut where it is."""

    def __init__(self, settings: Settings, layout: Layout) -> None:
        self.settings = settings
        self.layout = layout
        self.tracks: list[MediaTrack] = []
        self.streams: list[StreamTrack] = []
        self.lead: StreamTrack | None = None
        self.protector: Protector | None = None
        self._texts: list[TextTrack | MetadataTrack] = []
        self._metadata: list[MetadataTrack] = []
        self._followers: list[StreamTrack] = []
        self._enhancements: list[EnhancementTrack] = []
        self._ended: set[StreamTrack] = set()
        self._divisions: dict[MediaTrack, StreamSplit] = {}
        self._numbers = count(1)
        self._lead_end = 0
        self._cast = 0  # tracks that have their parts
        self._cutting = Cutting(settings.segment_duration)
        if settings.live:
            part = settings.part_duration or None
            self._cutting = Cutting(
                self._cutting.segment, part, settings.chunk_duration, _LIVE_SLACK, live=True
            )

    def add_stream(
        self,
        codec: Codec,
        labels: Labels,
        frame_rate: Fraction | None,
        clock: Clock,
        diagnostics: Diagnostics,
        extradata: bytes = b"",
    ) -> StreamTrack:
        """Add an audio or video track. If this raises, nothing of it stays."""
        settings = self.settings
        split = "" if settings.split == "none" else settings.split
        in_band = settings.in_band_parameter_sets
        options = ParserOptions(frame_rate, in_band, settings.open_gop_sync, split)
        make = EnhancementTrack if codec.enhances else StreamTrack
        track = make(codec, options, self._cutting, clock, diagnostics, labels)
        bases = (other for other in self.streams if not other.codec.enhances)
        if earlier := [other for other in bases if other.kind == track.kind == "video"]:
            track.relatives[BASE] = earlier[-1]
            track.relatives[SECOND_BASE] = earlier[-2:][0]
        if isinstance(track, EnhancementTrack):
            track.relative(BASE)  # fails now if there is none
        if extradata:
            track.configure(extradata)
        splitter = track.splitter()
        if self.protector:
            self.protector.admit(track, self._next_name(track))
        if isinstance(track, EnhancementTrack):
            self._enhancements.append(track)
        self.streams.append(track)
        self._name(track)
        if splitter:
            self._divisions[track] = StreamSplit(track, splitter, self._numbers.__next__)
        return track

    def add_text(
        self, subtitles: "Subtitles", labels: Labels, diagnostics: Diagnostics
    ) -> "TextTrack":
        """Add a subtitle track. More cues may be put in `subtitles` as they come."""
        from packager.cmaf.text import TextTrack

        wanted = self.settings.subtitle_format
        entry = (
            subtitles.native_entry if wanted == "auto" else "stpp" if wanted == "stpp" else "wvtt"
        )
        track = TextTrack(subtitles, entry, self.settings.segment_duration, labels, diagnostics)
        self._texts.append(track)
        self._name(track)
        return track

    def add_metadata(
        self, entry: "SampleEntry", labels: Labels, clock: Clock, diagnostics: Diagnostics
    ) -> "MetadataTrack":
        """Add a track of timed metadata."""
        from packager.cmaf.metadata import MetadataTrack

        live, fragmented = self.settings.live, self.settings.fragmented
        form = {"one_file": self.layout.one_file, "fragmented": fragmented, "live": live}
        track = MetadataTrack(entry, labels, clock, diagnostics, **form)
        self._texts.append(track)
        self._metadata.append(track)
        self._name(track)
        return track

    def prepare(self) -> None:
        """Give the tracks their parts. This must precede feeding a track that is new."""
        if self._cast == len(self.tracks):
            return
        new, self._cast = self.tracks[self._cast :], len(self.tracks)
        if self.lead is None and self.streams:
            self.lead = min(self.streams, key=lambda track: track.kind != "video")
            self.lead.leads = Lead()
            new = self.tracks
        lead = self.lead.leads if self.lead else None
        patience = _PATIENCE + 4 * self.settings.segment_duration
        if self.settings.live:
            patience = 1 + self.settings.segment_duration
        for track in new:
            track.selection = self._choice(track)
        for stream in self.streams:
            if lead and stream in new and stream.kind == "audio" and stream is not self.lead:
                stream.follows = Following(lead, lead.subscribe(), patience)
                self._followers.append(stream)
        for metadata in self._metadata:
            metadata.choose_subject(self.streams)
        for text in self._texts:
            if lead and text in new and not self.settings.live:
                text.cuts = lead.subscribe()

    def emit(self, track: MediaTrack, chunks: list[Chunk]) -> None:
        """Take what a track has made of its input."""
        for chunk in chunks:
            shares = [(e, e.follow(chunk)) for e in self._enhancements if e.base is track]
            if track in self._divisions:
                for part, share in self._divisions[track].divide(chunk):
                    self.layout.add(part, share)
            else:
                (self.protector or self.layout).add(track, chunk)
            for enhancement, own in shares:
                self.emit(enhancement, own)
        if track is self.lead:
            for follower in self._followers:
                self.emit(follower, follower.poll())
            for text in self._texts if self.settings.live else ():
                self._shadow(text, chunks, track.timescale)

    def _shadow(
        self, text: "TextTrack | MetadataTrack", chunks: list[Chunk], timescale: int
    ) -> None:
        """Give live subtitles the very parts and segments of the lead."""
        for chunk in chunks:
            if chunk.starts_segment:
                text.begin(Fraction(chunk.samples[0].dts, timescale))
            if chunk.samples:
                self._lead_end = chunk.samples[-1].dts + chunk.samples[-1].duration
            if chunk.ends_part:
                share = text.share(Fraction(self._lead_end, timescale), chunk.ends_segment)
                if share is not None:
                    self.layout.add(text, share)

    def end(self, track: StreamTrack) -> None:
        """End a track. One that follows keeps its last frames until their cuts are known."""
        if track not in self._ended:
            self._ended.add(track)
            self.emit(track, track.end_input())
            if track.follows is None:
                self.emit(track, track.end_segments())

    def drop(self, track: StreamTrack) -> None:
        """Give up a track that has yielded nothing. Nothing waits for it any longer."""
        self._ended.add(track)
        if track.leads:
            track.leads.ended = True

    def end_streams(self) -> None:
        """End all audio and video. A second call does nothing."""
        self.prepare()
        for stream in self.streams:
            self.end(stream)
        for enhancement in self._enhancements:
            enhancement.finish()
        for follower in self._followers:
            self.emit(follower, follower.end_segments())

    def finish(self) -> None:
        """TrackClock the layout all that is left. This may take long, and is called on a thread."""
        self.end_streams()
        end = max((s.reached for s in self.streams if s.reached is not None), default=None)
        for text in () if self.settings.live and self.lead else self._texts:
            for chunk in text.finish(end):  # one by one, as each has its own cues
                self.layout.add(text, chunk)
        if not self.layout.outputs:
            raise InputError("there is nothing to package: no track has any media")

    def _name(self, track: MediaTrack) -> None:
        track.name = self._next_name(track)
        self.tracks.append(track)
        track.number = next(self._numbers)
        track.track_id = track.number if self.layout.one_file else 1

    def _next_name(self, track: MediaTrack) -> str:
        return f"{track.kind}{1 + sum(other.kind == track.kind for other in self.tracks)}"

    def _choice(self, track: MediaTrack) -> TrackSelection:
        """Say which tracks it stands in for, and which of them a player may switch to unasked."""
        rivals = [other for other in self.tracks if other.kind == track.kind]
        rivals = [rival for rival in rivals if rival not in self._enhancements]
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
        return TrackSelection(
            _GROUPS[track.kind], peers[0].number * (len(peers) > 1), tuple(differences)
        )
