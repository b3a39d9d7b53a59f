"""Inputs that are the caller's own bytes, and publishers that come and go."""

import asyncio
import gzip
import io
import os
import random
import re
import socket
from contextlib import asynccontextmanager, suppress

import aiofiles
import av
import pytest

import packager
from packager import Channel, Inlet, Input, MemorySink, events
from tests.support.channels import leaving_nothing, pieces, segments, until
from tests.support.live import Auditor, decoded, eventually, free_port
from tests.support.presentation import X264, ffmpeg, pictures, sound

FORMS = {
    "a.ts": f"{X264} -c:a aac",
    "a.flv": f"{X264} -c:a aac",
    "a.mp4": f"{X264} -c:a aac -movflags frag_keyframe+empty_moov",
    "plain.mp4": f"{X264} -c:a aac",
    "a.webm": "-c:v libsvtav1 -preset 12 -g 25 -c:a libopus -live 1",
    "a.h264": f"{X264} -an",
}


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    paths = {n: ffmpeg(pictures(2), sound(2), how, folder / n) for n, how in FORMS.items()}
    large = pictures(2, "128x96", 30), sound(2, 44100), X264, "-c:a aac"
    return paths | {name: ffmpeg(*large, folder / name) for name in ("large.flv", "large.ts")}


async def packaged(source):
    await packager.package(source, sink := MemorySink(), segment_duration=1)
    return sink.files


async def cut_anywhere(data):
    """Yield pieces of all sizes and types, from one buffer that is overwritten each time."""
    chance, buffer, at = random.Random(1), bytearray(9000), 0
    while at < len(data):
        piece = data[at : at + chance.choice([0, 1, 2, 187, chance.randrange(9000)])]
        buffer[: len(piece)] = piece
        yield chance.choice([bytes, bytearray, memoryview])(memoryview(buffer)[: len(piece)])
        buffer[:], at = bytes(9000), at + len(piece)


@pytest.mark.parametrize("name", FORMS)
async def test_bytes_that_are_cut_anywhere_give_the_title_of_their_file(media, name):
    assert await packaged(cut_anywhere(media[name].read_bytes())) == await packaged(media[name])


@pytest.mark.parametrize("name", FORMS)
async def test_a_channel_takes_them_too(media, name):
    async with Channel(cut_anywhere(media[name].read_bytes()), sink := Auditor()) as channel:
        report = await channel.wait()
    assert (len(decoded(sink.files, "video1")), sink.faults, report.damaged) == (50, [], False)


@asynccontextmanager
async def opened(kind, path):
    if kind == "aiofiles":
        async with aiofiles.open(path, "rb") as handle:
            yield handle
    elif kind == "asyncio":
        (reader := asyncio.StreamReader()).feed_data(path.read_bytes())
        reader.feed_eof()
        yield reader
    elif kind == "gzip":
        yield gzip.GzipFile(fileobj=io.BytesIO(gzip.compress(path.read_bytes())))
    elif kind == "pipe":
        theirs, ours = socket.socketpair()
        with theirs, ours, ours.makefile("rb") as file:
            theirs.sendall(path.read_bytes())
            theirs.shutdown(socket.SHUT_WR)
            yield file
    else:
        with path.open("rb") as file:
            yield file
            assert not file.closed


@pytest.mark.parametrize("kind", ["aiofiles", "asyncio", "gzip", "pipe", "file"])
async def test_each_kind_of_stream_is_an_input(media, kind):
    async with opened(kind, media["a.flv"]) as stream:
        assert await packaged([Input(stream)]) == await packaged(media["a.flv"])


async def test_a_file_object_keeps_the_protection_of_its_path(media, tmp_path):
    (path := tmp_path / "a.mp4").write_bytes(media["plain.mp4"].read_bytes())
    with path.open("rb") as file, pytest.raises(packager.UsageError, match="would replace"):
        await packager.package(Input(file, tracks="video"), path)


@pytest.mark.parametrize("name", ["a.ts", "a.h264"])
async def test_the_caller_is_held_back_while_the_sink_is(media, name):
    blocked, sent = asyncio.Event(), [0]

    class Stuck(MemorySink):
        async def put(self, name, parts):
            blocked.set()
            await asyncio.Future()

    async def endless(data):
        while True:
            sent[0] += len(data)
            yield data

    async def at_rest():
        before = sent[0]
        await asyncio.sleep(0.3)
        return sent[0] == before

    source = endless(media[name].read_bytes())
    task = asyncio.create_task(packager.package(source, Stuck(), segment_duration=0.04))
    await blocked.wait()
    await eventually(at_rest)
    assert sent[0] < 32 << 20 and not task.done()
    task.cancel()
    await asyncio.wait([task])


