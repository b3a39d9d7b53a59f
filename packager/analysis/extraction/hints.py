"""Hint tracks as a capture file, a transport stream or a session description."""

import re
import secrets
from base64 import b64encode
from collections.abc import Callable, Iterator
from fractions import Fraction
from heapq import merge
from itertools import islice
from struct import pack
from typing import Final, NamedTuple

from packager.analysis.extraction.streams import ClearFrame, Stream
from packager.analysis.extraction.writer import Writer
from packager.bitstream import Buffer
from packager.errors import BitstreamError, InputError, UnsupportedError, UsageError
from packager.hints import capture
from packager.hints.delivery_reading import DeliveryPackets
from packager.hints.payloads import video_payload
from packager.hints.reading import (
    LARGEST_DATAGRAM,
    References,
    rtcp_datagram,
    rtp_packets,
    transport_packets,
)
from packager.hints.srtp import SUITE, Protector, master_key
from packager.isobmff.box import Box
from packager.isobmff.hints import HintSampleEntry, MovieSdp, Rssr, RtpOffset, Srpp, Tims, TrackSdp
from packager.isobmff.reader import spell
from packager.mp4.movie import Movie
from packager.mp4.tracks import StoredSample

_FIRST_PORT: Final = 5004
#: Seconds between sender reports, and from NTP's time 0 to that of a capture file.
_REPORT_INTERVAL: Final = 5
_NTP_1970: Final = 2_208_988_800
#: The time in a capture of the presentation's time 0, before which decoding may start.
_START: Final = 60


class Datagram(NamedTuple):
    """One packet of a hint track."""

    time: Fraction  # seconds in the presentation
    data: bytes
    port: int = 0  # added to the track's own: 1 for RTCP


def sent_at(frame: ClearFrame, relative_time: int = 0) -> Fraction:
    """Return the time in the presentation at which a hint sample's packet is sent or received."""
    track = frame.sample.track
    return Fraction(frame.sample.dts + relative_time + track.edit_offset, track.timescale)


class Sender:
    """Builds the packets of one hint track."""

    def __init__(self, stream: Stream, references: References, srtp_key: str) -> None:
        self.stream = stream
        self.references = references
        self.srtp_key = srtp_key

    def packets(self, frame: ClearFrame) -> Iterator[Datagram]:
        """Yield those of one sample. A BitstreamError says what is wrong with it."""
        raise NotImplementedError

    def last(self) -> Iterator[Datagram]:
        """Yield those that end the track."""
        yield from ()

    def all(self) -> Iterator[Datagram]:
        """Yield those of the whole track."""
        for frame in self.stream.frames():
            entry = frame.entry
            if (
                not isinstance(entry, HintSampleEntry)
                or entry.kind != self.stream.track.entries[0].kind
            ):
                raise frame.error(f"the protocol changes to {spell(entry.kind)}")
            if entry.highest_compatible_version > 1:
                version = entry.highest_compatible_version
                raise UnsupportedError(f"track {self.stream.name} has hints of version {version}")
            try:
                yield from self.packets(frame)
            except BitstreamError as error:
                raise frame.error(error) from None
        yield from self.last()


class _Rtp(Sender):
    """RTP as the samples give it."""

    _ssrc = 0

    def packets(self, frame: ClearFrame) -> Iterator[Datagram]:
        entry = frame.entry
        offsets = {box.kind: box.offset for box in entry.find_all(RtpOffset)}
        rssr = entry.find(Rssr)
        ssrc = rssr.ssrc if rssr else self._ssrc or frame.sample.track.track_id
        time = self._timestamp(entry, frame.decode_time)
        received = entry.kind in ("rrtp", "rsrp", "prtp")
        for packet in rtp_packets(frame.sample, frame.data, self.references, received):
            sequence = packet.sequence + offsets.get("snro", 0) & 0xFFFF
            header = pack(">HHII", packet.head, sequence, time + packet.offset & 0xFFFFFFFF, ssrc)
            yield Datagram(sent_at(frame, packet.relative_time), header + packet.rest)

    def _timestamp(self, entry: Box, time: Fraction) -> int:
        tims = entry.find(Tims)
        start = sum(box.offset for box in entry.find_all(RtpOffset) if box.kind == "tsro")
        return start + round(time * (tims.timescale if tims else self.stream.track.timescale))


