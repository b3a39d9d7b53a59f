"""The origin does the same in aiohttp, under uvicorn and mounted in FastAPI."""

import asyncio
import logging

import aiohttp
import m3u8
import pytest

import packager
from tests.support.live import eventually
from tests.support.origins import (
    HOSTS,
    PLAYLIST,
    served,
    text,
    under_uvicorn,
    until_waiting,
    waiting,
)

SITE = "https://example.com"


@pytest.mark.parametrize("host", HOSTS)
async def test_files_ranges_methods_and_pages(host, out):
    async with served(2.2, "live", out, host) as (rig, client):
        large = bytes(range(251)) * 3000
        (out / "video1/77.m4s").write_bytes(large)
        for path, headers, status, body in (
            (PLAYLIST, {}, 200, (out / PLAYLIST).read_bytes()),
            ("video1/1.m4s", {"Range": "bytes=4-7"}, 206, b"styp"),
            ("video1/77.m4s", {}, 200, large),
            ("video1/99.m4s", {}, 404, b"not found\n"),
            ("live-state.json", {}, 404, b"not found\n"),
            ("healthz", {}, 200, b'{"status": "ok"}'),
        ):
            async with client.get(path, headers=headers) as response:
                assert (response.status, await response.read()) == (status, body)
                assert response.headers["Access-Control-Allow-Origin"] == "*"
            async with client.head(path, headers=headers) as head:
                assert (head.status, head.content_length) == (status, response.content_length)
        async with client.get(PLAYLIST, headers={"If-None-Match": "*"}) as response:
            assert response.status == 304
        async with client.put(PLAYLIST, data=b"x") as response:
            assert response.status == 405
        async with client.get("../one?token=a") as response:
            assert str(response.url) == f"{rig.url}?token=a" and "<video" in await response.text()
        async with client.get("../metrics") as response:
            assert "Access-Control-Allow-Origin" not in response.headers


@pytest.mark.parametrize("host", HOSTS)
async def test_requests_wait_and_stream_and_end_with_their_clients(host, caplog):
    async with served(host=host) as (rig, client):
        hint = m3u8.loads(await text(client, PLAYLIST)).preload_hint.uri
        paths = (f"{PLAYLIST}?_HLS_msn=3", f"video1/{hint}", "video1/3.m4s")
        reload, part, segment = [await waiting(client, p, n) for n, p in enumerate(paths, 1)]
        leaving = [await waiting(client, path, n) for n, path in enumerate(paths, 4)]
        (await leaving.pop()).close()
        for request in leaving:
            request.cancel()
        await until_waiting(client, 3)
        segment = await segment
        head = await segment.content.readany()
        assert head and "video1/3.m4s" not in rig.sink.files and not reload.done()
        await rig.play(1.5)
        assert head + await segment.read() == rig.sink.files["video1/3.m4s"]
        assert await (await part).read() == rig.sink.files[f"video1/{hint}"]
        assert "\n3.m4s" in await (await reload).text()
        await until_waiting(client, 0)
        assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
        async with client.get("video1/4.m4s") as abandoned:
            rig.origin.remove("one")
            with pytest.raises(aiohttp.ClientPayloadError):
                await abandoned.read()


@pytest.mark.parametrize("host", ["aiohttp", "uvicorn"])
async def test_a_reader_that_stalls_is_cut_off(host, out, monkeypatch):
    monkeypatch.setattr("packager.origin.messages.STALLED", 0.05)
    cut = []

    async def send_blocks(*arguments):
        cut.append(not await packager.origin.messages.send_blocks(*arguments))
        return not cut[-1]

    for module in ("application", "asgi"):
        monkeypatch.setattr(f"packager.origin.{module}.send_blocks", send_blocks)
    async with served(2.2, "live", out, host) as (_, client):
        with (out / "video1/77.m4s").open("wb") as large:
            large.truncate(1 << 28)
        async with client.get("video1/77.m4s") as response:
            assert await eventually(lambda: cut) == [True]
            with pytest.raises(aiohttp.ClientPayloadError):
                await response.read()


async def test_a_root_path_is_taken_off():
    async with (
        under_uvicorn(packager.Origin().asgi, root_path="/behind/a/proxy") as url,
        aiohttp.ClientSession(url) as client,
    ):
        assert "ok" in await text(client, "healthz")


@pytest.mark.parametrize(("host", "is_async"), [("aiohttp", False), ("fastapi", True)])
async def test_a_hook_judges_each_request(host, is_async, caplog):
    seen = []

    def judge(request):
        seen.append(request)
        by_header = request.headers.get("x-Pass") == "yes"
        return {"good": True, "": by_header, "odd": 403}[request.query.get("token", "")]

    async def judge_later(request):
        await asyncio.sleep(0)
        return judge(request)

    async with served(host=host, admit=judge_later if is_async else judge) as (_, client):
        for path, channel, rest in (
            ("video1/1.m4s", "one", "video1/1.m4s"),
            ("video1/3.m4s", "one", "video1/3.m4s"),
            (f"{PLAYLIST}?_HLS_msn=4", "one", PLAYLIST),
            ("../one", "one", ""),
            ("../two/master.m3u8", "two", "master.m3u8"),
            ("../metrics", None, "metrics"),
        ):
            async with client.get(path) as response:
                assert (response.status, response.headers["Cache-Control"]) == (403, "no-store")
                assert ("Access-Control-Allow-Origin" in response.headers) == bool(channel)
            last = seen[-1]
            assert (last.channel, last.path, last.client) == (channel, rest, "127.0.0.1")
        async with client.get("video1/1.m4s", headers={"X-Pass": "yes"}) as response:
            assert response.headers["Cache-Control"] == "private, max-age=60"
        assert "#EXTM3U" in await text(client, "master.m3u8?token=good")
        assert "good" not in repr(seen[-1])
        async with client.options("master.m3u8") as response:
            assert response.status == 204
        for token in ("unknown", "odd", "unknown"):
            async with client.get("master.m3u8", params={"token": token}) as response:
                assert response.status == 500
        assert caplog.messages == ["the origin's admit hook failed: KeyError"]


@pytest.mark.parametrize("host", ["aiohttp", "uvicorn"])
async def test_cors_for_named_sites(host):
    async with served(2.1, host=host, cors=["HTTPS://Example.com:443/"]) as (_, client):
        for site, allowed in ((SITE, SITE), (f"{SITE}.test", None), ("*", None)):
            async with client.get(PLAYLIST, headers={"Origin": site}) as response:
                assert response.headers.get("Access-Control-Allow-Origin") == allowed
                assert ("Access-Control-Allow-Credentials" in response.headers) == bool(allowed)
                assert response.headers["Vary"] == "Accept-Encoding, Origin"
        asking = {"Origin": SITE, "Access-Control-Request-Headers": "authorization"}
        async with client.options(PLAYLIST, headers=asking) as response:
            assert response.headers["Access-Control-Allow-Headers"] == "authorization"
            assert response.headers["Access-Control-Allow-Origin"] == SITE


async def test_no_cors():
    async with served(0.1, cors=()) as (_, client):
        response = await client.get("healthz", headers={"Origin": SITE})
        assert not {"Access-Control-Allow-Origin", "Vary"} & set(response.headers)


@pytest.mark.parametrize(
    "options",
    [
        {"cors": "example.com"},
        {"cors": [f"{SITE}/player"]},
        {"cors": None},
        {"carry": "_HLS_msn"},
        {"carry": None},
        {"admit": True},
    ],
)
def test_wrong_arguments_are_named(options):
    with pytest.raises(packager.UsageError, match=next(iter(options))):
        packager.Origin(**options)
