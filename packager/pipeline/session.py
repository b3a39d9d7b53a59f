"""Packaging media that the caller writes as it comes."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self, Unpack

from packager import codecs
from packager.bitstream import Buffer, BytesLike, frozen
from packager.cmaf.clock import Unwrapper
from packager.cmaf.header import Labels
from packager.engine.feed import Feed
from packager.engine.packets import CallerTimes
from packager.engine.report import Report
from packager.errors import InputError, UsageError
from packager.media import Stamp
from packager.options.labels import misplaced, user_labels, with_offering, with_rendering
from packager.options.profiles import Profile
from packager.options.table import Options
from packager.pipeline.controls import Controls
from packager.pipeline.run import Run
from packager.pipeline.starting import make_run
from packager.presentation.names import as_track_name
from packager.sinks.choose import Output
from packager.sources.base import Packet, SourceTrack, new_extradata
from packager.values import Number, as_frame_rate, as_seconds

if TYPE_CHECKING:
    import av

    from packager.cmaf.metadata import MetadataTrack


def session_of(run: Run) -> "Session":
    """Return a session around a run that has been made already, as with a clock of its own."""
    session = Session.__new__(Session)
    session._attach(run)
    return session


class Session(Controls):
    """A presentation that is written track by track. Use it with `async with`.

    Leaving the block ends the tracks and publishes the manifests. If it is left by an exception,
    a static presentation gets no manifest, and an earlier one in its place stays whole.
    """

    def __init__(
        self, output: Output, *, profile: Profile = "default", **options: Unpack[Options]
    ) -> None:
        self._attach(make_run(output, profile, options))

    def _attach(self, run: Run) -> None:
        self.report: Report | None = None  # set when the block is left
        self._run = run
        self._unwrapper = Unwrapper()
        self._tracks: list[Track] = []
        self._state = "new"

    async def __aenter__(self) -> Self:
        if self._state != "new":
            raise UsageError("a Session can be entered only once")
        self._state = "closed"
        try:
            await self._run.worker.run(codecs.load_all)
            await self._run.open()
        except BaseException:
            await self._run.close()
            raise
        engine = self._run.engine
        clock = engine.clock(may_jump=engine.settings.live)
        self._feed = Feed(engine, clock, engine.log.new())
        self._state = "open"
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._state = "closed"
        try:
            if error is not None:
                await self._run.abandon()
                return
            try:
                await self._end_tracks()
            except BaseException:
                await self._run.abandon()
                raise
            self.report = await self._run.finish()
        finally:
            await self._run.close()

    def add_track(
        self,
        codec: str,
        *,
        frame_rate: Number | None = None,
        timescale: int | None = None,
        extradata: BytesLike | None = None,
        name: str | None = None,
        language: str | None = None,
        role: str | Sequence[str] | None = None,
        label: str | None = None,
        bitrate: int | str | None = None,
        loudness: Number | Mapping[str, Number] | None = None,
        aperture: str | None = None,
        stereo: str | None = None,
        inset: str | None = None,
        audio_group: str | Sequence[str] | None = None,
        captions: str | Sequence[str] | Mapping[str, str] | None = None,
        hdcp_level: str | None = None,
    ) -> "Track":
        """Add an audio or video track. Add all before writing to any, so that they are cut in step.

        `timescale` is the unit of `write_frame`'s times: by default 90000 for video, and the
        sample rate for audio. `extradata` is the codec's configuration, if the stream lacks it.
        """
        self._check_open()
        found = codecs.require(codec)
        times = CallerTimes(found.kind, timescale, self._unwrapper)
        labels = user_labels(Labels(), language, role, label, bitrate)
        labels = with_rendering(labels, found.kind, loudness, aperture, stereo, inset)
        if problem := misplaced([found.kind], audio_group, captions, hdcp_level):
            raise UsageError(f"{found.name}: {problem}")
        labels = with_offering(labels, found.kind, audio_group, captions, hdcp_level)
        rate = None if frame_rate is None else as_frame_rate(frame_rate)
        engine = self._run.engine
        source = SourceTrack(
            len(engine.tracks), found.kind, found.name, extradata=bytes(extradata or b"")
        )
        name = "" if name is None else as_track_name(name)
        log = engine.log.new(name or engine.next_name(found.kind))
        self._feed.add_stream(source, labels, rate, log, name)
        self._tracks.append(Track(self, source, times))
        return self._tracks[-1]

    def add_metadata(
        self,
        *,
        mime_type: str | None = None,
        namespace: str | None = None,
        uri: str | None = None,
        label: str | None = None,
    ) -> "MetadataWriter":
        """Add a track of timed metadata about the first video, before writing to any track.

        Name its form by one of a MIME type (mett), an XML namespace (metx) and a URI (urim).
        """
        from packager.cmaf.metadata import MetadataTrack, metadata_entry

        self._check_open()
        if any(track._way for track in self._tracks):
            raise UsageError("add metadata tracks before writing to any track")
        entry = metadata_entry(mime_type, namespace, uri)
        source = SourceTrack(len(self._run.engine.tracks), "data", entry.kind)
        track = self._feed.add_data(source, entry, user_labels(Labels(), None, None, label, None))
        assert isinstance(track, MetadataTrack)
        return MetadataWriter(track, self._run, self._check_open)

    def _cue(self, codec: str, data: bytes, time: Fraction | None) -> None:
        self._check_open()
        self._run.step(self._run.engine.add_event, self._feed.clock, codec, data, time)

    def _offset(self) -> Fraction:
        return self._feed.clock.offsets[0]

    def _check_open(self) -> None:
        if self._state != "open":
            raise UsageError("the session is not open; use it inside `async with`")

    async def _end_tracks(self) -> None:
        for track in self._tracks:
            stream = track._stream
            if track._way or not any(other._way for other in self._tracks):
                async with track._lock:
                    track._end()
            else:
                stream.diagnostics.warn("nothing was written to this track, so it is left out")
                self._run.engine.drop(stream)


class Track:
    """One track of a `Session`. Each call waits while the sink is behind.

    A track takes either a raw stream or packets and frames, and not both.
    """

    def __init__(self, session: Session, source: SourceTrack, times: CallerTimes) -> None:
        self._session = session
        self._run: Run = session._run
        self._feed = session._feed
        self._source = source
        self._stream = self._feed.streams[source.number]
        self._times = times
        self._lock = asyncio.Lock()
        self._way = ""
        self._closed = False
        self._av_stream: object = None  # that of the last packet

    @property
    def name(self) -> str:
        """The name of its folder, and its id in the MPD."""
        return self._stream.name

    @property
    def timescale(self) -> int:
        """The unit of `write_frame`'s times. For audio it is 0 until the sample rate is known."""
        return self._times.timescale or self._stream.timescale

    async def write(self, data: BytesLike) -> None:
        """Write any slice of a raw stream."""
        data = frozen(data)
        async with self._lock:
            self._begin("a raw stream")
            await self._run.take(self._feed, [Packet(self._source.number, data)])

    async def write_packet(self, packet: "av.Packet[Any]") -> None:
        """Write a packet of a PyAV encoder or demuxer, with its timestamps and extradata."""
        if not hasattr(packet, "time_base"):
            raise UsageError(f"write_packet takes an av.Packet, not {type(packet).__name__}")
        if not packet.size:
            return
        async with self._lock:
            self._begin("packets")
            if packet.stream is not self._av_stream and packet.stream is not None:
                self._follow(packet.stream)
            if extradata := new_extradata(packet):
                self._source = self._source._replace(extradata=extradata)
            self._give(memoryview(packet), self._times.of_packet(packet), extradata)
            await self._run.pause()

    async def write_frame(
        self, data: BytesLike, *, pts: int | None = None, duration: int | None = None
    ) -> None:
        """Write one access unit or audio frame, in decode order. Times are in the timescale."""
        stamp = self._times.of_frame(pts, duration)
        data = frozen(data)
        async with self._lock:
            self._begin("packets")
            self._give(data, stamp)
            await self._run.pause()

    async def close(self) -> None:
        """End the track before the others, so that they need not wait for it."""
        async with self._lock:
            self._session._check_open()
            self._end()
        await self._run.pause()

    def _give(self, data: Buffer, stamp: Stamp | None, extradata: bytes = b"") -> None:
        self._run.step(self._feed.take, [Packet(self._source.number, data, stamp, extradata)])

    def _follow(self, av_stream: Any) -> None:
        """Take the codec and the configuration of a stream, as when a publisher has returned."""
        context, old, first = av_stream.codec_context, self._source, self._av_stream is None
        if context is not None:
            codec = codecs.require(old.codec if first else context.codec.canonical_name)
            if codec.kind != old.kind:
                raise UsageError(f"{self.name} cannot take the packets of {codec.kind}")
            self._source = old._replace(codec=codec.name, extradata=bytes(context.extradata or b""))
        self._av_stream = av_stream
        # The caller's extradata stands for that of the first stream.
        if self._source != old and not (first and old.extradata):
            afresh = bool(old.extradata) and not self._source.extradata
            self._run.step(self._feed.change, self._source, afresh)

    def _begin(self, way: str) -> None:
        self._session._check_open()
        if self._closed:
            raise UsageError(f"{self.name} has been closed")
        if self._way != way:
            if self._way:
                raise UsageError(f"{self.name} was given {self._way}, and cannot take {way} too")
            self._way = way
            self._run.engine.prepare()
            if way == "a raw stream":
                self._feed.change(self._source._replace(raw=True))

    def _end(self) -> None:
        self._closed = True
        self._run.engine.prepare()
        try:
            self._run.step(self._feed.end, self._source.number)
        except InputError as error:
            self._run.engine.drop(self._stream)
            error.args = (f"{self.name}: {error}",)
            raise


class MetadataWriter:
    """One metadata track of a `Session`."""

    def __init__(self, track: "MetadataTrack", run: Run, check_open: Callable[[], None]) -> None:
        self._track = track
        self._run = run
        self._check_open = check_open

    @property
    def name(self) -> str:
        """The name of its folder, and its id in the MPD."""
        return self._track.name

    async def write(
        self, data: BytesLike | str, *, time: Number, duration: Number | None = None
    ) -> None:
        """Write one sample. Times are in seconds, on the clock of the tracks' timestamps.

        Text is stored as UTF-8. With no duration, a sample lasts until the next, or the end of its
        segment.
        """
        self._check_open()
        start = as_seconds(time, "time", zero=True)
        length = None if duration is None else as_seconds(duration, "duration")
        stored = data.encode(errors="replace") if isinstance(data, str) else bytes(frozen(data))
        self._track.add(stored, start, length)
        await self._run.pause()
