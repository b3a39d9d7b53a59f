"""Inputs over TLS: a trusted server is read, and any other is refused by name."""

import asyncio
import shutil
import ssl
import subprocess
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from types import SimpleNamespace

import pytest
from aiohttp import web

import packager
from packager.batch.catalogue import read_batch
from packager.batch.work import run_job
from packager.cli import main
from packager.sources import tls
from tests.pipeline.test_channel import camera
from tests.support.live import free_port
from tests.support.presentation import assert_same, clip, ffmpeg, stored
from tests.support.shared import tool
from tests.support.tls import certificate

PLAYLISTS = {
    "ts": "",
    "ranges": "-hls_flags single_file",
    "fmp4": "-hls_segment_type fmp4 -hls_flags single_file",
    "aes": "-hls_key_info_file {}/key.txt",
}
REFUSALS = {"stranger": "self.signed", "misnamed": "mismatch"}


@pytest.fixture(scope="module")
def www(tmp_path_factory):
    folder = tmp_path_factory.mktemp("www")
    source = clip(folder / "in.mp4", 3, "-qp 4")  # its index comes last, so it must be sought
    ffmpeg("-i", source, "-c copy", folder / "in.ts")
    (folder / "key.bin").write_bytes(bytes(range(16)))
    (folder / "key.txt").write_text(f"key.bin\n{folder}/key.bin\n")
    for name, options in PLAYLISTS.items():
        options = f"-c copy -hls_time 1 -hls_playlist_type vod {options.format(folder)}"
        ffmpeg("-i", source, options, folder / f"{name}.m3u8")
    return folder


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR", "http_proxy"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def pems(tmp_path):
    """`trusted` vouches for `good`, and for `misnamed`, which is for another address."""
    addresses = {"good": "127.0.0.1", "stranger": "127.0.0.1", "misnamed": "127.0.0.9"}
    made = {name: certificate(tmp_path / f"{name}.pem", to) for name, to in addresses.items()}
    (tmp_path / "ca.pem").write_bytes(made["good"].read_bytes() + made["misnamed"].read_bytes())
    return made | {"trusted": tmp_path / "ca.pem"}


def serving_with(pem):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    return context


@pytest.fixture
async def site(www, pems):
    """One folder, with a URL for each certificate and a plain one."""

    async def respond(request):
        found.requests.append(request)
        if "to" in request.query:
            raise web.HTTPFound(request.query["to"], headers={"Set-Cookie": "pass=1; Path=/"})
        name = request.path[1:]
        if name in found.texts:
            return web.Response(body=found.texts[name])
        return web.FileResponse(www / name)

    found = SimpleNamespace(urls={}, texts={}, requests=[])
    runner = web.ServerRunner(web.Server(respond), shutdown_timeout=0.1)
    await runner.setup()
    for name in ("good", *REFUSALS, "plain"):
        context = serving_with(pems[name]) if name in pems else None
        await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=context).start()
        found.urls[name] = f"http{'s' * bool(context)}://127.0.0.1:{runner.addresses[-1][1]}"
    yield found
    await runner.cleanup()


def redirected(site, name, start, end):
    return f"{site.urls[start]}/old/place?to={site.urls[end]}/{name}"


@pytest.mark.parametrize("name", ["in.ts", "in.mp4", *(f"{name}.m3u8" for name in PLAYLISTS)])
async def test_https_is_read_also_after_a_redirect(site, pems, www, tmp_path, name):
    await packager.package(f"{site.urls['good']}/{name}", tmp_path / "a", ca_file=pems["trusted"])
    assert_same(www / (name if name == "in.mp4" else "in.ts"), tmp_path / "a")
    if name == "in.mp4":
        assert any(request.http_range.start for request in site.requests)
    for start in ("good", "plain"):
        url = redirected(site, name, start, "good")
        await packager.package(url, tmp_path / start, ca_file=pems["trusted"])
        assert stored(tmp_path / start) == stored(tmp_path / "a")


