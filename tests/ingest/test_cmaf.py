"""DASH-IF CMAF ingest over loopback: from FFmpeg, from our own sinks, and request by request."""

import asyncio
from contextlib import asynccontextmanager
from functools import partial

import aiohttp
import pytest

import packager
from packager.ingest.http import merging, point, routes
from tests.support.channels import leaving_nothing, pieces
from tests.support.presentation import assert_same, clip, files_of, heard, seen
from tests.support.pushes import END, KEY, cmaf_track, drain, head, push, service
from tests.support.validation import found


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    """No track is given up because the test's own sender is slow."""
    monkeypatch.setattr(merging, "PATIENCE", 60)
    monkeypatch.setattr(merging, "GATHER", 600)


@pytest.fixture
def at_once(monkeypatch):
    """Media is passed on before the end."""
    monkeypatch.setattr(merging, "GATHER", 0)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return clip(tmp_path_factory.mktemp("cmaf") / "a.mp4", 4, "-aac_pns 0")


@pytest.fixture(scope="module")
def tracks(source):
    """Each is a header and then its fragments."""
    return cmaf_track(source, "v"), cmaf_track(source, "a")


def packaging(out):
    return service(partial(packager.package, output=out))


async def judge(source, out):
    await asyncio.to_thread(assert_same, source, out)
    assert not await asyncio.to_thread(found, out, "error")


async def judge_live(source, out):
    """A channel leaves out the priming of AAC, without which its first frame decodes otherwise."""
    assert seen(*files_of(out, "video1")) == seen(source)
    ours, theirs = heard(*files_of(out, "audio1")), heard(source)
    assert ours.start == 0 and ours.data[4096 : len(theirs.data)] == theirs.data[4096:]
    assert not await asyncio.to_thread(found, out, "error")


async def send(running, name, *bodies):
    for body in bodies:
        assert await running.post(f"/{KEY}/Streams({name})", body) == (200, "")


@pytest.mark.parametrize(
    "options",
    [
        "-seg_duration 1",
        "-seg_duration 2 -streaming 1 -method PUT -hls_playlist 1 -window_size 1 -remove_at_exit 1",
        "-seg_duration 1 -init_seg_name $RepresentationID$/init.mp4"
        " -media_seg_name $RepresentationID$/$Time$.m4s",
    ],
)
async def test_ffmpegs_dash_muxer_is_one_publisher(source, out, options):
    async with packaging(out) as running:
        url = f"{running.url}/{KEY}/live.mpd"
        await push("-i", source, "-c", "copy", "-f", "dash", *options.split(), url)
        assert not (await running.result()).warnings
    await judge(source, out)


async def test_ffmpeg_sends_each_track_in_a_long_request(source, out):
    form = ["-c", "copy", "-f", "mp4", "-movflags", "cmaf+delay_moov", "-frag_duration", "700000"]
    async with packaging(out) as running:
        video, audio = (f"{running.url}/Streams({name})?key={KEY}" for name in "va")
        await push("-i", source, "-map", "0:a", *form, audio, "-map", "0:v", *form, video)
        await running.result()
    assert len(running.publishers) == 1
    await judge(source, out)


@pytest.mark.parametrize(("scheme", "profile"), [("cmaf+", "live"), ("", "low-latency")])
async def test_our_own_sinks_are_taken_with_subtitles(source, tmp_path, out, scheme, profile):
    cues = tmp_path / "cues.vtt"
    cues.write_text("WEBVTT\n\n00:01.000 --> 00:03.000\nHello\n")
    async with packaging(out) as running:
        output, header = scheme + running.url, f"Authorization: Bearer {KEY}"
        async with packager.Channel([source, cues], output, profile=profile, header=header) as sent:
            await sent.wait()
        await running.result()
    assert len(running.publishers) == 1
    await judge_live(source, out)
    assert any("Hello" in file.read_text() for file in out.glob("text1/*.vtt"))


