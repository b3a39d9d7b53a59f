"""A recording gives back the datagrams that arrived, in their order and at their times."""

import asyncio
import logging
import re
import socket
import struct

import pytest

import packager
from packager import Input, InputError, UsageError
from tests.support import avc
from tests.support.boxes import boxes, made, written
from tests.support.extraction import extract
from tests.support.hints import datagrams, decoded, received
from tests.support.presentation import clip, ffmpeg, run

SDP = "v=0\nc=IN IP4 192.0.2.1\na=tool:x\nm=video 6000 RTP/AVP 96\na=rtpmap:96 VP8/90000\n"
BYE = struct.pack(">HHIHHI", 0x80C9, 1, 7, 0x81CB, 1, 7)


def rtp(sequence, timestamp, rest=b"payload", head=0x8060):
    return struct.pack(">HHII", head, sequence, timestamp, 7) + rest


#: Numbers that wrap, reordering, a duplicate, sources, an extension, padding and an empty payload.
ARRIVALS = [
    (0.0, 6001, struct.pack(">HHI20x", 0x80C8, 6, 7)),
    (0.01, 6000, rtp(65534, 2**32 - 3000, bytes(range(200)))),
    (0.02, 6000, rtp(0, 2**32 - 3000, b"")),
    (0.02, 6000, rtp(65535, 2**32 - 6000)),
    (0.3, 6000, rtp(1, 3000, b"SRC1SRC2\xbe\xde\0\1extnpayload\0\0\3", 0xB2E0)),
    (2.5, 6000, rtp(1, 3000)),
    (2.6, 6001, BYE),
]


def frame(port, data, link):
    udp = struct.pack(">4H", 9, port, 8 + len(data), 0) + data
    if link == 113:
        return bytes(14) + b"\x86\xdd" + struct.pack(">IHBB32x", 6 << 28, len(udp), 17, 1) + udp
    ip = struct.pack(">HHIBB10x", 0x4500, 20 + len(udp), 0, 1, 17) + udp
    return bytes(12) + b"\x81\0\0\5\x08\0" + ip + bytes(4)


def pcap(arrivals, link=1):
    """Return a file in nanoseconds, with the high bytes first."""
    data = struct.pack(">IHH12xI", 0xA1B23C4D, 2, 4, link)
    for time, port, payload in arrivals:
        body = frame(port, payload, link)
        data += struct.pack(">4I", *divmod(round(time * 1e9), 10**9), len(body), len(body)) + body
    return data


def pcapng(arrivals, link=113):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack(f"<II{len(body)}sI", kind, len(body) + 12, body, len(body) + 12)

    data = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    data += block(1, struct.pack("<HHIHHI4x", link, 0, 0, 9, 1, 3))
    for time, port, payload in arrivals:
        body = frame(port, payload, link)
        data += block(6, struct.pack("<5I", 0, 0, round(time * 1e3), len(body), len(body)) + body)
    return data


def inputs(folder, capture, sdp=SDP):
    return [written(folder / "in.pcap", capture), written(folder / "in.sdp", sdp.encode())]


def replayed(path):
    return datagrams(extract(path, path.with_suffix(".pcap")))


@pytest.mark.parametrize(("form", "profile"), [(pcap, "AVP"), (pcapng, "AVP"), (pcap, "SAVP")])
def test_datagrams_come_back_as_they_arrived(tmp_path, form, profile):
    sdp = SDP.replace("AVP", profile) + "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:SECRET\n"
    other = [(0.0, 53, rtp(1, 1))]
    path = made(inputs(tmp_path, form(other + ARRIVALS), sdp), tmp_path / "r.mp4", hint="received")
    again = replayed(path)
    assert [(port + 996, data) for _, port, data in again] == [each[1:] for each in ARRIVALS]
    assert [time - 60 for time, *_ in again] == pytest.approx([a[0] for a in ARRIVALS], abs=1e-4)
    kinds = [box.children[0].kind for box in boxes(path, "stsd")]
    assert kinds == (["rrtp", "rtcp"] if profile == "AVP" else ["rsrp", "stcp"])
    assert b"SECRET" not in path.read_bytes()
    assert b"a=tool:x\r\nm=video 5004" in extract(path, tmp_path / "out.sdp")


def test_ffmpeg_decodes_a_recording(tmp_path):
    hinted = made(clip(tmp_path / "film.mp4", 1), tmp_path / "hinted.mp4", hint="rtp")
    sent = [tmp_path / "sent.pcap", tmp_path / "sent.sdp"]
    for path in sent:
        extract(hinted, path)
    path = made(sent, tmp_path / "r.mp4", hint="received")
    streams = received(extract(path, tmp_path / "r.sdp"), extract(path, tmp_path / "r.pcap"))
    assert [digest for _, digest in streams[0]] == [d for _, d in decoded("-i", hinted)[0]]
    assert len(streams[1]) == 48


