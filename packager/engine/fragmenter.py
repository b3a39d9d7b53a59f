"""A stream, or a video with its audio, to fragmented MP4, with no I/O and no asyncio."""

from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Final, Literal

from packager import codecs
from packager.bitstream import Buffer, BytesLike, frozen
from packager.cmaf.clock import Clock, Unwrapper
from packager.cmaf.muxer import Fragment, InitSegment, Muxer
from packager.cmaf.segmenter import Chunk, Cutting
from packager.cmaf.track import StreamTrack, TrackSetup
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from packager.engine.packets import CallerTimes
from packager.errors import UsageError
from packager.media import Stamp
from packager.sources.base import new_extradata
from packager.values import Number, as_frame_rate, as_seconds, as_words

if TYPE_CHECKING:
    import av

Kind = Literal["video", "audio"]

#: A segment is divided into chunks within its parts, of which one is enough.
_ONE_PART: Final = Fraction(1 << 24)
#: Seconds by which the timestamps of a stream in chunks may step. A longer pause is closed up.
_LONGEST_STEP: Final = Fraction(10)
#: Seconds by which the audio may fall behind before silence stands in for it.
_STALL: Final = 3


class Fragmenter:
    """Turns a raw stream, packets or frames into an init segment and fragments.

    With `chunk_duration`, a fragment is a chunk of at least so many seconds, or one frame for 0.
    `audio` names the codec of a second track, in the same byte stream as the video.
    Another `InitSegment` comes first whenever the next fragment needs a different one.
    """

    def __init__(
        self,
        codec: str,
        *,
        frame_rate: Number | None = None,
        segment_duration: Number = 2,
        chunk_duration: Number | None = None,
        timescale: int | None = None,
        extradata: BytesLike | None = None,
        audio: str | None = None,
        audio_timescale: int | None = None,
        audio_extradata: BytesLike | None = None,
        in_band_parameter_sets: bool = False,
        open_gop_sync: bool = False,
        strict: bool = False,
        encrypt: str = "none",
        key: str | Sequence[str] | None = None,
        clear_lead: Number = 0,
        key_rotation: Number = 0,
        drm: str | Sequence[str] = (),
    ) -> None:
        rate = None if frame_rate is None else as_frame_rate(frame_rate)
        self._diagnostics = diagnostics = Diagnostics(strict=strict)
        wanted = [(codecs.require(codec), timescale, extradata)]
        if audio is not None:
            wanted.append((codecs.require(audio), audio_timescale, audio_extradata))
            if [found.kind for found, _, _ in wanted] != ["video", "audio"]:
                raise UsageError(f"name a video codec and then an audio one, not {codec}, {audio}")
        elif audio_timescale is not None or audio_extradata is not None:
            raise UsageError("audio_timescale and audio_extradata need the codec's name in audio")
        cutting, clock = Cutting(as_seconds(segment_duration, "segment_duration")), Clock()
        self._chunked = chunk_duration is not None
        if self._chunked:
            chunk = as_seconds(chunk_duration, "chunk_duration", zero=True)
            cutting = cutting._replace(part=_ONE_PART, chunk=chunk, live=True)
            clock = Clock(max_step=_LONGEST_STEP)
        ring = None
        if encrypt != "none" or key is not None or clear_lead or key_rotation or drm:
            from packager.cmaf.encryption.encryptor import Encryptor
            from packager.cmaf.encryption.keys import Keyring, parse_keys
            from packager.cmaf.encryption.policy import Policy

            lead = as_seconds(clear_lead, "clear_lead", zero=True)
            rotation = as_seconds(key_rotation, "key_rotation", zero=True)
            policy = Policy(encrypt, lead, rotation, as_words(drm, "drm"))
            ring = Keyring(parse_keys(as_words(key or (), "key")))
            policy.check(ring)
        options, unwrapper = ParserOptions(rate, in_band_parameter_sets, open_gop_sync), Unwrapper()
        self._inputs: dict[str, _TrackInput] = {}
        for number, (found, scale, record) in enumerate(wanted, 1):
            setup = TrackSetup(name=f"{found.kind}1", number=number, track_id=number)
            if ring is not None:
                ring.is_sure_of(setup.name, found.kind)
                setup = setup._replace(encryptor=Encryptor(setup.name, found, diagnostics, policy))
            track = StreamTrack(found, options, cutting, clock, diagnostics, setup)
            times = CallerTimes(found.kind, scale, unwrapper)
            self._inputs[found.kind] = _TrackInput(track, times, record, self._chunked)
        self._muxer = Muxer([each.track for each in self._inputs.values()], ring, self._chunked)
        self._flushed = False

    def feed(self, data: BytesLike, *, kind: Kind | None = None) -> list[InitSegment | Fragment]:
        """Take any slice of a raw stream, and return the pieces that it completes.

        `kind` names the track, which by default is the first.
        """
        data, chosen = frozen(data), self._choose(kind, "a raw stream")
        return self._pieces(chosen, chosen.track.feed(data) + chosen.hasten())

    def feed_frame(
        self,
        data: BytesLike,
        *,
        pts: int | None = None,
        duration: int | None = None,
        kind: Kind | None = None,
    ) -> list[InitSegment | Fragment]:
        """Take one whole access unit or audio frame, in decode order, timed in its timescale."""
        data, chosen = frozen(data), self._choose(kind, "packets")
        return self._pieces(chosen, chosen.take(data, chosen.times.of_frame(pts, duration)))

    def feed_packet(
        self, packet: "av.Packet[Any]", *, kind: Kind | None = None
    ) -> list[InitSegment | Fragment]:
        """Take a packet of a PyAV encoder or demuxer, with its timestamps and extradata.

        One that belongs to a container's stream knows its `kind`.
        """
        if not hasattr(packet, "time_base"):
            raise UsageError(f"feed_packet takes an av.Packet, not {type(packet).__name__}")
        if not packet.size:
            return []
        chosen = self._choose(kind or (packet.stream and packet.stream.type), "packets")
        chunks = chosen.follow(packet)
        chunks += chosen.take(memoryview(packet), chosen.times.of_packet(packet))
        return self._pieces(chosen, chunks)

    def catch_up(self) -> list[InitSegment | Fragment]:
        """Return what a viewer who joins now needs, before the pieces that later calls return.

        That is the init segment, and the fragments from the last key frame on.
        """
        return self._muxer.catch_up()

    def flush(self) -> list[InitSegment | Fragment]:
        """End the stream, and return the rest."""
        if self._flushed:
            return []
        self._flushed = True
        try:
            inputs = self._inputs.values()
            for track in [each.track for each in [i for i in inputs if i.way] or inputs]:
                self._muxer.add(track, track.end_input() + track.end_segments())
            return self._muxer.take(final=True)
        finally:
            self._diagnostics.report()

    def _choose(self, kind: str | None, way: str) -> "_TrackInput":
        if self._flushed:
            raise UsageError("the fragmenter has been flushed; make another for another stream")
        chosen = self._inputs.get(kind or next(iter(self._inputs)))
        if chosen is None:
            raise UsageError(f"this fragmenter takes {' and '.join(self._inputs)}, not {kind}")
        chosen.begin(way)
        return chosen

    def _pieces(self, source: "_TrackInput", chunks: list[Chunk]) -> list[InitSegment | Fragment]:
        self._muxer.add(source.track, chunks)
        audio = self._inputs.get("audio")
        if self._chunked and audio and audio is not source:
            self._muxer.add(audio.track, audio.cover_stall(source.track.reached))
        return self._muxer.take()


