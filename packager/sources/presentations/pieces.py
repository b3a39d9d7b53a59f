"""A run of segments as tracks and packets, whatever its container. These calls block."""

import io
import re
from collections import defaultdict
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from fractions import Fraction
from itertools import chain, pairwise
from typing import Any, Final

import av

from packager.cmaf.clock import Unwrapper
from packager.diagnostics import Diagnostics
from packager.errors import InputError, UnsupportedError, UntrustedError
from packager.media import Stamp
from packager.mp4.files import MediaFile
from packager.mp4.movie import Movie
from packager.sources.audio_headers import after_tags, refuse_encrypted
from packager.sources.base import (
    CHANGE,
    Packet,
    Request,
    Source,
    SourceTrack,
    cut_short,
    read_ahead,
)
from packager.sources.continuation import REORDERED, time_of, tracks_of
from packager.sources.demuxer import Demuxer
from packager.sources.input_io import InputIO
from packager.sources.manifests.model import ListedSegment, Resource
from packager.sources.movie_demuxer import MovieDemuxer, streamed_files
from packager.sources.presentations.fetching import InputFetcher, LockedError, blocks_of
from packager.sources.presentations.listings import SegmentRun
from packager.sources.recordings import all_packets
from packager.sources.sniff import MOVIE
from packager.sources.stream_reader import StreamReader
from packager.sources.tracks import describe_all
from packager.sources.transcode import AacEncoder, is_foreign
from packager.sources.transport import TransportReader, Unit

_CLOCK: Final = 90_000
#: Seconds after which the clock of MPEG systems begins again.
WRAP: Final = Fraction(1 << 33, _CLOCK)
_TEXT: Final = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:(WEBVTT)|<)")
_PACKED: Final = (b"ID3", b"\xff", b"\x0b\x77")
_TIMESTAMP: Final = re.compile(rb"transportStreamTimestamp\0(.{8})", re.DOTALL)
_SEGMENT_BOXES: Final = (b"sidx", b"emsg", b"prft")
#: Seconds by which a segment may be shorter than its manifest says.
_SLACK: Final = Fraction(1, 8)


class Piece:
    """An open part of an input. It closes with its `stack`."""

    def __init__(self, request: Request) -> None:
        self.source = Source()
        self.packets: Iterator[Packet] = iter(())
        self.stack = ExitStack()
        self.offset = Fraction(0)  # from its times to the presentation's, once it is placed
        self.start = Fraction(0)  # in the presentation, once it is placed
        self.origin: Fraction | None = None  # the time at which a whole playlist starts
        self.listed = Fraction(0)  # seconds of the segments that were read
        self.is_timed = True
        self.rest: Iterator[ListedSegment] = iter(())  # of its run, for another piece
        self._request = request
        self._diagnostics = request.diagnostics or Diagnostics()

    def first_times(self) -> dict[str, Fraction]:
        """Look ahead, and return the earliest time of its video and of its audio."""
        kinds = {t.number: t.kind for t in self.source.tracks if t.kind in ("video", "audio")}
        counts = {number: REORDERED if kind == "video" else 1 for number, kind in kinds.items()}
        head = read_ahead(self.packets, counts)
        self.packets = chain(head, self.packets)
        times: dict[str, Fraction] = {}
        for packet in head:
            if packet.stamp and (kind := kinds.get(packet.track)):
                time = time_of(packet.stamp) * (not packet.stamp.discard)
                times[kind] = min(time, times.get(kind, time))
        return times


