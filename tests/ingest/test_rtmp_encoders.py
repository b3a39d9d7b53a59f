"""Real encoders push to an Ingest, and the channel's frames decode to those of the source."""

import asyncio
import io
import re
import subprocess
import sys
from contextlib import asynccontextmanager, closing
from hashlib import md5
from itertools import product

import aiohttp
import av
import pytest

import packager
from tests.support import rtmp
from tests.support.shared import ROOT, tool
from tests.support.tls import certificate

SOURCES = "-f lavfi -i testsrc2=160x90:25:d=2 -f lavfi -i sine=r=48000:d=2"
X264 = "-c:v libx264 -preset veryfast -g 25"
AAC = "-af asetpts=PTS+1024 -c:a aac"  # a channel leaves out what is before the first picture
OPUS = "-af asetpts=PTS+312 -c:a libopus"
X265 = "-c:v libx265 -preset ultrafast -x265-params pools=1:log-level=0 -g 25"
AV1 = "-c:v libaom-av1 -usage realtime -cpu-used 8 -g 25"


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
async def running(command, **options):
    process = await asyncio.create_subprocess_exec(*command, stderr=subprocess.PIPE, **options)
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


def published(out, kind, index=0):
    playlist = out / f"{kind}{index + 1}/media.m3u8"
    names = re.findall(r'(?m)^(?:#EXT-X-MAP:URI=")?([^#"\n]+)', playlist.read_text())
    return contents(b"".join(playlist.with_name(name).read_bytes() for name in names), kind)


def assert_same(source, out, kind, index=0):
    wanted = contents(source.read_bytes(), kind, index)
    assert len(wanted) >= 50
    assert published(out, kind, index) == wanted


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


async def test_librtmp_which_obs_is_built_on(film, out):
    async with packager.Ingest(rtmp=0) as ingest:
        await record(ingest, gstreamer(film, url_of(ingest), "rtmpsink"), out)
    assert_same(film, out, "video")


@pytest.mark.parametrize(
    ("options", "codecs"),
    [
        (f"{X265} {OPUS}", ["hvc1", "opus"]),
        (f"{AV1} {OPUS} -ac 6", ["av01", "opus"]),
        (
            f"-map 0 -map 0 -map 1 -map 1 {X264} -s:v:1 96x54 {AAC} -c:a:1 libopus",
            ["avc1", "avc1", "mp4a", "opus"],
        ),
        (f"{X264} -an", ["avc1"]),
        (f"{AAC} -vn", ["mp4a"]),
    ],
    ids=["HEVC", "AV1", "multitrack", "video", "audio"],
)
async def test_enhanced_rtmp_and_single_tracks_from_ffmpeg(options, codecs, tmp_path, out):
    source = encoded(tmp_path / "source.flv", options)
    async with packager.Ingest(rtmp=0) as ingest:
        report = await record(ingest, ffmpeg(source, url_of(ingest)), out)
    assert [track.codecs[:4] for track in report.tracks] == codecs and not report.warnings
    for track in report.tracks:
        assert_same(source, out, track.kind, int(track.name[-1]) - 1)


@pytest.mark.parametrize("bits", [24, 31])
async def test_ffmpegs_clock_passes_a_power_of_two(bits, film, out):
    async with packager.Ingest(rtmp=0) as ingest:
        offset = f"-output_ts_offset {2**bits // 1000 - 1}"
        report = await record(ingest, ffmpeg(film, url_of(ingest), offset), out)
    assert not report.warnings and report.tracks[0].duration == 2
    assert_same(film, out, "audio")


async def push(tags, out):
    """Send tags as OBS does: in chunks of 4,096 bytes, on one chunk stream."""
    data = rtmp.opening() + rtmp.message(1, (4096).to_bytes(4), number=2)
    data += b"".join(rtmp.message(k, body, time, number=4, size=4096) for k, time, body in tags)
    async with asyncio.timeout(120), packager.Ingest(rtmp=0) as ingest:
        _, writer = await asyncio.open_connection(*ingest.addresses["rtmp"].split(":"))
        with closing(writer):
            writer.write(data + rtmp.command("FCUnpublish", 4, None, "s3cret"))
            async with packager.Channel(await anext(ingest), out) as channel:
                return await channel.wait()


async def test_a_clock_that_wraps_at_32_bits(film, out):
    tags = [(k, (time - 1000) % 2**32, body) for k, time, body in rtmp.tags(film.read_bytes())]
    report = await push(tags, out)
    assert not report.warnings and report.tracks[0].duration == 2
    assert_same(film, out, "audio")


