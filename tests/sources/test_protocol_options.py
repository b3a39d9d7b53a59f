"""Options for FFmpeg's protocols, against servers on loopback."""

import asyncio
import json
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import pytest
from aiohttp import web

import packager
from packager import Channel, Input, MemorySink
from packager.options.jobs import parse_job
from packager.origin.listen import listening
from tests.support.channels import segments
from tests.support.live import channel, decoded, eventually, free_port
from tests.support.output import CLIP, tree
from tests.support.presentation import clip
from tests.support.shared import tool


@asynccontextmanager
async def running(*command, **options):
    process = await asyncio.create_subprocess_exec(*map(str, command), **options)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def test_rtsp_over_tcp_from_mediamtx(tmp_path):
    port, log = free_port(), tmp_path / "log"
    off = dict.fromkeys("rtmp hls webrtc srt api metrics pprof playback".split(), False)  # noqa: SIM905
    rtsp = {"rtspAddress": f"127.0.0.1:{port}", "rtspTransports": ["tcp"], "paths": {"cam": {}}}
    (tmp_path / "mediamtx.yml").write_text(json.dumps(off | rtsp))
    url, sink = f"rtsp://127.0.0.1:{port}/cam", MemorySink()
    send = [
        tool("ffmpeg"),
        "-v",
        "quiet",
        "-re",
        "-stream_loop",
        100,
        "-i",
        clip(tmp_path / "a.mp4"),
    ]
    send += ["-c", "copy", "-rtsp_transport", "tcp", "-f", "rtsp", url]
    async with AsyncExitStack() as stack:
        output = stack.enter_context(log.open("wb"))
        await stack.enter_async_context(running(tool("mediamtx"), cwd=tmp_path, stdout=output))
        await eventually(lambda: b"listener opened" in log.read_bytes())
        await stack.enter_async_context(running(*send))
        await eventually(lambda: b"is publishing" in log.read_bytes())
        # Without the second option there would be audio too.
        options = {"rtsp_transport": "tcp", "allowed_media_types": "video"}
        async with Channel(Input(url, options=options), sink, segment_duration=1) as live:
            await segments(live.events(), 2)
    assert [track.name for track in live.report.tracks] == ["video1"]
    assert len(decoded(sink.files, "video1")) >= 25
    assert log.read_text().count("listener opened") == 1


async def test_the_flag_reaches_http_and_its_value_goes_nowhere_else(out):
    async def respond(request):
        if (request.headers.get("Token"), request.headers["User-Agent"]) != ("s3cret=", "me"):
            raise web.HTTPForbidden
        return web.FileResponse(CLIP)

    flags = ("--input-option", "headers=Token: s3cret=\r\n", "--input-option", "user_agent=me")
    async with answering(respond) as url, channel(f"{url}a", *flags, "-o", out) as process:
        printed = b"".join(await asyncio.wait_for(process.communicate(), 90))
    assert process.returncode == 0 and decoded(tree(out), "video1")
    assert b"s3cret" not in printed + b"".join(tree(out).values())


@asynccontextmanager
async def answering(respond):
    application = web.Application()
    application.router.add_get("/{name}", respond)
    async with listening(application, "0") as url:
        yield url


async def test_headers_reach_the_segments_of_a_playlist_but_no_other_server(tmp_path):
    segment, asked = clip(tmp_path / "a.ts", 1), {}

    async def respond(request):
        asked[request.path] = [request.headers.get(n) for n in ("Token", "Cookie", "User-Agent")]
        if request.path == "/moved.ts":
            raise web.HTTPFound(f"{other}other.ts")
        if request.path.endswith(".ts"):
            return web.FileResponse(segment)
        entries = "#EXTINF:1,\nown.ts\n#EXT-X-DISCONTINUITY\n#EXTINF:1,\nmoved.ts\n"
        return web.Response(text=f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n{entries}#EXT-X-ENDLIST\n")

    options = {"headers": "Token: t\r\n", "cookies": "a=b; path=/", "user_agent": "me"}
    async with answering(respond) as url, answering(respond) as other:
        await packager.package(Input(f"{url}a.m3u8", options=options), MemorySink())
    assert (asked["/own.ts"], asked["/other.ts"]) == (["t", "a=b", "me"], [None, None, "me"])


async def test_a_stop_does_not_wait_for_a_segment_that_never_comes():
    asked = asyncio.Event()

    async def respond(request):
        if request.path == "/a.ts":
            asked.set()
            await asyncio.Future()
        return web.Response(text="#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\na.ts\n")

    async with (
        answering(respond) as url,
        Channel(f"{url}a.m3u8", MemorySink(), input_timeout=3600) as live,
    ):
        await asked.wait()
    assert live.report.tracks == ()


@pytest.mark.parametrize(
    "key",
    "protocol_whitelist protocol_blacklist format_whitelist safe allowed_extensions "  # noqa: SIM905
    "extension_picky enable_drefs use_absolute_path seg_format_options".split(),
)
def test_the_guards_on_local_files_stay(key):
    with pytest.raises(packager.UsageError, match=f"{key} is refused, as it guards local files"):
        Input("http://127.0.0.1/a", options={key: "0"})


@pytest.mark.parametrize(
    ("location", "options", "words"),
    [
        ("rtsp://127.0.0.1/a", {"rtsp_transprt": "s3cret"}, "did you mean 'rtsp_transport'"),
        ("rtsp://127.0.0.1/a", ["s3cret"], "KEY=VALUE"),
        ("rtsp://127.0.0.1/a", {"headers": ["s3cret"]}, "a string or a number"),
        ("a.mp4", {"headers": "s3cret"}, "network protocols"),
    ],
)
def test_a_wrong_option_says_why_and_shows_no_value(location, options, words):
    with pytest.raises(packager.UsageError, match=words) as caught:
        Input(location, options=options)
    assert "s3cret" not in str(caught.value)


def test_a_job_file_has_both_keys_and_a_repr_has_neither(tmp_path):
    table = {"path": "rtsp://127.0.0.1/a", "options": {"cookies": "s3cret"}, "backup": "s3cret.mp4"}
    (spec,) = parse_job({"inputs": table}, tmp_path).inputs
    assert (spec.options, spec.backup) == (table["options"], str(tmp_path / "s3cret.mp4"))
    assert "s3cret" not in repr(spec)