async def test_a_channel_gets_long_segments_in_step(source, out):
    video, audio = (cmaf_track(source, kind, seconds=4) for kind in "va")
    inlet = packager.Inlet()
    async with packager.Channel(inlet, out, input_timeout=60), service(inlet.feed) as running:
        for name, body in zip("vava", (video[0], audio[0], video[1], audio[1]), strict=True):
            await send(running, name, body)
        await send(running, "v", *video[2:], END)
        await send(running, "a", *audio[2:], END)
        await running.result()
    await judge_live(source, out)


@pytest.mark.usefixtures("at_once")
async def test_what_is_sent_again_after_a_break_counts_once(source, tracks, out):
    video, audio = tracks
    async with leaving_nothing(), packaging(out) as running:
        await send(running, "a", audio[0])
        await send(running, "v", b"", video[0], video[1])
        await send(running, "a", *audio[1:])
        reader, writer = await running.connect()
        body = video[2] + video[3]
        writer.write(head(f"/{KEY}/Streams(v)", f"Content-Length: {len(body)}") + body[:-100])
        writer.write_eof()
        await reader.read()
        writer.close()
        await send(running, "v", video[0], video[1], video[4], video[2], video[0] + video[3], END)
        await send(running, "a", b"\0\0\0\x14stypmsdh\0\0\0\0lmsg" + audio[-1])
        assert not (await running.result()).warnings
    assert len(running.publishers) == 1
    await judge(source, out)


async def test_a_last_segment_that_breaks_off_is_an_error(tracks):
    video = tracks[0]
    async with service() as running:
        await send(running, "v", *video[:2])
        assert (await running.post(f"/{KEY}/Streams(v)", video[2][:-1]))[0] == 400
        await send(running, "v", END)
        with pytest.raises(packager.InputError, match="broke off"):
            await running.result()


@pytest.mark.usefixtures("at_once")
async def test_a_new_header_and_a_late_track_carry_on_in_one_publisher(source, tmp_path, out):
    larger = clip(tmp_path / "larger.mp4", 4, "-s 128x96")
    small, large, audio = cmaf_track(source, "v"), cmaf_track(larger, "v"), cmaf_track(source, "a")
    begun = asyncio.Event()

    async def take(publisher):
        async def blocks():
            while block := await publisher.read():
                if b"mdat" in block:
                    begun.set()
                yield block

        return await packager.package(blocks(), out)

    async with service(take) as running:
        await send(running, "v", *small[:2])
        await begun.wait()
        await send(running, "a", audio[0], *audio[2:], END)
        await send(running, "v", small[2], large[0], *large[3:], END)
        await running.result()
    expected = seen(source)[:50] + seen(larger)[50:]
    assert seen(*files_of(out, "video1")) == expected
    ours, theirs = heard(*files_of(out, "audio1")), heard(source)
    assert ours.data[-(1 << 18) :] in theirs.data
    assert abs(ours.start + ours.seconds - theirs.start - theirs.seconds) < 0.03


@pytest.mark.usefixtures("at_once")
async def test_an_encoder_that_starts_again_is_the_next_publisher(tracks, tmp_path, monkeypatch):
    video, other = tracks[0], cmaf_track(clip(tmp_path / "b.mp4", 1, "-s 128x96"), "v")
    async with packager.Ingest(http=0) as ingest, aiohttp.ClientSession() as client:
        url = f"http://{ingest.addresses['http']}/studio/ingest/{KEY}/Streams(v)"
        posting = asyncio.ensure_future(client.post(url, data=b"".join(video[:2])))
        first, taken = await anext(ingest), b""
        while taken.count(b"mdat") < 4:
            taken += await first.read()
        await posting
        monkeypatch.setattr(merging, "PATIENCE", 0)
        posting = asyncio.ensure_future(client.post(url, data=b"".join(other) + END))
        taken += await drain(first)
        assert seen(taken) == seen(b"".join(video[:2]))
        assert seen(await drain(await anext(ingest))) == seen(b"".join(other))
        assert (await posting).status == 200