async def test_what_obs_puts_around_its_frames(tmp_path, out):
    """Its colours come first, with no frame type. A track's end comes last, at time 0."""
    source = encoded(tmp_path / "source.flv", f"-map 0 -map 0 -map 1 -map 1 {X265} {AAC}")
    media = [tag for tag in rtmp.tags(source.read_bytes()) if tag[0] != 18]
    metadata = rtmp.amf("@setDataFrame", "onMetaData", {"duration": 0, "framerate": 25})
    colours = rtmp.amf("colorInfo", {"colorConfig": {"bitDepth": 8}})
    first = [(18, 0, metadata), (9, 0, b"\x84hvc1" + colours), (9, 0, b"\x86\4hvc1\1" + colours)]
    report = await push([*first, *media, (9, 0, b"\x92hvc1"), (9, 0, b"\x96\2hvc1\1")], out)
    assert len(report.tracks) == 4 and not report.warnings
    for kind, index in product(("video", "audio"), (0, 1)):
        assert_same(source, out, kind, index)


@pytest.mark.parametrize("form", [1, 2], ids=["one codec", "many codecs"])
async def test_one_message_with_several_tracks_and_extensions(form, film, out):
    def doubled(body):
        extensions = b"\x97\2\0\0\1\7" + b"\xff\1\0" + bytes(257) + b"\x15"
        first, each = (b"mp4a", b"") if form == 1 else (b"", b"mp4a")
        tracks = (each + bytes([n]) + (len(body) - 2).to_bytes(3) + body[2:] for n in (0, 1))
        return extensions + bytes([form << 4 | body[1]]) + first + b"".join(tracks)

    tags = rtmp.tags(film.read_bytes())
    report = await push([(k, time, doubled(b) if k == 8 else b) for k, time, b in tags], out)
    assert not report.warnings
    assert_same(film, out, "audio")
    assert published(out, "audio", 1) == published(out, "audio", 0)


@pytest.mark.parametrize("start", [1640, 1680, 1720, 1760])  # before each kind of picture
async def test_audio_that_is_not_announced_until_later(start, film, out):
    tags = rtmp.tags(film.read_bytes())
    header = next(body for kind, _, body in tags if kind == 8)
    tags = [tag for tag in tags if tag[0] != 8 or tag[1] >= start]
    audio = [tag for tag in tags if tag[0] == 8]
    tags.insert(tags.index(audio[0]), (8, audio[0][1], header))
    report = await push(tags, out)
    assert not report.damaged and report.tracks[0].duration == 2
    assert_same(film, out, "video")
    assert published(out, "audio")[-len(audio) :] == [body[2:] for *_, body in audio]


async def test_text_becomes_subtitles(film, out):
    tags = rtmp.tags(film.read_bytes())
    tags.insert(10, (18, 200, rtmp.amf("onTextData", {"type": "Text", "text": "Good evening"})))
    await push(tags, out)
    assert any(b"Good evening" in path.read_bytes() for path in (out / "text1").iterdir())


async def test_ffmpeg_as_a_player_checks_the_signed_handshake_and_is_refused():
    async with packager.Ingest(rtmp=0) as ingest:
        command = [tool("ffmpeg"), "-nostdin", "-v", "debug", "-i", url_of(ingest)]
        async with running(command) as process:
            said = await process.stderr.read()
    assert b"Server version 4.5.0.1" in said and b"Server error: it asks to play" in said


async def test_ffmpeg_shows_why_it_was_refused(film):
    async with packager.Ingest(rtmp=0) as ingest, running(ffmpeg(film, url_of(ingest))) as process:
        (await anext(ingest)).refuse("wrong stream key")
        assert b"Server error: wrong stream key" in await process.stderr.read()
        assert await process.wait() != 0


async def test_the_example_serves_what_is_pushed_with_its_key(film, monkeypatch):
    async def status(path):
        async with running(ffmpeg(film, f"{push_url}{path}")) as process:
            return await process.wait()

    monkeypatch.setenv("STREAM_KEY", "s3cret")
    command = [sys.executable, ROOT / "examples/rtmp_service.py", "0", "0"]
    async with running(command, stdout=subprocess.PIPE) as service:
        push_url, play_url = (await service.stdout.readline()).decode().split()
        assert await status("sport/wrong") != 0 and await status("news/s3cret") == 0
        assert await service.stdout.readline() == b"news: 2.0 s\n"
        async with aiohttp.ClientSession(play_url) as client:
            assert "video1/media.m3u8" in await (await client.get("/news/master.m3u8")).text()
            assert (await client.get("/sport/master.m3u8")).status == 404
