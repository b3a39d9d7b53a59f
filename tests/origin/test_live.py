"""The origin, mounted in an application of the test's own."""

import asyncio
import re
from contextlib import asynccontextmanager

import aiohttp
import m3u8
import pytest
from aiohttp import web
from prometheus_client.parser import text_string_to_metric_families
from yarl import URL

import packager
from packager.origin.listen import listening
from tests.support.browser import served as served_folder
from tests.support.live import Auditor, Rig, eventually

PLAYLIST = "video1/media.m3u8"


@asynccontextmanager
async def served(seconds=5.1, profile="low-latency", sink=None, **options):
    """Give a running channel, and a client whose paths start at it."""
    origin, application = packager.Origin(**options), web.Application()
    application.add_subapp("/live", origin.app)
    async with (
        listening(application, "0") as url,
        aiohttp.ClientSession(f"{url}live/one/", timeout=aiohttp.ClientTimeout(30)) as client,
        Rig(sink or Auditor(), profile=profile) as rig,
    ):
        rig.origin = origin
        origin.add("one", rig.session)
        await rig.play(seconds)
        yield rig, client


async def text(client, path):
    async with client.get(path) as response:
        assert response.status == 200
        return await response.text()


async def waiting(rig, client, path, count=1):
    """Return a request, once the origin holds it."""
    task = asyncio.ensure_future(client.get(path))

    async def holds():
        return f"cmafpack_waiting_requests {count}.0" in await text(client, "../metrics")

    await eventually(holds)
    return task


async def test_low_latency_playlists_have_all_their_tags():
    async with served(25.1) as (rig, client):
        for own, other in (("video1", "audio1"), ("audio1", "video1")):
            playlist = m3u8.loads(await text(client, f"{own}/media.m3u8"))
            assert playlist.server_control.can_block_reload == "YES"
            assert (
                playlist.server_control.part_hold_back >= 3 * playlist.part_inf.part_target - 1e-9
            )
            assert playlist.preload_hint.uri == f"13.{len(playlist.segments[-1].parts)}.m4s"
            assert [report.uri for report in playlist.rendition_reports] == [
                f"../{other}/media.m3u8"
            ]
            whole = playlist.segments[-2]
            assert whole.parts[0].independent == "YES"
            assert sum(part.duration for part in whole.parts) == pytest.approx(
                whole.duration, abs=1e-3
            )
            joined = b"".join(rig.sink.files[f"{own}/{part.uri}"] for part in whole.parts)
            assert joined == rig.sink.files[f"{own}/{whole.uri}"]
        full = m3u8.loads(await text(client, PLAYLIST))
        delta = m3u8.loads(await text(client, f"{PLAYLIST}?_HLS_skip=YES"))
        skipped = delta.skip.skipped_segments
        assert [s.uri for s in delta.segments] == [s.uri for s in full.segments[skipped:]]
        assert skipped
        assert sum(s.duration or 0 for s in delta.segments) >= full.server_control.can_skip_until


@pytest.mark.parametrize(
    ("query", "early", "wanted"),
    [
        ("_HLS_msn=3&_HLS_part=4", 0.4, "3.4.m4s"),
        ("_HLS_msn=3", 0.7, "\n3.m4s"),
        ("_HLS_msn=3&_HLS_part=9", 1.1, "4.0.m4s"),
    ],
)
async def test_a_reload_blocks_until_its_part_is_there(query, early, wanted):
    async with served() as (rig, client):
        request = await waiting(rig, client, f"{PLAYLIST}?{query}")
        await rig.play(early)
        await asyncio.sleep(0.05)
        assert not request.done()
        await rig.play(0.35)
        response = await request
        assert wanted in (await response.text()).partition("#EXT-X-PRELOAD-HINT")[0]
        assert "max-age" in response.headers["Cache-Control"]


@pytest.mark.parametrize("raw", [False, True])
async def test_a_reload_for_a_segments_last_part_does_not_wait_for_the_next(raw):
    async with served(0) as (rig, client):
        rig.raw, rig.mute = raw, True
        await rig.play(15.5)
        request = await waiting(rig, client, f"{PLAYLIST}?_HLS_msn=8&_HLS_part=5")
        await rig.play(0.6)
        assert "8.5.m4s" in await (await asyncio.wait_for(request, 2)).text()


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("bframes", [0, 2])
async def test_every_hinted_part_comes_to_exist(bframes, raw):
    sink, hinted = packager.MemorySink(), set()
    async with Rig(sink, profile="low-latency", frames=60, audio_rate=0) as rig:
        rig.bframes, rig.raw = bframes, raw
        await rig.play(3)
        for _ in range(6 * 30):
            await rig.play(1 / 30)
            hinted.add(m3u8.loads(sink.files[PLAYLIST].decode()).preload_hint.uri)
        await rig.play(1)
        assert len(hinted) >= 18
        assert {f"video1/{name}" for name in hinted} <= sink.files.keys()


async def test_a_raw_frame_reaches_the_origin_once_the_next_has_begun():
    async with Rig(packager.MemorySink(), profile="low-latency", audio_rate=0) as rig:
        packager.Origin().add("one", rig.session)
        rig.raw = True
        await rig.play(2 + 5 / 30)
        assert len(rig.run.publisher.cache.growing["video1/2.m4s"].chunks) == 4