@pytest.mark.usefixtures("at_once")
async def test_an_encoder_with_another_start_is_refused_while_the_first_sends(tracks, tmp_path):
    video, other = tracks[0], cmaf_track(clip(tmp_path / "b.mp4", 1, "-vf negate"), "v")
    async with packager.Ingest(http=0) as ingest, aiohttp.ClientSession() as client:
        url = f"http://{ingest.addresses['http']}/studio/ingest/{KEY}/Streams(v)"
        posting = asyncio.ensure_future(client.post(url, data=b"".join(video[:2])))
        publisher = await anext(ingest)
        while b"mdat" not in await publisher.read():
            pass
        await posting
        host, port = ingest.addresses["http"].split(":")
        reader, writer = await asyncio.open_connection(host, port)
        writer.write(head(f"/{KEY}/Streams(v)", f"Content-Length: {len(other[1])}") + other[1])
        answer = asyncio.ensure_future(reader.readline())
        async with asyncio.timeout(30):
            while not answer.done():  # the first encoder sends what is not yet passed on
                assert (await client.post(url, data=video[2])).status == 200
        assert b" 409 " in answer.result()
        writer.close()


async def test_a_publisher_gives_signs_of_life_before_and_between_segments(tracks, monkeypatch):
    async with service(lambda _: asyncio.sleep(0)) as running:
        posting = asyncio.ensure_future(send(running, "v", tracks[0][0]))
        await running.result()
        read = running.publishers[0].read
        data = await read() + await read()
        assert data.endswith(b"free")
        await posting
        monkeypatch.setattr(merging, "GATHER", 0)
        await send(running, "v", tracks[0][1])
        while b"mdat" not in data or not data.endswith(b"free"):
            data += await read()
    assert seen(data) == seen(b"".join(tracks[0][:2]))


@pytest.mark.usefixtures("at_once")
async def test_tracks_that_are_held_back_lose_nothing(source, tracks, out, monkeypatch):
    monkeypatch.setattr(merging, "AHEAD", 1)
    async with packaging(out) as running:
        both = list(zip("va", tracks, strict=True))
        for name, parts in both:
            await send(running, name, parts[0])
        await asyncio.gather(*(send(running, name, *parts[1:], END) for name, parts in both))
        await running.result()
    await judge(source, out)


async def test_headers_outlive_a_silence_until_too_many_are_kept(tracks, monkeypatch):
    monkeypatch.setattr(point, "IDLE", -merging.PATIENCE - 2)
    monkeypatch.setattr(point, "OVERTAKEN", 0)
    video = tracks[0]
    async with service() as running:
        assert (await running.post(f"/{KEY}/init-0.m4s", video[0]))[0] == 200
        await running.result()
        assert (await running.post(f"/{KEY}/chunk-0-1.m4s", video[1]))[0] == 200
        assert seen(await running.result()) == seen(video[0] + video[1])
        monkeypatch.setattr(routes, "MOST_IDLE_POINTS", 0)
        assert (await running.post(f"/{KEY}/live.mpd", b"<MPD/>"))[0] == 200
        assert (await running.post(f"/{KEY}/chunk-0-2.m4s", video[2]))[0] == 412


async def test_a_second_host_is_refused_until_the_first_is_silent(tracks, tmp_path, monkeypatch):
    video, other = tracks[0], cmaf_track(clip(tmp_path / "b.mp4", 2, "-s 128x96"), "v")
    out = tmp_path / "out"
    async with packaging(out) as running:
        await send(running, "v", *video[:2])
        async with aiohttp.TCPConnector(local_addr=("127.0.0.2", 0)) as connector:
            post = partial(running.post, f"/{KEY}/Streams(v)", connector=connector)
            for body in other[:2]:
                assert await post(body) == (409, "another publisher is sending\n")
            monkeypatch.setattr(merging, "PATIENCE", -1)
            assert await post(other[2] + END) == (200, "")
        await running.result()
    assert seen(*files_of(out, "video1")) == seen(b"".join(video))[:25] + seen(b"".join(other))[25:]


