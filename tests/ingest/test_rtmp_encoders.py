"""Real encoders push to an Ingest, and the channel's frames decode to those of the source."""

import asyncio
import io
import re
import subprocess
from contextlib import asynccontextmanager
from hashlib import md5

import av
import pytest

import packager
from tests.support.shared import tool
from tests.support.tls import certificate

SOURCES = "-f lavfi -i testsrc2=160x90:25:d=2 -f lavfi -i sine=r=48000:d=2"
X264 = "-c:v libx264 -preset veryfast -g 25"
AAC = "-af asetpts=PTS+1024 -c:a aac"  # a channel leaves out what is before the first picture


def encoded(path, options):
    command = [tool("ffmpeg"), "-v", "error", *SOURCES.split(), *options.split(), path]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    return path


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    return encoded(tmp_path_factory.mktemp("rtmp") / "film.flv", f"{X264} {AAC}")


def ffmpeg(source, url, options=""):
    words = f"-map 0 -c copy {options} -f flv".split()
    return [tool("ffmpeg"), "-nostdin", "-v", "error", "-i", source, *words, url]


def gstreamer(source, url, sink="rtmp2sink"):
    pipeline = (
        f"filesrc location={source} ! flvdemux name=d  flvmux name=m streamable=true "
        "d.video ! queue ! h264parse ! m.video  d.audio ! queue ! aacparse ! m.audio "
        f"m. ! {sink} sync=false location={url}"
    )
    return [tool("gst-launch-1.0"), "-q", *pipeline.split()]


@asynccontextmanager
async def running(command):
    process = await asyncio.create_subprocess_exec(*command, stderr=subprocess.PIPE)
    try:
        async with asyncio.timeout(120):
            yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


def url_of(ingest, path="studio/s3cret"):
    ((protocol, address),) = ingest.addresses.items()
    return f"{protocol}://{address}/{path}"


async def record(ingest, command, out):
    async with running(command) as process:
        publisher = await anext(ingest)
        assert (publisher.name, publisher.key) == ("studio", "s3cret")
        assert publisher.protocol in ingest.addresses
        async with packager.Channel(publisher, out) as channel:
            report = await channel.wait()
        assert await process.wait() == 0, await process.stderr.read()
    assert not report.damaged
    return report


def contents(data, kind, index=0):
    """Return a track's pictures as they decode, or its audio packets."""
    with av.open(io.BytesIO(data)) as container:
        if kind == "audio":
            return [bytes(packet) for packet in container.demux(audio=index) if packet.size]
        return [
            md5(frame.to_ndarray().tobytes()).digest() for frame in container.decode(video=index)
        ]


def assert_same(source, out, kind, index=0):
    playlist = out / f"{kind}{index + 1}/media.m3u8"
    names = re.findall(r'(?m)^(?:#EXT-X-MAP:URI=")?([^#"\n]+)', playlist.read_text())
    track = b"".join(playlist.with_name(name).read_bytes() for name in names)
    wanted = contents(source.read_bytes(), kind, index)
    assert len(wanted) >= 50
    assert contents(track, kind) == wanted


@pytest.mark.parametrize("protocol", ["rtmp", "rtmps"])
@pytest.mark.parametrize("encoder", [ffmpeg, gstreamer])
async def test_h264_and_aac_arrive_whole(encoder, protocol, film, tmp_path, out):
    pem = certificate(tmp_path / "server.pem")
    async with packager.Ingest(**{protocol: 0}, certificate=pem) as ingest:
        trusting = f"-ca_file {pem}" if encoder is ffmpeg else "rtmp2sink tls-validation-flags=0"
        command = encoder(film, url_of(ingest), *[trusting] * (protocol == "rtmps"))
        await record(ingest, command, out)
    assert_same(film, out, "video")
    assert_same(film, out, "audio")


async def test_ffmpeg_shows_why_it_was_refused(film):
    async with packager.Ingest(rtmp=0) as ingest, running(ffmpeg(film, url_of(ingest))) as process:
        (await anext(ingest)).refuse("wrong stream key")
        assert b"Server error: wrong stream key" in await process.stderr.read()
        assert await process.wait() != 0