class _Server(_Rtp):
    """RTP, with the RTCP by which a receiver keeps tracks in step and learns of their end."""

    _protector: Protector | None = None
    _frame: ClearFrame | None = None
    _due: Fraction | None = None
    _count = _octets = 0

    def packets(self, frame: ClearFrame) -> Iterator[Datagram]:
        if self._frame is None:
            self._ssrc = frame.sample.track.track_id
            if key := _master_key(self.stream, self.srtp_key):
                # Two streams under one key must differ in their source (RFC 3711 9.1).
                self._protector, self._ssrc = Protector(key), secrets.randbits(31) + 1
        self._frame = frame
        for packet in super().packets(frame):
            if self._due is None or packet.time >= self._due:
                self._due = packet.time + _REPORT_INTERVAL
                yield self._report(frame, packet.time)
            self._count += 1
            self._octets += len(packet.data) - 12
            data = self._protector.rtp(packet.data) if self._protector else packet.data
            if len(data) > LARGEST_DATAGRAM:
                raise BitstreamError("with its tag, a packet is longer than UDP carries")
            yield packet._replace(data=data)

    def last(self) -> Iterator[Datagram]:
        if frame := self._frame:
            bye = pack(">HHI", 0x81CB, 1, self._ssrc)
            yield self._report(frame, sent_at(frame, frame.sample.duration), bye)

    def _report(self, frame: ClearFrame, time: Fraction, more: bytes = b"") -> Datagram:
        timestamp = self._timestamp(frame.entry, time - sent_at(frame) + frame.decode_time)
        ntp = round((time + _START + _NTP_1970) * (1 << 32)) % (1 << 64)
        counts = (value & 0xFFFFFFFF for value in (timestamp, self._count, self._octets))
        data = pack(">HHIQIII", 0x80C8, 6, self._ssrc, ntp, *counts)
        data += pack(">HHI12s", 0x81CA, 4, self._ssrc, b"\1\x08cmafpack") + more
        return Datagram(time, self._protector.rtcp(data) if self._protector else data, 1)


class _Control(Sender):
    """RTCP as it was recorded."""

    def packets(self, frame: ClearFrame) -> Iterator[Datagram]:
        if data := rtcp_datagram(frame.data, frame.entry.kind == "stcp"):
            yield Datagram(sent_at(frame), data, 1)


class _Transport(Sender):
    """MPEG-2 TS, seven packets to a datagram."""

    def packets(self, frame: ClearFrame) -> Iterator[Datagram]:
        packets = transport_packets(frame.sample, frame.data, self.references)
        while data := b"".join(islice(packets, 7)):
            yield Datagram(sent_at(frame), data)


class _Delivery(Sender):
    """Files over ALC or FLUTE."""

    _builder: DeliveryPackets | None = None

    def packets(self, frame: ClearFrame) -> Iterator[Datagram]:
        self._builder = self._builder or DeliveryPackets(self.references)
        for data in self._builder.of(frame.sample, frame.data):
            yield Datagram(sent_at(frame), data)


#: By the type of the sample entry: what builds the packets, and the formats beside pcap.
SENDERS: Final[dict[str, tuple[Callable[[Stream, References, str], Sender], tuple[str, ...]]]] = {
    **dict.fromkeys(("rtp ", "srtp"), (_Server, ("sdp",))),
    **dict.fromkeys(("rrtp", "rsrp"), (_Rtp, ("sdp",))),
    **dict.fromkeys(("rtcp", "stcp"), (_Control, ())),
    **dict.fromkeys(("sm2t", "rm2t"), (_Transport, ("ts",))),
    "fdp ": (_Delivery, ()),
}


def _master_key(stream: Stream, given: str) -> bytes:
    """Return the key that a server track is to be sent under, if it asks for one."""
    if stream.format != "srtp":
        return b""
    srpp = stream.track.entries[0].find(Srpp) or Srpp()
    named = {srpp.encryption_algorithm_rtp, srpp.integrity_algorithm_rtp}
    if others := named - {"ACM1", "SHM2", "    "}:
        raise UnsupportedError(f"track {stream.name} asks for SRTP with {spell(min(others))}")
    if not given:
        raise UsageError(f"track {stream.name} must be sent as SRTP; give --srtp-key")
    return master_key(given)


def _port(stream: Stream) -> int:
    """Each hint track has two ports, by its place in the file. RTCP shares its RTP track's."""
    if stream.format in ("rtcp", "stcp"):
        stream = next(iter(stream.referenced("cdsc")), stream)
    hints = [each for each in stream.siblings if each.kind == "hint"]
    hints.sort(key=lambda each: each.format in ("rtcp", "stcp"))
    return _FIRST_PORT + 2 * (hints.index(stream) if stream in hints else 0)