class MoviePiece(Piece):
    """MP4 to decrypt, with IAMF or unknown codecs, or the merged tracks of a CMAF ingest."""

    def open(self, input_io: InputIO, fetcher: InputFetcher) -> None:
        """Take over an input whose first bytes have been looked at."""
        target, files = input_io.target, iter(list[MediaFile]())
        if isinstance(target, StreamReader):
            files = streamed_files(target, "it")
            movie = Movie(next(files))
        elif input_io.is_seekable and input_io.movie:
            movie = input_io.movie
        else:
            movie = Movie(self.stack.enter_context(fetcher.open(Resource(self._request.location))))
        movie.file.name = "it"
        demuxer = MovieDemuxer(self._request, movie, self.source, self.stack)
        demuxer.open()

        def packets() -> Iterator[Packet]:
            for file in chain([movie.file], files):
                yield from demuxer.packets(file)
            yield from demuxer.flush()
            while (rest := input_io.recordings) and rest.advance():
                if not input_io.is_merged:
                    which = "an encrypted one" if self._request.keys else "the first"
                    self._diagnostics.loss(f"a recording that is joined to {which} is left out")
                    break
                yield from self._after_header(streamed_files(StreamReader(rest), "it"))

        self.packets = packets()

    def _after_header(self, files: Iterator[MediaFile]) -> Iterator[Packet]:
        """A later header has the same tracks on the same clock, with some changed or added."""
        source, before, movie = self.source, self.source.tracks, Movie(next(files))
        with ExitStack() as stack:
            demuxer = MovieDemuxer(self._request, movie, source, stack)
            demuxer.open()
            for track in [track for track in source.tracks if track not in before]:
                source.changes.append(track)
                yield CHANGE
            for file in chain([movie.file], files):
                yield from demuxer.packets(file)
            yield from demuxer.flush()


