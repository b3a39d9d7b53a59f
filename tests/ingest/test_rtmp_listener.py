"""The RTMP listener, and clients on loopback that break its limits or its connections."""

import asyncio
import socket
import ssl
from contextlib import asynccontextmanager, suppress
from struct import pack

import pytest

import packager
from packager.ingest import gate
from tests.support.rtmp import GREETING, chunks, command, message, opening, tags
from tests.support.tls import certificate

FRAME = bytes(range(256)) * 256


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """No limit of time closes a connection, unless a test shortens it."""
    for name in ("HANDSHAKE", "ANSWER", "SILENCE"):
        monkeypatch.setattr(gate, name, 600)


@asynccontextmanager
async def serving(protocol="rtmp", **options):
    """Give an Ingest, and a function that connects to it and sends some bytes."""
    writers = []

    async def connect(data=b"", **options):
        host, port = ingest.addresses[protocol].split(":")
        reader, writer = await asyncio.open_connection(host, port, **options)
        writers.append(writer)
        writer.write(data)
        return reader, writer

    async with asyncio.timeout(90), packager.Ingest(**{protocol: 0}, **options) as ingest:
        try:
            yield ingest, connect
        finally:
            for writer in writers:
                writer.transport.abort()


async def closed(reader):
    with suppress(ConnectionError):
        await reader.read()


async def all_of(publisher):
    data = bytearray()
    while block := await publisher.read():
        data += block
    return bytes(data)


@pytest.mark.parametrize(
    ("protocol", "data"),
    [("rtmp", b""), ("rtmp", opening()[:-3]), ("rtmps", b"\x16\3\1")],
    ids=["nothing", "most of a key", "some of TLS"],
)
async def test_a_slow_handshake_is_closed(protocol, data, monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(gate, "HANDSHAKE", 0.05)
    async with serving(protocol, certificate=certificate(tmp_path / "a.pem")) as (_, connect):
        await closed((await connect(data))[0])
    assert caplog.messages == ["a connection was closed: it showed no stream key within 0.05 s"]


async def test_idle_connections_make_room_for_an_encoder():
    async with serving() as (ingest, connect):
        idle = []
        for _ in range(128):
            idle.append((await connect(GREETING))[0])
            await idle[-1].readexactly(len(GREETING))
        await connect(opening())
        assert (await anext(ingest)).has_key("s3cret")
        await closed(idle[0])
        assert not any(reader.at_eof() for reader in idle[1:])


async def test_bad_clients_are_closed_with_one_line_for_each_cause(caplog):
    bad = [b"GET /s3cret", GREETING + command("s3cret", 1), GREETING + message(9, FRAME)]
    async with serving() as (_, connect):
        for data in bad * 10:
            await closed((await connect(data))[0])
    assert len(caplog.messages) == 3 and "s3cret" not in caplog.text


async def test_plain_rtmp_on_the_tls_port_is_named(tmp_path, caplog):
    async with serving("rtmps", certificate=certificate(tmp_path / "a.pem")) as (_, connect):
        await closed((await connect(opening()))[0])
    assert "does not speak TLS" in caplog.text


async def test_the_end_of_tls_ends_the_stream(tmp_path):
    pem = certificate(tmp_path / "a.pem")
    async with serving("rtmps", certificate=pem) as (ingest, connect):
        trusting = ssl.create_default_context(cafile=pem)
        reader, writer = await connect(opening(), ssl=trusting, ssl_shutdown_timeout=600)
        reading = asyncio.create_task(all_of(await anext(ingest)))
        await reader.readuntil(b"Publishing.")
        writer.write(message(9, FRAME))
        writer.close()  # which sends close_notify, and keeps the socket until we answer or close
        assert tags(await reading) == [(9, 0, FRAME)]


async def test_a_limit_ends_a_publisher_after_what_it_has_sent():
    async with serving() as (ingest, connect):
        reader, _ = await connect(opening() + message(9, b"a") + message(20, FRAME * 2)[:200])
        publisher = await anext(ingest)
        assert tags(await publisher.read()) == [(9, 0, b"a")]
        with pytest.raises(packager.InputError, match="over 64 KiB"):
            await publisher.read()
        assert b"over 64 KiB" in await reader.read()


async def test_an_encoder_is_held_back_and_loses_nothing():
    async with serving() as (ingest, connect):
        _, writer = await connect(opening() + message(9, FRAME))
        publisher, frame, count = await anext(ingest), message(9, FRAME), 1
        first = await publisher.read(1)
        while writer.transport.get_write_buffer_size() < 1 << 20:
            assert count < 2000, "it takes more than the system's buffers can hold"
            writer.write(frame)
            count += 1
            for _ in range(3):  # the server gets more turns than it needs
                await asyncio.sleep(0)
        writer.write_eof()
        assert tags(first + await all_of(publisher)) == [(9, 0, FRAME)] * count


async def test_a_client_that_reads_no_replies_is_closed():
    async with serving() as (ingest, connect):
        _, writer = await connect(opening())
        writer.transport.pause_reading()
        reading = asyncio.create_task(all_of(await anext(ingest)))
        request = command("FCPublish")
        with suppress(ConnectionError):
            while not reading.done():
                writer.write(request * 1000)
                await writer.drain()
                await asyncio.sleep(0)
        with pytest.raises(packager.InputError, match="does not read our replies"):
            await reading


async def test_a_reset_is_an_error():
    async with serving() as (ingest, connect):
        _, writer = await connect(opening() + message(9, b"a"))
        publisher = await anext(ingest)
        await publisher.read()
        linger = pack("ii", 1, 0)
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        writer.transport.abort()
        with pytest.raises(packager.InputError, match="connection broke"):
            await publisher.read()


async def test_a_frame_that_is_broken_off_becomes_a_cut_tag():
    async with serving() as (ingest, connect):
        _, writer = await connect(opening() + chunks(9, FRAME)[0])
        writer.write_eof()
        assert (await all_of(await anext(ingest)))[13:] == b"\x09\1\0\0" + bytes(7)


async def test_pings_do_not_keep_a_publisher_without_media(monkeypatch):
    monkeypatch.setattr(gate, "SILENCE", 0.1)
    async with serving() as (ingest, connect):
        reader, writer = await connect(opening())
        reading = asyncio.create_task(all_of(await anext(ingest)))
        while not reading.done():
            writer.write(message(4, b"\0\6abcd", number=2))
            await asyncio.wait([reading], timeout=0.01)
        with pytest.raises(packager.InputError, match="no media"):
            await reading
        await closed(reader)


async def test_leaving_the_block_closes_every_connection():
    async with packager.Ingest(rtmp=0) as ingest:
        address = ingest.addresses["rtmp"]
        reader, writer = await asyncio.open_connection(*address.split(":"))
        writer.write(opening())
        publisher = await anext(ingest)
        with pytest.raises(packager.OutputError, match="already in use"):
            await packager.Ingest(rtmp=address).__aenter__()
    assert b"shutting down" in await reader.read()
    writer.close()
    with pytest.raises(packager.InputError, match="shutting down"):
        await publisher.read()
