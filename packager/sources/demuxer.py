"""The blocking side of a container source: PyAV, and what must be done to its packets."""

from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain, islice
from struct import unpack_from
from typing import TYPE_CHECKING, Any, Final

import av

from packager.cmaf.clock import Unwrapper
from packager.diagnostics import Diagnostics
from packager.errors import InputError, UnsupportedError
from packager.media import Stamp
from packager.sources.audio_headers import refuse_encrypted, stated_duration
from packager.sources.base import (
    ENCRYPTED,
    Packet,
    Request,
    Source,
    SourceTrack,
    needs_key,
    new_extradata,
)
from packager.sources.frame_rate import stated_rates
from packager.sources.input_io import InputIO, cause
from packager.sources.joins import Recordings
from packager.sources.losses import LossDetector
from packager.sources.mp4 import layered_records
from packager.sources.refusals import empty, lacks_protocol, unrecognised
from packager.sources.sniff import is_transport_stream
from packager.sources.stream_reader import Read, StreamReader
from packager.sources.tags import covers_of, read_tags
from packager.sources.tracks import describe_all, mpeg_layer
from packager.sources.transcode import AacEncoder, is_foreign, proves_foreign

if TYPE_CHECKING:
    from packager.sources.mp4_samples import TableReader

_DISCONTINUOUS: Final = frozenset({"mpegts", "mpeg", "flv", "live_flv", "rtsp", "rtp", "sdp"})
# To find the earliest time, look at this many packets of each track, and these many bytes at most.
_PROBE_PACKETS: Final = 17
_PROBE_BYTES: Final = 16 << 20
#: Read errors in a row after which a damaged input counts as ended.
_MOST_ERRORS: Final = 100
#: Makes a named tuple from all its fields, in half the time that calling the class takes.
_tuple: Final = tuple.__new__