class _TrackInput:
    """A track, and what is known of the packets that it is given."""

    def __init__(
        self, track: StreamTrack, times: CallerTimes, extradata: BytesLike | None, prompt: bool
    ) -> None:
        self.track, self.times = track, times
        self.way = ""
        self._stalled = False
        self._last_stamp: Stamp | None = None  # of the last packet that ended a frame
        self._prompt = prompt
        self._whole = True  # each packet ends a frame
        self._av_stream: object = None
        self._extradata = bytes(frozen(extradata or b""))
        track.configure(self._extradata)
        if prompt:  # AV1's presentation delay is learnt too late for the init segment
            track.hurry()

    def begin(self, way: str) -> None:
        """Refuse a raw stream after packets, and the reverse."""
        if self.way not in ("", way):
            raise UsageError(f"{self.track.name} was given {self.way}, and cannot take {way} too")
        self.way = way

    def cover_stall(self, ahead: Fraction | None) -> list[Chunk]:
        """Keep up with the video by silence, if audio that has timestamps has stopped coming."""
        behind = self.track.reached
        if ahead is None or behind is None or self._last_stamp is None:
            return []
        if ahead - behind > _STALL:
            self.track.diagnostics.warn("the audio has stalled, so silence stands in for it")
            self._stalled = True
        return self.track.pad(ahead - Fraction(1, 4)) if self._stalled else []

    def follow(self, packet: Any) -> list[Chunk]:
        """Take the configuration of a packet, and of its stream, as when a publisher returns."""
        track, stream, chunks = self.track, packet.stream, []
        if stream is not None and stream is not self._av_stream and stream.codec_context:
            first, self._av_stream = self._av_stream is None, stream
            if stream.type != track.kind:
                raise UsageError(f"{track.name} cannot take the packets of {stream.type}")
            if not first:
                chunks = track.interrupt(codecs.require(stream.codec_context.codec.canonical_name))
            if not (first and self._extradata):  # the caller's stands for that of the first stream
                track.configure(bytes(stream.codec_context.extradata or b""))
        track.configure(new_extradata(packet))
        return chunks

    def take(self, data: Buffer, stamp: Stamp | None) -> list[Chunk]:
        """Take a packet."""
        track, self._stalled = self.track, False
        if self._prompt and self._whole and stamp and self._last_stamp:
            self._whole = stamp.pts != self._last_stamp.pts or track.kind == "audio"
            if not self._whole:
                track.diagnostics.warn(
                    "two packets have one timestamp, so each picture now waits for the next; if "
                    "they were slices of one picture, that is damaged: give each access unit whole"
                )
        samples = track.parser.feed_packet(data, stamp)
        if self._prompt:
            samples += track.parser.hasten(self._whole)
        if samples:
            self._last_stamp = samples[-1].stamp
        return track.take(samples) + (track.hasten() if self._prompt else [])

    def hasten(self) -> list[Chunk]:
        """Return what a raw stream need not hold back."""
        track = self.track
        return track.take(track.parser.hasten(False)) + track.hasten() if self._prompt else []
