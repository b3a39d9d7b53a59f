"""One track, or a video and an audio track, as a byte stream for Media Source Extensions."""

from collections import deque
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TYPE_CHECKING, Final

from packager import limits
from packager.bitstream import Buffer
from packager.cmaf.fragment import media_segment, times_of
from packager.cmaf.header import init_segment
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import StreamTrack
from packager.cmaf.writer import TrackWriter

if TYPE_CHECKING:
    from packager.cmaf.encryption.keys import Keyring

#: Bytes that may wait for the other track, and that are kept for a viewer who joins late.
_MOST_BYTES: Final = 32 * limits.MIB
#: What a chunk or a fragment costs beside its bytes, so that many tiny ones are bounded too.
_OVERHEAD: Final = 1000
#: Seconds of chunks that wait for the other track to begin.
_PATIENCE: Final = 10


@dataclass(frozen=True)
class InitSegment:
    """What a player needs before the fragments that follow. `bytes()` gives its contents."""

    codecs: str  # RFC 6381
    mime_type: str  # with the codecs parameter, as MediaSource.addSourceBuffer takes it
    timescale: int  # of its first track
    _data: bytes = field(repr=False)

    def __bytes__(self) -> bytes:
        return self._data


@dataclass(frozen=True)
class Fragment:
    """A segment or a chunk. `bytes()` gives its contents, and `parts` the same without a copy."""

    number: int  # from 1
    start: int  # times are in ticks of the timescale
    duration: int
    timescale: int
    sap_type: int  # of the access point that it starts with, or 0 if there is none
    size: int
    parts: list[Buffer] = field(repr=False)
    kind: str = "video"  # of its track

    def __bytes__(self) -> bytes:
        return b"".join(self.parts)


Piece = InitSegment | Fragment


