"""The one way in. A file, a live input and a `Session` all give their packets to a `Feed`."""

from fractions import Fraction
from itertools import count, groupby
from typing import TYPE_CHECKING, Final

from packager import codecs
from packager.cmaf.clock import Clock
from packager.cmaf.header import Labels
from packager.cmaf.track import StreamTrack
from packager.diagnostics import Diagnostics
from packager.engine.jumps import JumpGatherer
from packager.engine.synchronizer import TrackSynchronizer
from packager.errors import InputError, PackagerError, UnsupportedError
from packager.media import Sample, Stamp
from packager.sources.base import Packet, SourceTrack
from packager.sources.matching import changes_language, match_tracks

if TYPE_CHECKING:
    from packager.cmaf.metadata import MetadataTrack
    from packager.cmaf.text import TextTrack
    from packager.codecs.text import PacketReader, Subtitles
    from packager.codecs.text.teletext.page import PageDecoder
    from packager.engine.broadcast import Captions, Teletext
    from packager.engine.sequences import Clip, Items
    from packager.isobmff.entries import SampleEntry

#: Milliseconds for which a cue is shown if its packet does not say.
_CUE_LENGTH: Final = 4000
#: Packets of a title that are taken one by one at most, while a track has yet to begin.
_EARLY_PACKETS: Final = 1000


