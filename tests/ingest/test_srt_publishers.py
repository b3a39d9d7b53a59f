"""srt-live-transmit pushes to an Ingest."""

import asyncio
import threading

import pytest

import packager
from packager.ingest.srt import name_and_key
from packager.sources.srt.sockets import RejectionError
from tests.support.channels import leaving_nothing
from tests.support.shared import tool
from tests.support.srt import PACKET, PASSPHRASE, film, logged, pictures, pictures_in, transmitting


@pytest.fixture(autouse=True)
def libsrt():
    tool("srt-live-transmit")


async def all_of(publisher, size=1 << 18):
    data = b""
    while piece := await publisher.read(size):
        assert len(piece) <= size
        data += piece
    publisher.close()
    return data


@pytest.mark.parametrize(
    ("stream_id", "wanted"),
    [
        ("studio/a/b", ("studio", "a/b")),
        ("/studio", ("studio", "")),
        ("#!::r=studio,s=a=/b,m=publish", ("studio", "a=/b")),
        ("#!::u=me,r=bühne/key", ("bühne", "key")),
        ("#!::r=studio,s=key,m=request", None),
        ("#!::s=key", None),
        ("", None),
    ],
)
def test_stream_ids(stream_id, wanted):
    if wanted:
        assert name_and_key(stream_id.encode()) == wanted
    else:
        with pytest.raises(RejectionError):
            name_and_key(stream_id.encode())


async def test_a_channel_has_every_frame_though_the_sender_left_within_the_latency(out):
    query = f"streamid=#!::r=studio,s=key,m=publish&passphrase={PASSPHRASE}&latency=1000"
    async with (
        packager.Ingest(srt=0, passphrase=PASSPHRASE) as ingest,
        transmitting(query, to=ingest.addresses["srt"]) as sender,
    ):
        assert ingest.addresses["srt"].startswith("127.0.0.1:")
        publisher = await anext(ingest)
        assert (publisher.name, publisher.key, publisher.protocol) == ("studio", "key", "srt")
        assert publisher.client == sender.url.removeprefix("srt://")
        async with packager.Channel(publisher, out) as channel:
            await sender.send(film())
            assert not (await channel.wait()).damaged
    assert pictures_in(out) == pictures(film())


async def test_publishers_have_passphrases_by_name_and_share_one_thread():
    passphrases = {"a": PASSPHRASE, "b": "another-passphrase", "c": ""}
    everyone = asyncio.Barrier(3)

    async def push(name):
        query = f"streamid={name}/key&passphrase={passphrases[name]}"
        async with transmitting(query, to=ingest.addresses["srt"]) as sender:
            await everyone.wait()
            await sender.send(name.encode() * PACKET * 9)

    async with packager.Ingest(srt=0, passphrase=passphrases.get) as ingest:
        pushes = asyncio.gather(*map(push, passphrases))
        publishers = [await anext(ingest) for _ in passphrases]
        assert sum("cmafpack-srt" in thread.name for thread in threading.enumerate()) == 1
        received = await asyncio.gather(*(all_of(each, 1000) for each in publishers))
        await pushes
    for publisher, data in zip(publishers, received, strict=True):
        assert data.startswith(publisher.name.encode() * PACKET * 9)


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("streamid=a/s3cret&passphrase=s3cret-but-wrong", "its passphrase is wrong or missing"),
        ("streamid=a/s3cret", "its passphrase is wrong or missing"),
        (f"streamid=open/s3cret&passphrase={PASSPHRASE}", "it has a passphrase and we have none"),
        ("streamid=short/s3cret", "an SRT passphrase must be a string of 10 to 79 bytes"),
        ("streamid=s3cret/s3cret", "looking up its passphrase raised KeyError"),
        ("", "its stream id is not of the form NAME/KEY"),
    ],
)
async def test_a_caller_that_is_turned_away_is_logged_and_never_offered(query, cause, caplog):
    passphrases = {"a": PASSPHRASE, "open": None, "short": "s3cret"}
    async with packager.Ingest(srt=0, passphrase=passphrases.__getitem__) as ingest:
        async with transmitting(query, to=ingest.addresses["srt"]):
            await logged(caplog, f"an SRT caller was refused: {cause}")
        async with transmitting("streamid=open/next", to=ingest.addresses["srt"]):
            assert (await anext(ingest)).key == "next"
    assert "s3cret" not in caplog.text


async def test_a_refusal_hangs_up():
    async with (
        packager.Ingest(srt=0) as ingest,
        transmitting("streamid=a/wrong", to=ingest.addresses["srt"]) as sender,
    ):
        publisher = await anext(ingest)
        await sender.says(rb"target connect")
        reading = asyncio.create_task(publisher.read())
        await asyncio.sleep(0)
        publisher.refuse()
        with pytest.raises(packager.InputError, match="refused"):
            await reading
        await sender.says(rb"target disconnected")


async def test_dropped_packets_are_counted(caplog):
    data = b"".join(bytes([number]) * PACKET for number in range(12))
    async with (
        packager.Ingest(srt=0) as ingest,
        transmitting("streamid=a/b", to=ingest.addresses["srt"], lose={3, 4}) as sender,
    ):
        received, _ = await asyncio.gather(all_of(await anext(ingest)), sender.send(data))
    assert received.startswith(data[: 3 * PACKET] + data[5 * PACKET :])
    assert "packets that SRT dropped: 2 " in caplog.text


async def test_a_port_is_not_shared_and_nothing_is_left():
    async with leaving_nothing():
        async with packager.Ingest(srt=0) as ingest:
            address = ingest.addresses["srt"]
            with pytest.raises(packager.OutputError, match=f"on {address}: Address already in use"):
                await packager.Ingest(srt=address).__aenter__()
        async with packager.Ingest(srt=address):
            pass
