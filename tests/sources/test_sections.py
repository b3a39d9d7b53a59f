"""SCTE-35 and timed ID3 in transport streams."""

import pytest

from packager.sources.opening import Request, open_source
from packager.sources.transport import Damage, TransportReader, Unit, packetised
from tests.fuzz.contract import events_of
from tests.support.presentation import clip
from tests.support.shared import shared

PID = 0x3E9
ID3_DESCRIPTOR = b"\x26\x0d\xff\xffID3 \xffID3 \x00\x0f"


def section(table, body):
    """Add the header, and the CRC of 13818-1 Annex A."""
    data = bytes([table]) + (0xB000 | len(body) + 4).to_bytes(2) + body
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte << 24
        for _ in range(8):
            crc = crc << 1 ^ 0x104C11DB7 * (crc >> 31)
    return data + crc.to_bytes(4)


def packets(pid, payload, counter=0):
    return b"".join(
        (b"G" + (0x4000 * (at == 0) | pid).to_bytes(2) + bytes([16 | (counter + at // 184) % 16]))
        + payload[at : at + 184].ljust(184, b"\xff")
        for at in range(0, len(payload), 184)
    )


def with_stream(data, stream_type, inserted, programme=b"", descriptors=b""):
    """Declare one more stream in FFmpeg's PMT, and put its packets in the middle."""
    split = [data[at : at + 188] for at in range(0, len(data), 188)]
    for index, packet in enumerate(split):
        if packet[1:3] == b"\x50\x00":
            body = packet[8 : 4 + packet[7]]
            entry = bytes([stream_type, 0xE0 | PID >> 8, PID & 255, 0xF0, len(descriptors)])
            body = body[:8] + bytes([len(programme)]) + programme + body[9:] + entry + descriptors
            split[index] = packets(0x1000, b"\0" + section(2, body), packet[3])
    split.insert(len(split) // 2, inserted)
    return b"".join(split)


def widened(data, step):
    """Add the header of M2TS, here with sync bytes of its own, or room for parity."""
    before, after = (b"GG\0\0", b"") if step == 192 else (b"", bytes(step - 188))
    return b"".join(before + data[at : at + 188] + after for at in range(0, len(data), 188))


@pytest.fixture(scope="module")
def stream(tmp_path_factory):
    return clip(tmp_path_factory.mktemp("sections") / "in.ts", 2).read_bytes()


async def data_of(path):
    source = await open_source(Request(str(path), list))
    try:
        found = []
        while batch := await source.read():
            found += [packet for packet in batch if packet.track == 2]
        return source.tracks[2][1:3], found
    finally:
        await source.close()


SPLICES = [section(0xFC, bytes(range(size))) for size in (20, 250)]


@pytest.mark.parametrize("registration", [b"", b"\x05\x04CUEI"])
@pytest.mark.parametrize("step", [188, 192, 204])
async def test_splice_sections_come_whole(stream, registration, step, tmp_path):
    inserted = packets(PID, b"\0" + SPLICES[0]) + packets(PID, b"\0" + SPLICES[1], 1)
    data = with_stream(stream, 0x86, inserted, registration)
    (tmp_path / "in.ts").write_bytes(widened(data, step))
    track, found = await data_of(tmp_path / "in.ts")
    assert track == ("data", "scte_35")
    assert [bytes(packet.data) for packet in found] == SPLICES
    assert all(1.5 < packet.stamp.pts * packet.stamp.time_base < 3 for packet in found)


@pytest.mark.parametrize("size", [1, 187, 189, 1316])
def test_the_reader_takes_any_cuts_junk_and_repeats(stream, size):
    first = packets(PID, b"\0" + SPLICES[0])
    inserted = first * 2 + packets(PID, b"\0" + b"".join(SPLICES), 1)
    data = b"junk" + with_stream(stream[: 188 * 20], 0x86, inserted)
    found = [e for e in events_of(data, size) if isinstance(e, Unit) and e.pid == PID]
    assert [unit.data for unit in found] == [SPLICES[0], *SPLICES]
    assert found[0].position == data.index(first)


@pytest.mark.parametrize("step", [188, 192, 204])
@pytest.mark.parametrize("size", [1, 189, 1 << 20])
def test_joins_and_scrambling_are_found_in_any_packet_size(stream, step, size):
    header = b"G" + (0x4000 | PID).to_bytes(2)
    scrambled = b"".join((header + bytes([0x90 + n])).ljust(188, b"\xaa") for n in range(3))
    reader = TransportReader()
    events = events_of(widened(stream * 2 + scrambled, step), size, reader)
    assert not [event for event in events if isinstance(event, Damage)]
    pictures = [e.position for e in events if isinstance(e, Unit) and e.pid == 0x100]
    lead = 4 * (step == 192)
    assert len(pictures) == 100  # the first of each file after an SDT, a PAT and a PMT
    assert pictures[::50] == [3 * step + lead, (len(stream) // 188 + 3) * step + lead]
    assert reader.encrypted == {PID}


async def test_timed_id3(stream, tmp_path):
    tag = b"ID3\4\0\0\0\0\0\x0dTIT2\0\0\0\3\0\0\3hi"
    pes = b"\0\0\1\xbd" + (8 + len(tag)).to_bytes(2) + b"\x84\x80\x05\x21\0\x0b\x7e\x41" + tag
    data = with_stream(stream, 0x15, packets(PID, pes), descriptors=ID3_DESCRIPTOR)
    (tmp_path / "in.ts").write_bytes(data)
    track, found = await data_of(tmp_path / "in.ts")
    assert track == ("data", "timed_id3")
    assert [(bytes(packet.data), packet.stamp.pts) for packet in found] == [(tag, 180000)]


async def test_a_recording_with_no_registration_descriptor():
    track, found = await data_of(shared("media/containers/scte35_80s_with_ad.ts"))
    assert track == ("data", "scte_35")
    assert [(packet.data[0], len(packet.data)) for packet in found] == [(0xFC, 40)]


@pytest.mark.parametrize(
    ("whole", "packets", "units"), [(False, 9, 1), (False, 8, 0), (True, 8, 1)]
)
def test_a_live_stream_that_ends_inside_a_picture_drops_it(whole, packets, units):
    reader, picture = TransportReader(live=True), b"\0\0\1\xe0\0\0\x80\0\0" + b"x" * 1500
    events = reader.feed(b"".join(packetised(0x100, picture, 0)[:packets])) + reader.flush(whole)
    assert sum(isinstance(event, Unit) for event in events) == units
