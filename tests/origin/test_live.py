"""The origin, mounted in an application of the test's own."""

import asyncio
import re

import aiohttp
import m3u8
import pytest
from prometheus_client.parser import text_string_to_metric_families
from yarl import URL

import packager
from packager.origin.manifest import Manifest
from tests.support.browser import served as served_folder
from tests.support.live import Rig
from tests.support.origins import PLAYLIST, hosted, served, text, until_waiting, waiting


async def test_viewers_get_no_404_while_a_restart_reads_its_state():
    async with Rig(sink := packager.MemorySink(), leave_open=True) as rig:
        await rig.play(5)
    origin, rig = packager.Origin(), Rig(sink, now=rig.now + 1)
    origin.add("one", rig.session)
    async with hosted(origin, "aiohttp") as url, aiohttp.ClientSession(f"{url}one/") as client:
        names = ("manifest.mpd", "master.m3u8", PLAYLIST, "video1/1.m4s")
        requests = asyncio.gather(*map(client.get, names))
        await until_waiting(client, len(names))
        async with rig:
            assert [response.status for response in await requests] == [200] * len(names)
            await rig.play(1)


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
        request = await waiting(client, f"{PLAYLIST}?{query}")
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
        request = await waiting(client, f"{PLAYLIST}?_HLS_msn=8&_HLS_part=5")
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
        part = await waiting(client, f"video1/{hint}")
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
        request = await waiting(client, f"{PLAYLIST}?_HLS_msn=4")
        answers = {
            f"{PLAYLIST}?_HLS_msn=4": 503,
            f"{PLAYLIST}?_HLS_msn=99": 400,
            f"{PLAYLIST}?_HLS_part=1": 400,
            f"{PLAYLIST}?_HLS_msn=x": 400,
            f"{PLAYLIST}?_HLS_msn=": 400,
            f"{PLAYLIST}?_HLS_msn=-1": 400,
            f"{PLAYLIST}?_HLS_msn=\u0663": 400,
            f"{PLAYLIST}?_HLS_msn={'9' * 5000}": 400,
            f"{PLAYLIST}?_HLS_msn=1&_HLS_msn=2": 400,
            f"{PLAYLIST}?_HLS_msn=1&_HLS_part=": 400,
            f"{PLAYLIST}?_HLS_msn=1&_HLS_part": 400,
            f"{PLAYLIST}?_HLS_msn=1&_HLS_part=1.0": 400,
            f"{PLAYLIST}?_HLS_skip=": 400,
            f"{PLAYLIST}?_HLS_skip=yes": 400,
            f"{PLAYLIST}?_HLS_msn=1&_HLS_part=0&_HLS_skip=v2&_HLS_later=": 200,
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


@pytest.mark.parametrize("name", ["master.m3u8", PLAYLIST, "manifest.mpd"])
async def test_manifests_are_compressed_for_those_who_can_read_that(name, tmp_path):
    async with served(sink=tmp_path) as (_, client), served_folder(tmp_path) as folder:
        for url in (name, URL(folder + name)):
            bodies = set()
            for accepted, coding in (("br, gzip;q=0.5", "gzip"), ("gzip;q=0", None), ("", None)):
                async with client.get(url, headers={"Accept-Encoding": accepted}) as response:
                    assert response.headers.get("Content-Encoding") == coding
                    assert response.headers["Vary"] == "Accept-Encoding"
                    bodies.add(await response.read())
                    known = {"Accept-Encoding": accepted, "If-None-Match": response.headers["ETag"]}
                async with client.get(url, headers=known) as response:
                    assert (response.status, response.headers["Vary"]) == (304, "Accept-Encoding")
            assert [body[:5] for body in bodies] in ([b"#EXTM"], [b"<?xml"])


async def test_a_version_is_compressed_once_for_all_who_waited(monkeypatch):
    calls = []

    class Counted(Manifest):
        def __init__(self, name, body):
            calls.append(name)
            super().__init__(name, body)

    monkeypatch.setattr("packager.origin.channel.Manifest", Counted)
    async with served() as (rig, client):
        requests = [await waiting(client, f"{PLAYLIST}?_HLS_msn=3", n + 1) for n in range(3)]
        await rig.play(1)
        for response in await asyncio.gather(*requests):
            assert response.headers["Content-Encoding"] == "gzip"
            assert "\n3.m4s" in await response.text()
        assert len({await text(client, "manifest.mpd") for _ in range(3)}) == 1
        assert calls == [PLAYLIST, "manifest.mpd"]


@pytest.mark.parametrize(("name", "seconds"), [(PLAYLIST, 0.5), ("manifest.mpd", 0)])
async def test_a_manifest_that_has_changed_or_states_a_later_time_is_sent_again(name, seconds):
    async with served() as (rig, client):
        async with client.get(name) as response:
            known, before = {"If-None-Match": response.headers["ETag"]}, await response.read()
        rig.now += 0.03
        await rig.play(seconds)
        async with client.get(name, headers=known) as response:
            assert response.status == 200 and await response.read() != before


async def test_reloads_block_after_leave_open_until_the_next_channel_answers_them(monkeypatch):
    async with served(0.1) as (host, client):
        sink, origin = packager.MemorySink(), host.origin
        async with Rig(sink, profile="low-latency", leave_open=True) as first:
            origin.add("two", first.session)
            await first.play(5.1)
            early = await waiting(client, f"../two/{PLAYLIST}?_HLS_msn=4")
        path = f"../two/{PLAYLIST}?_HLS_msn=4&_HLS_part=0"
        late = await waiting(client, path, 2)
        with monkeypatch.context() as patch:
            patch.setattr("packager.origin.channel.ChannelView.patience", 0.05)
            async with client.get(path) as response:
                assert response.status == 503
        second = Rig(sink, profile="low-latency", now=first.now + 1)
        origin.add("two", second.session)
        await until_waiting(client, 2)
        async with second:
            await second.play(5)
            for response in await asyncio.gather(early, late):
                assert "#EXT-X-DISCONTINUITY\n" in await response.text()


async def test_the_end_of_a_channel_answers_its_reloads():
    async with served(0.1) as (host, client):
        async with Rig(packager.MemorySink(), profile="low-latency") as rig:
            host.origin.add("two", rig.session)
            await rig.play(5.1)
            request = await waiting(client, f"../two/{PLAYLIST}?_HLS_msn=4")
        assert "#EXT-X-ENDLIST" in await (await request).text()
        assert "#EXT-X-ENDLIST" in await text(client, f"../two/{PLAYLIST}?_HLS_msn=99")


async def test_viewers_share_a_few_reads_of_the_sink_and_its_failure_is_a_503():
    class Slow(packager.MemorySink):
        reading = most = 0

        async def get(self, name):
            if name == "video1/99.m4s":
                raise ConnectionError("the store is down")
            self.reading += 1
            self.most = max(self.most, self.reading)
            await asyncio.sleep(0.02)
            self.reading -= 1
            return await super().get(name)

    async with served(0.1) as (host, client), Rig(Slow(), audio_rate=0) as rig:
        await rig.play(3)
        host.origin.add("two", rig.session)

        async def get(name):
            async with client.get(f"../two/video1/{name}") as response:
                return response.status, await response.read()

        answers = await asyncio.gather(*(get("1.m4s") for _ in range(20)))
        assert set(answers) == {(200, rig.sink.files["video1/1.m4s"])}
        assert 1 <= rig.sink.most <= 4
        assert (await get("99.m4s"))[0] == 503