class SegmentPiece(Piece):
    """A run of segments. Each is compared with what its manifest says of it."""

    def __init__(self, request: Request, run: SegmentRun, fetcher: InputFetcher) -> None:
        super().__init__(request)
        self._run, self._fetcher = run, fetcher
        self._segment: ListedSegment  # that is being read
        self._reached: Fraction | None = None  # in the media, by decode time
        self._began: Fraction | None = None
        self._short = ""  # what to say of the last segment, if it turns out to lack its end
        self._ends_early = False
        self._pause = 0  # the longest step between a transport stream's frames, in ticks
        self._unwrapper = Unwrapper()

    def open(self) -> bool:
        """Find the tracks. Say whether there was any segment to be had."""
        files = self.stack.enter_context(closing(self._files()))
        try:
            first = next(files, None)
        except LockedError:
            return self._lock("")
        if first is None:
            return False
        init = self._fetcher.init(self._run.track, self._segment)
        head = init or first
        magic = head.read(head.start, min(head.size - head.start, 64))
        segments = chain([first], files)
        if MOVIE.match(magic) or magic[4:8] in _SEGMENT_BOXES:
            self._open_movie(head, segments)
        elif (text := _TEXT.match(magic)) or (self._run.track.kind == "text" and not magic):
            self._open_text("ttml" if text and not text[1] else "webvtt", init, segments)
        elif magic.startswith(_PACKED):
            try:
                self._open_packed(first, files)
            except UnsupportedError:
                return self._lock(None, "audio")
        elif not magic:
            raise InputError(f"{head.name} is empty")
        else:
            self._open_container(init, segments, magic.startswith(b"G"))
        self.packets = self._checked(self.packets)
        return True

    def _lock(self, key_id: str | None, kind: str = "") -> bool:
        """What cannot be decrypted is refused only if it is chosen."""
        kind = kind or self._run.track.kind or "video"
        self.source.left_out = [SourceTrack(0, kind, "", encrypted=True, key_id=key_id)]
        return True

    def _files(self) -> Generator[MediaFile, None, None]:
        track, window = self._run.track, self._run.window
        for segment in self._run.segments:
            try:
                file = self._fetcher.segment(track, segment)
            except (InputError, LockedError) as error:
                # The count of a template's segments follows from rounded durations.
                end = window.end - window.offset if window and window.end else None
                if track.addressing == "duration" and end and (self._reached or 0) > end - _SLACK:
                    return
                locked = isinstance(error, LockedError) and not self.listed
                if locked or isinstance(error, UntrustedError):
                    raise
                if not (track.live or self._request.live):
                    raise
                self._diagnostics.loss(f"{error}, so it is left out", kind="missing segment")
                self._diagnostics.tally("segments that could not be read", 0)
                continue
            self._segment = segment
            self.listed += segment.duration
            with file:
                yield file

    def _compare(self, file: MediaFile, start: Fraction, end: Fraction, slack: Fraction) -> None:
        """Take the times of a segment. One that is short may only have left some to the next."""
        track, listed = self._run.track, self._segment.duration
        message = (
            f"{file.name}: {cut_short(f'{float(listed):.2f} s', f'{float(end - start):.2f} s')}"
        )
        if start == end:
            if listed > _SLACK:
                self._diagnostics.loss(message, kind="cut short")
            return
        rounded = track.playlist and track.playlist.version < 3 and listed.denominator == 1
        slack += _SLACK + bool(rounded)
        if self._short and self._reached is not None and start > self._reached + _SLACK:
            self._diagnostics.loss(self._short, kind="cut short")
        self._short = message if end - start + slack < listed else ""
        self._began = start if self._began is None else self._began
        self._reached = end
        is_exact = track.addressing in ("timeline", "")
        self._ends_early = is_exact and end - self._began + slack < self.listed

    def _checked(self, packets: Iterator[Packet]) -> Iterator[Packet]:
        yield from packets
        if self._short and self._ends_early:
            self._diagnostics.loss(self._short, kind="cut short")

    def _open_movie(self, head: MediaFile, files: Iterator[MediaFile]) -> None:
        track, movie = self._run.track, Movie(head)
        demuxer = MovieDemuxer(self._request, movie, self.source, self.stack)
        given: dict[frozenset[str], bytes] = {}

        def playlist_key(kid: bytes) -> bytes:
            segment = self._segment
            if track.playlist and not segment.keys:  # a clear lead
                segment = next((later for later in track.segments if later.keys), segment)
            if (tags := segment.keys) not in given:
                given.clear()
                given[tags] = self._fetcher.key(track, segment)
            # With no key server, some packagers write the key's ID in the place of its URI.
            return b"" if given[tags] == kid and "data:" in "".join(tags) else given[tags]

        demuxer.other_key = playlist_key
        demuxer.open()
        is_text = all(each.kind not in ("video", "audio") for each in tracks_of(self.source))

        def packets() -> Iterator[Packet]:
            for file in files:
                yield from demuxer.packets(file)
                if self.source.tracks and not is_text:
                    start, end = demuxer.covered or (Fraction(0), Fraction(0))
                    self._compare(file, start, end, Fraction(0))
                if file is head:  # each segment has a moov box of its own
                    self.rest = self._run.segments
                    break
            yield from demuxer.flush()

        self.packets = packets()

    def _open_text(self, codec: str, init: MediaFile | None, files: Iterator[MediaFile]) -> None:
        from packager.codecs.text.model import Faults, Subtitles
        from packager.sources.cues import cue_packets, progress, read_document

        self.source.tracks = [SourceTrack(0, "text", codec)]
        subtitles, faults = Subtitles(), Faults(self._diagnostics)
        header = b"".join(blocks_of(init)) + b"\n\n" if init else b""

        def packets() -> Iterator[Packet]:
            for file in files:
                faults.place = file.name
                data = header + file.read(file.start, file.size - file.start)
                stated = read_document(data, subtitles, faults)
                end, offset = self.start + self.listed, stated or Fraction(0)
                if self._run.window:
                    offset = Fraction(0)
                elif subtitles.cues:
                    first = Fraction(subtitles.cues[0].start, 1000) + self.offset
                    offset += WRAP * round((end - first - offset) / WRAP)
                    # With no map, writers mean the start of the playlist, unless it has slid.
                    counted = stated is None and self.origin is not None
                    if counted and first - self.offset + (self.origin or 0) < end + 1:
                        offset = (self.origin or 0) - self.offset
                yield from cue_packets(0, subtitles, offset)
                yield progress(0, end - self.offset)

        self.packets = packets()

    def _open_packed(self, first: MediaFile, files: Iterator[MediaFile]) -> None:
        """RFC 8216 3.4: each segment is raw audio, after an ID3 tag with its time."""

        def opened(file: MediaFile, format: str | None) -> tuple[Any, int | None]:
            data = file.read(file.start, file.size - file.start)
            refuse_encrypted(data)
            stated = _TIMESTAMP.search(data, 0, start := after_tags(data))
            options = {"protocol_whitelist": "none", "format_whitelist": "aac,ac3,eac3,mp3,loas"}
            try:
                container = av.open(io.BytesIO(data[start:]), "r", format, options)
            except av.FFmpegError:
                raise InputError(f"{file.name} is not packed audio, or is cut short") from None
            return container, int.from_bytes(stated[1]) if stated else None

        container, ticks = opened(first, None)
        self.stack.callback(container.close)
        track = describe_all(container, InputIO(self._request, bool), {})[0]
        encoder, self.is_timed = None, ticks is not None
        if self._request.encode_audio and is_foreign(track) and track.decodable:
            encoder = AacEncoder(container.streams[0])
            track = track._replace(codec="aac", extradata=encoder.extradata)
        self.source.tracks = [track]

        def packets() -> Iterator[Packet]:
            time = 0
            for file in chain([first], files):
                own, ticks = opened(file, container.format.name)
                with own:
                    base = Fraction(*own.streams[0].time_base.as_integer_ratio())
                    if ticks is not None:
                        time = round(Fraction(self._unwrapper.unwrap(ticks), _CLOCK) / base)
                    start = time
                    for frame in filter(lambda frame: frame.size, own.demux()):
                        stamp = Stamp(time, frame.duration or 0, base)
                        time += stamp.duration
                        if encoder:
                            yield from encoder.encode(frame, stamp)
                        else:
                            yield Packet(0, bytes(frame), stamp)
                self._compare(file, start * base, time * base, Fraction(0))
            yield from encoder.flush() if encoder else ()

        self.packets = packets()

    def _open_container(self, init: MediaFile | None, files: Iterator[MediaFile], ts: bool) -> None:
        """The segments reach a demuxer as one stream."""
        blocks = chain(
            blocks_of(init) if init else (),
            chain.from_iterable(map(self._transport_blocks if ts else blocks_of, files)),
        )
        demuxer = Demuxer(self._request, lambda _: next(blocks, b""))
        self.stack.callback(demuxer.close)
        if not demuxer.open(self.source):
            raise InputError(f"{self._segment.resource} is a manifest, and not a segment")
        self.packets = all_packets(demuxer, self.source, self._request)

    def _transport_blocks(self, file: MediaFile) -> Iterator[bytes]:
        """Yield a segment, and see how long it is. Its last PES packets state no duration."""
        reader, times = TransportReader(), defaultdict(list)
        for block in chain(blocks_of(file), [b""]):
            for event in reader.feed(block) if block else reader.flush():
                if isinstance(event, Unit) and event.pts is not None:
                    times[event.pid].append(self._unwrapper.unwrap(event.pts))
            yield from [block] if block else ()
        ordered = max(map(sorted, times.values()), key=lambda own: own[-1] - own[0], default=[])
        steps = sorted(later - earlier for earlier, later in pairwise(ordered)) or [0]
        if (file.size - file.start) % 188:
            self._diagnostics.loss(f"{file.name} is cut short", kind="cut short")
        elif steps[-1] or not (ordered or reader.encrypted):
            span = (ordered[0], ordered[-1] + steps[len(steps) // 2]) if ordered else (0, 0)
            self._pause = max(self._pause, steps[-1])
            start, end, slack = (Fraction(ticks, _CLOCK) for ticks in (*span, self._pause))
            self._compare(file, start, end, slack)
        else:  # one frame, whose length is not known
            self._short = ""