def test_a_transport_stream_from_a_file_and_from_a_capture(tmp_path):
    source = ffmpeg("-f lavfi -i testsrc2=96x64:d=2 -c:v mpeg2video", tmp_path / "in.ts")
    report = run(source, tmp_path / "file.mp4", hint="received")
    assert report.duration == pytest.approx(1.92, abs=0.01)  # the last clock reference
    assert boxes(tmp_path / "file.mp4", "tsti")[0].pid == 0x100
    extract(tmp_path / "file.mp4", tmp_path / "file.pcap")
    path = made(tmp_path / "file.pcap", tmp_path / "udp.mp4", hint="received")
    assert extract(path, tmp_path / "out.ts") == source.read_bytes()


@pytest.mark.parametrize(("lost", "missing"), [(None, ()), (0, range(8)), (1, range(7, 16))])
def test_datagrams_that_cut_packets_in_two(tmp_path, lost, missing):
    packets = [b"G" + bytes([n]) * 187 for n in range(40)]
    stream = b"".join(packets)
    arrivals = [(n, 6000, stream[1472 * n : 1472 * (n + 1)]) for n in range(6) if n != lost]
    report = run(written(tmp_path / "in.pcap", pcap(arrivals)), tmp_path / "r.mp4", hint="received")
    assert report.damaged == bool(missing)
    kept = b"".join(packet for n, packet in enumerate(packets) if n not in missing)
    assert extract(tmp_path / "r.mp4", tmp_path / "out.ts") == kept


def test_what_is_missing_is_told(tmp_path):
    arrivals = [ARRIVALS[1], (0.1, 6000, b"junk"), (0.2, 6000, rtp(3, 0)), ARRIVALS[-1]]
    given = inputs(tmp_path, pcap(arrivals)[:-9], SDP + "m=audio 6002 RTP/AVP 0\n")
    report = run(given, tmp_path / "r.mp4", hint="received")
    causes = (
        "ends inside a record",
        "neither RTP",
        "4 RTP packets",
        "nothing arrived for port 6002",
    )
    assert [sum(cause in line for line in report.warnings) for cause in causes] == [1] * 4
    assert report.damaged
    assert len(replayed(tmp_path / "r.mp4")) == 2
    with pytest.raises(InputError, match="--strict"):
        run(given, tmp_path / "strict.mp4", hint="received", strict=True)


def test_the_end_of_a_recording(tmp_path):
    capture, sdp = inputs(tmp_path, pcap(ARRIVALS))
    path = made([Input(capture, end=1), sdp], tmp_path / "r.mp4", hint="received")
    assert len(replayed(path)) == 5


def test_refusals(tmp_path):
    capture, sdp = inputs(tmp_path, pcap(ARRIVALS))
    for given, options, error, cause in (
        (capture, {}, InputError, "give the session's .sdp"),
        (written(tmp_path / "a.mkv", bytes(99)), {}, InputError, "a recording takes"),
        ([capture, sdp], {"fragmented": True}, UsageError, "fragmented has no effect"),
        ([capture, sdp], {"hint": "received,rtp"}, UsageError, "no other"),
        ("udp://127.0.0.1", {}, UsageError, "an address and a port"),
    ):
        with pytest.raises(error, match=cause):
            run(given, tmp_path / "r.mp4", **{"hint": "received"} | options)
    assert not (tmp_path / "r.mp4").exists()


async def test_a_session_has_no_packets_to_record(tmp_path):
    async def write():
        async with packager.Session(tmp_path / "r.mp4", hint="received") as session:
            await session.add_track("h264", frame_rate=25).write(avc.x264())

    with pytest.raises(UsageError, match="records packets"):
        await write()


async def test_a_recording_from_the_network_ends_with_bye(tmp_path, caplog):
    caplog.set_level(logging.INFO, "packager")
    path, sent = tmp_path / "r.mp4", [rtp(n, 160 * n, bytes(160), 0x8000) for n in range(9)] + [BYE]
    options = {"hint": "received", "input_timeout": 300}
    async with asyncio.timeout(60):
        task = asyncio.create_task(packager.package("udp://127.0.0.1:0", path, **options))
        while not (port := re.search(r"arrives at \S+ port (\d+)", caplog.text)):
            await asyncio.wait([task], timeout=0.01)
            assert not task.done(), task.result()
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for data in sent:
                sender.sendto(data, ("127.0.0.1", int(port[1])))
        await task
    await packager.extract(path, tmp_path / "r.pcap")
    assert sorted(d for *_, d in datagrams((tmp_path / "r.pcap").read_bytes())) == sorted(sent)