async def test_a_hinted_part_is_held_and_a_growing_segment_streams():
    async with served() as (rig, client):
        hint = m3u8.loads(await text(client, PLAYLIST)).preload_hint.uri
        part = await waiting(rig, client, f"video1/{hint}")
        assert re.search(r'<S t="0" d="180000" r="2"/>', await text(client, "manifest.mpd"))
        async with client.get("video1/3.m4s") as segment:
            assert segment.headers["Transfer-Encoding"] == "chunked"
            head = await segment.content.readany()
            assert "video1/3.m4s" not in rig.sink.files
            await rig.play(1.5)
            assert head + await segment.read() == rig.sink.files["video1/3.m4s"]
        assert await (await part).read() == rig.sink.files[f"video1/{hint}"]


async def test_wrong_requests_and_too_many_are_refused():
    async with served(max_waiting=1) as (rig, client):
        request = await waiting(rig, client, f"{PLAYLIST}?_HLS_msn=4")
        answers = {
            f"{PLAYLIST}?_HLS_msn=4": 503,
            f"{PLAYLIST}?_HLS_msn=99": 400,
            f"{PLAYLIST}?_HLS_part=1": 400,
            f"{PLAYLIST}?_HLS_msn=x": 400,
            "video1/99.m4s": 404,
            "live-state.json": 404,
            "../two/manifest.mpd": 404,
        }
        for path, status in answers.items():
            async with client.get(path) as response:
                assert (path, response.status) == (path, status)
        rig.origin.remove("one")
        (await request).close()


async def test_a_request_waits_for_a_bounded_time(monkeypatch):
    monkeypatch.setattr("packager.origin.channel.ChannelView.patience", 0.05)
    async with served() as (_, client), client.get(f"{PLAYLIST}?_HLS_msn=4") as response:
        assert response.status == 503


@pytest.mark.parametrize("in_folder", [False, True])
async def test_headers_ranges_health_and_metrics(in_folder, out):
    async with served(profile="live", sink=out if in_folder else None) as (rig, client):
        for path, kind, cache in (
            ("manifest.mpd", "application/dash+xml", "no-cache"),
            ("master.m3u8", "application/vnd.apple.mpegurl", "no-cache"),
            ("video1/1.m4s", "video/iso.segment", "public, max-age=60"),
        ):
            async with client.get(path) as response:
                assert (response.content_type, response.headers["Cache-Control"]) == (kind, cache)
                assert response.headers["Access-Control-Allow-Origin"] == "*"
        async with client.get("video1/1.m4s", headers={"Range": "bytes=4-7"}) as response:
            assert (response.status, await response.read()) == (206, b"styp")
        assert "<video" in await text(client, "../one")
        families = text_string_to_metric_families(await text(client, "../metrics"))
        values = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
        assert values["cmafpack_segments_total", "one", "video1"] == 2
        assert values["cmafpack_bitrate_bits_per_second", "one", "audio1"] > 10_000
        assert 0 <= values["cmafpack_lag_seconds", "one"] < 0.2
        assert "ok" in await text(client, "healthz")
        rig.now += 60
        async with client.get("healthz") as response:
            assert (response.status, await response.json()) == (503, {"status": "stalled"})
        assert "stalled" in await text(client, "../healthz")  # the origin itself is well


async def test_a_client_that_does_not_read_and_a_channel_that_fails_hold_nothing_up():
    async with served() as (rig, client):
        stuck = await client.get("video1/3.m4s")
        with pytest.raises(packager.InputError):
            async with packager.Session(
                packager.MemorySink(), profile="live", strict=True
            ) as other:
                rig.origin.add("two", other)
                await other.add_track("h264").write(b"junk\0\0\1\x65junk\0\0\1")
        await rig.play(4)
        assert "\n4.m4s" in await text(client, PLAYLIST)
        assert '"two": "ended"' in await text(client, "../healthz")
        stuck.close()


async def test_names_are_checked():
    origin = packager.Origin()
    session = packager.Session(packager.MemorySink(), profile="live")
    origin.add("news", session)
    for name in ("news", "metrics", "a/b", ""):
        with pytest.raises(packager.UsageError):
            origin.add(name, session)
    with pytest.raises(packager.UsageError, match="live"):
        origin.add("film", packager.Session(packager.MemorySink()))


async def test_all_that_subtitles_and_metadata_name_is_served():
    async with served(0) as (rig, client):
        rig.session.add_metadata(mime_type="application/json")
        await rig.play(3)
        rig.sink.files["text1/1.0.vtt"] = b"WEBVTT\n"
        for name in ("metadata1/1.m4s", "text1/1.0.vtt"):
            async with client.get(name) as response:
                assert await response.read() == rig.sink.files[name]


@pytest.mark.parametrize("name", ["master.m3u8", PLAYLIST])
async def test_playlists_are_compressed_for_those_who_can_read_that(name, tmp_path):
    async with served(sink=tmp_path) as (_, client), served_folder(tmp_path) as folder:
        for url in (name, URL(folder + name)):
            bodies = set()
            for accepted, coding in (("br, gzip;q=0.5", "gzip"), ("gzip;q=0", None), ("", None)):
                async with client.get(url, headers={"Accept-Encoding": accepted}) as response:
                    assert response.headers.get("Content-Encoding") == coding
                    assert response.headers["Vary"] == "Accept-Encoding"
                    bodies.add(await response.read())
            assert [body[:7] for body in bodies] == [b"#EXTM3U"]
