"""Writes the samples, SDP and statistics of RTP hint tracks (14496-12 9.1, 9.4)."""

from collections.abc import Sequence
from struct import Struct
from typing import Final, NamedTuple

from packager.errors import UnsupportedError
from packager.hints.payloads import Piece, Span, size_of
from packager.hints.track import HintTrack
from packager.isobmff.box import Box
from packager.isobmff.box import header as box_header
from packager.isobmff.hints import (
    BytesSent,
    Dmax,
    Hinf,
    Hnti,
    Maxr,
    PacketsSent,
    Payt,
    Pmax,
    RelativeTime,
    RtpEntry,
    Srpp,
    TrackSdp,
)
from packager.isobmff.protection import Schi, Schm

RTP_HEADER: Final = 12
#: relative_time, the first two bytes of the RTP header, the sequence seed, flags and entrycount.
PACKET_ENTRY: Final = Struct(">iHHHH")
#: Its type, trackrefindex, length, sample number, offset, bytesperblock and samplesperblock.
CONSTRUCTOR: Final = Struct(">BbHIIHH")
EXTRA: Final = 4
DISPOSABLE_PACKET: Final = 2
MOST_IMMEDIATE: Final = 14
MOST_PACKETS: Final = 0xFFFF


class Packet(NamedTuple):
    """One RTP packet of a hint sample."""

    head: int  # the first 16 bits of its header
    sequence: int
    payload: Sequence[Piece]
    offset: int = 0  # of its timestamp from the sample's time
    flags: int = 0
    relative_time: int = 0
    received: Sequence[tuple[str, bytes]] = ()  # the rest of its header, as rcsr and rtpx


def srtp_process(encryption: str = "ACM1", integrity: str = "SHM2") -> Srpp:
    """Return the box that names SRTP's algorithms. Keys are given in the SDP (RFC 4568)."""
    return Srpp(
        encryption_algorithm_rtp=encryption,
        encryption_algorithm_rtcp=encryption,
        integrity_algorithm_rtp=integrity,
        integrity_algorithm_rtcp=integrity,
        children=[Schm(scheme_type="sdes", scheme_version=1), Schi()],
    )


class RtpTrack(HintTrack):
    """An RTP hint track, to send or as received."""

    samples = 0
    _from_media = _immediate = _longest = _earliest = _latest = 0

    def encode(self, packets: Sequence[Packet], time: int, duration: int, media: int = 0) -> bytes:
        """Return the next sample. Its spans are of the media sample with the number `media`."""
        if len(packets) > MOST_PACKETS:
            raise UnsupportedError(f"a frame of {len(packets)} packets is past a hint's limit")
        self.samples += 1
        self._longest = max(self._longest, duration)
        heads = [_head(packet) for packet in packets]
        at = 4 + sum(map(len, heads)) + 16 * sum(len(packet.payload) for packet in packets)
        table, extra = [len(packets).to_bytes(2), bytes(2)], []
        for packet, head in zip(packets, heads, strict=True):
            table.append(head)
            size = sum(map(size_of, packet.payload))
            self._immediate += size
            for piece in packet.payload:
                if isinstance(piece, Span):
                    table.append(CONSTRUCTOR.pack(2, 0, piece.size, media, piece.offset, 1, 1))
                    self._from_media += piece.size
                    self._immediate -= piece.size
                elif len(piece) <= MOST_IMMEDIATE:
                    table.append(bytes([1, len(piece)]) + piece.ljust(MOST_IMMEDIATE, b"\0"))
                else:
                    table.append(CONSTRUCTOR.pack(2, -1, len(piece), self.samples, at, 1, 1))
                    extra.append(piece)
                    at += len(piece)
            size += RTP_HEADER + sum(len(data) for _, data in packet.received)
            self.count(time + packet.relative_time, size)
            self._earliest = min(self._earliest, packet.relative_time)
            self._latest = max(self._latest, packet.relative_time)
        return b"".join([*table, *extra])

    def describe(self, sdp: Sequence[str], payload_type: int, rtpmap: str) -> None:
        """End the track, with its lines of the session description."""
        assert isinstance(self.entry, RtpEntry)
        self.entry.max_packet_size = self.largest
        longest, earliest, latest = (
            1000 * ticks // self.header.timescale
            for ticks in (self._longest, self._earliest, self._latest)
        )
        statistics: list[Box] = [
            BytesSent(kind="trpy", bytes_sent=self.bytes_sent),
            PacketsSent(kind="nump", packets_sent=self.packets),
            BytesSent(kind="tpyl", bytes_sent=self.bytes_sent - RTP_HEADER * self.packets),
            Maxr(period=1000, max_bytes=min(self.peak, 0xFFFFFFFF)),
            BytesSent(kind="dmed", bytes_sent=self._from_media),
            BytesSent(kind="dimm", bytes_sent=self._immediate),
            BytesSent(kind="drep", bytes_sent=0),
            RelativeTime(kind="tmin", time=earliest),
            RelativeTime(kind="tmax", time=latest),
            Pmax(max_bytes=self.largest),
            Dmax(time=longest),
        ]
        if rtpmap:
            statistics.append(Payt(payload_id=payload_type, rtpmap_string=rtpmap))
        text = TrackSdp(sdp_text="".join(f"{line}\r\n" for line in sdp))
        self.finish([Hnti(children=[text]), Hinf(children=statistics)])


def _head(packet: Packet) -> bytes:
    """Return what comes before a packet's constructors."""
    boxes = list(packet.received)
    if packet.offset:
        boxes.append(("rtpo", packet.offset.to_bytes(4, signed=True)))
    flags = packet.flags | EXTRA * bool(boxes)
    head = PACKET_ENTRY.pack(
        packet.relative_time, packet.head, packet.sequence & 0xFFFF, flags, len(packet.payload)
    )
    extra = b"".join(box_header(kind, len(data)) + data for kind, data in boxes)
    return head + (len(extra) + 4).to_bytes(4) + extra if boxes else head
