"""The blocking side of a container source: PyAV, and what must be done to its packets."""

import os
from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, Final

import av

from packager.cmaf.clock import Unwrapper
from packager.errors import InputError
from packager.media import Stamp
from packager.sources.base import Packet, Source
from packager.sources.opening import Request
from packager.sources.tracks import describe
from packager.sources.transcode import BROWSER_CODECS, AacEncoder
from packager.urls import scheme_of

# What a playlist or a session description from the network may refer to: never a local file.
_NETWORK: Final = "http,https,httpproxy,tcp,tls,udp,rtp,srtp,rtsp,rtsps,rtmp,rtmps,srt,crypto,data"
_JUMPING: Final = frozenset({"mpegts", "mpeg", "hls", "flv", "live_flv", "rtsp", "rtp", "sdp"})
# To find the earliest time, look at this many packets of each track, and these many bytes at most.
_LOOK_PACKETS: Final = 17
_LOOK_BYTES: Final = 16 << 20
#: Read errors in a row after which a damaged input counts as ended.
_MOST_ERRORS: Final = 100


class Demuxer:
    """Opens an input with PyAV, and yields the packets of the chosen tracks."""

    def __init__(self, request: Request, pipe: Any, plain: bool) -> None:
        self.stopping = False
        self._request = request
        self._pipe = pipe
        self._plain = plain and not request.encode_audio
        self._container: Any = None
        self._streams: list[Any] = []
        self._encoders: dict[int, AacEncoder] = {}
        self._looked: deque[Any] = deque()
        self._demuxed: Iterator[Any] = iter(())
        self._unwrapper: Unwrapper | None = None
        self._time_bases: dict[int, Fraction] = {}
        self._texts: set[int] = set()
        self._may_reconfigure = True

    def open(self, source: Source) -> None:
        """Open the input, and tell the source what it holds."""
        container = self._container = self._open_container()
        name = container.format.name
        source.may_jump = name in _JUMPING
        if name in ("mpegts", "mpeg", "hls"):
            self._unwrapper = Unwrapper()
            self._may_reconfigure = False
        found = [describe(stream, name) for stream in container.streams]
        for index, track in enumerate(found):
            stream = container.streams[index]
            foreign = track.kind == "audio" and track.codec not in BROWSER_CODECS
            if self._request.encode_audio and foreign and stream.codec_context:
                encoder = self._encoders[index] = AacEncoder(stream)
                found[index] = track._replace(codec="aac", extradata=encoder.extradata, raw=False)
        if not any(track.kind in ("video", "audio", "text") for track in found):
            raise InputError("it holds no audio, video or subtitles")
        source.tracks = self._request.choose(found)
        self._streams = [container.streams[track.number] for track in source.tracks]
        self._texts = {track.number for track in source.tracks if track.kind == "text"}
        raw = {track.number for track in source.tracks if track.raw}
        self._time_bases = {
            stream.index: Fraction(stream.time_base.numerator, stream.time_base.denominator)
            for stream in self._streams
            if stream.time_base and stream.index not in raw
        }
        self._demuxed = self._demux()
        if not self._request.live:
            self._find_start(source, "mov" in name)

    def packets(self) -> Iterator[Packet]:
        """Yield packets until the input ends or `stopping` is set."""
        while not self.stopping:
            packet = self._looked.popleft() if self._looked else next(self._demuxed, None)
            if packet is None:
                break
            index = packet.stream.index
            if index in self._encoders:
                yield from self._encoders[index].encode(packet, self._stamp(packet, index))
            elif index in self._texts:
                cue = (
                    _side_text(packet, "webvtt_settings"),
                    _side_text(packet, "webvtt_identifier"),
                )
                yield Packet(index, bytes(packet), self._stamp(packet, index), b"", cue)
            elif self._may_reconfigure and packet.has_sidedata("new_extradata"):
                extradata = bytes(packet.get_sidedata("new_extradata"))
                yield Packet(index, memoryview(packet), self._stamp(packet, index), extradata)
            else:
                yield Packet(index, memoryview(packet), self._stamp(packet, index))
        for stream in self._streams:
            if stream.index in self._encoders:
                yield from self._encoders[stream.index].flush()

    def close(self) -> None:
        """Close the input."""
        self._demuxed = iter(())
        if self._container is not None:
            self._container.close()

    def _open_container(self) -> Any:
        request = self._request
        # Wraps are ours to undo: FFmpeg does so for the first alone, and for each track apart.
        options = {"correct_ts_overflow": "0", "fpsprobesize": "0"}
        if self._plain:
            options["fflags"] = "+noparse+nofillin"
        if request.live:
            options["analyzeduration"] = "1500000"
        target, timeout = self._pipe, None
        if target is not None:
            options["protocol_whitelist"] = "crypto,data"
        elif scheme_of(request.location) not in ("", "file"):
            target, timeout = request.location, request.timeout
            options |= {"protocol_whitelist": _NETWORK, "tls_verify": "1", "overrun_nonfatal": "1"}
        elif scheme_of(request.location):
            target = request.location
        else:
            target = f"file:{os.path.abspath(request.location)}"
        try:
            return av.open(
                target, container_options=options, timeout=timeout, metadata_errors="replace"
            )
        except (av.InvalidDataError, av.EOFError):
            raise InputError(
                "it is not a raw stream, container or subtitle file that cmafpack knows, or it is "
                "cut short; if it is a raw stream, name its codec with --format"
            ) from None
        except av.FFmpegError as error:
            raise InputError(f"cannot open it: {_cause(error)}") from None

    def _demux(self) -> Iterator[Any]:
        errors = 0
        while not self.stopping:
            try:
                for packet in self._container.demux(self._streams):
                    if packet.size:
                        errors = 0
                        yield packet
                    elif self.stopping:
                        break
                return
            except (av.InvalidDataError, av.BlockingIOError) as error:
                errors += 1
                if errors > _MOST_ERRORS:
                    raise InputError(f"cannot read on: {_cause(error)}") from None
            except av.FFmpegError as error:
                raise InputError(f"cannot read on: {_cause(error)}") from None

    def _stamp(self, packet: Any, index: int) -> Stamp | None:
        time = packet.pts
        if time is None:
            time = packet.dts  # a timeline sorts the times that it is given
        time_base = self._time_bases.get(index)
        if time is None or time_base is None:
            return None
        if self._unwrapper is not None:
            time = self._unwrapper.unwrap(time)
        return Stamp(time, packet.duration or 0, time_base, packet.is_discard)

    def _find_start(self, source: Source, has_edits: bool) -> None:
        kinds = {t.number: t.kind for t in source.tracks if t.kind in ("video", "audio")}
        wanted = {index: _LOOK_PACKETS if kind == "video" else 1 for index, kind in kinds.items()}
        firsts: dict[int, Fraction] = {}
        size = 0
        for packet in self._demuxed if wanted else ():
            self._looked.append(packet)
            index = packet.stream.index
            stamp = self._stamp(packet, index)
            if index in wanted and not packet.is_discard:
                if stamp is not None:
                    time = stamp.pts * stamp.time_base
                    firsts[index] = min(time, firsts.get(index, time))
                wanted[index] -= 1
                if not wanted[index]:
                    del wanted[index]
            size += packet.size + 1000
            if not wanted or size > _LOOK_BYTES:
                break
        if firsts:
            source.start = min(firsts.values())
            videos = (time for index, time in firsts.items() if kinds[index] == "video")
            source.video_start = min(videos, default=None)
            # Time 0 of an MP4 is meant, and what lies just before 0 is an audio codec's priming.
            if (has_edits and source.start < 10) or -1 < source.start < 0:
                source.start = Fraction(0)


def _side_text(packet: Any, kind: str) -> str:
    if not packet.has_sidedata(kind):
        return ""
    return bytes(packet.get_sidedata(kind)).decode("utf-8", "replace")


def _cause(error: av.FFmpegError) -> str:
    """FFmpeg's own message would repeat the URL, with its password."""
    return "no data came in time" if isinstance(error, av.ExitError) else str(error.strerror)