async def test_requests_get_the_statuses_of_the_specification(tracks, monkeypatch, caplog):
    monkeypatch.setattr(point, "OVERTAKEN", 0)
    video = tracks[0]
    async with service() as running:
        for path, body, status in [
            ("/wrong/Streams(v)", video[0], 403),
            ("/Streams(v)", video[0], 401),
            (f"/{KEY}/Streams(v)", video[1], 412),
            (f"/{KEY}/init-0.m4s", video[0], 200),
            (f"/{KEY}/chunk-1-1.m4s", video[1], 412),
            (f"/{KEY}/chunk-0-1.m4s", b"\0\0\0\x08emsg" + video[1], 200),
            (f"/{KEY}/1.ts", b"G@\0\x10" * 47, 415),
            (f"/{KEY}/live.m3u8", b"#EXTM3U", 200),
            (f"/{KEY}", b"", 200),
            (f"/{KEY}/{'x' * 513}", b"", 414),
        ]:
            assert (await running.post(path, body))[0] == status, path
        assert (await running.post(f"/{KEY}/chunk-0-1.m4s", method="DELETE"))[0] == 200
        assert (await running.post("/wrong/chunk-0-1.m4s", method="DELETE"))[0] == 403
        assert running.tasks.qsize() == 1
    assert "status 412" in caplog.text and "emsg" in caplog.text and KEY not in caplog.text


@pytest.mark.usefixtures("at_once")
async def test_a_sender_hears_why_its_media_was_refused(tracks):
    async def take(publisher):
        while b"mdat" not in await publisher.read():
            pass
        publisher.refuse("no such codec")

    async with service(take) as running:
        await send(running, "v", b"".join(tracks[0][:2]))
        await running.result()
        assert await running.post(f"/{KEY}/Streams(v)", tracks[0][2]) == (400, "no such codec\n")


async def test_requests_in_a_row_are_all_taken_from_a_client_that_has_gone(tracks):
    video = tracks[0][:3]
    async with packager.Ingest(http=0) as ingest:
        reader, writer = await asyncio.open_connection(*ingest.addresses["http"].split(":"))
        for body in (*video, END):
            writer.write(head("/key/Streams(v)", f"Content-Length: {len(body)}") + body)
        writer.write_eof()
        await reader.read()
        writer.close()
        assert seen(await drain(await anext(ingest))) == seen(b"".join(video))


@asynccontextmanager
async def open_request(running, body):
    """Keep a request open that the server has begun to read."""
    reader, writer = await running.connect()
    writer.write(head(f"/{KEY}/Streams(v)", "Content-Length: 999999", "Expect: 100-continue"))
    await reader.readuntil(b"100 Continue\r\n\r\n")
    writer.write(body)
    try:
        yield reader
    finally:
        writer.close()


async def test_open_requests_are_bounded_in_number_bytes_and_time(monkeypatch):
    monkeypatch.setattr(point, "MOST_REQUESTS", 1)
    monkeypatch.setattr(point, "MOST_BYTES", 50_000)
    async with service() as running:
        async with open_request(running, b"\0\1\0\0free" + bytes(60_000)) as reader:
            assert b" 503 " in await reader.readline()
        with monkeypatch.context() as briefly:
            briefly.setattr(point, "SILENT", 0.1)
            async with open_request(running, b"") as reader:
                assert b" 408 " in await reader.readline()
        async with open_request(running, b""):
            status, text = await running.post(f"/{KEY}/Streams(a)", pieces(END))
            assert status == 503 and "requests are open" in text
