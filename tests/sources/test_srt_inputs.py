"""srt:// inputs. srt-live-transmit sends, and FFmpeg's decoder judges the frames."""

import asyncio
import logging
import os
from unittest.mock import AsyncMock, Mock

import pytest

import packager
from packager import events
from packager.sources.srt import sockets
from packager.sources.srt.library import Option
from packager.sources.srt.url import parse_url
from tests.support.channels import leaving_nothing, until
from tests.support.output import cmafpack
from tests.support.shared import tool
from tests.support.srt import (
    PASSPHRASE,
    film,
    logged,
    pictures,
    pictures_in,
    transmitting,
)

PATIENT = "connect_timeout=30000&timeout=60000000"


@pytest.fixture
def log(caplog):
    tool("srt-live-transmit")
    caplog.set_level(logging.INFO, "packager")
    return caplog


async def address_in(log):
    return (await logged(log, r"taking SRT on (127\.0\.0\.1:\d+)"))[1]


def test_options_are_read_as_ffmpeg_reads_them():
    query = "streamid=#!::r=a,m=request&passphrase=s3cret+%26%2B/=&latency=250000&timeout=1500000"
    given = {"latency": "1", "transtype": "file", "rtsp_transport": "tcp"}
    url = parse_url(f"SRT://[::1]:9000/?{query}&pkt_size=1316&tlpktdrop=false&mss=-1", given)
    assert (url.host, url.port, url.listens, url.timeout) == ("::1", 9000, False, 1.5)
    assert url.caller_options == {
        Option.TRANSTYPE: 1,
        Option.LATENCY: 250,
        Option.TLPKTDROP: 0,
        Option.STREAMID: b"#!::r=a,m=request",
        Option.PASSPHRASE: b"s3cret &+/=",
    }
    assert "s3cret" not in repr(url) and not url.advice
    assert "give 200000" in parse_url("srt://a:1?latency=200", {}).advice


@pytest.mark.parametrize(
    ("url", "host"),
    [
        ("srt://:9000", "127.0.0.1"),
        ("srt://@:9000?mode=listener", "127.0.0.1"),
        ("srt://0.0.0.0:9000?mode=listener", "0.0.0.0"),
    ],
)
def test_a_listener_is_on_loopback_unless_told(url, host):
    assert (parse_url(url, {}).host, parse_url(url, {}).listens) == (host, True)


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("", "give srt://HOST:PORT"),
        (":1/live/s3cret", "give srt://HOST:PORT"),
        (":1?passphrase=s3cret", "10 to 79 bytes"),
        (":1?pasphrase=s3cret", "did you mean passphrase"),
        (":1?passphrase=0123456789&s3cret", "option 2 of the URL .* as %26"),
        (":1?mode=rendezvous", "caller or listener"),
        (":1?pbkeylen=20", "16 or 24 or 32"),
        (":1?latency=s3cret", "from 0 to"),
        (":1?enforced_encryption=0", "is refused"),
    ],
)
async def test_a_wrong_url_stops_a_channel_from_starting(rest, cause, out):
    with pytest.raises(packager.UsageError, match=cause) as caught:
        async with packager.Channel(f"srt://127.0.0.1{rest}", out) as channel:
            await channel.wait()
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize("command", ["live", "package"])
def test_without_the_library_the_error_says_what_to_install(command, out):
    env = os.environ | {"CMAFPACK_LIBSRT": str(out / "libsrt.so")}
    result = cmafpack(command, "srt://:0", "-o", out, env=env)
    assert result.returncode == 2
    assert "apt install libsrt1.5-openssl" in str(result.stderr)


async def test_package_calls_a_sender(log, out):
    async with transmitting(f"passphrase={PASSPHRASE}&pbkeylen=32") as sender:
        given = packager.Input(f"{sender.url}?{PATIENT}", options={"passphrase": PASSPHRASE})
        report, _ = await asyncio.gather(packager.package(given, out), sender.send(film()))
    assert not report.damaged
    assert pictures_in(out) == pictures(film())