class Demuxer:
    """Opens an input with PyAV, and yields the packets of the chosen tracks."""

    def __init__(self, request: Request, pipe: Read | None) -> None:
        self.stopping = False
        self._request = request
        self._pipe = pipe
        self._input = InputIO(request, lambda: self.stopping)
        self._transported: Iterator[Packet] | None = None  # if it is a transport stream
        self._container: Any = None
        self._streams: list[Any] = []
        self._encoders: dict[int, AacEncoder] = {}
        self._probed: deque[Any] = deque()
        self._demuxed: Iterator[Any] = iter(())
        self._unwrapper: Unwrapper | None = None
        self._time_bases: dict[int, Fraction] = {}
        self._delays: dict[int, int] = {}  # ticks that FFmpeg adds to a track's times
        self._padded: dict[int, int] = {}  # sample rates of tracks that may end in padding
        self._untimed: set[int] = set()  # tracks whose presentation times FFmpeg makes up
        self._too_soon: dict[int, range] = {}  # times within the last frame of AVI's audio
        self._texts: set[int] = set()
        self._is_mpeg = False  # a system stream, whose configurations come only in band
        self.tables: TableReader | None = None  # gives all packets after those of `packets`
        self._records: dict[bytes, bytes] = {}
        self._losses: LossDetector | None = None
        self._all_read = True
        self.rates: dict[int, float] = {}  # of the video tracks whose times are rounded
        self.recordings: Recordings | None = None  # has any that are joined on to this one

    @property
    def input_io(self) -> InputIO:
        """The input's bytes."""
        return self._input

    def open(self, source: Source) -> bool:
        """Open the input, and tell the source what it holds. Return False for a presentation."""
        container = self._container = self._open_container()
        if self._input.is_presentation:
            return False
        if container is None:
            self._open_transport(source)
            return True
        if "mov" in container.format.name and isinstance(self._input.target, str):
            unread = not (self._input.movie and self._input.movie.moov)
            unnamed = any(not stream.codec_context for stream in container.streams.audio)
            # Only the boxes tell whether such videos are parts of one stream.
            videos = [s.codec_context and s.codec_context.name for s in container.streams.video]
            if unread and (unnamed or (videos[1:] and not {None, "vvc"}.isdisjoint(videos))):
                return False  # at a URL, with its moov box last
        if container.format.name == "iamf":  # which would be a track for each substream
            raise UnsupportedError("IAMF can be read from MP4, or raw from a file or a pipe")
        self.rates, self.recordings = stated_rates(container), self._input.recordings
        name = container.format.name
        diagnostics = self._request.diagnostics or Diagnostics()
        self._losses = LossDetector(container, self._input, diagnostics)
        source.duration = stated_duration(self._input.head)
        source.may_jump = name in _DISCONTINUOUS
        if name in ("mpegts", "mpeg"):
            self._unwrapper = Unwrapper()
            self._is_mpeg = True
        elif name in ("flv", "live_flv"):  # FFmpeg and OBS wrap at 31 bits, and others at 32
            self._unwrapper = Unwrapper(31)
        source.size = source.size or self._input.size
        found = describe_all(container, self._input, {})
        if movie := self._input.movie:
            full = self._records = layered_records(movie)
            found = [t._replace(extradata=full.get(t.extradata, t.extradata)) for t in found]
        self._streams = list(container.streams)
        early = list(islice(self._demux(), len(covers_of(container))))
        source.tags = read_tags(container, early)
        early += self._find_layers(found)
        for index, track in enumerate(found):
            stream = container.streams[index]
            if not self._input.encrypted.isdisjoint((stream.id, track.kind)):
                track = found[index] = track._replace(encrypted=track.kind != "attachment")
            foreign = is_foreign(track)
            if self._request.encode_audio and not foreign and not track.encrypted:
                foreign = proves_foreign(track, self._demux(), early)
            if self._request.encode_audio and foreign and stream.codec_context:
                encoder = self._encoders[index] = AacEncoder(stream)
                found[index] = track._replace(codec="aac", extradata=encoder.extradata, raw=False)
        if not any(track.kind in ("video", "audio", "text") for track in found):
            raise empty(self._input)
        source.take(found, self._request.choose(found))
        self._streams = [container.streams[track.number] for track in source.tracks]
        self._all_read = not source.left_out
        self._input.chosen = {s.id for s in self._streams} | {t.kind for t in source.tracks}
        if name == "avi":
            self._untimed = {track.number for track in source.tracks if track.kind == "video"}
            self._too_soon = {t.number: range(0) for t in source.tracks if t.kind == "audio"}
        if "matroska" in name:
            self._padded = {s.index: s.sample_rate for s in self._streams if s.type == "audio"}
        self._texts = {track.number for track in source.tracks if track.kind == "text"}
        raw = {track.number for track in source.tracks if track.raw}
        self._time_bases = {
            stream.index: Fraction(stream.time_base.numerator, stream.time_base.denominator)
            for stream in self._streams
            if stream.time_base and stream.index not in raw
        }
        chosen = {track.number for track in source.tracks}
        early = [packet for packet in early if packet.stream.index in chosen]
        self._demuxed = chain(early, self._demux())
        if not self._request.live:
            _find_start(source, self._probe())
            if (start := source.start) is not None:
                # Time 0 of an MP4 is meant, and what lies just before 0 is a codec's priming.
                primed = -1 < start < 0 and not self._is_mpeg
                if ("mov" in name and start < 10) or primed:
                    source.start = Fraction(0)
            self._find_tables(source)
        return True

    def packets(self) -> Iterator[Packet]:
        """Yield packets until the input ends or `stopping` is set."""
        if self._transported is not None:
            yield from self._transported
            return
        special = {*self._encoders, *self._texts, *self._padded}
        plain = {stream.index for stream in self._streams} - special
        rest = Packet(0, b"")[3:]
        while not self.stopping:
            packet = self._probed.popleft() if self._probed else next(self._demuxed, None)
            if packet is None:
                break
            index = packet.stream_index
            if index in plain and (self._is_mpeg or not any(packet.iter_sidedata())):
                data = self._hold(packet)
                yield _tuple(Packet, (index, data, self._stamp(packet, index), *rest))
                continue
            if index in self._encoders:
                yield from self._encoders[index].encode(packet, self._stamp(packet, index))
            elif index in self._texts:
                yield Packet(index, bytes(packet), self._stamp(packet, index), b"", _cue(packet))
            elif index in self._padded and packet.has_sidedata("skip_samples"):
                yield Packet(index, memoryview(packet), self._unpadded(packet, index))
            elif not self._is_mpeg and (extradata := new_extradata(packet)):
                extradata = self._records.get(extradata, extradata)
                yield Packet(index, memoryview(packet), self._stamp(packet, index), extradata)
            else:
                self._note_additions(packet)
                yield Packet(index, self._hold(packet), self._stamp(packet, index))
        if not self.stopping:
            self._check_end()
        for stream in self._streams:
            if stream.index in self._encoders:
                yield from self._encoders[stream.index].flush()

    def close(self) -> None:
        """Close the input."""
        self._demuxed = iter(())
        try:
            if self._container is not None:
                self._container.close()
        finally:
            self._input.close()

    def _check_end(self) -> None:
        input_io = self._input
        if self._losses and input_io.has_end and not input_io.chosen_is_encrypted:
            self._losses.end(self._streams, self._all_read)
        if input_io.chosen_is_encrypted:
            raise UnsupportedError(f"it is {ENCRYPTED}")

    def _open_transport(self, source: Source) -> None:
        from packager.sources.transport_demuxer import TransportDemuxer

        demuxer = TransportDemuxer(self._request, self._input, source, lambda: self.stopping)
        source.size = source.size or self._input.size
        source.may_jump = source.has_programmes = True
        demuxer.open()
        packets, early = demuxer.packets(), list[Packet]()

        def probed() -> Iterator[tuple[int, Stamp | None, int]]:
            for packet in packets:
                early.append(packet)
                yield packet.track, demuxer.start_of(packet), len(packet.data)

        if not self._request.live:
            _find_start(source, probed())
        self._transported = chain(iter(early), packets)

    def _open_container(self) -> Any:
        """Return None for a transport stream or a presentation, which we demux ourselves."""
        request, input_io = self._request, self._input
        # We undo timestamp wraps: FFmpeg does so for the first alone, and for each track apart.
        options = {"correct_ts_overflow": "0"}
        if request.live:
            options["analyzeduration"] = "1500000"
        try:
            input_io.open(self._pipe)
            refuse_encrypted(input_io.head)
            if input_io.is_presentation:
                return None
            if isinstance(input_io.target, StreamReader) and is_transport_stream(input_io.head):
                return None
            if input_io.skips_parsers and not request.encode_audio:  # a decoder needs whole frames
                options["fflags"] = "+noparse+nofillin"
                if not request.live:
                    options["codec_whitelist"] = "none"  # the header says all; decode nothing
            if "fflags" in options or request.live:
                options["fpsprobesize"] = "0"
            # PyAV 18 raises at tags that are not UTF-8; later versions lack this argument.
            lenient: dict[str, Any] = {"metadata_errors": "replace"}
            lenient = lenient if av.__version__.startswith("18.") else {}
            return av.open(
                input_io.target,
                container_options=options | input_io.options,
                timeout=input_io.timeout,
                **lenient,
            )
        except (av.InvalidDataError, av.EOFError):
            raise unrecognised(request.location, input_io) from None
        except av.ProtocolNotFoundError:  # not an InputError, which a channel would try for ever
            raise lacks_protocol(request.location) from None
        except (av.FFmpegError, OSError) as error:
            raise InputError(f"cannot open it: {input_io.why_not_open(error)}") from None

    def _demux(self) -> Iterator[Any]:
        errors, losses = 0, self._losses
        assert losses is not None
        last, suspects = losses.last, losses.suspects
        # Where we could not read the moov box, FFmpeg's side data shows what is encrypted.
        name, movie = self._container.format.name, self._input.movie
        by_side_data = "mov" in name and not (movie and movie.is_whole)
        while not self.stopping:
            try:
                for packet in self._container.demux(self._streams):
                    if packet.size:
                        errors = 0
                        last[packet.stream_index] = packet
                        if (suspects or packet.is_corrupt) and losses.is_cut(packet):
                            continue
                        if by_side_data and packet.has_sidedata("encryption_info"):
                            self._note_encrypted(packet.stream)
                        if self._input.first_offsets:
                            self._find_delay(packet)
                        yield packet
                    elif self.stopping:
                        break
                return
            except (av.InvalidDataError, av.BlockingIOError) as error:
                errors += 1
                if errors > _MOST_ERRORS:
                    raise InputError(f"cannot read on: {cause(error)}") from None
                if isinstance(error, av.InvalidDataError) and not self.stopping:
                    losses.skipped(cause(error))
            except IndexError:  # PyAV's, at the end, for a stream that it has passed over
                losses.missed_stream()
                return
            except av.FFmpegError as error:
                raise InputError(f"cannot read on: {cause(error)}") from None

    def _note_additions(self, packet: Any) -> None:
        """WebM keeps VP9's transparency and HDR10+ beside the frames, where MP4 has no place."""
        stream, diagnostics = packet.stream, self._request.diagnostics
        if diagnostics and stream.type == "video":
            if stream.metadata.get("alpha_mode") == "1":
                diagnostics.warn(f"the alpha channel of track {stream.index} is left out")
            if packet.has_sidedata("dynamic_hdr10_plus"):
                diagnostics.warn(
                    f"the HDR10+ beside the frames of track {stream.index} is left out"
                )

    def _note_encrypted(self, stream: Any) -> None:
        if self._input.chosen:  # until then, all tracks are being probed
            raise UnsupportedError(f"track {stream.index} is {needs_key('')}")
        self._input.encrypted.add(stream.id)

    def _hold(self, packet: Any) -> memoryview:
        """FFmpeg gives a PES packet of unstated length 256 KiB, all of which a view would pin."""
        return memoryview(bytes(packet) if self._is_mpeg else packet)

    def _stamp(self, packet: Any, index: int) -> Stamp | None:
        time, duration = packet.pts, packet.duration or 0
        if index in self._untimed:
            time, duration = None, 0
        if time is None:
            time = packet.dts  # a timeline sorts the times that it is given
        time_base = self._time_bases.get(index)
        if time is None or time_base is None:
            return None
        if index in self._too_soon:  # AVI counts chunks, at a rate that its header may misstate
            misstated = time in self._too_soon[index]
            self._too_soon[index] = range(time + 1, time + duration // 2)
            if misstated:
                return None
        if self._unwrapper is not None:
            time = self._unwrapper.unwrap(time)
        if self._delays:
            time -= self._delays.get(index, 0)
        return _tuple(Stamp, (time, duration, time_base, packet.is_discard, 0, False, True))

    def _find_layers(self, found: list[SourceTrack]) -> list[Any]:
        """Tell the layers of MPEG audio apart. Return the packets read."""
        unsure = {track.number for track in found if track.codec == "mp3"}
        read: list[Any] = []
        size = 0
        for packet in self._demux() if unsure else ():
            read.append(packet)
            size += packet.size + 1000
            index = packet.stream.index
            if index in unsure and (codec := mpeg_layer(memoryview(packet))):
                found[index] = found[index]._replace(codec=codec)
                unsure.remove(index)
            if not unsure or size > _PROBE_BYTES // 4:
                break
        return read

    def _find_delay(self, packet: Any) -> None:
        """FFmpeg makes a fragmented track late by its most negative composition offset."""
        offset = self._input.first_offsets.pop(packet.stream.id, None)
        if offset is not None and packet.pts is not None and packet.dts is not None:
            self._delays[packet.stream.index] = max(packet.pts - packet.dts - offset, 0)

    def _unpadded(self, packet: Any, index: int) -> Stamp | None:
        """Matroska's CodecDelay and DiscardPadding are finer than its clock."""
        stamp, rate = self._stamp(packet, index), self._padded[index]
        if stamp is None or not rate:
            return stamp
        priming, padding = unpack_from("<II", packet.get_sidedata("skip_samples"))
        time = round(stamp.pts * stamp.time_base * rate)
        if priming and abs(time + priming) < stamp.time_base * rate:
            time = -priming
        return Stamp(time, 0, Fraction(1, rate), padding=padding)

    def _find_tables(self, source: Source) -> None:
        descriptor, movie = self._input.descriptor, self._input.movie
        plain = all(track.kind in ("video", "audio") for track in source.tracks)
        if plain and not self._encoders and descriptor is not None and movie:
            from packager.sources.mp4_samples import table_reader

            self.tables = table_reader(descriptor, movie, self._streams, [*self._probed])
            if self.tables is not None:
                self._demuxed = iter(())

    def _probe(self) -> Iterator[tuple[int, Stamp | None, int]]:
        for packet in self._demuxed:
            self._probed.append(packet)
            index = packet.stream.index
            yield -1 if packet.is_discard else index, self._stamp(packet, index), packet.size


def _find_start(source: Source, packets: Iterator[tuple[int, Stamp | None, int]]) -> None:
    """Find the earliest times, from the track, the stamp and the size of the first packets."""
    kinds = {t.number: t.kind for t in source.tracks if t.kind in ("video", "audio")}
    wanted = {index: _PROBE_PACKETS if kind == "video" else 1 for index, kind in kinds.items()}
    firsts: dict[int, Fraction] = {}
    total = 0
    for index, stamp, size in packets if wanted else ():
        if index in wanted:
            if stamp is not None:
                time = stamp.pts * stamp.time_base
                firsts[index] = min(time, firsts.get(index, time))
            wanted[index] -= 1
            if not wanted[index]:
                del wanted[index]
        total += size + 1000
        if not wanted or total > _PROBE_BYTES:
            break
    source.start = min(firsts.values(), default=source.start)
    videos = (time for index, time in firsts.items() if kinds[index] == "video")
    source.video_start = min(videos, default=None)


def _cue(packet: Any) -> tuple[str, str]:
    """Return a WebVTT cue's settings and identifier. Matroska has them as lines of an addition."""
    if packet.has_sidedata("matroska_block_additional"):
        added = bytes(packet.get_sidedata("matroska_block_additional"))[8:]  # after its id
        lines = [*added.decode("utf-8", "replace").splitlines(), "", ""]
        return lines[0], lines[1]
    return _side_text(packet, "webvtt_settings"), _side_text(packet, "webvtt_identifier")


def _side_text(packet: Any, kind: str) -> str:
    if not packet.has_sidedata(kind):
        return ""
    return bytes(packet.get_sidedata(kind)).decode("utf-8", "replace")