@pytest.mark.parametrize("name", ["a.ts", "a.flv", "a.h264"])
@pytest.mark.parametrize("size", [10, 1 << 30])
async def test_a_stream_that_fails_is_no_clean_end(media, name, size):
    source = pieces(media[name].read_bytes()[:size], then=ConnectionResetError("gone"))
    with pytest.raises(packager.InputError, match="the stream: cannot read on: gone") as caught:
        await packaged(source)
    assert isinstance(caught.value.__cause__, ConnectionResetError)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (b"bytes", "io.BytesIO"),
        (io.StringIO("text"), "binary mode"),
        (Inlet(), "needs a channel"),
        ([io.BytesIO()] * 2, "only once"),
    ],
)
async def test_what_is_no_input_says_why(source, words):
    with pytest.raises(packager.UsageError, match=words):
        await packaged(source)


async def test_publishers_with_other_settings_carry_on_in_one_channel(media):
    inlet, sink = Inlet(), Auditor()
    async with Channel(inlet, sink, name="studio", segment_duration=1) as channel:
        told = channel.events()
        await inlet.feed(pieces(media["a.ts"].read_bytes()))
        with pytest.raises(packager.InputError, match=r"^studio: the publisher: it is not"):
            await inlet.feed(pieces(b"no media " * 999))
        for name in ("large.flv", "a.webm"):
            await inlet.feed(pieces(media[name].read_bytes()))
    told = [event async for event in told]
    changes = [e for e in told if isinstance(e, events.FormatChange) and e.track == "video1"]
    shapes = [(e.codecs[:4], e.width, e.first) for e in changes]
    assert shapes == [("avc1", 96, True), ("avc1", 128, False), ("av01", 96, False)]
    inputs = [type(e) for e in told if isinstance(e, events.InputLost | events.InputBack)]
    assert inputs == [events.InputLost, events.InputBack] * 2 + [events.InputLost]
    assert [track.name for track in channel.report.tracks] == ["video1", "audio1"]
    assert channel.report.tracks[0].samples >= 160 and sink.faults == []
    assert len(decoded(sink.files, "video1")) >= 160  # two Periods may share a segment
    with pytest.raises(packager.InputError, match="studio: the channel has ended"):
        await inlet.feed(io.BytesIO())


