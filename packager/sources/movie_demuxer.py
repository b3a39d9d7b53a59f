"""The samples of an MP4 file or of segments, by our own reader, and in the clear.

FFmpeg only describes the tracks, from the moov box.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from fractions import Fraction
from heapq import merge
from typing import TYPE_CHECKING, Any, Final

import av

from packager.diagnostics import Diagnostics
from packager.errors import InputError
from packager.isobmff.box import Box
from packager.isobmff.fragments import Mvex, Sidx
from packager.isobmff.reader import faults
from packager.isobmff.tables import Stsd
from packager.media import Stamp
from packager.mp4.files import MAX_BOX_BYTES, MediaFile
from packager.mp4.movie import Movie
from packager.mp4.tracks import StoredSample, StoredTrack, original_format
from packager.mp4.tree import child, needed
from packager.sources.base import CHANGE, Packet, Request, Source, SourceTrack
from packager.sources.input_io import InputIO
from packager.sources.mp4 import encrypted_tracks, has_iamf, layered_records, moov_fault
from packager.sources.stream_reader import StreamReader
from packager.sources.tags import covers_of, read_tags
from packager.sources.tracks import carried, describe_all
from packager.sources.transcode import AacEncoder, is_foreign

if TYPE_CHECKING:
    from packager.sources.cues import CueReader
    from packager.sources.decryption import CheckedDecryptor

_TEXTS: Final = {"wvtt": "webvtt", "stpp": "ttml"}


class _Seekable:
    """A file as PyAV reads it, with other bytes in the place of its moov box."""

    def __init__(self, file: MediaFile, offset: int, moov: bytes) -> None:
        self._file, self._at, self._offset, self._moov = file, file.start, offset, moov

    def read(self, size: int) -> bytes:
        size = max(min(size, self._file.size - self._at), 0)
        inside = self._at - self._offset
        if 0 <= inside < len(self._moov):
            data = self._moov[inside : inside + size]
        else:
            data = self._file.read(self._at, min(size, -inside) if inside < 0 else size)
        self._at += len(data)
        return data

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (self._file.start, self._at, self._file.size)[whence]
        return self.tell()

    def tell(self) -> int:
        return self._at - self._file.start


class _Track:
    """What is kept of a track between its samples."""

    def __init__(self, stored: StoredTrack, described: SourceTrack) -> None:
        self.described = described
        self.entry = stored.entry(1)
        self.time_base = Fraction(1, stored.timescale or 1)
        self.encoder: AacEncoder | None = None
        self.decryptor: CheckedDecryptor | None = None
        self.cues: CueReader | None = None
        self.end: int | None = None  # of its edits


class MovieDemuxer:
    """Yields the packets of the chosen tracks, and `CHANGE` where a sample entry differs."""

    def __init__(self, request: Request, movie: Movie, source: Source, stack: ExitStack) -> None:
        #: Gives a key that the user has not, such as a playlist's.
        self.other_key: Callable[[bytes], bytes] = lambda _: b""
        #: The decode times that the last file covered, in seconds of its longest track.
        self.covered: tuple[Fraction, Fraction] | None = None
        self._request, self._movie, self._source, self._stack = request, movie, source, stack
        self._diagnostics = request.diagnostics or Diagnostics()
        self._tracks: dict[int, _Track] = {}
        self._reached = movie.table_ends()
        self._last: MediaFile | None = None
        self._indexed = 0  # the end of what its sidx boxes list

    def open(self) -> None:
        """Tell the source its tracks."""
        movie = self._movie
        if movie.moov is None or not movie.is_whole:
            fault = moov_fault(movie.file) or "its moov box is damaged"
            raise InputError(fault if movie.file.name == "it" else f"{movie.file.name}: {fault}")
        span, file = movie.moov.span, movie.file
        # The tables of a plain file have offsets into all of it, as for its chapters.
        moov = self._shown(file.read(span.offset, span.size))
        alone = child(movie.moov, Mvex) and io.BytesIO(moov)
        container, found = self._describe(alone or _Seekable(file, span.offset, moov))
        covers = covers_of(container)
        self._source.tags = read_tags(container, (next(container.demux(s)) for s in covers))
        locked = encrypted_tracks(movie)
        for stream in container.streams:
            stored, track = movie.tracks.get(stream.id), found[stream.index]
            if stored is None or stream in covers:
                continue
            own = self._tracks[stream.id] = _Track(stored, track)
            if not child(movie.moov, Mvex) and stored.edits and stored.edits[-1].segment_duration:
                length = sum(edit.segment_duration for edit in stored.edits)
                own.end = -(-length * stored.timescale // (movie.timescale or 1))
            if stream.id in locked:
                kid = None if track.key_id is None else bytes.fromhex(track.key_id)
                opens = kid is not None and (self._request.keys or self.other_key(kid))
                track = track._replace(encrypted=not opens)
            found[stream.index] = self._prepare(own, stored.entry(1), stream, track)
        self._source.take(found, self._request.choose(found))
        chosen = {track.number for track in self._source.tracks}
        self._tracks = {n: t for n, t in self._tracks.items() if t.described.number in chosen}

    def packets(self, file: MediaFile) -> Iterator[Packet]:
        """Yield the packets of the movie's own file, or of its next segment."""
        firsts: dict[int, int] = {}
        ends: dict[int, int] = {}
        for sample in self._samples(file):
            number = sample.track.track_id
            if not file.holds(sample.offset, sample.size):
                self._diagnostics.loss(f"{file.name} is cut short", kind="cut short")
                continue
            firsts.setdefault(number, sample.dts)
            ends[number] = sample.dts + sample.duration
            if sample.size:
                yield from self._packets(self._tracks[number], sample)
        for fault in self._movie.faults:
            self._diagnostics.loss(f"{file.name} is damaged: {fault}", kind="damaged")
        self._movie.faults.clear()
        bases = {number: self._tracks[number].time_base for number in firsts}
        spans = ((firsts[n] * base, ends[n] * base) for n, base in bases.items())
        self.covered = max(spans, key=lambda span: span[1] - span[0], default=None)

    def flush(self) -> Iterator[Packet]:
        """End the tracks."""
        self._check_index()
        for track in self._tracks.values():
            if track.decryptor:
                track.decryptor.check()
            if track.encoder:
                yield from track.encoder.flush()

    def _shown(self, moov: bytes) -> bytes:
        """Hide IAMF's configuration, so that FFmpeg leaves its track whole."""
        return bytes(moov).replace(b"iacb", b"free") if has_iamf(self._movie) else moov

    def _describe(self, file: Any) -> tuple[Any, list[SourceTrack]]:
        options = {"fflags": "+noparse+nofillin", "fpsprobesize": "0"}
        if not self._request.encode_audio:
            options["codec_whitelist"] = "none"
        lenient: dict[str, Any] = {"metadata_errors": "replace"}  # see `Demuxer`
        lenient = lenient if av.__version__.startswith("18.") else {}
        try:
            container = av.open(file, "r", "mov", container_options=options, **lenient)
        except av.FFmpegError:
            raise InputError(f"{self._movie.file.name} has a damaged moov box") from None
        self._stack.callback(container.close)
        input_io = InputIO(self._request, bool)
        input_io.movie = self._movie
        full = layered_records(self._movie)
        found = describe_all(container, input_io, {})
        return container, [t._replace(extradata=full.get(t.extradata, t.extradata)) for t in found]

    def _prepare(
        self, own: _Track, entry: Box | None, stream: Any, track: SourceTrack
    ) -> SourceTrack:
        """Set up for a sample entry, and return the track as it is offered."""
        if entry is not None and (codec := _TEXTS.get(original_format(entry))):
            from packager.sources.cues import CueReader

            own.cues = CueReader(track.number, entry, self._diagnostics)
            return track._replace(kind="text", codec=codec, extradata=b"")
        own.encoder = None
        if self._request.encode_audio and is_foreign(track) and track.decodable:
            own.encoder = AacEncoder(stream)
            return track._replace(codec="aac", extradata=own.encoder.extradata)
        if self._request.carry_unknown and track.carriable and entry:
            return carried(track, entry)
        return track

    def _samples(self, file: MediaFile) -> Iterator[StoredSample]:
        movie = self._movie
        if file is movie.file:
            tables = (movie.table_samples(number) for number in self._tracks)
            yield from merge(*tables, key=lambda sample: sample.dts / (sample.track.timescale or 1))
        if self._last is None or file.start != self._last.size:  # or an index may span both
            self._check_index()
        self._last = file
        for header in file.headers():
            if header.cause:
                self._diagnostics.loss(f"{file.name} is cut short, or damaged", kind="cut short")
            elif header.kind == "sidx" and isinstance(index := file.box(header), Sidx):
                sizes = sum(reference.referenced_size for reference in index.references)
                self._indexed = max(self._indexed, header.span.end + index.first_offset + sizes)
            elif header.kind == "moof":
                moof = file.box(header)
                for fault in faults([moof]):
                    movie.note(fault)
                samples = movie.fragment_samples(file, moof, self._reached)
                yield from (sample for sample in samples if sample.track.track_id in self._tracks)

    def _check_index(self) -> None:
        indexed, self._indexed = self._indexed, 0
        if self._last and indexed > self._last.size and not self._request.live:
            self._diagnostics.loss(f"{self._last.name} is cut short", kind="cut short")

    def _packets(self, own: _Track, sample: StoredSample) -> Iterator[Packet]:
        entry, stored, number = sample.entry, sample.track, own.described.number
        if entry is None or stored.is_external(entry):
            raise InputError(f"{sample.file.name} has samples of a missing or an external entry")
        if entry is not own.entry:
            yield from self._switch(own, stored, entry)
        data = self._decrypted(own, sample, entry) if entry.kind[:3] == "enc" else sample.read()
        time = sample.pts + stored.edit_offset
        hidden = time + sample.duration <= 0 or (own.end is not None and time >= own.end)
        stamp = Stamp(time, sample.duration, own.time_base, hidden, is_sync=sample.is_sync)
        if own.cues:
            yield from own.cues.sample(data, stamp, stored.edit_offset)
        elif own.encoder:
            yield from own.encoder.encode(av.Packet(data), stamp)
        else:
            yield Packet(number, data, stamp)

    def _switch(self, own: _Track, stored: StoredTrack, entry: Box) -> Iterator[Packet]:
        """Have FFmpeg describe another sample entry, as if it were the only one."""
        assert self._movie.moov
        tables = [(t.stbl, t.stbl.children) for t in self._movie.tracks.values() if t.stbl]
        try:
            for stbl, _ in tables:
                stbl.children = [
                    Stsd(children=[entry]) if stbl is stored.stbl else needed(stbl, Stsd)
                ]
            container, found = self._describe(io.BytesIO(self._shown(bytes(self._movie.moov))))
        finally:
            for stbl, children in tables:
                stbl.children = children
        own.entry, was, track = entry, own.described, found[own.described.number]
        differs = (track.codec, track.extradata, track.facts) != (
            was.codec,
            was.extradata,
            was.facts,
        )
        if differs or track.carriable:
            yield from own.encoder.flush() if own.encoder else ()
            own.described = track
            offered = self._prepare(own, entry, container.streams[track.number], track)
            if track.kind in ("video", "audio"):
                self._source.changes.append(offered)
                yield CHANGE

    def _decrypted(self, own: _Track, sample: StoredSample, entry: Box) -> bytes:
        if own.decryptor is None:
            from packager.sources.decryption import CheckedDecryptor

            own.decryptor = CheckedDecryptor(self._request.keys, self.other_key, self._diagnostics)
        return own.decryptor.read(sample, entry)


def streamed_files(reader: StreamReader, name: str) -> Iterator[MediaFile]:
    """Divide an MP4 stream after each mdat box that follows a moov box."""
    start, data, has_moov = 0, bytearray(), False

    def fill(size: int) -> bool:
        if size > MAX_BOX_BYTES:
            raise InputError("it has a fragment that is too large to read as it comes")
        while len(data) < size and (block := reader.read(size - len(data))):
            data.extend(block)
        return len(data) == size

    more = True
    while more:
        at = len(data)
        more = fill(at + 8)
        size, kind = int.from_bytes(data[at : at + 4]), data[at + 4 : at + 8]
        if size == 1 and fill(at + 16):
            size = int.from_bytes(data[at + 8 :])
        more = more and fill(at + size if size >= 8 else MAX_BOX_BYTES)
        has_moov = has_moov or kind == b"moov"
        if data and (not more or (has_moov and kind == b"mdat")):
            yield MediaFile.of(bytes(data), name, start)
            start += len(data)
            data.clear()