@pytest.mark.parametrize("way", ["system", "SSL_CERT_FILE", "SSL_CERT_DIR"])
@pytest.mark.parametrize("more", ["", "stranger"])
async def test_where_authorities_come_from(site, pems, www, tmp_path, monkeypatch, out, way, more):
    if way == "system":
        monkeypatch.setattr(tls, "SYSTEM_FILES", (str(tmp_path / "absent"), str(pems["good"])))
    elif way == "SSL_CERT_FILE":
        monkeypatch.setenv(way, str(pems["good"]))
    else:
        (tmp_path / "certs").mkdir()
        shutil.copy(pems["good"], tmp_path / "certs")
        await asyncio.to_thread(
            subprocess.check_call, [tool("openssl"), "rehash", tmp_path / "certs"]
        )
        monkeypatch.setenv(way, f"{tmp_path}/absent:{tmp_path}/certs")
    await packager.package(f"{site.urls['good']}/ts.m3u8", out, ca_file=pems.get(more, ""))
    assert_same(www / "in.ts", out)


@pytest.mark.parametrize("server", REFUSALS)
@pytest.mark.parametrize("start", ["good", "plain"])
@pytest.mark.parametrize("step", ["first", "redirect", "playlist", "segment", "last", "key", "map"])
async def test_no_request_takes_a_wrong_certificate(
    site, pems, www, out, capfd, server, start, step
):
    bad = site.urls[server]
    name, word = {
        "segment": ("ts", "ts0.ts"),
        "last": ("ts", "ts2.ts"),
        "key": ("aes", "key.bin"),
        "map": ("fmp4", "fmp4.m4s"),
    }.get(step, ("ts", ""))
    text = (www / f"{name}.m3u8").read_text().replace(word, f"{bad}/{word}", 1)
    master = f"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n{bad}/ts.m3u8\n"
    site.texts["list"] = master if step == "playlist" else text
    urls = {"first": f"{bad}/in.ts", "redirect": redirected(site, "in.ts", start, server)}
    words = f"its certificate is not trusted .*{REFUSALS[server]}"
    with pytest.raises(packager.InputError, match=words):
        url = urls.get(step, f"{site.urls[start]}/list")
        await packager.package(url, out, ca_file=pems["trusted"])
    assert not any(str(request.url).startswith(bad) for request in site.requests)
    assert not (out / "manifest.mpd").exists() and "Traceback" not in capfd.readouterr().err


async def test_a_playlist_keeps_its_password_and_cookies(site, pems, www, out):
    url = f"{site.urls['good']}/old?to=/ts.m3u8".replace("//", "//me:p%40ss@")
    await packager.package(url, out, ca_file=pems["trusted"])
    last = site.requests[-1]
    assert (last.path, last.cookies) == ("/ts2.ts", {"pass": "1"})
    assert last.headers["Authorization"] == "Basic bWU6cEBzcw=="


async def test_byte_ranges_from_a_server_that_ignores_them(site, www, out):
    site.texts["ranges.ts"] = (www / "ranges.ts").read_bytes()
    await packager.package(f"{site.urls['plain']}/ranges.m3u8", out)
    assert_same(www / "in.ts", out)


async def test_a_missing_segment_fails_a_title_and_a_channel_goes_on(site, www, out, caplog):
    site.texts["gap.m3u8"] = (www / "ts.m3u8").read_text().replace("ts1.ts", "absent.ts?key=hush")
    url = f"{site.urls['plain']}/gap.m3u8"
    with pytest.raises(packager.InputError, match=r"absent\.ts: HTTP status 404"):
        await packager.package(url, out)
    await until_written(out / "video1/1.m4s", url, out)
    assert "absent.ts: HTTP status 404" in caplog.text and "hush" not in caplog.text


async def test_a_list_whose_requests_cannot_be_checked_is_refused(site, pems, out):
    site.texts["list"] = "ffconcat version 1.0\nfile in.ts\n"
    with pytest.raises(packager.UnsupportedError, match="certificates"):
        await packager.package(f"{site.urls['good']}/list", out, ca_file=pems["trusted"])


@pytest.mark.parametrize(("name", "words"), [("absent", "No such"), ("in.ts", "it is not a PEM")])
async def test_a_wrong_ca_file_is_named(site, www, out, name, words):
    with pytest.raises(packager.UsageError, match=f"cannot read the CA file .*{name}: {words}"):
        await packager.package(f"{site.urls['good']}/in.ts", out, ca_file=www / name)


