"""One input, from its source to its tracks."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Final

from packager import codecs
from packager.cmaf.clock import Clock
from packager.cmaf.header import Labels
from packager.cmaf.track import StreamTrack
from packager.errors import InputError, OutputError, PackagerError, UnsupportedError
from packager.media import Sample, Stamp
from packager.options.inputs import METADATA_CODECS, Input, choose_tracks, labels_of, name_of
from packager.options.labels import with_language
from packager.pipeline.run import Run
from packager.sources.base import Packet, Source, SourceTrack, cut_short
from packager.sources.opening import Request, open_source
from packager.values import as_frame_rate

if TYPE_CHECKING:
    from packager.cmaf.metadata import MetadataTrack
    from packager.codecs.text import PacketReader, Subtitles

#: Packets that are parsed before their samples move on, and other tasks may get a turn.
_BATCH: Final = 128
#: Milliseconds for which a cue is shown if its packet does not say.
_CUE_LENGTH: Final = 4000
#: Seconds that raw audio may lack of its stated duration, which can count priming and padding.
_SHORTFALL: Final = Fraction(2, 5)


class Feed:
    """Opens an input, adds its tracks to a run, and passes its packets on."""

    def __init__(self, spec: Input, run: Run) -> None:
        self.spec = spec
        self.run = run
        self.name = name_of(spec)
        self.diagnostics = run.diagnostics(self.name)
        self.source: Source | None = None
        self.streams: dict[int, StreamTrack] = {}
        self.clock = Clock()
        self._raw: set[int] = set()
        self._readers: dict[int, PacketReader] = {}
        self._metadata: dict[int, MetadataTrack] = {}
        self._last_stamp: Stamp | None = None  # of audio or video, kept if there is metadata
        self._subtitles: Subtitles | None = None
        self._optional = False  # its tracks were found rather than asked for, one by one

    @property
    def reached(self) -> Fraction:
        """How far its foremost track has got, in seconds."""
        times = [track.reached for track in self.streams.values() if track.reached is not None]
        return max(times, default=Fraction(0))

    @contextmanager
    def named_errors(self) -> Iterator[None]:
        """Say which input an error is about."""
        try:
            yield
        except PackagerError as error:
            if not isinstance(error, OutputError):
                error.args = (f"{self.name}: {error}",)
            raise

    async def open(self) -> Source:
        """Open the source, and find its tracks."""
        spec, settings = self.spec, self.run.settings
        request = Request(
            os.fspath(spec.location),
            partial(choose_tracks, spec, diagnostics=self.diagnostics),
            spec.format,
            settings.encode_audio,
            float(settings.input_timeout),
            settings.live,
            ca_file=settings.ca_file,
            diagnostics=self.diagnostics,
        )
        source = self.source = await open_source(request)
        if source.tracks[0].kind == "text" and source.tracks[0].raw:
            self._subtitles = await self._read_subtitles(source)
        return source

    async def close(self) -> None:
        """Close the source."""
        if self.source is not None:
            await self.source.close()

    def add_tracks(self, clock: Clock) -> None:
        """Add a track to the run for each of the source's. This imports codecs, and so blocks."""
        assert self.source is not None
        self.clock = clock
        found = self.source.tracks
        self._optional = sum(track.kind != "data" for track in found) > 1
        rate = None if self.spec.frame_rate is None else as_frame_rate(self.spec.frame_rate)
        earlier = len(self.run.conductor.tracks)
        for track in found:
            if track.kind == "text":
                self._add_text(track, found)
            elif track.codec in METADATA_CODECS:
                self._add_metadata(track)
            elif track.kind != "data":
                diagnostics = self.diagnostics
                if self._optional:
                    diagnostics = self.run.diagnostics(f"{self.name}, track {track.number}")
                labels = labels_of(self.spec, track, found)
                codec = codecs.require(track.codec)
                stream = self.run.conductor.add_stream(codec, labels, rate, clock, diagnostics)
                self.run.added(stream)
                self.attach(track, stream)
        for added in self.run.conductor.tracks[earlier:]:
            added.origin = earlier + 1
        if self.source.tags and self.run.layout.one_file:
            from packager.pipeline.tags import with_found

            layout = self.run.layout
            layout.tags = with_found(layout.tags, self.source.tags, clock, self.diagnostics)

    def attach(self, track: SourceTrack, stream: StreamTrack) -> None:
        """Have a track of the source feed a track of the run."""
        self.streams[track.number] = stream
        stream.facts = track.facts
        (self._raw.add if track.raw else self._raw.discard)(track.number)
        if track.extradata and not track.raw:
            with self._dropped_on_failure(track.number):
                stream.configure(track.extradata)

    async def take(self, packets: list[Packet]) -> None:
        """Pass packets to their tracks."""
        if packets[0].track in self._raw:
            for packet in packets:
                await self.run.feed(self.streams[packet.track], packet.data)
            return
        if self._metadata:
            packets = list(map(self._stamped, packets))
        for start in range(0, len(packets), _BATCH):
            by_track: dict[int, list[Packet]] = {}
            for packet in packets[start : start + _BATCH]:
                by_track.setdefault(packet.track, []).append(packet)
            for number, own in by_track.items():
                if number in self.streams:
                    with self._dropped_on_failure(number):
                        self._take_media(self.streams[number], own)
                else:
                    for packet in own:
                        self._take_other(packet)
            await self.run.breathe()

    def end(self) -> None:
        """End the tracks."""
        for number, stream in list(self.streams.items()):
            with self._dropped_on_failure(number):
                self.run.conductor.end(stream)
        stated = self.source.duration if self.source and not self.run.settings.live else None
        if stated and self.reached < stated - _SHORTFALL:
            lengths = (f"{float(seconds):.2f} s" for seconds in (stated, self.reached))
            self.diagnostics.loss(cut_short(*lengths))
        self.run.send()

    def _take_media(self, stream: StreamTrack, packets: list[Packet]) -> None:
        samples: list[Sample] = []
        parse = stream.parser.feed_packet
        for packet in packets:
            if packet.extradata:
                stream.configure(packet.extradata)
            samples += parse(packet.data, packet.stamp)
        self.run.emit(stream, stream.take(samples))

    def _stamped(self, packet: Packet) -> Packet:
        """Asynchronous KLV has no times, and belongs with the media that it is stored beside."""
        if packet.track in self.streams:
            self._last_stamp = packet.stamp or self._last_stamp
        elif packet.track in self._metadata and packet.stamp is None:
            return packet._replace(stamp=self._last_stamp)
        return packet

    def _take_other(self, packet: Packet) -> None:
        stamp = packet.stamp
        assert self.source is not None
        track = next(track for track in self.source.tracks if track.number == packet.track)
        if track.kind == "data":
            time = stamp.pts * stamp.time_base if stamp and track.codec != "scte_35" else None
            try:
                if packet.track in self._metadata:
                    # Only an MP4 file states durations; FFmpeg guesses the others.
                    lasts = stamp.duration * stamp.time_base if stamp and track.extradata else None
                    self._metadata[packet.track].add(bytes(packet.data), time, lasts)
                elif track.codec in ("scte_35", "timed_id3"):
                    self.run.add_cue(self.clock, track.codec, bytes(packet.data), time)
            except (InputError, UnsupportedError) as error:
                self.diagnostics.damage("cues dropped", self.source.position, detail=str(error))
        elif packet.track in self._readers and stamp is not None:
            start = round(1000 * (stamp.pts * stamp.time_base + self.clock.offsets[0]))
            length = round(1000 * stamp.duration * stamp.time_base) or _CUE_LENGTH
            self._readers[packet.track].add(bytes(packet.data), start, start + length, *packet.cue)

    @contextmanager
    def _dropped_on_failure(self, number: int) -> Iterator[None]:
        """One of several tracks that turns out to be of no use does not fail the others."""
        try:
            yield
        except (InputError, UnsupportedError) as error:
            stream = self.streams[number]
            last = len(self.streams) == 1
            if not self._optional or last or self.run.settings.strict or stream.reached is not None:
                raise
            stream.diagnostics.warn(f"this {stream.codec.name} track is skipped: {error}")
            self.run.conductor.drop(self.streams.pop(number))

    def _add_metadata(self, track: SourceTrack) -> None:
        from packager.cmaf.metadata import carried_entry

        entry = carried_entry(track.codec, track.extradata)
        if entry is None:
            self.diagnostics.warn(f"track {track.number} has a damaged entry, so it is skipped")
        elif track.codec != "timed_id3" or not self.run.settings.live:  # or it goes in emsg boxes
            add = self.run.conductor.add_metadata
            self._metadata[track.number] = add(entry, Labels(), self.clock, self.diagnostics)

    def _add_text(self, track: SourceTrack, found: list[SourceTrack]) -> None:
        labels = labels_of(self.spec, track, found)
        subtitles = self._subtitles
        if subtitles is None:
            from packager.codecs.text import PacketReader

            reader = PacketReader(
                track.codec, track.extradata, self.diagnostics, self.spec.encoding
            )
            self._readers[track.number] = reader
            subtitles = reader.subtitles
        if not labels.language:
            labels = with_language(labels, subtitles.language) or labels
        self.run.conductor.add_text(subtitles, labels, self.diagnostics)

    async def _read_subtitles(self, source: Source) -> "Subtitles":
        from packager.codecs.text.files import FILE_BYTES, read_subtitles

        data = bytearray()
        while len(data) <= FILE_BYTES and (packets := await source.read()):
            data += packets[0].data

        def read() -> "Subtitles":
            language = labels_of(self.spec, source.tracks[0], source.tracks).language
            return read_subtitles(bytes(data), self.spec.encoding, self.diagnostics, language)

        return await self.run.worker.run(read)
