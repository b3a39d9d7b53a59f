"""Makes the server hint tracks of one MP4 file, a segment at a time."""

from collections.abc import Collection, Iterator, Sequence
from typing import Final

from packager.cmaf.clock import rescale
from packager.cmaf.fragment import Encoded
from packager.cmaf.header import Header
from packager.cmaf.movie import MovieTrack
from packager.diagnostics import Diagnostics
from packager.errors import UnsupportedError, UsageError
from packager.hints.payloads import Payload, payload_for
from packager.hints.rtp import DISPOSABLE_PACKET, RTP_HEADER, Packet, RtpTrack, srtp_process
from packager.hints.transport import TransportTrack
from packager.isobmff.box import Box
from packager.isobmff.hints import RtpEntry, Tims
from packager.media import DISPOSABLE, NON_SYNC, REFERENCED_MASK, Sample

#: With SRTP's tag and the headers of UDP and IPv6, this fits Ethernet's 1,500 bytes.
_PACKET_SIZE: Final = 1440
_VIDEO_CLOCK: Final = 90_000
#: A hint track needs its id before all media tracks are known. RTP adds that of its media.
_IDS: Final = {"rtp": 1000, "srtp": 2000, "ts": 3000}


class _ServerTrack(RtpTrack):
    """The RTP hints of one media track, a sample for each of its own."""

    def __init__(self, kind: str, media: Header, payload_type: int, fragmented: bool) -> None:
        clock = _VIDEO_CLOCK if media.description.video else media.timescale
        boxes: list[Box] = [Tims(timescale=clock), *([srtp_process()] if kind == "srtp" else [])]
        entry = RtpEntry(kind=kind.ljust(4), children=boxes)
        references = (("hint", (media.track_id,)),)
        super().__init__(_IDS[kind] + media.track_id, entry, clock, references, fragmented)
        self._scale = (clock, media.timescale)
        self.header = self.header._replace(shift=self._ticks(media.shift))
        self._type = payload_type

    def _ticks(self, time: int) -> int:
        return rescale(time, *self._scale)

    def hint(self, payload: Payload, sample: Sample, data: bytes, log: Diagnostics) -> Sample:
        """Return the hint sample for the next media sample."""
        sync, time = not sample.flags & NON_SYNC, self._ticks(sample.dts)
        duration = self._ticks(sample.dts + sample.duration) - time
        offset = 0 if sample.hidden else self._ticks(sample.pts) - time
        flags = DISPOSABLE_PACKET * (sample.flags & REFERENCED_MASK == DISPOSABLE)
        pieces = list(payload.rtp(data, sync or bool(sample.sap), _PACKET_SIZE - RTP_HEADER, log))
        # The version is reserved here, but servers copy these bits, and so all writers set it.
        packets = [
            Packet(
                0x8000 | (n == len(pieces)) << 7 | self._type, self.packets + n, p, offset, flags
            )
            for n, p in enumerate(pieces, 1)
        ]
        encoded = self.encode(packets, time, duration, self.samples + 1)
        return self.sample(encoded, time, duration, sync)

    def end_with(self, media: MovieTrack) -> None:
        """Take the edits of the media, and describe it."""
        description = media.header.description
        payload = payload_for(description)
        assert payload is not None
        rtpmap = f"{payload.encoding}/{self.header.timescale}"
        if description.audio:
            rtpmap += f"/{description.audio.channels}"
        profile = "RTP/SAVP" if self.entry.kind == "srtp" else "RTP/AVP"
        sdp = [
            f"m={description.kind} 0 {profile} {self._type}",
            f"b=AS:{-(-8 * (self.peak + self.peak // 25) // 1000)}",  # with UDP and IP
            f"a=rtpmap:{self._type} {rtpmap}",
            f"a=fmtp:{self._type} {payload.parameters}",
            f"a=control:trackID={self.header.track_id}",
        ]
        self.describe(sdp, self._type, rtpmap)
        own, tables = self.tables, media.tables
        own.start, own.end = self._ticks(tables.start), self._ticks(tables.end)
        own.kept_end = self._ticks(tables.kept_end)


class Hinter:
    """Each result is a track's id, and what to set aside under it."""

    def __init__(self, kinds: Collection[str], fragmented: bool, log: Diagnostics) -> None:
        if "ts" in kinds and fragmented:
            raise UsageError("hints for a transport stream need a file that is not fragmented")
        self._kinds = [kind for kind in ("rtp", "srtp") if kind in kinds]
        self._fragmented = fragmented
        self._log = log
        self._transport = TransportTrack(_IDS["ts"]) if "ts" in kinds else None
        self._first: dict[int, Payload | None] = {}  # by the id of the media
        self._tracks: dict[int, list[_ServerTrack]] = {}

    def add(
        self, name: str, header: Header, samples: Sequence[Sample]
    ) -> Iterator[tuple[int, Encoded]]:
        """Take samples as they are stored."""
        number, payload = header.track_id, payload_for(header.description)
        if number not in self._first:
            self._begin(name, header, payload)
        if (first := self._first[number]) is None:
            return
        if payload is None or (payload.encoding, payload.fixed) != (first.encoding, first.fixed):
            raise UnsupportedError(f"{name} changes its format, which a hint track cannot follow")
        frames = [(sample, b"".join(sample.parts)) for sample in samples]
        for track in self._tracks[number]:
            hints = [track.hint(payload, *frame, self._log) for frame in frames]
            yield track.header.track_id, track.store(hints)
        if self._transport:
            yield _IDS["ts"], self._transport.hint(header, payload, frames)

    def finish(self, media: Sequence[MovieTrack]) -> Iterator[tuple[int, Encoded]]:
        """Take the media tracks, once they are whole."""
        if not self._tracks:
            raise UnsupportedError("no track can be hinted; hints are for H.264, HEVC and AAC")
        for each in media:
            for track in self._tracks.get(each.header.track_id, ()):
                track.end_with(each)
        if self._transport:
            yield _IDS["ts"], self._transport.multiplex()

    @property
    def tracks(self) -> list[MovieTrack]:
        """The hint tracks."""
        found: list[MovieTrack] = [track for each in self._tracks.values() for track in each]
        found += [self._transport] if self._transport else []
        return sorted(found, key=lambda track: track.header.track_id)

    def _begin(self, name: str, header: Header, payload: Payload | None) -> None:
        number = header.track_id
        if number >= _IDS["rtp"]:
            raise UnsupportedError(f"a file with hints has fewer than {_IDS['rtp']} other tracks")
        self._first[number] = payload
        if payload is None:
            self._log.warn(f"{name} gets no hints: they are for whole H.264, HEVC and AAC streams")
            return
        payload_type = 96 + (number - 1) % 32
        self._tracks[number] = [
            _ServerTrack(kind, header, payload_type, self._fragmented) for kind in self._kinds
        ]
