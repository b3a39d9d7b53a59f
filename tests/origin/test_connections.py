"""More viewers than a process may have open files, and clients that keep it waiting."""

import asyncio
import re
import resource
import socket
from asyncio.subprocess import PIPE
from collections import Counter
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import pytest
from yarl import URL

from tests.support.browser import served
from tests.support.live import eventually, gop, url_of
from tests.support.origins import PLAYLIST, until_waiting, waiting
from tests.support.origins import served as served_channel
from tests.support.output import COMMAND


@asynccontextmanager
async def connection(url, sent=b""):
    reader, writer = await asyncio.open_connection("127.0.0.1", URL(url).port)
    try:
        writer.write(sent)
        yield reader, writer
    finally:
        writer.transport.abort()


def get(path):
    return f"GET /{path} HTTP/1.1\r\nHost: here\r\n\r\n".encode()


@asynccontextmanager
async def command(soft, hard, *arguments):
    limits = f'ulimit -Sn {soft} && ulimit -Hn {hard} && exec "$@" --listen 0'
    words = ["sh", "-c", limits, "sh", *COMMAND, *map(str, arguments)]
    process = await asyncio.create_subprocess_exec(*words, stdout=PIPE, stderr=PIPE)
    try:
        async with asyncio.timeout(120):
            yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


async def test_more_viewers_than_descriptors_are_all_served_and_the_channel_goes_on(tmp_path, out):
    (tmp_path / "in.h264").write_bytes(b"".join(data for data, _ in gop()))
    arguments = ("live", tmp_path / "in.h264", "-o", out, "--realtime", "--loop")
    async with (
        command(200, 200, *arguments, "--segment-duration", 1) as process,
        AsyncExitStack() as viewers,
    ):
        url = await url_of(process)
        await eventually((out / "video1/1.m4s").exists)
        crowd = [
            await viewers.enter_async_context(connection(url, get("video1/1.m4s")))
            for _ in range(300)
        ]
        assert {await reader.readline() for reader, _ in crowd} == {b"HTTP/1.1 200 OK\r\n"}
        newest = max(int(path.stem) for path in out.glob("video1/*.m4s"))
        await eventually((out / f"video1/{newest + 2}.m4s").exists)
        process.terminate()
        log = (await process.communicate())[1].decode()
    assert process.returncode == 0
    assert "allows only 72 connections" in log and "Too many" not in log and len(log) < 2000


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs prlimit")
async def test_the_command_raises_its_soft_limit(tmp_path):
    async with command(200, 900, "serve", tmp_path) as process:
        await process.stdout.readline()
        assert resource.prlimit(process.pid, resource.RLIMIT_NOFILE) == (900, 900)


async def test_clients_that_fill_the_server_and_say_nothing_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr("packager.origin.connections.connection_limit", lambda: 8)
    monkeypatch.setattr("packager.origin.connections.HALF_SENT", 3600)
    async with asyncio.timeout(60), served(tmp_path) as url, AsyncExitStack() as silent:
        for _ in range(8):
            await silent.enter_async_context(connection(url))
        async with connection(url, get("")) as (reader, _):
            assert b"200" in await reader.readline()


@pytest.mark.parametrize(
    ("limit", "sent"),
    [("HALF_SENT", b""), ("HALF_SENT", b"GET / HTTP/1.1\r\nX: "), ("IDLE", get("absent"))],
)
async def test_a_client_that_keeps_the_server_waiting_is_cut_off(
    limit, sent, tmp_path, monkeypatch
):
    for name in ("HALF_SENT", "IDLE"):
        monkeypatch.setattr(f"packager.origin.connections.{name}", 0.2 if name == limit else 3600)
    async with (
        asyncio.timeout(60),
        served(tmp_path) as url,
        connection(url, sent) as (reader, writer),
    ):
        rest = asyncio.ensure_future(reader.read())
        while not (await asyncio.wait([rest], timeout=0.05))[0]:
            writer.write(b"x" * sent.endswith(b" "))  # a trickle does not buy time
        with suppress(ConnectionError):
            assert (b"not found" in rest.result()) == (limit == "IDLE")


async def test_a_client_that_reads_no_response_is_cut_off(tmp_path, monkeypatch):
    monkeypatch.setattr("packager.origin.messages.STALLED", 0.1)
    monkeypatch.setattr("packager.origin.connections.HALF_SENT", 3600)
    (tmp_path / "1.m4s").write_bytes(bytes(200_000))
    async with served(tmp_path) as url:
        with socket.create_connection(("127.0.0.1", URL(url).port)) as client:
            client.sendall(get("1.m4s") * 500)

            def is_reset():
                try:
                    client.send(b"\r\n")
                except ConnectionError:
                    return True
                return False

            assert await eventually(is_reset, 50)


async def test_a_request_that_the_origin_holds_is_not_idle(monkeypatch):
    async with served_channel() as (rig, client):
        request = await waiting(client, f"{PLAYLIST}?_HLS_msn=3")
        async with connection(rig.url) as (reader, _):
            for name in ("HALF_SENT", "IDLE"):
                monkeypatch.setattr(f"packager.origin.connections.{name}", 0.1)
            assert not await reader.read()
        monkeypatch.undo()
        await rig.play(1)
        assert "\n3.m4s" in await (await request).text()


async def test_malformed_requests_are_refused_and_not_logged(tmp_path, caplog):
    async with asyncio.timeout(60), served(tmp_path) as url:
        for sent in (
            b"GET / HTTP/1.1\r\nno header\r\n\r\n",
            get("x" * 9000),
            b"\x16\3\1\2\0\r\n\r\n",
        ):
            async with connection(url, sent) as (reader, _):
                assert re.match(rb"HTTP/1.. 400", await reader.readline())
    assert not caplog.records


@pytest.mark.parametrize("path", ["healthz", f"{PLAYLIST}?_HLS_msn=3&_HLS_part=3", "video1/3.m4s"])
async def test_only_a_few_viewers_are_served_in_one_pass_of_the_loop(path):
    """The channel takes a step in each pass, so that is what keeps it going."""
    passes, sent = [0], Counter()

    async def count_passes():
        while True:
            passes[0] += 1
            await asyncio.sleep(0)

    async def send(message):
        sent[passes[0]] += message["type"] == "http.response.body"

    async with served_channel() as (rig, client):
        name, _, query = path.partition("?")
        scope = {"type": "http", "method": "GET", "path": f"/one/{name}", "headers": []}
        scope["query_string"] = query.encode()
        counting = asyncio.create_task(count_passes())
        crowd = asyncio.gather(*(rig.origin.asgi(scope, asyncio.Future, send) for _ in range(100)))
        await until_waiting(client, 0 if path == "healthz" else 100)
        await rig.play(1)
        await crowd
        counting.cancel()
    assert sent.total() >= 100 and max(sent.values()) <= 16


async def test_the_listeners_of_a_process_share_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("packager.origin.connections.connection_limit", lambda: 8)
    monkeypatch.setattr("packager.origin.connections.HALF_SENT", 3600)
    async with (
        asyncio.timeout(60),
        served(tmp_path) as one,
        served(tmp_path) as two,
        AsyncExitStack() as stack,
    ):
        silent = [await stack.enter_async_context(connection(url)) for url in (one, two) * 4]
        # Neither has enough connections to be crowded by itself.
        ends = [asyncio.ensure_future(reader.read()) for reader, _ in silent]
        assert await next(asyncio.as_completed(ends)) == b""
    await asyncio.gather(*ends)
