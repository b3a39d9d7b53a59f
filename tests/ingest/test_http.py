"""Whole streams that are pushed in one request."""

import asyncio
import logging
import ssl
from base64 import b64encode

import aiohttp
import pytest

import packager
from packager.ingest.server import add_push_routes
from packager.origin.listen import listening
from packager.pipeline import inlet as inlets
from tests.support.channels import leaving_nothing, pieces
from tests.support.presentation import assert_same, clip
from tests.support.pushes import KEY, drain, head, push, service
from tests.support.tls import certificate
from tests.support.validation import found

BASIC = "Basic " + b64encode(f"anyone:{KEY}".encode()).decode()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.ts", []),
        ("a.flv", []),
        ("a.webm", ["-method", "PUT"]),
        ("a.mp4", ["-movflags", "frag_keyframe+delay_moov"]),
    ],
)
async def test_ffmpeg_pushes_each_container_with_a_password(tmp_path, out, name, options):
    form = name[2:].replace("ts", "mpegts")
    codecs = "-c:v libsvtav1 -preset 12 -c:a libopus" if form == "webm" else ""
    source = clip(tmp_path / name, 2, codecs)
    async with service(lambda publisher: packager.package(publisher, out)) as running:
        url = running.url.replace("//", f"//user:{KEY}@")
        await push("-i", source, "-c", "copy", *options, "-f", form, url)
        await running.result()
    await asyncio.to_thread(assert_same, source, out)
    assert not await asyncio.to_thread(found, out, "error")


@pytest.mark.parametrize(
    ("path", "authorization"),
    [("", f"Bearer {KEY}"), ("/", BASIC), (f"?key={KEY}", ""), (f"/{KEY}", "")],
)
async def test_each_form_of_key_is_taken_and_never_logged(path, authorization, caplog):
    caplog.set_level(logging.DEBUG)
    headers = {"Authorization": authorization} if authorization else {}
    async with leaving_nothing(), service() as running:
        for body in (b"x" * 10000, pieces(b"x" * 10000)):
            assert await running.post(path, body, headers=headers) == (200, "")
            assert await running.result() == b"x" * 10000
    assert running.publishers[0].protocol == "http"
    assert KEY not in caplog.text + repr(running.publishers)


async def test_a_wrong_key_is_forbidden_and_a_missing_one_is_asked_for():
    async with service() as running:
        for path, given, status in [
            ("/wrong", "", 403),
            ("?key=wrong", "", 403),
            ("", "Bearer wrong", 403),
            ("", "Basic é=", 401),
            ("", "", 401),
        ]:
            answer = await running.post(path, b"x", headers={"Authorization": given})
            assert answer == (status, "not allowed\n")
        assert running.tasks.empty()


@pytest.mark.parametrize(("key", "status"), [(KEY, b"100"), ("wrong", b"403")])
async def test_only_an_accepted_client_is_asked_for_its_body(key, status):
    async with service() as running:
        reader, writer = await running.connect()
        writer.write(head(f"?key={key}", "Expect: 100-continue", "Content-Length: 1"))
        assert (await reader.readline()).split()[1] == status
        if key != KEY:  # the connection is closed, though the body has not come
            assert (await asyncio.wait_for(reader.read(), 30)).endswith(b"not allowed\n")
        writer.close()


@pytest.mark.parametrize("stated", [5000, 5001])
async def test_what_came_before_a_client_hung_up_is_read(stated):
    async with packager.Ingest(http=0) as ingest:
        reader, writer = await asyncio.open_connection(*ingest.addresses["http"].split(":"))
        writer.write(head("/key", f"Content-Length: {stated}") + bytes(5000))
        writer.write_eof()
        assert await reader.read() == b""  # so the server has seen the end
        writer.close()
        publisher = await anext(ingest)
        assert await publisher.read() == bytes(5000)
        if stated == 5000:
            assert await publisher.read() == b""
        else:
            with pytest.raises(packager.InputError, match="broke off"):
                await publisher.read()


async def test_a_client_is_held_back_until_it_is_read():
    async with packager.Ingest(http=0) as ingest:
        _, writer = await asyncio.open_connection(*ingest.addresses["http"].split(":"))
        writer.write(head("/key", f"Content-Length: {64 << 20}") + bytes(64 << 20))
        publisher, taken = await anext(ingest), 0
        while data := await publisher.read():
            taken += len(data)
            assert (64 << 20) - writer.transport.get_write_buffer_size() - taken < 48 << 20
            for _ in range(8):  # in which an unbounded server would get far ahead
                await asyncio.sleep(0)
        assert taken == 64 << 20
        writer.close()


async def test_a_channel_tells_a_second_publisher_and_one_with_bad_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(inlets, "TURN", 0.1)
    monkeypatch.setattr(packager.sources.caller.CallerStream, "silence", 0)
    data, inlet, done = clip(tmp_path / "a.ts").read_bytes(), packager.Inlet(), asyncio.Event()
    channel = packager.Channel(inlet, packager.MemorySink(), input_timeout=60)
    async with channel, service(inlet.feed) as running:
        first = asyncio.create_task(running.post(f"/{KEY}", pieces(data, then=done.wait)))
        await running.tasks.get()
        assert await running.post(f"/{KEY}", data) == (409, "another publisher is sending\n")
        done.set()
        assert await first == (200, "")
        status, text = await running.post(f"/{KEY}", b"<html>" * 1000)
        assert status == 400 and text.strip()
        assert await running.post(f"/{KEY}") == (200, "")


async def test_a_certificate_makes_it_https(tmp_path):
    pem = certificate(tmp_path / "server.pem")
    async with service(certificate=pem) as running:
        trust = ssl.create_default_context(cafile=pem)
        assert await running.post(f"/{KEY}", bytes(900_000), ssl=trust) == (200, "")
        assert await running.result() == bytes(900_000)
    assert running.publishers[0].protocol == "https"


async def test_an_origin_takes_pushes_on_its_own_port():
    origin, ingest = packager.Origin(), packager.Ingest()
    add_push_routes(ingest, origin.app)
    async with listening(origin.app, "0") as url, ingest, aiohttp.ClientSession(url) as client:
        posting = asyncio.ensure_future(client.post("/studio/ingest/key", data=b"media"))
        assert await drain(await anext(ingest)) == b"media"
        assert (await posting).status == 200
        assert (await client.get("/time")).status == 200
        assert (await client.get("/studio/ingest")).status == 404


async def test_a_push_hears_that_the_server_stops():
    async with packager.Ingest(http=0) as ingest:
        reader, writer = await asyncio.open_connection(*ingest.addresses["http"].split(":"))
        writer.write(head("/key", "Content-Length: 9") + b"x")
        await (await anext(ingest)).read()
    assert (await reader.readline()).split()[1] == b"503"
    writer.close()
