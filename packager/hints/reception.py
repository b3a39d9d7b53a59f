"""Records RTP, RTCP and MPEG-2 TS as they arrived, in reception hint tracks (14496-12 9.3, 9.4)."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from struct import unpack_from
from typing import Final, NamedTuple

from packager.cmaf.fragment import Encoded
from packager.cmaf.movie import Piece, plain_movie
from packager.diagnostics import Diagnostics
from packager.errors import InputError, UnsupportedError
from packager.hints.capture import Arrival
from packager.hints.rtp import MOST_PACKETS, RTP_HEADER, Packet, RtpTrack, srtp_process
from packager.hints.track import HintTrack
from packager.hints.transport import CLOCK, PACKET
from packager.isobmff.box import Box
from packager.isobmff.hints import (
    Hnti,
    MovieSdp,
    Rssr,
    RtpEntry,
    RtpOffset,
    Tims,
    TransportStreamEntry,
    Tssy,
    Tsti,
)
from packager.isobmff.movie import Udta
from packager.limits import MIB
from packager.media import Sample

SECOND: Final = 10**9
_MOST_TRACKS: Final = 256
_MOST_REPORTS: Final = 1 << 18
_BYE: Final = 203
#: The payload types that need no SDP, with their media and their clock (RFC 3551 6).
_STATIC: Final = {
    **dict.fromkeys((0, 3, 4, 5, 7, 8, 9, 12, 13, 15, 18), ("audio", 8000)),
    **dict.fromkeys((10, 11), ("audio", 44100)),
    14: ("audio", CLOCK),
    **dict.fromkeys((25, 26, 28, 31, 32, 33, 34), ("video", CLOCK)),
}
#: Lines of SDP that are not stored: keys, and addresses.
_PRIVATE: Final = ("k=", "a=crypto:", "a=key-mgmt:", "a=ice-pwd:", "c=")


class Medium(NamedTuple):
    """One m= section of a session description."""

    address: str
    port: int
    control_port: int
    lines: list[str]

    @property
    def is_secure(self) -> bool:
        """Whether it is SRTP."""
        return "SAVP" in self.lines[0]

    def rtpmap(self, payload_type: int) -> str:
        """Return the encoding and the clock rate of a payload type, or ""."""
        found = re.search(
            rf"(?m)^a=rtpmap:{payload_type} +([!-.0-~]+/[1-9][\d/]*)", "\n".join(self.lines)
        )
        return found[1][:255] if found else ""


def read_sdp(text: str) -> tuple[list[str], list[Medium]]:
    """Return the attributes of a session, and its media."""
    lines = [line.strip() for line in text.replace("\0", "").splitlines()]
    session, *sections = re.split(r"\n(?=m=)", "\n".join(["", *filter(None, lines)]))
    media = []
    for section in sections:
        if not (port := re.match(r"m=\S+ +(\d{1,5})\b", section)) or int(port[1]) > 0xFFFF:
            raise InputError(f"the line {section.splitlines()[0]!r} names no port")
        address = re.search(r"(?m)^c=IN +IP[46] +([^/\s]+)", section + session)
        control = re.search(r"(?m)^a=rtcp:(\d{1,5})", section)
        control_port = int(control[1]) if control else int(port[1]) + 1
        own = [line for line in section.split("\n") if not line.startswith(_PRIVATE)]
        media.append(Medium(address[1] if address else "", int(port[1]), control_port, own))
    if not media:
        raise InputError("the session description has no m= line")
    return [s for s in session.split("\n") if s[:2] == "a=" and not s.startswith(_PRIVATE)], media


def paced(read: Callable[[int], bytes], head: bytes, log: Diagnostics) -> Iterator[Arrival]:
    """Yield a transport stream file from each clock reference to the next, at that one's time."""
    time, last, pid, at = 0, 0, b"", 0
    run = bytearray()
    while len(packet := head + read(PACKET - len(head))) == PACKET:
        if packet[0] != 0x47:
            raise InputError(f"no packet starts at byte {at}; only those of 188 bytes are recorded")
        own = bytes([packet[1] & 0x1F, packet[2]])
        timed = packet[3] & 0x20 and packet[4] > 6 and packet[5] & 0x10 and pid in (b"", own)
        if run and (timed or len(run) > MIB):
            yield Arrival(time * SECOND // CLOCK, b"", int.from_bytes(pid), bytes(run))
            run.clear()
        if timed:
            clock = int.from_bytes(packet[6:11]) >> 7
            step = (clock - last) % (1 << 33)
            time += step if pid and step < 10 * CLOCK else 0  # or else the clock has jumped
            last, pid = clock, own
        run += packet
        head, at = b"", at + PACKET
    if packet:
        log.loss(f"the stream ends {len(packet)} bytes into a packet")
    if run:
        yield Arrival(time * SECOND // CLOCK, b"", int.from_bytes(pid), bytes(run))


class _Flow:
    """The samples of one track. Each is stored once the next one's time gives it a duration."""

    def __init__(self, track: HintTrack) -> None:
        self.track = track
        self.waiting: list[Sample] = []
        self.first = self.last = -1  # the times of samples
        self.count = 0
        self.unfinished = b""  # the start of a packet of a transport stream

    def ticks(self, time: int) -> int:
        """Return nanoseconds in the track's timescale."""
        return time * self.track.header.timescale // SECOND

    def begin(self, time: int) -> int:
        """Return the time of a new sample, which must be later than the last."""
        time = max(self.ticks(time), self.last + 1)
        if self.count and time - self.last >> 31:
            raise UnsupportedError("a stream pauses for longer than a hint track can tell")
        if self.waiting:
            self.waiting[-1].duration = time - self.waiting[-1].dts
        self.first, self.last = self.first if self.count else time, time
        self.count += 1
        return time

    def add(self, time: int, data: bytes, sync: bool) -> None:
        """Add a whole sample."""
        self.waiting.append(self.track.sample(data, self.begin(time), 1, sync))

    def take(self, all_of_them: bool) -> Iterator[tuple[int, Encoded]]:
        """Yield what to set aside."""
        count = len(self.waiting) - (not all_of_them)
        if count > 0:
            yield self.track.header.track_id, self.track.store(self.waiting[:count])
            del self.waiting[:count]


class _RtpFlow(_Flow):
    """One source. A sample is the packets that came in a row with one timestamp."""

    def __init__(self, number: int, first: Arrival, medium: Medium, clock: int) -> None:
        head, sequence, self._start, self.ssrc = unpack_from(">HHII", first.data)
        boxes: list[Box] = [
            Tims(timescale=clock),
            RtpOffset(kind="tsro", offset=_signed(self._start)),
            Tssy(timestamp_sync=1),
            Rssr(ssrc=self.ssrc),
        ]
        boxes += [srtp_process("    ", "    ")] * medium.is_secure
        entry = RtpEntry(kind="rsrp" if medium.is_secure else "rrtp", children=boxes)
        self._rtp = RtpTrack(number, entry, clock)
        super().__init__(self._rtp)
        self.medium = medium
        self.reports: list[Arrival] = []
        self._type = head & 0x7F
        self._packets: list[Packet] = []
        self._timestamp = self._start
        self._lowest = self._highest = sequence

    def add_packet(self, time: int, data: bytes, header_size: int) -> None:
        """Add an RTP packet."""
        head, sequence, timestamp = unpack_from(">HHI", data)
        late = self.ticks(time) - self.last
        if not self._packets or timestamp != self._timestamp or self._is_full(late):
            self.end_sample()
            self.begin(time)
        self._timestamp = timestamp
        number = self._highest + (sequence - self._highest + 0x8000) % 0x10000 - 0x8000
        self._lowest, self._highest = min(self._lowest, number), max(self._highest, number)
        sources = RTP_HEADER + 4 * (data[0] & 15)
        rest = (("rcsr", data[RTP_HEADER:sources]), ("rtpx", data[sources:header_size]))
        offset = _signed(timestamp - self._start - (self.last - self.first))
        late = self.ticks(time) - self.last
        boxes = [box for box in rest if box[1]]
        self._packets.append(Packet(head, sequence, [data[header_size:]], offset, 0, late, boxes))

    def _is_full(self, late: int) -> bool:
        return len(self._packets) > MOST_PACKETS // 64 or late > self.track.header.timescale

    def end_sample(self) -> None:
        """Store the packets so far. Where video can start is not known."""
        if self._packets:
            before = self.last - self.waiting[-1].dts if self.waiting else 0
            data = self._rtp.encode(self._packets, self.last, before)
            sync = self.medium.lines[0].startswith("m=audio")
            self.waiting.append(self.track.sample(data, self.last, max(before, 1), sync))
            self._packets = []

    def finish(self, log: Diagnostics) -> None:
        """Describe the track, once its samples are stored."""
        self._rtp.describe(self.medium.lines, self._type, self.medium.rtpmap(self._type))
        if (lost := self._highest - self._lowest + 1 - self.track.packets) > 0:
            log.loss(f"{lost} RTP packets for port {self.medium.port} never arrived")


class Recorder:
    """Sorts datagrams into tracks. With `media` or `ports`, only those for them are wanted."""

    def __init__(
        self,
        attributes: Sequence[str],
        media: Sequence[Medium],
        ports: Sequence[int],
        log: Diagnostics,
    ) -> None:
        self.flows: list[_Flow] = []
        self.time = 0  # nanoseconds since the first datagram that was recorded
        self._attributes = attributes
        self._media = {medium.port: medium for medium in media}
        self._control = {medium.control_port: medium.port for medium in media}
        self._ports = {*ports, *self._media, *self._control}
        self._log = log
        self._origin: int | None = None
        self._sources: dict[tuple[bytes, int, bytes], _RtpFlow] = {}
        self._streams: dict[tuple[bytes, int], _Flow] = {}
        self._reports: list[Arrival] = []
        self._gone: set[int] = set()
        self._left_out: Counter[str] = Counter()

    @property
    def has_ended(self) -> bool:
        """Whether all that was to come has come, and each source has said BYE."""
        flows = self._sources.values()
        heard = {flow.medium.port for flow in flows} >= self._media.keys() and not self._streams
        return bool(flows) and heard and all(flow.ssrc in self._gone for flow in flows)

    def since_start(self, arrival: Arrival) -> int:
        """Return a datagram's time in the recording, which never goes back."""
        return max(self.time, 0 if self._origin is None else arrival.time - self._origin)

    def add(self, arrival: Arrival) -> None:
        """Take the next datagram, or a run of a transport stream file, which has no address."""
        data, port = arrival.data, arrival.port
        if arrival.address and not (port in self._ports if self._ports else port >= 1024):
            return  # other traffic
        timed = arrival._replace(time=self.since_start(arrival))
        is_transport = len(data) >= PACKET and not data[::PACKET].strip(b"G")
        if len(data) > 4 * PACKET and data[0] >> 6 != 2:  # it may start inside a packet
            is_transport = _first_packet(data) < PACKET
        if is_transport or arrival[1:3] in self._streams:
            cause = self._add_transport(timed)
        elif len(data) < 8 or data[0] >> 6 != 2:
            cause = "they are neither RTP, RTCP nor MPEG-2 TS"
        elif 192 <= data[1] <= 223:  # RFC 5761 4
            cause = self._add_report(timed)
        else:
            cause = self._add_rtp(timed)
        if cause:
            self._left_out[cause] += 1
        else:
            self.time = timed.time
            self._origin = arrival.time if self._origin is None else self._origin

    def take(self, last: bool = False) -> list[tuple[int, Encoded]]:
        """Return what to set aside, each under the id of its track."""
        if last:
            for source in self._sources.values():
                source.end_sample()
            self._record_reports()
        return [each for flow in self.flows for each in flow.take(last)]

    def movie(self) -> list[Piece]:
        """Return the file, after the last `take`."""
        causes = [f"{n} datagrams are left out, as {why}" for why, n in self._left_out.items()]
        if not self.flows:
            raise InputError("; ".join(["no RTP or MPEG-2 TS was found", *causes[:3]]))
        for cause in causes:
            self._log.loss(cause)
        for flow in self.flows:
            if isinstance(flow, _RtpFlow):
                flow.finish(self._log)
            else:
                flow.track.finish()
            if flow.unfinished:
                self._log.loss("a transport stream ends inside a packet")
        for port in sorted(
            self._media.keys() - {key[1] for key in (*self._sources, *self._streams)}
        ):
            self._log.loss(f"nothing arrived for port {port}")
        sdp = MovieSdp(sdp_text="".join(f"{line}\r\n" for line in self._attributes))
        user_data = [Udta(children=[Hnti(children=[sdp])])] if self._attributes else []
        return plain_movie([flow.track for flow in self.flows], user_data)

    def _add_transport(self, arrival: Arrival) -> str:
        key = (arrival.address, arrival.port if arrival.address else 0)
        if key not in self._streams:
            if len(self.flows) >= _MOST_TRACKS:
                return f"a recording has {_MOST_TRACKS} streams at most"
            entry = TransportStreamEntry(kind="rm2t", precomputed_only_flag=1)
            self._streams[key] = _Flow(HintTrack(len(self.flows) + 1, entry, CLOCK))
            self.flows.append(self._streams[key])
        flow = self._streams[key]
        timing = Tsti(pid=0x1FFF)
        if not arrival.address and arrival.port:  # which is then the PID of the clock
            timing = Tsti(timing_derivation_method=1, pid=arrival.port)
        assert isinstance(flow.track.entry, TransportStreamEntry)
        flow.track.entry.children = [timing]
        # By default FFmpeg fills its datagrams, and so cuts packets in two.
        data = flow.unfinished + arrival.data
        if _first_packet(data):
            self._log.loss(f"parts of transport stream packets for port {key[1]} are missing")
            data = arrival.data[_first_packet(arrival.data) :]
            data = b"" if _first_packet(data) else data
        count = len(data) // PACKET
        flow.unfinished = data[count * PACKET :]
        if count:
            flow.add(arrival.time, data[: count * PACKET], sync=False)
            flow.track.count(flow.last, PACKET, count)
        return ""

    def _add_rtp(self, arrival: Arrival) -> str:
        data, port = arrival.data, arrival.port
        size, kind = RTP_HEADER + 4 * (data[0] & 15), data[1] & 0x7F
        if data[0] & 0x10:
            size += 4 + 4 * int.from_bytes(data[size + 2 : size + 4])
        if size > len(data):
            return "they end inside their RTP header"
        key = (arrival.address, port, data[8:12])
        if key not in self._sources:
            name, clock = _STATIC.get(kind, ("", 0))
            medium = self._media.get(port) or Medium("", port, 0, [f"m={name} 0 RTP/AVP {kind}"])
            if rtpmap := medium.rtpmap(kind):
                clock = int(rtpmap.split("/")[1])
            if not 0 < clock <= SECOND:
                return (
                    "their payload type has no known clock rate; give the session's .sdp file too"
                )
            if len(self.flows) >= _MOST_TRACKS:
                return f"a recording has {_MOST_TRACKS} streams at most"
            self._sources[key] = _RtpFlow(len(self.flows) + 1, arrival, medium, clock)
            self.flows.append(self._sources[key])
        self._sources[key].add_packet(arrival.time, data, size)
        return ""

    def _add_report(self, arrival: Arrival) -> str:
        """A report may come before the packets that it is about, so all wait for the end."""
        if len(self._reports) >= _MOST_REPORTS:
            return f"a recording has {_MOST_REPORTS} RTCP reports at most"
        medium = self._media.get(self._control.get(arrival.port, arrival.port))
        if not (medium and medium.is_secure):
            if not (packets := _compound(arrival.data)):
                return "the lengths of their RTCP packets are wrong"
            self._gone.update(int.from_bytes(each[4:8]) for each in packets if each[1] == _BYE)
        self._reports.append(arrival)
        return ""

    def _record_reports(self) -> None:
        for report in self._reports:
            ports = (report.port, self._control.get(report.port, report.port - 1))
            near = [(key, flow) for key, flow in self._sources.items() if key[1] in ports]
            near.sort(
                key=lambda pair: (pair[0][2] != report.data[4:8], pair[0][0] != report.address)
            )
            if near:
                near[0][1].reports.append(report)
            else:
                self._left_out["they are RTCP for no RTP that was recorded"] += 1
        for source in (each for each in self._sources.values() if each.reports):
            header, secure = source.track.header, source.medium.is_secure
            largest = max(len(report.data) for report in source.reports)
            entry = RtpEntry(kind="stcp" if secure else "rtcp", max_packet_size=largest)
            references = (("cdsc", (header.track_id,)),)
            flow = _Flow(HintTrack(len(self.flows) + 1, entry, header.timescale, references))
            self.flows.append(flow)
            for time, _, _, data in source.reports:
                count = 1 if secure else len(_compound(data))
                flow.add(time, (count << 16).to_bytes(4) + data, sync=True)
                flow.track.count(flow.last, len(data))


def _first_packet(data: bytes) -> int:
    """Return from where each 188th byte is a sync byte, or 188 if they are not."""
    return next((at for at in range(PACKET) if not data[at::PACKET].strip(b"G")), PACKET)


def _compound(data: bytes) -> list[bytes]:
    """Return the RTCP packets of a datagram, or none if they do not fill it."""
    packets, at = [], 0
    while at < len(data):
        start, at = at, at + 4 + 4 * int.from_bytes(data[at + 2 : at + 4])
        packets.append(data[start:at])
    return packets if at == len(data) else []


def _signed(value: int) -> int:
    return (value + (1 << 31)) % (1 << 32) - (1 << 31)