async def test_package_waits_for_a_sender_and_tells_of_dropped_packets(log, out):
    packaging = asyncio.create_task(packager.package("srt://:0", out))
    async with transmitting(to=await address_in(log), lose={8}) as sender:
        await sender.send(film())
        report = await packaging
    assert report.damaged
    assert "packets that SRT dropped: 1, first at byte 10528" in str(report.warnings)
    assert pictures_in(out)[-25:] == pictures(film())[-25:]


async def test_silence_ends_a_title_with_a_warning(log, out, monkeypatch):
    unread = [film()]

    async def read(*_):
        return unread.pop() if unread else await asyncio.Future()

    monkeypatch.setattr(sockets, "call", AsyncMock(return_value=Mock(read=read, latency=0.12)))
    report = await packager.package("srt://127.0.0.1:1?timeout=100000", out)
    assert "s of silence, and may be cut short" in str(report.warnings)
    assert pictures_in(out) == pictures(film())


async def test_a_wait_for_a_sender_ends_and_leaves_nothing(log, out):
    async with leaving_nothing():
        with pytest.raises(packager.InputError, match=r"no sender was let in within 0\.1 s"):
            await packager.package("srt://:0?listen_timeout=100000", out)


@pytest.mark.parametrize(
    ("query", "cause"),
    [("passphrase=s3cret-but-wrong", "the passphrase is wrong"), ("", "only one of the two ends")],
)
async def test_a_caller_names_a_wrong_passphrase(query, cause, log, out):
    async with transmitting(f"passphrase={PASSPHRASE}") as sender:
        with pytest.raises(packager.InputError, match=f"cannot connect: {cause}") as caught:
            await packager.package(f"{sender.url}?{PATIENT}&streamid=s3cret&{query}", out)
    assert "s3cret" not in f"{caught.value} {log.text}"


async def test_a_channel_calls_again(log, out):
    async with (
        transmitting() as first,
        packager.Channel(f"{first.url}?{PATIENT}", out) as channel,
    ):
        seen = channel.events()
        await first.send(film())
        await until(seen, events.InputLost)
        async with transmitting(after=first) as second:
            await second.send(film())
            await until(seen, events.InputBack)
            await until(seen, events.InputLost)
    assert set(pictures_in(out)) == set(pictures(film()))
    assert len(pictures_in(out)) >= 100


async def test_a_listening_channel_keeps_its_port_and_takes_only_its_own(log, out):
    secrets = f"streamid=s3cret&passphrase={PASSPHRASE}"
    async with packager.Channel(f"srt://:0?{secrets}&{PATIENT}", out) as channel:
        seen, address = channel.events(), await address_in(log)
        for wrong, cause in (("streamid=other", "stream id"), ("streamid=s3cret", "passphrase")):
            async with transmitting(wrong, to=address):
                await logged(log, f"an SRT caller was refused: its {cause} is wrong")
        for _ in range(2):
            async with transmitting(secrets, to=address) as sender:
                await sender.send(film())
                await until(seen, events.InputLost)
    assert set(pictures_in(out)) == set(pictures(film()))
    assert len(pictures_in(out)) >= 100
    assert "s3cret" not in log.text


async def test_a_backup_goes_on_air(log, out):
    async with transmitting() as sender:
        given = packager.Input("srt://:0", backup=f"{sender.url}?{PATIENT}")
        async with packager.Channel(given, out, segment_duration=1) as channel:
            seen = channel.events()
            await sender.says(rb"target connect")
            segment = asyncio.create_task(until(seen, events.Segment))
            while not segment.done():
                sender.process.stdin.write(film())
                await asyncio.wait([segment], timeout=0.5)
            await segment
    assert pictures_in(out) and set(pictures_in(out)) <= set(pictures(film()))
