"""Builds the packets of any hint track from its samples (14496-12 9.1.3, 9.3.4, 9.4)."""

from array import array
from collections.abc import Iterator
from typing import Final, NamedTuple

from packager.errors import BitstreamError, InputError, UnsupportedError
from packager.hints.rtp import CONSTRUCTOR, EXTRA, MOST_IMMEDIATE, PACKET_ENTRY, RTP_HEADER
from packager.hints.transport import PACKET, SAMPLE_CONSTRUCTOR
from packager.isobmff.hints import TransportStreamEntry
from packager.mp4.movie import Movie
from packager.mp4.tracks import StoredSample

#: The most that UDP carries over IPv4.
LARGEST_DATAGRAM: Final = 65_507
_NULL_PACKET: Final = b"G\x1f\xff\x10".ljust(PACKET, b"\xff")


class Cursor:
    """Reads a hint sample from its start."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.left = len(data)

    def take(self, size: int, what: str) -> bytes:
        """Return the next bytes."""
        if not 0 <= size <= self.left:
            raise BitstreamError(f"{what} takes {size} bytes, and only {self.left} are left")
        at = len(self._data) - self.left
        self.left -= size
        return self._data[at : at + size]

    def number(self, size: int, what: str) -> int:
        """Return the next unsigned integer."""
        return int.from_bytes(self.take(size, what))


class References:
    """Fetches the bytes that the hint samples of one file point to."""

    def __init__(self, movie: Movie) -> None:
        self.movie = movie
        self._places: dict[int, array[int]] = {}  # each sample's offset and size

    def track(self, hint: StoredSample, index: int) -> int:
        """Return the id of the track for a trackrefindex, as RTP counts it."""
        if index == -1:
            return hint.track.track_id
        listed = hint.track.references.get("hint", ())
        if not 0 < (index or 1) <= len(listed):
            raise BitstreamError(f"trackrefindex is {index}, and tref lists {len(listed)} tracks")
        if (number := listed[(index or 1) - 1]) not in self.movie.tracks:
            raise BitstreamError(f"it points to track {number}, which the file does not have")
        return number

    def sample(self, track_id: int, number: int, offset: int, size: int) -> bytes:
        """Return bytes of a sample."""
        if track_id not in self._places:
            track = self.movie.tracks[track_id]
            if any(map(track.is_external, track.entries)):
                raise UnsupportedError(f"track {track_id} is in another file, which is not read")
            samples = self.movie.samples(track_id=track_id)
            most = self.movie.file.size
            cells = (cell for each in samples for cell in (min(each.offset, most), each.size))
            self._places[track_id] = array("q", (max(cell, -1) for cell in cells))
        places, what = self._places[track_id], f"sample {number} of track {track_id}"
        if not 0 < number <= len(places) // 2:
            raise BitstreamError(f"it points to {what}, which has {len(places) // 2} samples")
        start, whole = places[2 * number - 2 : 2 * number]
        _check_range(offset, size, whole, what)
        try:
            return self.movie.file.read(start + offset, size)
        except InputError as error:
            raise BitstreamError(f"it points to {what}, and {error}") from None

    def entry(self, track_id: int, number: int, offset: int, size: int) -> bytes:
        """Return bytes of a sample entry."""
        entry, what = (
            self.movie.tracks[track_id].entry(number),
            f"entry {number} of track {track_id}",
        )
        if entry is None:
            raise BitstreamError(f"it points to sample {what}, which does not exist")
        _check_range(offset, size, entry.span.size, f"sample {what}")
        return self.movie.file.read(entry.span.offset + offset, size)


def _check_range(offset: int, size: int, whole: int, what: str) -> None:
    if offset + size > whole:
        raise BitstreamError(f"it points to {size} bytes at {offset} of {what}, which has {whole}")


class RtpPacket(NamedTuple):
    """An RTP packet, but for what a server adds."""

    relative_time: int
    head: int  # the first 16 bits of its header
    sequence: int
    offset: int  # of its timestamp from the sample's time
    rest: bytes  # all after the 12 bytes of the fixed header


def rtp_packets(
    sample: StoredSample, data: bytes, references: References, received: bool
) -> Iterator[RtpPacket]:
    """Yield the packets of a sample of an RTP or SRTP hint track."""
    source = Cursor(data)
    count = source.number(4, "packetcount") >> 16 if data or not received else 0
    for index in range(1, count + 1):
        try:
            yield _rtp_packet(source, sample, data, references, received)
        except BitstreamError as error:
            raise BitstreamError(f"packet {index} of {count}: {error}") from None


def _rtp_packet(
    source: Cursor, sample: StoredSample, data: bytes, references: References, received: bool
) -> RtpPacket:
    time, head, sequence, flags, count = PACKET_ENTRY.unpack(source.take(12, "its header"))
    boxes = _extra_boxes(source) if flags & EXTRA else {}
    parts = [boxes.get("rcsr", b""), boxes.get("rtpx", b"")]
    if len(parts[0]) % 4 or len(parts[0]) > 60 or len(boxes.get("rtpo", bytes(4))) != 4:
        raise BitstreamError("its rcsr or rtpo box has a wrong size")
    head = head & 0xF0FF | len(parts[0]) // 4 << 8
    if not received:
        head = head & 0x3FFF | 0x8000
    size = RTP_HEADER + sum(map(len, parts))
    for _ in range(count):
        constructor = source.take(16, "a constructor")
        kind, index, length, number, offset, *block = CONSTRUCTOR.unpack(constructor)
        if kind == 0:
            continue
        if kind == 1:
            if constructor[1] > MOST_IMMEDIATE:
                raise BitstreamError(f"{constructor[1]} immediate bytes do not fit a constructor")
            parts.append(constructor[2 : 2 + constructor[1]])
        elif kind == 3:
            parts.append(references.entry(references.track(sample, index), number, offset, length))
        elif kind != 2:
            raise BitstreamError(f"there is no constructor of type {kind}")
        elif max(block) > 1:
            raise UnsupportedError("hints that count QuickTime audio in blocks are not read")
        elif index == -1 and number == sample.number:
            _check_range(offset, length, len(data), "its own sample")
            parts.append(data[offset : offset + length])
        else:
            parts.append(references.sample(references.track(sample, index), number, offset, length))
        if (size := size + len(parts[-1])) > LARGEST_DATAGRAM:
            raise BitstreamError(f"it is longer than the {LARGEST_DATAGRAM} bytes that UDP carries")
    offset = int.from_bytes(boxes.get("rtpo", b""), signed=True)
    return RtpPacket(time, head, sequence, offset, b"".join(parts))


def _extra_boxes(source: Cursor) -> dict[str, bytes]:
    length = source.number(4, "extra_information_length")
    extra = Cursor(source.take(length - 4, "the extra information"))
    boxes = {}
    while extra.left:
        size, kind = extra.number(4, "a TLV's size"), extra.take(4, "a TLV's type")
        boxes[kind.decode("latin-1")] = extra.take(size - 8, "a TLV's value")
        extra.take(min(-size % 4, extra.left), "padding")
    return boxes


def rtcp_datagram(data: bytes, secure: bool) -> bytes:
    """Return the compound packet in a sample of an RTCP or SRTCP reception hint track."""
    source = Cursor(data)
    count = source.number(4, "packetcount") >> 16 if data else 0
    if source.left > LARGEST_DATAGRAM:
        raise BitstreamError(f"it is longer than the {LARGEST_DATAGRAM} bytes that UDP carries")
    if secure:  # the lengths after the first are encrypted, and a tag follows
        return data[4:]
    for index in range(1, count + 1):
        what = f"RTCP packet {index} of {count}"
        source.take(4 * (source.number(4, what) & 0xFFFF), what)
    return data[4 : len(data) - source.left]


def transport_packets(sample: StoredSample, data: bytes, references: References) -> Iterator[bytes]:
    """Yield the packets of a sample of a transport stream hint track, 188 bytes each."""
    entry, source, index = sample.entry, Cursor(data), 0
    assert isinstance(entry, TransportStreamEntry)
    while source.left:
        index += 1
        try:
            source.take(entry.preceding_bytes_len, "precedingbytes")
            form = source.number(1, "sync_byte")
            if form == 0x47:
                yield b"G" + source.take(PACKET - 1, "the packet")
            elif form == 0xFF:
                yield _NULL_PACKET
            elif form > 1:
                raise BitstreamError(f"sync_byte is {form:#04x}")
            else:
                yield _constructed(source, form, sample, references)
            source.take(entry.trailing_bytes_len, "trailingbytes")
        except BitstreamError as error:
            raise BitstreamError(f"packet {index}: {error}") from None


def _constructed(source: Cursor, form: int, sample: StoredSample, references: References) -> bytes:
    length, count = source.take(2, "headerdatalen")
    packet = b"G" + source.take(3, "the header")
    if form == 0 and packet[3] & 0x20:
        packet += source.take(length - 3, "the adaptation field")
    for _ in range(count & 15):
        kind = source.number(1, "a constructor")
        if kind == 1:
            packet += source.take(source.number(1, "immediatedatalen"), "immediate data")
        elif kind == 2:
            size, index, number, offset = SAMPLE_CONSTRUCTOR.unpack(
                source.take(11, "a constructor")
            )
            packet += references.sample(references.track(sample, index), number, offset, size)
        else:
            raise BitstreamError(f"there is no constructor of type {kind}")
    if len(packet) != PACKET:
        raise BitstreamError(f"it has {len(packet)} bytes, and not {PACKET}")
    return packet