class Feed:
    """The tracks of one input, on one clock. Each is known by its number in that input."""

    def __init__(
        self,
        engine: "TrackSynchronizer | Clip",
        clock: Clock,
        diagnostics: Diagnostics,
        optional: bool = False,
    ) -> None:
        """If its tracks are `optional`, one that turns out to be of no use is skipped."""
        self.clock = clock
        self.streams: dict[int, StreamTrack] = {}
        self._engine = engine
        self._diagnostics = diagnostics
        self.optional = optional
        self.has_splices = False  # one of its tracks is SCTE-35
        self._origin = len(engine.tracks) + 1
        self._tracks: dict[int, SourceTrack] = {}
        self._texts: dict[int, PacketReader] = {}
        self._pages: dict[int, PageDecoder] = {}
        self._teletext: Teletext | None = None
        self._captions: list[Captions] = []
        self._metadata: dict[int, MetadataTrack | Items] = {}
        self._last_stamp: Stamp | None = None  # of audio or video, kept if there is metadata
        self._position = 0
        self._early = 0 if engine.settings.live else _EARLY_PACKETS
        may_jump = not engine.settings.live and clock.max_step < clock.longest_gap
        self._jumps = JumpGatherer(clock.max_step) if may_jump else None

    @property
    def reached(self) -> Fraction:
        """How far its foremost track has got, in seconds."""
        times = [track.reached for track in self.streams.values() if track.reached is not None]
        return max(times, default=Fraction(0))

    def add_stream(
        self,
        track: SourceTrack,
        labels: Labels,
        rate: Fraction | None,
        diagnostics: Diagnostics,
        name: str = "",
    ) -> None:
        """Add an audio or video track. If this raises, nothing of it stays."""
        # An optional track that is skipped keeps its name, so that it renames no other.
        first = track._replace(extradata=b"") if self.optional or track.raw else track
        add = self._engine.add_stream
        self.streams[track.number] = add(
            first, labels, self._origin, rate, self.clock, diagnostics, name
        )
        self._tracks[track.number] = track
        if self.optional:
            self.change(track)

    def make_optional(self) -> None:
        """Hear that the input has more tracks than it began with."""
        self.optional = True

    def add_text(
        self,
        track: SourceTrack,
        labels: Labels,
        subtitles: "Subtitles",
        packets: "PacketReader | None",
        name: str = "",
    ) -> "TextTrack | None":
        """Add subtitles that have been read whole, or that a reader of packets adds cues to."""
        if packets is not None:
            self._texts[track.number] = packets
        self._tracks[track.number] = track
        return self._engine.add_text(subtitles, labels, self._origin, self._diagnostics, name)

    def add_page(self, track: SourceTrack, labels: Labels, name: str = "") -> None:
        """Add a page of teletext."""
        from packager.codecs.text.teletext.page import PageDecoder
        from packager.engine.broadcast import Teletext

        self._teletext = self._teletext or Teletext(self.clock, self._diagnostics)
        page = self._pages[track.number] = PageDecoder(self._diagnostics)
        self.add_text(track, labels, page.screen, None, name)

    def add_captions(self, number: int, channels: dict[str, Labels], name: str = "") -> None:
        """Add a text track for each of some CEA-608 channels of a video track that has a `name`."""
        from packager.codecs.text.cea608 import CaptionDecoder
        from packager.engine.broadcast import Captions

        decoders = [CaptionDecoder(channel, self._diagnostics) for channel in channels]
        for decoder, (channel, labels) in zip(decoders, channels.items(), strict=True):
            own = name and f"{name}_{channel.lower()}"
            self._engine.add_text(decoder.screen, labels, self._origin, self._diagnostics, own)
        self._captions.append(Captions(self.streams[number], decoders))

    def add_data(
        self, track: SourceTrack, entry: "SampleEntry | None", labels: Labels, name: str = ""
    ) -> "MetadataTrack | Items | None":
        """Add a track of timed metadata or, with no entry, a source of events."""
        self._tracks[track.number] = track
        self.has_splices |= track.codec == "scte_35"
        if entry is not None:
            self._metadata[track.number] = self._engine.add_metadata(
                entry, labels, self._origin, self.clock, self._diagnostics, name
            )
        return self._metadata.get(track.number)

    def is_raw(self, number: int) -> bool:
        """Say whether a track's packets are slices of a raw stream, which may be cut anywhere."""
        return number in self.streams and self._tracks[number].raw

    def take(self, packets: list[Packet], position: int = 0) -> None:
        """Pass packets to their tracks. `position` is the byte of the input, for messages."""
        self._position = position
        if self._jumps is None:
            self._take_batch(packets)
        else:
            for batch, at_jump in self._jumps.batches(packets):
                self._take_batch(batch, at_jump)

    def _take_gathered(self) -> None:
        if self._jumps:
            self._take_batch(self._jumps.release(), True)

    def _take_batch(self, packets: list[Packet], video_first: bool = False) -> None:
        # A track's first sample must be placed before a later jump moves the clock.
        taken = 0
        while taken + 1 < len(packets) and self._is_starting():
            self._take_by_track([packets[taken]], False)
            taken, self._early = taken + 1, self._early - 1
        packets = packets[taken:] if taken else packets
        if self.has_splices:  # each must be known before the pictures after it are cut
            for _, alike in groupby(packets, self._is_splice):
                self._take_by_track(list(alike), video_first)
        elif packets:
            self._take_by_track(packets, video_first)

    def _is_splice(self, packet: Packet) -> bool:
        return packet.track in self._tracks and self._tracks[packet.track].codec == "scte_35"

    def _take_by_track(self, packets: list[Packet], video_first: bool) -> None:
        if self._teletext:
            self._teletext.take(packets, self.streams, self._pages, self._position)
        by_track: dict[int, list[Packet]] = {}
        if video_first:
            by_track = {n: [] for n, stream in self.streams.items() if stream.kind == "video"}
        for packet in map(self._stamped, packets) if self._metadata else packets:
            by_track.setdefault(packet.track, []).append(packet)
        for number, own in by_track.items():
            if number in self.streams:
                try:
                    self._take_media(self.streams[number], own, self._tracks[number].raw)
                except PackagerError as error:
                    self._skip(number, error)
            elif number in self._tracks:
                for packet in own:
                    self._take_other(packet, self._tracks[number])

    def change(self, track: SourceTrack, afresh: bool = False) -> None:
        """Take another description of a stream. A new codec, or `afresh`, gets a new parser."""
        self._take_gathered()
        stream, codec = self.streams[track.number], codecs.require(track.codec)
        self._tracks[track.number] = track
        if afresh or codec is not stream.codec:
            self._engine.emit(stream, stream.interrupt(codec))
        try:
            stream.configure(b"" if track.raw else track.extradata, track.facts)
        except PackagerError as error:
            self._skip(track.number, error)

    def interrupt(self) -> None:
        """End a connection."""
        for stream in self.streams.values():
            self._engine.emit(stream, stream.interrupt())
        self._clear_screens()

    def reconnect(self, tracks: list[SourceTrack]) -> list[SourceTrack]:
        """Go on with the tracks of a new connection. Return those that it is the first to have."""
        # A track waits under a negative number, as it may return with a later connection.
        known, waiting = {*self.streams, *self._texts, *self._pages, *self._metadata}, count(-1, -1)
        self._renumber({old: next(waiting) for old in self._tracks if old in known})
        return self.resume(tracks)

    def resume(self, tracks: list[SourceTrack]) -> list[SourceTrack]:
        """Have tracks carry on those like them that this connection lacks. Return the others."""
        self._take_gathered()
        vacant = [number for number in self._tracks if number < 0]
        kept = [track for number, track in self._tracks.items() if number >= 0]
        pairs = match_tracks([self._tracks[number] for number in vacant], tracks, kept)
        moves = {vacant[old]: tracks[new].number for new, old in pairs.items()}
        self._renumber({number: moves.get(number, number) for number in self._tracks})
        for track in [tracks[new] for new in sorted(pairs)]:
            was = self._tracks[track.number]
            if changes_language(was, track):
                self._diagnostics.warn(
                    f"the {track.kind} changes its language from {was.language} to {track.language}"
                )
            if track.number in self.streams:  # it is known by the first language that it had
                self.change(track._replace(language=was.language or track.language))
        return [track for new, track in enumerate(tracks) if new not in pairs]

    def end(self, only: int | None = None) -> None:
        """End the streams, or one of them."""
        self._take_gathered()
        for number in list(self.streams) if only is None else [only]:
            try:
                self._engine.end(self.streams[number])
            except PackagerError as error:
                self._skip(number, error)
        if only is None:
            self._clear_screens()
            for decoder in (each for captions in self._captions for each in captions.decoders):
                if not decoder.screen.has_shown:
                    self._diagnostics.warn(
                        f"its video has no captions on {decoder.channel}, so that track is empty"
                    )

    def _clear_screens(self) -> None:
        for captions in self._captions:
            captions.interrupt()
        if self._teletext:
            self._teletext.interrupt(self._pages, self.reached)

    def _renumber(self, numbers: dict[int, int]) -> None:
        """Give tracks other numbers, and forget those that get none."""
        self._tracks = {new: self._tracks[old] for old, new in numbers.items()}
        self.streams = {numbers[old]: each for old, each in self.streams.items()}
        self._texts = {numbers[old]: each for old, each in self._texts.items()}
        self._pages = {numbers[old]: each for old, each in self._pages.items()}
        self._metadata = {numbers[old]: each for old, each in self._metadata.items()}

    def _is_starting(self) -> bool:
        return self._early > 0 and any(s.timeline.start is None for s in self.streams.values())

    def _take_media(self, stream: StreamTrack, packets: list[Packet], raw: bool) -> None:
        samples: list[Sample] = []
        parser = stream.parser
        for _, data, stamp, extradata, _ in packets:
            if extradata:
                stream.configure(extradata)
            samples += parser.feed(data) if raw else parser.feed_packet(data, stamp)
        self._engine.emit(stream, stream.take(samples))

    def _stamped(self, packet: Packet) -> Packet:
        """Asynchronous KLV has no times, and belongs with the media that it is stored beside."""
        if packet.track in self.streams:
            self._last_stamp = packet.stamp or self._last_stamp
        elif packet.track in self._metadata and packet.stamp is None:
            return packet._replace(stamp=self._last_stamp)
        return packet

    def _take_other(self, packet: Packet, track: SourceTrack) -> None:
        stamp = packet.stamp
        if track.kind == "data":
            time = stamp.pts * stamp.time_base if stamp and track.codec != "scte_35" else None
            try:
                if packet.track in self._metadata:
                    # Only an MP4 file states durations; FFmpeg guesses the others.
                    lasts = stamp.duration * stamp.time_base if stamp and track.extradata else None
                    self._metadata[packet.track].add(bytes(packet.data), time, lasts)
                elif track.codec in ("scte_35", "timed_id3"):
                    self._engine.add_event(self.clock, track.codec, bytes(packet.data), time)
            except (InputError, UnsupportedError) as error:
                self._diagnostics.damage("cues dropped", self._position, detail=str(error))
        elif packet.track in self._texts and stamp is not None:
            start = round(1000 * (stamp.pts * stamp.time_base + self.clock.offsets[0]))
            length = round(1000 * stamp.duration * stamp.time_base) or _CUE_LENGTH
            self._texts[packet.track].add(bytes(packet.data), start, start + length, *packet.cue)

    def _skip(self, number: int, error: PackagerError) -> None:
        """Give up a stream that has failed before its first sample, or else raise its error."""
        stream, engine = self.streams[number], self._engine
        needed = not self.optional or len(self.streams) == 1 or engine.settings.strict
        if (
            needed
            or stream.reached is not None
            or not isinstance(error, InputError | UnsupportedError)
        ):
            raise error
        stream.diagnostics.warn(f"this {stream.codec.name} track is skipped: {error}")
        engine.drop(self.streams.pop(number))
        if stream.kind == "video" and all(each.kind != "video" for each in self.streams.values()):
            self._diagnostics.note_skipped_video()
