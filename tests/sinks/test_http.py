"""http(s):// against nginx with WebDAV, and against a server that misbehaves."""

import asyncio
import logging
import random
from collections import Counter

import pytest
from aiohttp import ClientSession, web

import packager
from packager.pipeline import live_publisher as publisher
from tests.support import output as o
from tests.support.browser import served
from tests.support.live import Auditor, Rig, decoded, eventually, free_port, sound
from tests.support.servers import nginx, receiver
from tests.support.tls import certificate


@pytest.fixture
def expected(out):
    assert o.cmafpack("package", o.CLIP, "-o", out).returncode == 0
    return o.tree(out)


async def test_nginx_gets_what_a_folder_gets(tmp_path, out):
    with nginx(tmp_path) as server:
        await packager.package(o.CLIP, f"{server.url}/é a", segment_duration=1, trick_play=True)
        for root in (server.url, out):
            await packager.package(o.CLIP, f"{root}/é a/")
            await packager.package(o.CLIP, f"{root}/one/", profile="on-demand")
            await packager.package(o.CLIP, f"{root}/é (1).mp4")
    assert o.tree(server.root) == o.tree(out)


def test_headers_open_a_server_that_forbids_get(tmp_path, expected, monkeypatch):
    rules = """if ($request_method != PUT) { return 403; }
        if ($http_authorization != "Bearer hush") { return 401; }
        if ($http_x_from != "env") { return 400; } if ($args != "sig=hush%2F") { return 400; }"""
    monkeypatch.setenv("CMAFPACK_HEADERS", "X-From: env\n")
    with nginx(tmp_path, rules) as server:
        call = ("package", o.CLIP, "--json", "-o", f"{server.url}?sig=hush%2F", "--header")
        refused = o.cmafpack(*call, "Authorization: Bearer hush-not")
        malformed = o.cmafpack(*call, "Bearer hush")
        done = o.cmafpack(*call, "authorization:Bearer hush")
    assert [run.returncode for run in (refused, malformed, done)] == [1, 2, 0]
    assert b"HTTP status 401" in refused.stderr
    assert not any(b"hush" in run.stdout + run.stderr for run in (refused, malformed, done))
    assert o.tree(server.root) == expected


async def test_tls_is_verified_both_ways(tmp_path):
    ours, theirs = certificate(tmp_path / "client.pem"), certificate(tmp_path / "server.pem")
    rules = f"""ssl_certificate {theirs}; ssl_certificate_key {theirs};
        ssl_client_certificate {ours}; ssl_verify_client on;"""
    with nginx(tmp_path, rules, tls=True) as server:
        for options, error, words in [
            ({}, packager.OutputError, "certificate is not trusted"),
            ({"ca_file": ours}, packager.OutputError, "certificate is not trusted"),
            ({"ca_file": theirs}, packager.OutputError, "status 400"),
            ({"ca_file": o.CLIP}, packager.UsageError, "cannot read the CA file"),
        ]:
            with pytest.raises(error, match=words):
                await packager.package(o.CLIP, server.url, **options)
        assert not o.tree(server.root)
        await packager.package(o.CLIP, server.url, ca_file=theirs, client_cert=ours)
    assert o.shown(o.track_pieces(o.tree(server.root))) == o.every(150)


async def test_uploads_overlap_are_retried_and_precede_their_manifests(expected):
    seen = Counter()

    def fault(request):
        seen[request.method, request.path] += 1
        return {1: 503, 2: 429}.get(seen[request.method, request.path])

    async with receiver(packager.MemorySink()) as server:
        server.fault = fault
        await packager.package(o.CLIP, server.url.replace("//", "//me:p%40ss@"))
        files, server.sink, server.fault = server.sink.files, packager.MemorySink(), lambda _: None
        await packager.package(o.CLIP, server.url)
    assert files == expected and server.most_busy > 1
    ranks = [("/" not in name, name.endswith("m3u8") and "/" in name) for name in files]
    assert ranks == sorted(ranks)
    headers = server.asked("PUT", ".mpd")[0].headers
    assert headers["Authorization"] == "Basic bWU6cEBzcw=="
    assert headers["Content-Type"] == "application/dash+xml"


@pytest.mark.parametrize("victim", ["2.m4s", "media.m3u8", "master.m3u8", "manifest.mpd"])
async def test_a_final_failure_leaves_no_manifest_not_even_an_earlier_one(victim):
    async with receiver(packager.MemorySink()) as server:
        await packager.package(o.CLIP, server.url, segment_duration=1)
        server.requests.clear()
        server.fault = lambda r: 500 if r.method == "PUT" and r.path.endswith(victim) else None
        with pytest.raises(packager.OutputError, match=f"{victim}: HTTP status 500.*after 5 tries"):
            await packager.package(o.CLIP, server.url)
    assert len(server.asked("PUT", victim)) == 5
    assert not {"manifest.mpd", "master.m3u8"} & server.sink.files.keys()


async def test_a_single_file_is_sent_again_from_its_start(tmp_path):
    await packager.package(o.CLIP, tmp_path / "a.mp4")
    async with receiver(packager.MemorySink()) as server:
        server.fault = lambda request: {1: 502, 2: "hang"}.get(len(server.requests))
        await packager.package(o.CLIP, f"{server.url}/a.mp4?v=1", output_timeout=0.5)
    assert server.sink.files == o.tree(tmp_path)