class Muxer:
    """Writes the chunks of its tracks as they come. The first track leads.

    A player wants all tracks in the first init segment, and an access point of each after any init
    segment. So chunks wait for the other track to begin, and new audio settings for a key frame.
    """

    def __init__(self, tracks: list[StreamTrack], ring: "Keyring | None", chunked: bool) -> None:
        self._lead = tracks[0]
        self._writers = {track: TrackWriter(track) for track in tracks}
        self._waiting: dict[StreamTrack, deque[Chunk]] = {track: deque() for track in tracks}
        self._waiting_bytes = 0
        self._ring = ring
        self._chunked = chunked
        self._init: InitSegment | None = None
        self._changed: set[StreamTrack] = set()  # their headers are newer than the init segment
        self._number = 0
        self._recent: list[Fragment] = []
        self._recent_bytes = 0
        self._joinable = False  # the recent fragments have an access point of the lead

    def catch_up(self) -> list[Piece]:
        """Return the init segment, and the fragments from the lead's last access point on."""
        return [self._init, *self._recent] if self._init else []

    def add(self, track: StreamTrack, chunks: list[Chunk]) -> None:
        """Take chunks."""
        for chunk in chunks:
            if chunk.samples:
                self._waiting[track].append(chunk)
                self._waiting_bytes += _cost(chunk)

    def take(self, final: bool = False) -> list[Piece]:
        """Return all that need not wait."""
        pieces: list[Piece] = []
        final = final or self._waiting_bytes > _MOST_BYTES
        if self._init is None and not self._may_begin(final):
            return pieces
        while heads := [track for track, chunks in self._waiting.items() if chunks]:
            for track in heads:
                self._prepare(track)
            if self._changed and (final or not self._init or self._may_change(heads)):
                pieces.append(self._next_init())
            heads = [track for track in heads if track not in self._changed]
            if not heads:
                break
            pieces.append(self._next_fragment(min(heads, key=self._time)))
        return pieces

    def _time(self, track: StreamTrack, index: int = 0) -> Fraction:
        return Fraction(self._waiting[track][index].samples[0].dts, track.timescale)

    def _may_begin(self, final: bool) -> bool:
        begun = [track for track, chunks in self._waiting.items() if chunks]
        if len(begun) == 2 and abs(self._time(begun[0]) - self._time(begun[1])) > _PATIENCE:
            first, second = (f"{float(self._time(track)):.3f} s" for track in begun)
            self._lead.diagnostics.warn(
                f"the video begins at {first} and the audio at {second}; a player needs both, "
                "so give them timestamps of one clock",
                kind="two clocks",
            )
        if len(begun) in (0, len(self._waiting)):
            return bool(begun)
        (track,) = begun
        if final or (self._chunked and self._time(track, -1) - self._time(track) > _PATIENCE):
            track.diagnostics.warn(
                f"only the {track.kind} has come, so the stream begins without the other track; "
                "if that comes, a player needs a new MediaSource for it"
            )
            return True
        return False

    def _prepare(self, track: StreamTrack) -> None:
        """Make a track's header true of its next chunk."""
        chunk, writer = self._waiting[track][0], self._writers[track]
        first = chunk.samples[0]
        if track.encryptor and self._ring and (chunk.starts_segment or first.sap):
            track.encryptor.begin(first, self._time(track), self._ring)
        if writer.update(chunk.samples):
            self._changed.add(track)
            if self._chunked and not first.sap:
                track.diagnostics.warn(
                    "the stream needs another init segment between key frames, so players skip to "
                    "the next; in_band_parameter_sets=True avoids that for new parameter sets"
                )

    def _may_change(self, heads: list[StreamTrack]) -> bool:
        lead = self._lead
        if lead in self._changed or self._writers[lead].header is None:
            return True
        return lead in heads and bool(self._waiting[lead][0].samples[0].sap)

    def _next_init(self) -> InitSegment:
        headers = [writer.header for writer in self._writers.values() if writer.header]
        first, *others = headers
        names = ",".join(header.description.codecs for header in headers)
        mime_type = f'{first.description.kind}/mp4; codecs="{names}"'
        self._init = InitSegment(names, mime_type, first.timescale, init_segment(first, 0, others))
        self._keep([piece for piece in self._recent if piece.kind != self._lead.kind])
        if self._changed != {self._lead}:
            self._keep([])
        self._changed, self._joinable = set(), False
        return self._init

    def _next_fragment(self, track: StreamTrack) -> Fragment:
        chunk, writer = self._waiting[track].popleft(), self._writers[track]
        self._waiting_bytes -= _cost(chunk)
        assert writer.header is not None
        times, body = times_of(chunk.samples), writer.fragment(chunk.samples, self._number)
        self._number += 1
        duration = times.end - times.start
        if self._chunked:  # its pictures may be shown among those of other chunks
            duration = sum(sample.duration for sample in chunk.samples)
        elif len(self._writers) == 1:
            body = media_segment(writer.header, body, times)
        place = (times.start, duration, track.timescale)
        piece = Fragment(self._number, *place, times.sap, body.size, body.parts, track.kind)
        self._remember(piece, track is self._lead or self._writers[self._lead].header is None)
        return piece

    def _remember(self, piece: Fragment, leads: bool) -> None:
        if leads and piece.sap_type:
            start = Fraction(piece.start, piece.timescale)
            others = (other for other in self._recent if other.kind != piece.kind)
            self._keep([o for o in others if o.start + o.duration > start * o.timescale])
            self._joinable = True
        elif self._recent_bytes > _MOST_BYTES:
            self._keep([])
            self._joinable = False
        if self._joinable or not leads:
            self._recent.append(piece)
            self._recent_bytes += piece.size + _OVERHEAD

    def _keep(self, pieces: list[Fragment]) -> None:
        self._recent = pieces
        self._recent_bytes = sum(piece.size + _OVERHEAD for piece in pieces)


def _cost(chunk: Chunk) -> int:
    return _OVERHEAD + sum(sample.size for sample in chunk.samples)