async def until_written(path, url, out, **options):
    """Run a channel until it has written a file."""
    run = asyncio.create_task(packager.package(url, out, profile="live", **options))
    async with asyncio.timeout(60):
        while not (path.exists() or run.done()):  # noqa: ASYNC110
            await asyncio.sleep(0.02)
    run.cancel()
    with suppress(asyncio.CancelledError):
        await run
    assert path.exists()


@asynccontextmanager
async def stream_server(scheme, pem, www):
    """Give the URL of a server of three seconds of media, or of a camera."""

    async def send(reader, writer):
        writer.write((www / "in.ts").read_bytes())
        writer.close()

    async def copy(reader, writer):
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                writer.write(data)
        writer.close()

    async def relay(reader, writer):
        """FFmpeg speaks RTMP, behind our TLS."""
        port = free_port()
        words = f"-v quiet -i {www}/in.mp4 -c copy -f flv -listen 1 rtmp://127.0.0.1:{port}/a/b"
        process = await asyncio.create_subprocess_exec(tool("ffmpeg"), "-nostdin", *words.split())
        stack.push_async_callback(process.wait)
        stack.callback(lambda: process.returncode is None and process.kill())
        while process.returncode is None:
            with suppress(OSError):
                inner = await asyncio.open_connection("127.0.0.1", port)
                await asyncio.gather(copy(reader, inner[1]), copy(inner[0], writer))
                return
            await asyncio.sleep(0.02)

    handler = {"tls": send, "rtmps": relay, "rtsps": camera}[scheme]
    async with AsyncExitStack() as stack:
        server = await asyncio.start_server(handler, "127.0.0.1", 0, ssl=serving_with(pem))
        stack.callback(server.close)
        yield f"{scheme}://127.0.0.1:{server.sockets[0].getsockname()[1]}/a/b"


@pytest.mark.parametrize("scheme", ["tls", "rtmps", "rtsps"])
async def test_other_protocols(pems, www, out, scheme):
    for server, why in REFUSALS.items():
        async with stream_server(scheme, pems[server], www) as url:
            with pytest.raises(packager.InputError, match=f"certificate is not trusted .*{why}"):
                await packager.package(url, out, ca_file=pems["trusted"])
    async with stream_server(scheme, pems["good"], www) as url:
        if scheme == "rtsps":
            await until_written(out / "video1/1.m4s", url, out, ca_file=pems["trusted"])
        else:
            report = await packager.package(url, out, ca_file=pems["trusted"])
            assert report.tracks[0].samples == 75


async def test_validate_and_extract(site, pems, www, tmp_path, capsys):
    await packager.package(www / "in.mp4", www / "title")
    await packager.extract(www / "title/manifest.mpd", tmp_path / "local.h264")
    for command in (["validate"], ["extract", "-o", str(tmp_path / "remote.h264")]):
        for server, status in {"good": 0, "stranger": 1, "misnamed": 1}.items():
            words = [f"{site.urls[server]}/title/manifest.mpd", f"--ca-file={pems['trusted']}"]
            assert await asyncio.to_thread(main, command + words) == status
            assert ("certificate is not trusted" in capsys.readouterr().err) == bool(status)
    assert (tmp_path / "remote.h264").read_bytes() == (tmp_path / "local.h264").read_bytes()


async def test_a_batch_sees_an_input_change_behind_a_private_authority(site, pems, www, tmp_path):
    job = f'ca_file = "ca.pem"\ninputs = ["{site.urls["good"]}/changing.ts"]\noutput = "out"'
    (tmp_path / "jobs.toml").write_text(f"[[jobs]]\n{job}")
    (title,), statuses = read_batch(tmp_path / "jobs.toml"), []
    for name in ("ts0.ts", "ts0.ts", "in.ts"):
        site.texts["changing.ts"] = (www / name).read_bytes()
        statuses.append((await asyncio.to_thread(run_job, title)).status)
    assert statuses == ["done", "skipped", "done"]
