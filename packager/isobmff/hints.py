"""Hint tracks for RTP, SRTP, file delivery and MPEG-2 TS (14496-12 clause 9, 12.4)."""

from collections.abc import Sequence

from packager.isobmff.box import Box, Container, FullBox, Opaque
from packager.isobmff.entries import SampleEntry
from packager.isobmff.fields import array, blob, children, fourcc, reserved, sint, text, uint


class Hmhd(FullBox, kind="hmhd"):
    """Hint media header."""

    max_pdu_size: int = uint(16)
    avg_pdu_size: int = uint(16)
    max_bitrate: int = uint(32)
    avg_bitrate: int = uint(32)
    reserved_1: int = reserved(32)


class HintSampleEntry(SampleEntry):
    """What the sample entries of hint tracks start with."""

    hint_track_version: int = uint(16, 1)
    highest_compatible_version: int = uint(16, 1)


class RtpEntry(
    HintSampleEntry, kind=("rtp ", "srtp", "rrtp", "rsrp", "prtp", "rtcp", "stcp"), inside="stsd"
):
    """A sample entry for RTP or RTCP packets, to send or as received."""

    max_packet_size: int = uint(32)
    children: Sequence[Box] = children()


class FileDeliveryEntry(HintSampleEntry, kind="fdp ", inside="stsd"):
    """A sample entry for file delivery."""

    partition_entry_id: int = uint(16)
    fec_overhead: int = uint(16)
    children: Sequence[Box] = children()


class TransportStreamEntry(HintSampleEntry, kind=("sm2t", "rm2t", "pm2t"), inside="stsd"):
    """A sample entry for MPEG-2 transport stream packets."""

    preceding_bytes_len: int = uint(8)
    trailing_bytes_len: int = uint(8)
    precomputed_only_flag: int = uint(1)
    reserved_2: int = reserved(7)
    children: Sequence[Box] = children()


class Tims(Box, kind="tims"):
    """The RTP timescale."""

    timescale: int = uint(32)


class RtpOffset(Box, kind=("tsro", "snro", "rtpo")):
    """An offset to RTP timestamps or sequence numbers."""

    offset: int = sint(32)


class Tssy(Box, kind="tssy"):
    """Timestamp synchrony."""

    reserved_1: int = reserved(6)
    timestamp_sync: int = uint(2)


class Rssr(Box, kind="rssr"):
    """The received synchronization source."""

    ssrc: int = uint(32)


class Rcsr(Box, kind="rcsr"):
    """The received contributing sources."""

    csrc: Sequence[int] = array(uint(32))


class Rtpx(Opaque, kind="rtpx"):
    """A received RTP header extension."""


class Ccid(Box, kind="ccid"):
    """The received cryptographic context."""

    dest_port: int = uint(16)
    ip_version: int = uint(8)
    dest_ip: bytes = blob()


class Sroc(Box, kind="sroc"):
    """The SRTP rollover counter."""

    rollover_counter: int = uint(32)


class Srpp(FullBox, kind="srpp"):
    """The SRTP process."""

    encryption_algorithm_rtp: str = fourcc()
    encryption_algorithm_rtcp: str = fourcc()
    integrity_algorithm_rtp: str = fourcc()
    integrity_algorithm_rtcp: str = fourcc()
    children: Sequence[Box] = children()


class TransportTable(Box, kind=("tPAT", "tPMT", "tOD ")):
    """A table of a transport stream."""

    reserved_1: int = reserved(3)
    pid: int = uint(13)
    section_data: bytes = blob()


class Tsti(Box, kind="tsti"):
    """How the times of a transport stream's samples were derived."""

    timing_derivation_method: int = uint(1)
    reserved_1: int = reserved(2)
    pid: int = uint(13)


class Istm(Box, kind="istm"):
    """Initial sample time."""

    initial_sample_time: int = uint(32)
    reserved_1: int = reserved(32)


class Hnti(Container, kind="hnti"):
    """Hint information."""


class MovieSdp(Box, kind="rtp ", inside="hnti"):
    """The session description of a movie."""

    description_format: str = fourcc("sdp ")
    sdp_text: str = text()


class TrackSdp(Box, kind="sdp ", inside="hnti"):
    """The session description of a track."""

    sdp_text: str = text()


class Hinf(Container, kind="hinf"):
    """Hint statistics."""


class BytesSent(Box, kind=("trpy", "tpyl", "dmed", "dimm", "drep", "totl", "tpay"), inside="hinf"):
    """Bytes sent: in all, as payload, from the media, as immediate data, or repeated."""

    bytes_sent: int = uint(lambda box: 32 if box.kind in ("totl", "tpay") else 64)


class PacketsSent(Box, kind=("nump", "npck"), inside="hinf"):
    """Packets sent."""

    packets_sent: int = uint(lambda box: 64 if box.kind == "nump" else 32)


class Maxr(Box, kind="maxr", inside="hinf"):
    """The most bytes sent in any period of some milliseconds."""

    period: int = uint(32)
    max_bytes: int = uint(32)


class RelativeTime(Box, kind=("tmin", "tmax"), inside="hinf"):
    """The least or greatest relative transmission time, in milliseconds."""

    time: int = sint(32)


class Pmax(Box, kind="pmax", inside="hinf"):
    """The largest packet."""

    max_bytes: int = uint(32)


class Dmax(Box, kind="dmax", inside="hinf"):
    """The longest packet, in milliseconds."""

    time: int = uint(32)


class Payt(Box, kind="payt", inside="hinf"):
    """An RTP payload type."""

    payload_id: int = uint(32)
    rtpmap_string: str = text(prefix=8)