@pytest.mark.parametrize(
    ("name", "then"),
    [
        ("a.ts", "large.ts"),
        ("a.flv", "large.flv"),
        ("a.mp4", "large.flv"),
        ("a.webm", "a.mp4"),
        ("a.flv", "large.ts"),
    ],
)
async def test_one_stream_may_break_off_anywhere_and_begin_again(media, name, then):
    data, count = media[name].read_bytes(), 60 if "large" in then else 50
    with av.open(media[name]) as container:
        audio = [packet.pos for packet in container.demux(audio=0) if (packet.pos or 0) > 0]
    for cut in (3, 100, audio[0] - 9, audio[len(audio) // 2] + 77, len(data)):
        source = pieces(data[:cut] + media[then].read_bytes())
        async with Channel(source, sink := Auditor(), segment_duration=1) as channel:
            report = await channel.wait()
        least = count + (50 if cut == len(data) else 15 if cut > audio[1] else 0)
        assert len(decoded(sink.files, "video1")) >= least and sink.faults == []
        assert len(decoded(sink.files, "audio1")) > 80  # a frame that is cut would raise here
        assert abs(report.tracks[0].duration - report.tracks[1].duration) < 0.15
        assert report.duration < 4.3 and "players skip" not in "".join(report.warnings)


async def test_a_publisher_may_return_with_a_track_more(media):
    inlet, sink = Inlet(), MemorySink()
    async with Channel(inlet, sink, segment_duration=1):
        for name in ("a.h264", "a.flv"):
            await inlet.feed(pieces(media[name].read_bytes()))
    assert len(decoded(sink.files, "video1")) >= 100
    assert len(decoded(sink.files, "audio1")) >= 45


@pytest.mark.parametrize("profile", ["live", "low-latency"])
async def test_all_that_a_publisher_sent_is_listed_before_the_next_comes(media, profile):
    def listed(track):
        playlist = sink.files.get(f"{track}/media.m3u8", b"").decode()
        return [float(length) for length in re.findall(r"#EXTINF:([\d.]+)", playlist)]

    inlet, sink = Inlet(), Auditor()
    async with Channel(inlet, sink, profile=profile, segment_duration=4):
        for count, name in enumerate(("a.flv", "a.ts", "a.flv"), 1):
            await inlet.feed(pieces(media[name].read_bytes()))
            for track in ("video1", "audio1"):
                await eventually(lambda: sum(listed(track)) > 2 * count - 0.1)  # noqa: B023
        await eventually(lambda: len(decoded(sink.files, "video1")) >= 150)
        before = listed("video1"), listed("audio1")
    assert (listed("video1"), listed("audio1")) == before and sink.faults == []


async def test_a_silent_publisher_makes_way(media):
    inlet, data = Inlet(), media["a.ts"].read_bytes()
    async with Channel(inlet, sink := MemorySink(), segment_duration=1) as channel:
        told = channel.events()
        first = asyncio.create_task(inlet.feed(pieces(data * 2, then=asyncio.Future)))
        await segments(told, 1)
        await inlet.feed(pieces(data))
        with pytest.raises(packager.InputError, match="another publisher waits"):
            await first
    assert len(decoded(sink.files, "video1")) >= 149


async def test_a_second_publisher_is_refused_while_the_first_sends(media, monkeypatch):
    async def slowly():
        yield media["a.ts"].read_bytes()
        while True:
            yield b"\x47\x1f\xff\x10".ljust(188, b"\xff")  # a null packet
            await asyncio.sleep(0.01)

    monkeypatch.setattr("packager.pipeline.inlet.TURN", 0.1)
    async with Channel(inlet := Inlet(), MemorySink(), name="a"):
        first = asyncio.create_task(inlet.feed(slowly()))
        await asyncio.sleep(0)
        with pytest.raises(packager.InputError, match="a: another publisher is sending"):
            await inlet.feed(io.BytesIO())
    with pytest.raises(packager.InputError, match="a: the channel has ended"):
        await first


async def test_a_listening_port_stays_open_while_it_is_idle(media):
    port = free_port()

    async def send():
        with socket.create_connection(("127.0.0.1", port)) as sender:  # all at once, so not late
            sender.sendall(media["a.ts"].read_bytes())
        await until(told, events.InputLost)

    def is_taken():
        with suppress(OSError), socket.socket() as probe:  # this keeps no one else from binding
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(("127.0.0.1", port))
            return False
        return True

    url, sink = f"tcp://127.0.0.1:{port}?listen=1", MemorySink()
    async with Channel(url, sink, input_timeout=0.2) as channel:
        told = channel.events()
        await eventually(is_taken)
        for _ in range(2):
            for _ in range(30):
                await asyncio.sleep(0.02)
                assert is_taken()
            await send()
    assert not is_taken()
    assert len(decoded(sink.files, "video1")) >= 100


async def test_bad_input_names_its_channel_and_disturbs_no_other(media, caplog):
    release, sink = asyncio.Event(), MemorySink()
    cut = media["a.ts"].read_bytes()
    cut = cut[: 188 * 100] + cut[188 * 104 :]
    async with Channel(pieces(cut, then=release.wait), sink, name="100% good") as good:
        with pytest.raises(packager.InputError, match=r"^bad: the stream: it is not a raw"):
            async with Channel(pieces(b"no media " * 999), MemorySink(), name="bad") as bad:
                assert [event async for event in bad.events()] == []
        release.set()
        await good.wait()
    assert len(decoded(sink.files, "video1")) > 25
    assert {record.channel for record in caplog.records} == {"100% good"}
    assert all(message.startswith("100% good: the stream") for message in caplog.messages)


@asynccontextmanager
async def silent_after(kind, data):
    """Give an input that sends some bytes, and then neither sends more nor ends."""
    if kind == "iterable":
        yield pieces(data, then=asyncio.Future)
    elif kind == "pipe":
        theirs, ours = socket.socketpair()
        with theirs, ours, ours.makefile("rb") as file:
            theirs.sendall(data)
            yield file
    else:
        with socket.create_server(("127.0.0.1", 0)) as server:  # it never answers
            url = f"127.0.0.1:{server.getsockname()[1]}/a"
            if kind == "backup":
                yield Input(f"http://{url}", backup=pieces(data, then=asyncio.Future))
            else:
                yield f"tcp://127.0.0.1:{free_port()}?listen" if kind == "listen" else kind + url


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs /proc to count descriptors")
@pytest.mark.parametrize("kind", ["iterable", "pipe", "listen", "backup", "http://", "rtsp://"])
async def test_cancelling_at_any_point_leaves_nothing(media, tmp_path, kind):
    data = media["a.ts" if kind == "pipe" else "a.flv"].read_bytes()

    async def run(source, out):
        async with Channel(source, out, segment_duration=0.5, input_timeout=600) as channel:
            await channel.wait()

    for point, seconds in enumerate([0] * 6 + [0.0005 * 2**n for n in range(9)]):
        async with silent_after(kind, data) as source, leaving_nothing():
            task = asyncio.create_task(run(source, tmp_path / str(point)))
            for _ in range(3 * point):
                await asyncio.sleep(0)
            await asyncio.sleep(seconds)
            for _ in range(1 + point % 3):  # also while it is closing
                task.cancel()
                await asyncio.sleep(0)
            await asyncio.wait([task], timeout=120)
            assert task.cancelled()