class PacketSizes:
    """Builds the packets of single samples, for `inspect` and `validate`."""

    def __init__(self, movie: Movie) -> None:
        self._references = References(movie)
        self._senders: dict[tuple[int, str], Sender] = {}

    def of(self, sample: StoredSample) -> list[int] | None:
        """Return None for a protocol that is not read, and raise an InputError for damage."""
        entry, movie, track = sample.entry, self._references.movie, sample.track
        if not isinstance(entry, HintSampleEntry) or entry.highest_compatible_version > 1:
            return None
        if entry.kind not in SENDERS or sample.file is not movie.file or not track.timescale:
            return None
        if (key := (track.track_id, entry.kind)) not in self._senders:
            kind = SENDERS[entry.kind][0]
            kind = _Rtp if kind is _Server else kind  # with no reports, and in the clear
            self._senders[key] = kind(Stream(str(key[0]), movie, track), self._references, "")
        sender = self._senders[key]
        try:
            packets = sender.packets(ClearFrame(sender.stream, sample, entry, sample.read()))
            return [len(packet.data) for packet in islice(packets, 1 << 16)]
        except UnsupportedError:
            return None


class HintWriter(Writer):
    """A transport stream is one track. The others are of all hint tracks, unless one is named."""

    @classmethod
    def formats(cls, stream: Stream) -> tuple[str, ...]:
        if stream.format not in SENDERS:
            kind = spell(stream.format)
            raise UnsupportedError(f"track {stream.name} holds {kind} hints, which are not read")
        return ("pcap", *SENDERS[stream.format][1])

    def period(self, stream: Stream) -> Iterator[list[Buffer]]:
        streams = self._chosen(stream)
        if self.format == "sdp":
            self.count += len(streams)
            yield [self._session(streams).encode(errors="replace")]
            return
        references = References(stream.movie)

        def packets(each: Stream) -> Iterator[Datagram]:
            sender, port = SENDERS[each.format][0](each, references, self.srtp_key), _port(each)
            return (packet._replace(port=port + packet.port) for packet in sender.all())

        if self.format == "pcap" and not self.count:
            yield [capture.FILE_HEADER]
        for time, data, port in merge(*map(packets, streams), key=lambda packet: packet.time):
            self.count += len(data) // 188 if self.format == "ts" else 1
            yield [data if self.format == "ts" else capture.record(_START + time, port, data)]

    def _chosen(self, stream: Stream) -> list[Stream]:
        if self.format == "ts":
            return [stream]
        found = [stream, *stream.referring("cdsc")] if self.selection.named else stream.siblings
        hints = [each for each in found if each.kind == "hint"]
        return [each for each in hints if self.format in self.formats(each)]

    def _session(self, streams: list[Stream]) -> str:
        """Complete the fragments of SDP in the file (9.1.4), for the ports of the capture."""
        moov, address = streams[0].movie.moov, f"IN IP4 {capture.ADDRESS}"
        lines = ["v=0", f"o=- 0 0 {address}", "s=-", f"c={address}", "t=0 0"]
        for box in moov.find_all(MovieSdp) if moov else ():
            lines += [line for line in _lines(box.sdp_text) if line.startswith("a=")]
        for stream in streams:
            box_of_track = (stream.track.trak or Box()).find(TrackSdp)
            own = _lines(box_of_track.sdp_text) if box_of_track else []
            if not own or not own[0].startswith("m="):
                raise InputError(f"track {stream.name} has no SDP that starts with an m= line")
            lines.append(re.sub(r" \S+", f" {_port(stream)}", own[0], count=1))
            lines += [
                line for line in own[1:] if not line.startswith(("c=", "a=rtcp:", "a=rtcp-mux"))
            ]
            if not any(line.startswith("a=fmtp:") for line in own):
                lines += _parameter_sets(stream, own)
            if key := _master_key(stream, self.srtp_key):
                lines.append(f"a=crypto:1 {SUITE} inline:{b64encode(key).decode()}")
        return "".join(f"{line}\r\n" for line in lines)


def _parameter_sets(stream: Stream, lines: list[str]) -> list[str]:
    """GPAC leaves those of HEVC out of both the SDP and the packets."""
    if not any("H265/" in line for line in lines):
        return []
    media = stream.referenced("hint") or stream.siblings  # with -copy, it names no track
    payloads = (video_payload(entry) for each in media for entry in each.track.entries[:1])
    found = [payload for payload in payloads if payload and payload.encoding == "H265"]
    return [f"a=fmtp:{lines[0].split()[-1]} {found[0].parameters}"] if len(found) == 1 else []


def _lines(text: str) -> list[str]:
    return [line for line in re.split(r"[\r\n\0]+", text) if line]