async def test_a_server_that_forbids_delete_gets_the_new_presentation(expected, caplog):
    async with receiver(packager.MemorySink()) as server:
        server.fault = lambda request: 405 if request.method == "DELETE" else None
        await packager.package(o.CLIP, server.url, trick_play=True)
        await packager.package(o.CLIP, server.url)
    assert server.sink.files.items() > expected.items()
    assert "files of an earlier presentation stay" in caplog.text


async def test_a_redirect_is_followed_only_on_the_same_server():
    def to(base):
        def fault(request):
            if not request.path.startswith("/in/new"):
                location = request.path.replace("/in", f"{base}/new")
                return web.Response(status=302, headers={"Location": location})
            return None

        return fault

    async with receiver(packager.MemorySink()) as server, receiver(packager.MemorySink()) as other:
        server.fault = to(other.url)
        with pytest.raises(packager.OutputError, match="another server"):
            await packager.package(o.CLIP, server.url, header="X-Token: hush")
        server.fault = to("/in")
        await packager.package(o.CLIP, server.url)
    assert not other.requests and "new/manifest.mpd" in server.sink.files


async def test_a_server_that_is_away_is_named_without_secrets(caplog):
    caplog.set_level(logging.DEBUG)
    url = f"http://me:hush@127.0.0.1:{free_port()}/x?token=hush"
    with pytest.raises(packager.OutputError, match="refused, after 5 tries") as caught:
        await packager.package(o.CLIP, url)
    assert "hush" not in str(caught.value) + caplog.text


async def test_nginx_takes_each_low_latency_segment_once_and_in_chunks(tmp_path):
    with nginx(tmp_path) as server:
        async with Rig(server.url, profile="low-latency", segment_duration=1, window=3) as rig:
            await rig.play(20)
    files = o.tree(server.root)
    sent = [line.split() for line in server.log.read_text().splitlines() if line[:3] == "PUT"]
    ways = [way for _, name, _, way in sent if name.count(".") == 1 and name.endswith("m4s")]
    assert set(ways) == {"chunked"} and len(ways) >= 40
    assert max(Counter(name for _, name, *_ in sent if name.endswith("m4s")).values()) == 1
    assert "video1/1.m4s" not in files and len(decoded(files, "video1")) >= 90


async def test_a_segment_leaves_before_it_ends_and_a_broken_stream_is_made_good():
    options = {"profile": "low-latency", "segment_duration": 1, "audio_rate": 0}
    async with receiver(Auditor()) as server, Rig(server.url, **options) as rig:
        await rig.play(1.5)
        await eventually(lambda: b"mdat" in server.receiving.get("video1/2.m4s", b""))
        server.asked("PUT", "/2.m4s")[0].transport.abort()
        await rig.play(1.5)
    faults = [fault for fault in server.sink.faults if "manifest.mpd" not in fault]
    assert len(server.asked("PUT", "/2.m4s")) == 2
    assert not faults and len(decoded(server.sink.files, "video1")) == 90


async def test_a_channel_bridges_an_outage_and_an_unsteady_server(monkeypatch):
    monkeypatch.setattr(publisher, "LONGEST_PAUSE", 0.01)
    dice = random.Random(1)
    async with receiver(Auditor()) as server, Rig(server.url, segment_duration=1) as rig:
        await rig.play(3)
        server.fault = lambda request: 503
        await rig.play(12)
        assert "HTTP status 503" in str(rig.run.publisher.outage)
        server.fault = lambda request: 500 if dice.random() < 0.3 else None
        await rig.run.publisher.wait_for_room(0)
        assert rig.run.publisher.failures and not rig.run.publisher.outage
    assert not server.sink.faults and len(decoded(server.sink.files, "video1")) == 450


async def test_requests_that_hang_do_not_stall_a_channel():
    def fault(request):
        return "hang" if request.method == "DELETE" or [request] == first_tries() else None

    def first_tries():
        return server.asked("PUT", "video1/2.m4s")

    options = {"segment_duration": 1, "window": 3, "grace": 1, "output_timeout": 0.5}
    async with receiver(Auditor()) as server, Rig(server.url, audio_rate=0, **options) as rig:
        server.fault = fault
        async with asyncio.timeout(30):
            await rig.play(3)
            await rig.run.publisher.wait_for_room(0)
            assert len(first_tries()) == 2 and rig.run.publisher.failures
            rig.run.target.sink.delivery = rig.run.target.sink.delivery._replace(timeout=600)
            await rig.play(20)
        assert server.asked("DELETE") and "video1/22.m4s" in server.sink.files
        server.fault = lambda request: None
        server.released.set()
    assert not server.sink.faults


@pytest.mark.parametrize("profile", ["default", "on-demand"])
async def test_named_tracks_are_stored_and_served_as_their_kind(tmp_path, out, profile):
    (tmp_path / "de.aac").write_bytes(sound() * 280)
    (tmp_path / "en.srt").write_text("1\n00:00:01,000 --> 00:00:02,000\nOne\n")
    named = {"hd": o.CLIP, "de": tmp_path / "de.aac", "en": tmp_path / "en.srt"}
    inputs = [packager.Input(path, name=name) for name, path in named.items()]
    file = "init.mp4" if profile == "default" else "media.mp4"
    expected = ["video/mp4", "audio/mp4", "application/mp4"]
    async with receiver(packager.MemorySink()) as server:
        await packager.package(inputs, server.url, profile=profile)
    stored = [server.asked("PUT", f"{name}/{file}")[0].headers for name in named]
    assert [headers["Content-Type"] for headers in stored] == expected
    await packager.package(inputs, out, profile=profile)
    async with served(out) as url, ClientSession() as client:
        assert [(await client.head(f"{url}{n}/{file}")).content_type for n in named] == expected
